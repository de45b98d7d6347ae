"""The search for moderators from passes of sums, for large pandas frames and for Dask."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from pdhet.analyses.moderators.binned_terms import BinnedTerm, bin_term, survey_terms
from pdhet.analyses.moderators.findings import ModeratorFindings, TermFacts, tested_places
from pdhet.analyses.moderators.interaction_scores import SummedInteractions, summed_interactions
from pdhet.analyses.moderators.interactions import Interacted
from pdhet.analyses.moderators.scores import summed_squares
from pdhet.analyses.moderators.summed_groups import (
    WHOLE_SAMPLE,
    GroupCoder,
    GroupCovariance,
    ScaleOf,
    SolvedGroups,
    group_covariance,
    solve_groups,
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

#: The scale of a plain difference in means, with no rows of its own.
_PLAIN = Difference(np.empty(0), np.empty(0))


class _GroupFit(NamedTuple):
    solved: SolvedGroups
    covariance: GroupCovariance


class SummedSearch(NamedTuple):
    """The search in one contrast, by sums.

    The rows that it reads hold the terms as `moderators`, and any take-up as `exposure`.
    """

    #: The regression of the outcome, less any effect of take-up, on the controls.
    fit: Fit
    counts: DesignCounts
    #: The null's scale, whose own rows are not used; None for a plain difference in means.
    scale: Difference | None
    #: The take-up in one unit of exposure; None without take-up.
    dose: float | None
    #: Where Newton's method starts: near the whole sample's effect on that scale.
    start: float

    @property
    def _effect_scale(self) -> Difference:
        return _PLAIN if self.scale is None else self.scale

    @property
    def _nets_out_controls(self) -> bool:
        return self._effect_scale.is_linear and self.fit.has_slopes

    def _scale_of(self, rows: Rows) -> Difference:
        exposure = 1.0 * rows.treated if rows.exposure is None else rows.exposure
        return replace(self._effect_scale, y=rows.y, exposure=exposure)

    def _net_of_controls(self, rows: Rows) -> Difference:
        """`_scale_of`, with the controls' fit taken off the outcome if the scale allows it."""
        scale = self._scale_of(rows)
        if not self._nets_out_controls:
            return scale
        return replace(scale, y=rows.y - self.fit.base(rows)[:, 1:] @ common_slopes(self.fit))

    def _first_stage(self, rows: Rows) -> Difference:
        """The scale on which the effect is that of the offer on take-up."""
        assert rows.exposure is not None and self.dose is not None
        return Difference(self.dose * rows.exposure, 1.0 * rows.treated)

    def findings(
        self, terms: Sequence[Moderator | TermReader], options: Options, alpha: float
    ) -> Algorithm[tuple[ModeratorFindings, list[str]]]:
        """The findings under the normal law, and any reasons to doubt that law.

        The first passes tally the terms and solve for the constant effect. The scores and the
        groups' effects need both, and then share the remaining passes.
        """
        scale = self._effect_scale
        censuses, summary, whole_sample = yield from together(
            survey_terms(self.fit.arm_rows, self.counts),
            summarize_residuals(self.fit),
            solve_groups(self._net_of_controls, scale.step, [WHOLE_SAMPLE], self.start),
        )
        effect = float(whole_sample.effects[0])
        if np.isnan(effect):
            raise UntestableError("no constant effect on this null's scale makes the means agree")
        facts = [
            TermFacts(term.name, census.n_known, census.varies, term.levels is not None)
            for term, census in zip(terms, censuses, strict=True)
        ]
        places = tested_places(facts)
        tested = [bin_term(place, censuses[place], terms[place].levels) for place in places]
        names = [terms[place].name for place in places]

        coders = [GroupCoder(term.groups, len(term.labels)) for term in tested]
        may_clip = self.scale is None and atom_candidate(summary.outcomes) is None
        scores, groups, first_stages, interactions = yield from together(
            moderation_scores(self._scale_of, effect, tested, self.counts, may_clip),
            self._fit_groups(self._net_of_controls, scale, [*coders, WHOLE_SAMPLE], effect),
            self._first_stages(coders),
            self._interactions(tested),
        )

        rng = np.random.default_rng(options.seed)
        z = np.vstack([scores.z, normal_law(scores.correlations)(rng, options.n_resamples)])
        # The whole sample is the last group.
        estimates = _estimates(groups, scale, alpha)
        overall_effect, overall_error, _, _ = estimates[-1].tolist()
        control_means = groups.solved.outcome_means[0, :-1]
        differences = _differences(groups, scale, [coder.n_groups for coder in coders])
        findings = ModeratorFindings(
            terms=facts,
            unbalanced=list(compress(names, scores.unbalanced)),
            statistics=summed_squares(z**2, [term.features for term in tested]),
            draws=without_rows(options.n_resamples, NORMAL),
            plan=scores.plan | self._plan(names),
            groups=_group_labels(names, tested, groups.solved.n_rows.sum(axis=0)[:-1]),
            ranged=list(compress(names, (term.is_cut_into_ranges for term in tested))),
            estimates=estimates[:-1],
            comparisons=np.column_stack([control_means, *differences]),
            first_stages=first_stages,
            overall=None if scale.is_linear else (overall_effect, overall_error),
            interactions=interactions and interactions.findings(rng, options.n_resamples),
        )
        return findings, self._doubts(groups.covariance)

    def _fit_groups(
        self, scale_of: ScaleOf, scale: Difference, coders: Sequence[GroupCoder], start: float
    ) -> Algorithm[_GroupFit]:
        solved = yield from solve_groups(scale_of, scale.step, coders, start)
        covariance = yield from group_covariance(scale_of, coders, solved, self.counts)
        return _GroupFit(solved, covariance)

    def _first_stages(self, coders: Sequence[GroupCoder]) -> Algorithm[Floats | None]:
        """The offer's effect on take-up and its F statistic as (groups, 2), if there is take-up."""
        if self.dose is None:
            return None
        solved, covariance = yield from self._fit_groups(self._first_stage, _PLAIN, coders, 0)
        return np.c_[solved.effects, first_stage_f(solved.effects, covariance.errors)]

    def _interactions(self, terms: list[BinnedTerm]) -> Algorithm[SummedInteractions | None]:
        """None on a scale where the effect is no regression's coefficient."""
        if not self._effect_scale.is_linear:
            return None
        interacted = [
            Interacted(term.place, term.cuts if term.centre is None else None) for term in terms
        ]
        return (yield from summed_interactions(interacted, self.counts, self.dose is not None))

    def _plan(self, tested_names: list[str]) -> Plan:
        return Plan(
            alignment="least squares" if self.scale is None else None,
            adjusted_for=tuple(tested_names),
            pooled_fit="least squares" if self._nets_out_controls else None,
            outcome_bounds=getattr(self.scale, "bounds", None),
        )

    def _doubts(self, covariance: GroupCovariance) -> list[str]:
        """Each condition of the normal law that these data fail, in words."""
        doubts = []
        units = self.counts.counts.sum(axis=0).min()
        if self.counts.cluster_stratum is not None and units < AUTO_MARGIN * MIN_CLUSTERS_PER_ARM:
            doubts.append(f"an arm has only {units} clusters")
        if covariance.units.min() < MIN_UNITS_PER_SUM:
            doubts.append("in some group, an arm's variance rests on a few units")
        elif np.abs(covariance.skewness).max() > MAX_SKEWNESS:
            doubts.append("some group's effect has a skewed distribution")
        return doubts


