"""What a search for moderators found, by rows or by sums, and the result that is made of it."""

from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from pdhet.analyses.moderators.interaction_tests import Coefficient, tested_coefficients
from pdhet.analyses.moderators.interactions import InteractionFindings
from pdhet.analyses.moderators.scores import omnibus_and_terms
from pdhet.arrays import Floats
from pdhet.data.draws import Draws
from pdhet.errors import UntestableError
from pdhet.inference.multiple import westfall_young
from pdhet.inference.pvalues import NORMAL, resampled_inference
from pdhet.large.normal_draws import ChosenDraws
from pdhet.notes import Note, caveat, warning
from pdhet.pipeline.call import Call
from pdhet.pipeline.contrast import Contrast
from pdhet.pipeline.recording import member_fields
from pdhet.plan import Plan
from pdhet.results.moderators import Moderators
from pdhet.statistics.base import Replicates
from pdhet.statistics.limits import within_range
from pdhet.statistics.weak_groups import is_weak_group
from pdhet.thresholds import WEAK_F

_AS_CONTROLS = (
    "Terms that predict the outcome enter the tests as controls¶: {terms}. So a term's p-value can "
    "change with the others that are listed."
)
_ALL_AS_CONTROLS = (
    "The tests use all the terms as controls.¶ So a term's p-value can change with the others that "
    "are listed."
)
_WEAK_GROUPS = (
    "The first stage is weak (F under {least}) in {groups} of the groups, marked w, whose effects "
    "and intervals are unreliable."
)
_UNBALANCED = (
    "The arms differ in {terms} by far more than chance.¶ A moderator must be fixed before "
    "treatment, and the design must be given, or its results mean nothing."
)
_CLIPPED_AWAY = (
    "The groups of {terms} differ in their average effects, although the test does not show it. "
    "The test clips outlying outcomes, and so can miss a large effect on a few people.¶ To test "
    "plain means, use decompose."
)


class TermFacts(NamedTuple):
    """What decides whether a term can be tested."""

    name: str
    #: The rows that have the term, in each arm.
    n_known: tuple[int, int]
    varies: bool
    is_category: bool

    @property
    def why_untested(self) -> str | None:
        if not self.varies:
            return "does not vary in these rows"
        if min(self.n_known) == 0:
            return "is known in one arm alone"
        return None


def tested_places(terms: list[TermFacts]) -> list[int]:
    """The places of the terms that can be tested. There must be at least one."""
    places = [place for place, term in enumerate(terms) if term.why_untested is None]
    if not places:
        given = ", ".join(term.name for term in terms)
        raise UntestableError(f"no term varies in its rows and is known in both arms ({given})")
    return places


class ModeratorFindings(NamedTuple):
    """The terms' statistics and the groups' estimates, in one form for rows and for sums."""

    #: Every term that was given, whether or not it is tested.
    terms: list[TermFacts]
    #: The terms in which the arms differ by far more than chance.
    unbalanced: list[str]
    #: (1 + draws, tested terms + 1): the columns of `summed_squares`, for the data and each draw.
    statistics: Floats
    draws: Draws
    plan: Plan
    #: Each group's term, label and number of rows.
    groups: list[tuple[str, str, int]]
    #: The terms whose groups are ranges of a number.
    ranged: list[str]
    #: (groups, 4): the effect, its standard error, and its lower and upper limits.
    estimates: Floats
    #: (groups, 3): the control mean, the effect less the term's first group's, and its error.
    comparisons: Floats
    #: (groups, 2): the first stage and its F statistic. None without take-up.
    first_stages: Floats | None
    #: The whole sample's effect and its error, where the groups' are not on the average's scale.
    overall: tuple[float, float] | None
    #: None on a scale where the effect is no regression's coefficient.
    interactions: InteractionFindings | None


def moderators_result(
    findings: ModeratorFindings, chosen: ChosenDraws, contrast: Contrast, call: Call, alpha: float
) -> Moderators:
    """Count the draws for each p-value, add the notes to `contrast`, and build the result."""
    omnibus_replicates, term_replicates = omnibus_and_terms(findings.statistics)
    omnibus = resampled_inference("permutation", omnibus_replicates, findings.draws)
    pvalues, adjusted_pvalues = _term_pvalues(findings, term_replicates)

    contrast.notes += chosen.notes
    contrast.notes += _notes_on_terms(findings, sum(contrast.arm_rows))
    contrast.notes += _notes_on_method(findings, call, alpha)
    contrast.notes += _clipped_away_notes(findings, adjusted_pvalues, alpha)

    effects, errors, lower, upper = findings.estimates.T
    if not call.null.settings:
        # Only a plain difference in means is bounded by the outcome's range.
        lower, upper = within_range(lower, upper, effects, contrast.descriptives[0].range)
    term_rows = zip(findings.terms, pvalues.tolist(), adjusted_pvalues.tolist(), strict=True)
    return Moderators(
        **member_fields(contrast, call, findings.plan | chosen.plan | omnibus.plan),
        pvalue=omnibus.pvalue,
        pvalue_se=omnibus.pvalue_se,
        alpha=alpha,
        n_resamples=findings.draws.size,
        seed=call.options.seed,
        _terms=tuple(
            (term.name, sum(term.n_known), pvalue, adjusted) for term, pvalue, adjusted in term_rows
        ),
        effect=call.null.settings.get("effect", "additive"),
        takeup=call.null.settings.get("takeup"),
        first_stage=contrast.estimates.first_stage,
        _overall=findings.overall,
        _groups=tuple(findings.groups),
        _ranged=tuple(findings.ranged),
        _estimates=np.column_stack([effects, errors, lower, upper]),
        _comparisons=findings.comparisons,
        _first_stages=findings.first_stages,
        _interactions=_interaction_rows(findings),
        _extremity=None if chosen.is_normal else omnibus.extremity,
        _draws_source=None if chosen.is_normal else omnibus.draws_source,
    )


