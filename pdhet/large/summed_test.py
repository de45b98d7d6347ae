"""A test from passes of sums, for pandas and Dask alike: asymptotic, or by counted draws."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pdhet.compute.passes import Algorithm, run, through, together
from pdhet.compute.workers import Workers
from pdhet.data.sample import DesignCounts, Sample
from pdhet.errors import UntestableError
from pdhet.estimation.linearized import Linearized
from pdhet.estimation.regression import Fit, fit_regression
from pdhet.estimation.residual_quantiles import ResidualQuantiles, residual_sketches
from pdhet.inference.pvalues import Inference
from pdhet.large import summed_zeros
from pdhet.large.asymptotic import DECLINED, asymptotic, conclude, may_choose_asymptotic
from pdhet.large.counted import counted
from pdhet.large.residual_summary import summarize_residuals
from pdhet.large.summed_ranks import with_summed_net
from pdhet.notes import caveat
from pdhet.nulls.additive import Additive
from pdhet.nulls.proportional import Proportional, zeros_alone
from pdhet.options import Options
from pdhet.plan import Plan
from pdhet.thresholds import AUTO_MARGIN


@dataclass(frozen=True)
class SummedTest:
    """Its algorithms give None where rows have to be drawn."""

    options: Options
    workers: Workers
    tries_asymptotic: bool
    #: Zero where draws are not to be counted.
    most_cells: float
    #: Whether no rows can be drawn, so that a doubtful asymptotic test runs with a warning.
    is_last_resort: bool = False

    @classmethod
    def on_partitions(cls, options: Options, n_rows: int) -> "SummedTest":
        is_large = may_choose_asymptotic(options, n_rows)
        wants_draws = options.inference == "permutation" or (
            options.inference == "auto" and options.n_resamples_given
        )
        return cls(options, Workers(), is_large, np.inf if is_large or wants_draws else 0, True)

    def in_memory(self, sample: Sample, fit: Fit, null: Additive) -> Inference | None:
        counts, worth = sample.design_counts, 0.2 * self.tries_asymptotic
        try:
            linear = null.linearized(sample, fit)
        except UntestableError:
            if self.options.inference == "asymptotic":
                raise
            return None
        if linear is None:
            return run(self.of(null, fit, counts), sample.rows, self.workers, worth)
        own = replace(self, options=replace(self.options, bandwidth_factor=linear.bandwidth_factor))
        if linear.fit is None:
            steps = own._of_aligned(fit.n_covariates, counts)
        elif self.tries_asymptotic:
            steps = own._of_instrumented(linear, linear.fit, counts)
        else:
            return None
        if (inferred := run(steps, linear.rows, self.workers, worth)) is not None:
            assert inferred.residual_quantiles is not None
            sketches = inferred.residual_quantiles().sketches
            inferred.residual_quantiles = partial(ResidualQuantiles, sketches, linear.effect)
            if linear.plan.atom is None:
                _disown_atom(inferred)
            inferred.plan = replace(inferred.plan, lattice_step=None) | linear.plan
        return inferred

    def of(self, null: Additive, fit: Fit, counts: DesignCounts) -> Algorithm[Inference | None]:
        if isinstance(null, Proportional):
            return self._proportional(fit, counts)
        return with_summed_net(self._plain(fit, counts), fit, counts, self.options)

    def _plain(self, fit: Fit, counts: DesignCounts) -> Algorithm[Inference | None]:
        options, inferred = self.options, None
        if self.tries_asymptotic:
            inferred = yield from asymptotic(fit, counts, options, options.inference == "auto")
            if inferred is not None:
                return inferred
        if self.most_cells:
            inferred = yield from counted(fit, counts, options, self.workers, self.most_cells)
        if inferred is None and self.is_last_resort:
            if options.inference == "permutation":
                raise UntestableError(
                    "on a Dask frame, permutation takes covariates and controls only where many "
                    "rows share one value, and with effect='proportional' no strata; leave them "
                    "out, or use inference='asymptotic'"
                )
            inferred = yield from asymptotic(fit, counts, options)
        if inferred is not None and self.tries_asymptotic:
            inferred.plan |= DECLINED
        return inferred

    def _of_aligned(self, n_covariates: int, counts: DesignCounts) -> Algorithm[Inference | None]:
        fit = yield from fit_regression(n_covariates)
        plain = _with_quantiles(self._plain(fit, counts), fit)
        return (yield from with_summed_net(plain, fit, counts, self.options))

    def _of_instrumented(
        self, linear: Linearized, fit: Fit, counts: DesignCounts
    ) -> Algorithm[Inference | None]:
        summary = yield from summarize_residuals(fit)
        if linear.inside is not None:
            # The piles at the bounds would set a bandwidth no wider than the fit's own errors.
            inside = run(summarize_residuals(fit), linear.rows.take(np.flatnonzero(linear.inside)))
            summary = replace(inside, sd=summary.sd, effective_rows=summary.effective_rows)
        margin = AUTO_MARGIN if self.options.inference == "auto" else None
        test = conclude(fit, counts, self.options, summary, margin)
        inferred = yield from _with_quantiles(test, fit)
        if inferred is not None and self.options.method == "adaptive":
            inferred.plan |= Plan(safety_net="no law")
        return inferred

    def _proportional(self, fit: Fit, counts: DesignCounts) -> Algorithm[Inference | None]:
        """Given which rows are positive in each arm, those are an experiment of their own."""
        positives = yield from summed_zeros.count_positives(checks_residue=self.is_last_resort)
        has_zeros, own, of_positives = positives != fit.arm_rows, self, counts
        if has_zeros and (len(counts.counts) > 1 or counts.cluster_stratum is not None):
            # The whole design's variance holds, with scores of zero for the other rows.
            own = replace(self, most_cells=0)
        elif has_zeros:
            of_positives = DesignCounts(np.array([positives]))
        try:
            logs = yield from summed_zeros.fit_logs(fit.n_covariates, positives)
        except summed_zeros.UntestableLogs as error:
            if not has_zeros:
                raise
            zeros = yield from self._zeros(counts, self.tries_asymptotic or not self.most_cells)
            return zeros and summed_zeros.alone(zeros, zeros_alone(error), error.ratio)

        def joined() -> Algorithm[Inference | None]:
            test = _with_quantiles(own._plain(logs, of_positives), logs)
            inferred = yield from through(summed_zeros.to_logs, test)
            if inferred is None or not has_zeros:
                return inferred
            zeros = yield from self._zeros(counts, inferred.inference == "asymptotic", True)
            return zeros and summed_zeros.joined(inferred, zeros, self.options.method)

        inferred = yield from with_summed_net(
            joined(), logs, of_positives, self.options, summed_zeros.to_logs
        )
        if inferred is not None:
            inferred.ratio = summed_zeros.ratio_of(logs)
        return inferred

    def _zeros(
        self, counts: DesignCounts, is_normal: bool, must_match: bool = False
    ) -> Algorithm[Inference | None]:
        """By the normal law if `is_normal` and it is safe, and else counted unless `must_match`."""
        fit = yield from through(summed_zeros.to_indicator, fit_regression(0))
        options = replace(self.options, method="adaptive", bandwidth=None)
        may_count = bool(self.most_cells) and not (is_normal and must_match)
        can_decline = may_count or (options.inference == "auto" and not self.is_last_resort)
        inferred = None
        if is_normal:
            test = summed_zeros.normal_test(fit, counts, can_decline)
            inferred = yield from through(summed_zeros.to_indicator, test)
        if inferred is None and may_count:
            # Another seed, as these draws are paired with those of the logs.
            draws = counted(fit, counts, replace(options, seed=options.seed + 1), self.workers)
            inferred = yield from through(summed_zeros.to_indicator, draws)
        if inferred is not None:
            inferred.estimate = float(fit.effect[0]), np.nan
        return inferred


def _disown_atom(inferred: Inference) -> None:
    """A value shared once the effect is removed is not the outcome's, nor what fixed it."""
    if inferred.plan.atom is None:
        return
    inferred.plan = replace(inferred.plan, atom=None, adjustment=None)
    inferred.notes = [
        _ALIGNED_ATOM if note.kind == _ALIGNED_ATOM.kind else note for note in inferred.notes
    ]


_ALIGNED_ATOM = caveat(
    "covariates_left_out",
    "Once the effect is removed, many rows of each arm share one value, so no further fit is "
    "subtracted from those rows.",
)


def _with_quantiles(test: Algorithm[Inference | None], fit: Fit) -> Algorithm[Inference | None]:
    """With the residuals of `fit` for plots, unless the test has its own."""
    inferred, sketches = yield from together(test, residual_sketches(fit))
    if inferred is not None and inferred.residual_quantiles is None:
        inferred.residual_quantiles = partial(ResidualQuantiles, sketches, float(fit.effect[0]))
    return inferred
