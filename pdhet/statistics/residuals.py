"""The set-up shared by the tests on residuals' characteristic functions."""

from dataclasses import replace

import numpy as np

from pdhet.arrays import Floats
from pdhet.compute.order_statistics import largest_tie
from pdhet.compute.passes import run
from pdhet.data.draws import Batch
from pdhet.data.sample import Sample
from pdhet.data.schedule import Refit, Schedule, side_by_side
from pdhet.estimation.alignment import find_lattice
from pdhet.estimation.learners import KernelRefit, cross_fitted_residuals
from pdhet.estimation.null_model import NullModel
from pdhet.estimation.refit import JointRefit
from pdhet.estimation.regression import Fit, fit_regression
from pdhet.estimation.robust import has_two_humps
from pdhet.kernels.bandwidth import residual_bandwidth, scale_warning
from pdhet.options import Options
from pdhet.statistics.base import TestStatistic


class ResidualStatistic(TestStatistic):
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
        if options.learner_kind != "ols" and not self.warnings and has_two_humps(self.residuals):
            self.warnings.append(
                "The residuals have two humps, which a flexible learner's errors blur, and the "
                "test can then reject too often; learner='ols' allows for them."
            )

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
        sample, robust = self.sample, self.options.robust
        columns = [sample] if sample.y.ndim == 1 else [replace(sample, y=y) for y in sample.y.T]
        models = [NullModel(c, fit, robust) for c, fit in zip(columns, self.fits, strict=True)]
        schedules, scales = [model.schedule() for model in models], []
        for model, schedule in zip(models, schedules, strict=True):
            y, self.residuals = model.sample.y, (schedule.control + schedule.treated) / 2
            # The published bandwidth is judged against the outcome itself.
            judged = y if model.is_fitted and not robust else self.residuals
            scales.append(residual_bandwidth(judged, sample.treated, y, model.is_fitted and robust))
        self.notes += dict.fromkeys(model.atom.note for model in models if model.atom)
        self.has_slopes = any(model.refit.rank > 1 for model in models)
        if sample.y.ndim == 1:
            self.model, self.schedule = models[0], schedules[0]
            self.sample, self.fits, self.refit = (
                self.model.sample,
                [self.model.fit],
                self.model.refit,
            )
        else:
            self.schedule = side_by_side(schedules)
            self.refit = JointRefit([model.refit for model in models])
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
            self.schedule = self.schedule.map(lambda y: y / scales)

    def aligned_effect(self) -> Floats:
        return self.model.effect

    def schedule_at(self, effect: Floats | None) -> Schedule:
        return self.schedule if effect is None else self.model.schedule(effect)