def _interaction_rows(findings: ModeratorFindings) -> tuple[tuple[Any, ...], ...] | None:
    """Each coefficient's term and level, and then its estimate, its error and its p-values."""
    if findings.interactions is None:
        return None
    coefficients = []
    for place in tested_places(findings.terms):
        coefficients += _coefficients(findings.terms[place], findings)
    numbers = tested_coefficients(findings.interactions, coefficients, findings.draws).tolist()
    pairs = zip(coefficients, numbers, strict=True)
    return tuple((each.term, each.level, *values) for each, values in pairs)


def _coefficients(term: TermFacts, findings: ModeratorFindings) -> list[Coefficient]:
    """A term's coefficients. Its groups tell which of them the rows are too few for."""
    is_own = [name == term.name for name, _, _ in findings.groups]
    labels = [label for _, label, _ in compress(findings.groups, is_own)]
    has_effect, has_error = np.isfinite(findings.estimates[is_own, :2]).T
    if not term.is_category:
        # A number with many values has a slope whatever its thirds hold.
        has_slope_error = term.name in findings.ranged or has_error.sum() > 1
        return [Coefficient(term.name, None, is_identified=True, has_error=has_slope_error)]
    return [
        Coefficient(term.name, labels[k], has_effect[[0, k]].all(), has_error[[0, k]].all())
        for k in range(1, len(labels))
    ]


def _term_pvalues(
    findings: ModeratorFindings, replicates: list[Replicates]
) -> tuple[Floats, Floats]:
    """Each term's p-value, and its step-down adjustment on the same draws. NaN if untested."""
    draws = findings.draws
    inferences = [resampled_inference("permutation", term, draws) for term in replicates]
    extremities = [np.asarray(inference.extremity) for inference in inferences]
    tested = tested_places(findings.terms)
    pvalues, adjusted = np.full((2, len(findings.terms)), np.nan)
    pvalues[tested] = [inference.pvalue for inference in inferences]
    adjusted[tested] = westfall_young(pvalues[tested], extremities, draws.exhaustive)
    return pvalues, adjusted


def _notes_on_terms(findings: ModeratorFindings, n_rows: int) -> list[Note]:
    """On terms that have missing values, that are not tested, or that the arms differ in."""
    notes = []
    n_lacking = {term.name: n_rows - sum(term.n_known) for term in findings.terms}
    missing = [f"{name}: {count:,}" for name, count in n_lacking.items() if count]
    if missing:
        template = "An observation that lacks a term is left out for that term alone¶ ({terms})."
        notes.append(caveat("missing_terms", template, terms=", ".join(missing)))
    for term in findings.terms:
        reason = term.why_untested
        if reason is not None:
            template = "{term:label} {reason}, so it is not tested."
            notes.append(caveat("untested_term", template, term=term.name, reason=reason))
    if findings.unbalanced:
        notes.append(warning("unbalanced_terms", _UNBALANCED, terms=findings.unbalanced))
    return notes


def _notes_on_method(findings: ModeratorFindings, call: Call, alpha: float) -> list[Note]:
    """On weak first stages, terms used as controls, missing intervals and too few draws."""
    notes = []
    if findings.first_stages is not None:
        _, first_stage_f = findings.first_stages.T
        n_weak = np.count_nonzero(is_weak_group(first_stage_f))
        if n_weak:
            notes.append(caveat("weak_groups", _WEAK_GROUPS, groups=n_weak, least=WEAK_F))
    if findings.draws.source == NORMAL:
        notes.append(caveat("terms_as_controls", _ALL_AS_CONTROLS))
    elif findings.plan.adjusted_for:
        notes.append(caveat("terms_as_controls", _AS_CONTROLS, terms=findings.plan.adjusted_for))
    _, _, lower_limits, _ = findings.estimates.T
    if np.isnan(lower_limits).any():
        template = "A group with fewer than two units in an arm"
        if call.null.settings:
            template += ", or whose rows cannot tell its effect,"
        notes.append(caveat("groups_without_intervals", template + " has no interval."))
    if alpha * (findings.draws.size + 1) < 1:
        template = "{draws} draws are too few to reject, or to bound an effect, at this level."
        notes.append(caveat("few_draws", template, draws=findings.draws.size))
    return notes


def _clipped_away_notes(
    findings: ModeratorFindings, adjusted_pvalues: Floats, alpha: float
) -> list[Note]:
    """On terms that the clipped test does not name, though their groups differ significantly.

    The level of those differences is shared among them all, by Bonferroni's bound.
    """
    from scipy.special import ndtri

    _, differences, errors = findings.comparisons.T
    has_error = errors > 0
    if findings.plan.clipping == "none" or not has_error.any():
        return []
    critical = -ndtri(alpha / 2 / np.count_nonzero(has_error))
    is_significant = has_error & (np.abs(differences) > critical * errors)
    differing = {term for term, _, _ in compress(findings.groups, is_significant)}
    unnamed = [
        term.name
        for term, pvalue in zip(findings.terms, adjusted_pvalues, strict=True)
        if term.name in differing and pvalue > alpha
    ]
    return [caveat("clipped_away", _CLIPPED_AWAY, terms=unnamed)] if unnamed else []
