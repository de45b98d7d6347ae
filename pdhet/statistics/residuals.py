"""The set-up shared by the tests on residuals' characteristic functions."""

from dataclasses import replace

import numpy as np

from pdhet.arrays import Floats
from pdhet.data.draws import Batch
from pdhet.data.sample import Sample
from pdhet.numerics.alignment import estimate_effect, find_lattice
from pdhet.numerics.bandwidth import residual_bandwidth, scale_warning
from pdhet.numerics.learners import KernelRefit, cross_fitted_residuals
from pdhet.numerics.pairs import largest_tie
from pdhet.numerics.passes import run
from pdhet.numerics.refit import LinearRefit, Refit, Schedule, null_schedule
from pdhet.numerics.regression import Fit, fit_regression
from pdhet.options import Options
from pdhet.statistics.base import Test


class ResidualTest(Test):
    """Holds the schedule of outcomes under the null, how to refit it, and the bandwidth."""

    refit: Refit

    def __init__(self, sample: Sample, fits: list[Fit], options: Options) -> None:
        super().__init__(sample, fits, options)
        self.observed = Batch(sample.design.treated[None])
        if options.learner_kind != "ols" and largest_tie(sample.y, sample.treated) > 0.25:
            self.warnings.append(
                "Over a quarter of the outcomes share one value. A flexible learner breaks those "
                "ties and the test can then reject too often; learner='ols' keeps them."
            )
        if options.learner_kind == "regressor":
            self._replace_by_cross_fit()
        if options.learner_kind == "kernel":
            scales = [self._set_up_kernel()]
        else:
            scales = self._set_up_linear()
        self._set_bandwidth(scales)

    def _replace_by_cross_fit(self) -> None:
        """Refitting in every draw would take thousands of fits: permute the residuals instead."""
        residuals = cross_fitted_residuals(self.sample, self.options.learner, self.options.seed)
        self.sample = replace(self.sample, y=residuals, covariates=self.sample.covariates[:, :0])
        self.fits = [run(fit_regression(0), self.sample.rows)]

    def _set_up_kernel(self) -> float:
        sample = self.sample
        self.refit = refit = KernelRefit(sample)
        y = sample.y - np.where(sample.treated, self.fits[0].levels[1], self.fits[0].levels[0])
        effect = (refit.fitted(y, self.observed, 1) - refit.fitted(y, self.observed, 0))[0]
        lattice = find_lattice(sample.rows) if self.options.robust else None
        if lattice is not None:
            gap = self.fits[0].levels[1] - self.fits[0].levels[0]
            effect = lattice.round(effect + gap) - gap
        control = y - sample.treated * effect
        self.schedule, self.has_slopes = Schedule(control, control + effect), True
        self.residuals = refit.residuals(self.schedule, self.observed)[0]
        return residual_bandwidth(self.residuals, sample.treated, sample.y, True)

    def _set_up_linear(self) -> list[float]:
        sample = self.sample
        self.refit = refit = LinearRefit(sample, sample.covariates)
        self.basis, self.has_slopes = refit.basis, refit.rank > 1
        fitted = self.has_slopes or sample.controls.shape[1] > 0
        columns = [sample] if sample.y.ndim == 1 else [replace(sample, y=y) for y in sample.y.T]
        schedules, scales = [], []
        for column, fit in zip(columns, self.fits, strict=True):
            self.effect = estimate_effect(column.rows, fit, self.options.robust)
            schedules.append(null_schedule(column, self.effect, self.basis))
            self.residuals = (schedules[-1].control + schedules[-1].treated) / 2
            scales.append(residual_bandwidth(self.residuals, sample.treated, column.y, fitted))
            if not self.options.robust and fitted:
                # The published bandwidth is judged against the outcome itself.
                scales[-1] = residual_bandwidth(column.y, sample.treated, column.y, False)
        self.schedule = schedules[0]
        if sample.y.ndim > 1:
            self.schedule = Schedule(
                *(np.column_stack(arm) for arm in zip(*schedules, strict=True))
            )
        return scales

    def _set_bandwidth(self, scales: list[float]) -> None:
        """Set `bandwidth` to report and `width` for the kernel; a joint test rescales outcomes."""
        options = self.options
        if options.bandwidth is None and not options.robust:
            self.warnings += [text for scale in scales for text in scale_warning(scale)][:1]
        if options.bandwidth is not None or not options.robust:
            scales = [options.bandwidth or 1.0] * len(scales)
        if self.sample.y.ndim == 1:
            self.bandwidth = self.width = scales[0]
        else:
            self.bandwidth, self.width = tuple(scales), 1.0
            self.schedule = Schedule(*(arm / scales for arm in self.schedule))

    def aligned_effect(self) -> Floats:
        return self.effect

    def schedule_at(self, effect: Floats | None) -> Schedule:
        return self.schedule if effect is None else null_schedule(self.sample, effect, self.basis)
