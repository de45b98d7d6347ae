"""The search for moderators from passes of sums, for large pandas frames and for Dask."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pdhet.analyses.moderators.binned_terms import binned, survey_terms
from pdhet.analyses.moderators.findings import Findings, TermFacts, tested_places
from pdhet.analyses.moderators.scores import summed_squares
from pdhet.analyses.moderators.summed_groups import (
    Partition,
    Solved,
    Spread,
    group_spread,
    solve_groups,
    whole_sample,
)
from pdhet.analyses.moderators.summed_scores import common_slopes, moderation_scores
from pdhet.analyses.moderators.terms import Moderator, TermReader
from pdhet.arrays import Floats
from pdhet.compute.passes import Algorithm, together
from pdhet.data.draws import without_rows
from pdhet.data.sample import DesignCounts, Rows
from pdhet.errors import UntestableError
from pdhet.estimation.atoms import atom_candidate
from pdhet.estimation.effect_scales import Difference
from pdhet.estimation.regression import Fit
from pdhet.estimation.two_stage import first_stage_f
from pdhet.inference.pvalues import NORMAL
from pdhet.large.rank_laws import normal_law
from pdhet.large.residual_summary import summarize_residuals
from pdhet.options import Options
from pdhet.plan import Plan
from pdhet.thresholds import AUTO_MARGIN, MAX_SKEWNESS, MIN_CLUSTERS_PER_ARM, MIN_UNITS_PER_SUM

_PLAIN = Difference(np.empty(0), np.empty(0))


class SummedSearch(NamedTuple):
    """Its rows hold the terms as `moderators`, and any take-up as `exposure`."""

    #: Of the outcome, less any effect of take-up, on the controls.
    fit: Fit
    counts: DesignCounts
    #: The null's scale, with no rows of its own; None for a plain difference in means.
    scale: Difference | None
    #: The take-up in one unit of exposure; None without take-up.
    dose: float | None
    #: Near the whole sample's effect on that scale.
    start: float

    def _scale_of(self, rows: Rows) -> Difference:
        exposure = 1.0 * rows.treated if rows.exposure is None else rows.exposure
        return replace(self.scale or _PLAIN, y=rows.y, exposure=exposure)

    def _net_of_controls(self, rows: Rows) -> Difference:
        scale = self._scale_of(rows)
        if not (scale.is_linear and self.fit.has_slopes):
            return scale
        return replace(scale, y=rows.y - self.fit.base(rows)[:, 1:] @ common_slopes(self.fit))

    def _first_stage(self, rows: Rows) -> Difference:
        assert rows.exposure is not None and self.dose is not None
        return Difference(self.dose * rows.exposure, 1.0 * rows.treated)

    def _groups(
        self, scale_of: Any, kind: Difference, partitions: Sequence[Partition], start: float
    ) -> Algorithm[tuple[Solved, Spread]]:
        solved = yield from solve_groups(scale_of, kind.step, partitions, start)
        return solved, (yield from group_spread(scale_of, partitions, solved, self.counts))

    def findings(
        self, terms: Sequence[Moderator | TermReader], options: Options, alpha: float
    ) -> Algorithm[tuple[Findings, list[str]]]:
        """With any reasons to doubt the normal law."""
        fit, scale, whole = self.fit, self.scale, [Partition(whole_sample, 1)]
        shown = scale or _PLAIN
        censuses, summary, solved = yield from together(
            survey_terms(fit.arm_rows, self.counts),
            summarize_residuals(fit),
            solve_groups(self._net_of_controls, shown.step, whole, self.start),
        )
        if np.isnan(effect := float(solved.effects[0])):
            raise UntestableError("no constant effect on this null's scale makes the means agree")
        facts = [
            TermFacts(term.name, n_known, values is not None and len(values.values) > 1)
            for term, (values, n_known) in zip(terms, censuses, strict=True)
        ]
        places = tested_places(facts)
        tested = [binned(j, censuses[j], terms[j].levels, sum(fit.arm_rows)) for j in places]
        names = [terms[j].name for j in places]
        partitions = [Partition(term.groups, len(term.labels)) for term in tested]
        may_clip = scale is None and atom_candidate(summary.outcomes) is None
        steps = [
            moderation_scores(self._scale_of, effect, tested, self.counts, may_clip),
            self._groups(self._net_of_controls, shown, [*partitions, *whole], effect),
        ]
        if self.dose is not None:
            steps.append(self._groups(self._first_stage, _PLAIN, partitions, 0))
        scores, (solved, spread), *of_takeup = yield from together(*steps)

        draws = normal_law(scores.correlations)(
            np.random.default_rng(options.seed), options.n_resamples
        )
        sizes = [own.size for own in partitions]
        estimates, differences = _estimates(solved, spread, shown, sizes, alpha)
        labels = [
            (name, label) for name, t in zip(names, tested, strict=True) for label in t.labels
        ]
        stages = None
        for of_offer, its_spread in of_takeup:
            strength = first_stage_f(of_offer.effects, _errors(its_spread.covariance))
            stages = np.c_[of_offer.effects, strength]
        is_net = shown.is_linear and fit.has_slopes
        plan = scores.plan | Plan(
            alignment="least squares" if scale is None else None,
            adjusted_for=tuple(names),
            pooled_fit="least squares" if is_net else None,
            outcome_bounds=getattr(scale, "bounds", None),
        )
        findings = Findings(
            facts,
            [name for name, is_off in zip(names, scores.unbalanced, strict=True) if is_off],
            summed_squares(np.vstack([scores.z, draws]) ** 2, [term.features for term in tested]),
            without_rows(options.n_resamples, NORMAL),
            plan,
            [(*own, int(n)) for own, n in zip(labels, solved.rows.sum(axis=0), strict=False)],
            [name for name, term in zip(names, tested, strict=True) if term.is_cut_into_ranges],
            estimates[:-1],
            np.column_stack([solved.outcome_means[0, :-1], differences]),
            stages,
            None if shown.is_linear else tuple(estimates[-1, :2].tolist()),
        )
        return findings, self._doubts(spread)

    def _doubts(self, spread: Spread) -> list[str]:
        reasons, units = [], self.counts.counts.sum(axis=0).min()
        if self.counts.cluster_stratum is not None and units < AUTO_MARGIN * MIN_CLUSTERS_PER_ARM:
            reasons.append(f"an arm has only {units} clusters")
        if spread.units.min() < MIN_UNITS_PER_SUM:
            reasons.append("in some group, an arm's variance rests on a few units")
        elif np.abs(spread.skewness).max() > MAX_SKEWNESS:
            reasons.append("some group's effect has a skewed distribution")
        return reasons


def _errors(covariance: Floats) -> Floats:
    return np.sqrt(np.maximum(np.diag(covariance), 0))


def _estimates(
    solved: Solved, spread: Spread, scale: Difference, sizes: list[int], alpha: float
) -> tuple[Floats, Floats]:
    """Rows of effect, error and Šidák's interval, the whole sample's last; and the differences."""
    from scipy.special import stdtrit

    errors = np.where(solved.rows.min(axis=0) > 1, _errors(spread.covariance), np.nan)
    level = (1 - alpha) ** (1 / max(np.isfinite(errors[:-1]).sum(), 1))
    # A variance that rests on m units in effect has at least 2m degrees of freedom.
    margins = stdtrit(np.maximum(2 * spread.units.min(axis=0), 1), (1 + level) / 2) * errors
    effects, slopes = scale.reported(solved.effects), scale.reported_slope(solved.effects)
    limits = (scale.reported(solved.effects + side * margins) for side in (-1, 1))
    own, first = np.arange(sum(sizes)), np.repeat(np.cumsum(sizes) - sizes, sizes)
    covariance, variances = spread.covariance * np.outer(slopes, slopes), (slopes * errors) ** 2
    of_gaps = variances[own] + variances[first] - 2 * covariance[own, first]
    of_gaps = np.where(own == first, np.nan, np.sqrt(np.maximum(of_gaps, 0)))
    estimates = np.column_stack([effects, slopes * errors, *limits])
    return estimates, np.column_stack([effects[own] - effects[first], of_gaps])
