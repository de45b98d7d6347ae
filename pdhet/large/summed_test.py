"""A test from passes of sums, for pandas and Dask alike: asymptotic, or by counted draws."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pdhet.compute.passes import Algorithm, run, through, together
from pdhet.compute.workers import Workers
from pdhet.data.sample import DesignCounts, Rows, Sample
from pdhet.data.terms import Terms
from pdhet.errors import UntestableError
from pdhet.estimation.linearized import Linearized
from pdhet.estimation.regression import Fit, fit_regression
from pdhet.estimation.residual_quantiles import ResidualQuantiles, residual_sketches
from pdhet.inference.pvalues import Inference
from pdhet.inference.route import Asymptotic, Counted, Route
from pdhet.large import summed_zeros
from pdhet.large.asymptotic import asymptotic, asymptotic_on_residuals
from pdhet.large.conditions import UNRELIABLE
from pdhet.large.counted import counted
from pdhet.large.residual_summary import summarize_residuals
from pdhet.large.summed_nets import with_summed_nets
from pdhet.notes import caveat
from pdhet.nulls.base import Null
from pdhet.options import Options
from pdhet.plan import Plan
from pdhet.statistics.conditional.features import has_terms
from pdhet.statistics.zeros_and_logs import zeros_alone_note

#: What each pass of the asymptotic test adds to the progress bar, of one contrast's whole.
_PROGRESS_PER_PASS = 0.2


@dataclass(frozen=True)
class SummedTest:
    """Tries the route's ways by sums, in order. Its algorithms give None if they all decline."""

    options: Options
    route: Route
    workers: Workers
    terms: Terms

    def in_memory(self, null: Null, sample: Sample, fit: Fit) -> Inference | None:
        """The test on a pandas frame, whose rows the null may first reduce to a shift."""
        counts = sample.design_counts
        try:
            linear = null.linearized(sample, fit)
        except UntestableError:
            if self.route.insists_on_asymptotic:
                raise
            return None
        if linear is None:
            return self._run(self.as_they_are(null, fit, counts), sample.rows)

        options = replace(self.options, bandwidth_factor=linear.bandwidth_factor)
        test = replace(self, options=options)
        if linear.fit is None:
            steps = test._of_aligned(fit.n_covariates, counts)
        elif self.route.tries_asymptotic:
            steps = test._of_instrumented(linear, linear.fit, counts)
        else:
            return None
        inferred = self._run(steps, linear.rows)
        if inferred is None:
            return None
        # The sums saw rows that lack the effect, so what is said of it comes from `linear`.
        assert inferred.residual_quantiles is not None
        sketches = inferred.residual_quantiles().sketches
        inferred.residual_quantiles = partial(ResidualQuantiles, sketches, linear.effect)
        if linear.plan.atom is None:
            _disown_atom(inferred)
        inferred.plan = replace(inferred.plan, lattice_step=None) | linear.plan
        return self._with_conditions(inferred)

    def as_they_are(
        self, null: Null, fit: Fit, counts: DesignCounts
    ) -> Algorithm[Inference | None]:
        """The test with its safety net, on the rows that `fit` is of. Dask runs this."""
        if null.tests_zeros_apart:
            inferred = yield from self._of_zeros_and_logs(fit, counts)
        else:
            shift = self._of_shift(fit, counts, self.route.by_sums)
            inferred = yield from with_summed_nets(shift, fit, counts, self.terms, self.options)
        return None if inferred is None else self._with_conditions(inferred)

    def _run(self, steps: Algorithm[Inference | None], rows: Rows) -> Inference | None:
        progress = _PROGRESS_PER_PASS if self.route.tries_asymptotic else 0
        return run(steps, rows, self.workers, progress)

    def _with_conditions(self, inferred: Inference) -> Inference:
        """Where the data chose the way, record whether they met the asymptotic law's conditions."""
        if self.route.lets_data_choose:
            is_doubted = any(note.kind == UNRELIABLE for note in inferred.notes)
            are_met = inferred.inference == "asymptotic" and not is_doubted
            inferred.plan |= Plan(asymptotic_conditions_met=are_met)
        return inferred

    def _of_shift(
        self, fit: Fit, counts: DesignCounts, ways: Sequence[Asymptotic | Counted]
    ) -> Algorithm[Inference | None]:
        """The test that the effect is a shift, by the first of these ways that does not decline."""
        for way in ways:
            if isinstance(way, Asymptotic):
                steps = asymptotic(fit, counts, self.options, way.margin)
            else:
                steps = counted(fit, counts, self.options, self.workers, way.most_cells)
            inferred = yield from steps
            if inferred is not None:
                return inferred
        return None

    def _of_aligned(self, n_covariates: int, counts: DesignCounts) -> Algorithm[Inference | None]:
        """For rows whose effect was known exactly, and has been removed."""
        fit = yield from fit_regression(n_covariates)
        shift = _with_quantiles(self._of_shift(fit, counts, self.route.by_sums), fit)
        return (yield from with_summed_nets(shift, fit, counts, self.terms, self.options))

    def _of_instrumented(
        self, linear: Linearized, fit: Fit, counts: DesignCounts
    ) -> Algorithm[Inference | None]:
        """For the residuals of two-stage least squares, which only the asymptotic test takes."""
        summary = yield from summarize_residuals(fit)
        if linear.inside is not None:
            # The piles at the bounds would set a bandwidth no wider than the fit's own errors.
            inside = run(summarize_residuals(fit), linear.rows.take(np.flatnonzero(linear.inside)))
            summary = replace(inside, sd=summary.sd, effective_rows=summary.effective_rows)
        for way in self.route.by_sums:
            if not isinstance(way, Asymptotic):
                continue
            test = asymptotic_on_residuals(fit, counts, self.options, summary, way.margin)
            inferred = yield from _with_quantiles(test, fit)
            if inferred is not None:
                if self.options.method == "adaptive":
                    inferred.plan |= Plan(safety_net="no law")
                    if has_terms(self.terms, counts.counts):
                        inferred.plan |= Plan(conditional_net="no law")
                return inferred
        return None

    def _of_zeros_and_logs(self, fit: Fit, counts: DesignCounts) -> Algorithm[Inference | None]:
        """Given which rows are positive in each arm, those are an experiment of their own."""
        # In memory, the null has made rounding residue zero already.
        n_positive = yield from summed_zeros.count_positives(checks_residue=self.options.on_dask)
        has_zeros = n_positive != fit.arm_rows
        ways = self.route.by_sums
        counts_of_logs = counts
        if has_zeros and (len(counts.counts) > 1 or counts.cluster_stratum is not None):
            # The whole design's variance holds, with scores of zero for the other rows. But the
            # positive rows of each stratum are not known, so their draws cannot be counted.
            ways = tuple(way for way in ways if isinstance(way, Asymptotic))
        elif has_zeros:
            counts_of_logs = DesignCounts(np.array([n_positive]))
        try:
            logs = yield from summed_zeros.fit_logs(fit.n_covariates, n_positive)
        except summed_zeros.UntestableLogs as error:
            if not has_zeros:
                raise
            zeros = yield from self._of_zeros(counts, self.route.by_sums)
            if zeros is None:
                return None
            return summed_zeros.alone(zeros, zeros_alone_note(error), error.ratio)

        def both() -> Algorithm[Inference | None]:
            shift = _with_quantiles(self._of_shift(logs, counts_of_logs, ways), logs)
            of_logs = yield from through(summed_zeros.to_logs, shift)
            if of_logs is None or not has_zeros:
                return of_logs
            zeros = yield from self._of_zeros(counts, [self._way_like(of_logs)])
            if zeros is None:
                return None
            return summed_zeros.joined(of_logs, zeros, self.options.method)

        inferred = yield from with_summed_nets(
            both(), logs, counts_of_logs, self.terms, self.options, summed_zeros.to_logs
        )
        if inferred is not None:
            inferred.ratio = summed_zeros.ratio_of(logs)
        return inferred

    def _way_like(self, of_logs: Inference) -> Asymptotic | Counted:
        """The zeros go the way that the logs went, so that the two can be joined."""
        if of_logs.inference != "asymptotic":
            return Counted()
        return Asymptotic(margin=None if self.route.insists_on_asymptotic else 1)

    def _of_zeros(
        self, counts: DesignCounts, ways: Sequence[Asymptotic | Counted]
    ) -> Algorithm[Inference | None]:
        """The test of equal shares of zeros, by the first of these ways that does not decline."""
        fit = yield from through(summed_zeros.to_indicator, fit_regression(0))
        # Another seed, as these draws are paired with those of the logs.
        seed = self.options.seed + 1
        options = replace(self.options, method="adaptive", bandwidth=None, seed=seed)
        for way in ways:
            if isinstance(way, Asymptotic):
                steps = summed_zeros.normal_test(fit, counts, may_decline=way.margin is not None)
            else:
                steps = counted(fit, counts, options, self.workers)
            inferred = yield from through(summed_zeros.to_indicator, steps)
            if inferred is not None:
                inferred.estimate = (float(fit.effect[0]), np.nan)
                return inferred
        return None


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