def _group_labels(
    names: list[str], terms: list[BinnedTerm], n_rows: Floats
) -> list[tuple[str, str, int]]:
    """Each group's term, label and number of rows."""
    labels = [
        (name, label) for name, term in zip(names, terms, strict=True) for label in term.labels
    ]
    return [(name, label, int(n)) for (name, label), n in zip(labels, n_rows, strict=True)]


def _errors(groups: _GroupFit) -> Floats:
    """The standard errors of the solved effects; NaN where an arm has fewer than two rows."""
    return np.where(groups.solved.n_rows.min(axis=0) > 1, groups.covariance.errors, np.nan)


def _estimates(groups: _GroupFit, scale: Difference, alpha: float) -> Floats:
    """Each group's effect, error, and lower and upper limits as reported: (groups, 4).

    The intervals are Šidák's: each of k has the level (1 - α)^(1/k), where k leaves out the last
    group, which is the whole sample. For a ratio they are made in logs.
    """
    from scipy.special import stdtrit

    effects = groups.solved.effects
    errors = _errors(groups)
    level = (1 - alpha) ** (1 / max(np.isfinite(errors[:-1]).sum(), 1))
    # A variance that rests on m units in effect has at least 2m degrees of freedom.
    df = np.maximum(2 * groups.covariance.units.min(axis=0), 1)
    margins = stdtrit(df, (1 + level) / 2) * errors
    return np.column_stack(
        [
            scale.reported(effects),
            scale.reported_slope(effects) * errors,
            scale.reported(effects - margins),
            scale.reported(effects + margins),
        ]
    )


def _differences(
    groups: _GroupFit, scale: Difference, groups_per_term: list[int]
) -> tuple[Floats, Floats]:
    """Each group's reported effect less that of its term's first group, and the standard error.

    The error is by the delta method, and is NaN for a first group. The whole sample is left out.
    """
    effects = scale.reported(groups.solved.effects)
    derivatives = scale.reported_slope(groups.solved.effects)
    covariance = groups.covariance.matrix * np.outer(derivatives, derivatives)
    variances = (derivatives * _errors(groups)) ** 2
    group = np.arange(sum(groups_per_term))
    first = np.repeat(np.cumsum(groups_per_term) - groups_per_term, groups_per_term)
    difference_variances = variances[group] + variances[first] - 2 * covariance[group, first]
    errors = np.where(group == first, np.nan, np.sqrt(np.maximum(difference_variances, 0)))
    return effects[group] - effects[first], errors
