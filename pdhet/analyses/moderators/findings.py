"""What a search for moderators found, by rows or by sums, and the result that is made of it."""

from typing import NamedTuple

import numpy as np

from pdhet.analyses.moderators.scores import score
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
from pdhet.statistics.limits import within_range
from pdhet.thresholds import WEAK_F


class TermFacts(NamedTuple):
    name: str
    #: In each arm.
    n_known: tuple[int, int]
    varies: bool

    @property
    def untestable(self) -> str:
        """Why the term has no p-value, if it has none."""
        if not self.varies:
            return "does not vary in these rows"
        return "is known in one arm alone" * (min(self.n_known) == 0)


def tested_places(terms: list[TermFacts]) -> list[int]:
    if places := [place for place, term in enumerate(terms) if not term.untestable]:
        return places
    given = ", ".join(term.name for term in terms)
    raise UntestableError(f"no term varies in its rows and is known in both arms ({given})")


class Findings(NamedTuple):
    terms: list[TermFacts]
    unbalanced: list[str]
    #: The columns of `summed_squares` for the tested terms, in the data and then in each draw.
    values: Floats
    draws: Draws
    plan: Plan
    #: The other fields are those of `ModeratorRecord`.
    groups: list[tuple[str, str, int]]
    ranged: list[str]
    estimates: Floats
    comparisons: Floats
    first_stages: Floats | None
    overall: tuple[float, float] | None


def moderators_result(
    found: Findings, chosen: ChosenDraws, contrast: Contrast, call: Call, alpha: float
) -> Moderators:
    draws, (omnibus, by_term) = found.draws, score(found.values)
    overall, *each = (resampled_inference("permutation", r, draws) for r in (omnibus, *by_term))
    pvalues = np.full((len(found.terms), 2), np.nan)
    raw = np.array([inferred.pvalue for inferred in each])
    adjusted = westfall_young(raw, [np.asarray(i.extremity) for i in each], draws.exhaustive)
    pvalues[tested_places(found.terms)] = np.c_[raw, adjusted]
    contrast.notes += chosen.notes
    contrast.notes += _notes_on_terms(found, sum(contrast.arm_rows)) + _notes(found, call, alpha)
    contrast.notes += _clipped_away_notes(found, pvalues[:, 1], alpha)
    effects, errors, *limits = found.estimates.T
    if not call.null.settings:
        limits[:] = within_range(limits[0], limits[1], effects, contrast.descriptives[0].range)
    return Moderators(
        **member_fields(contrast, call, found.plan | chosen.plan | overall.plan),
        pvalue=overall.pvalue,
        pvalue_se=overall.pvalue_se,
        alpha=alpha,
        n_resamples=draws.size,
        seed=call.options.seed,
        _terms=tuple(
            (term.name, sum(term.n_known), own[0], own[1])
            for term, own in zip(found.terms, pvalues.tolist(), strict=True)
        ),
        effect=call.null.settings.get("effect", "additive"),
        takeup=call.null.settings.get("takeup"),
        first_stage=contrast.estimates.first_stage,
        _overall=found.overall,
        _groups=tuple(found.groups),
        _ranged=tuple(found.ranged),
        _estimates=np.column_stack([effects, errors, *limits]),
        _comparisons=found.comparisons,
        _first_stages=found.first_stages,
    )


_AS_CONTROLS = (
    "The tests use terms that predict the outcome as controls¶: {terms}. So a term's p-value can "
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


def _notes_on_terms(found: Findings, n_rows: int) -> list[Note]:
    notes, lacking = [], {term.name: n_rows - sum(term.n_known) for term in found.terms}
    if missing := [f"{name}: {rows:,}" for name, rows in lacking.items() if rows]:
        template = "Rows that lack a term are left out for that term alone¶ ({terms})."
        notes.append(caveat("missing_terms", template, terms=", ".join(missing)))
    for term in found.terms:
        if term.untestable:
            template = "{term:label} {reason}, so it is not tested."
            notes.append(caveat("untested_term", template, term=term.name, reason=term.untestable))
    if found.unbalanced:
        notes.append(warning("unbalanced_terms", _UNBALANCED, terms=found.unbalanced))
    return notes


def _notes(found: Findings, call: Call, alpha: float) -> list[Note]:
    notes, stages = [], found.first_stages
    if stages is not None and (n_weak := np.count_nonzero(~(stages[:, 1] >= WEAK_F))):
        notes.append(caveat("weak_groups", _WEAK_GROUPS, groups=n_weak, least=WEAK_F))
    if found.draws.source == NORMAL:
        notes.append(caveat("terms_as_controls", _ALL_AS_CONTROLS))
    elif found.plan.adjusted_for:
        notes.append(caveat("terms_as_controls", _AS_CONTROLS, terms=found.plan.adjusted_for))
    if np.isnan(found.estimates[:, 2]).any():
        template = "A group with fewer than two units in an arm"
        template += ", or whose rows cannot tell its effect," * bool(call.null.settings)
        notes.append(caveat("groups_without_intervals", template + " has no interval."))
    if alpha * (found.draws.size + 1) < 1:
        template = "{draws} draws are too few to reject, or to bound an effect, at this level."
        notes.append(caveat("few_draws", template, draws=found.draws.size))
    return notes


_CLIPPED_AWAY = (
    "The groups of {terms} differ in their average effects, although the test does not show it. "
    "The test clips outlying outcomes, and so can miss a large effect on a few people.¶ To test "
    "plain means, use decompose."
)


def _clipped_away_notes(found: Findings, adjusted_pvalues: Floats, alpha: float) -> list[Note]:
    """On terms that are not named, though a difference between their groups is significant.

    The differences are judged together, by Bonferroni's bound.
    """
    from scipy.special import ndtri

    _, differences, errors = found.comparisons.T
    has_error = errors > 0
    if found.plan.clipping == "none" or not has_error.any():
        return []
    critical = -ndtri(alpha / 2 / np.count_nonzero(has_error))
    is_significant = has_error & (np.abs(differences) > critical * errors)
    differing = {found.groups[place][0] for place in np.flatnonzero(is_significant)}
    unnamed = [
        term.name
        for term, pvalue in zip(found.terms, adjusted_pvalues, strict=True)
        if term.name in differing and pvalue > alpha
    ]
    return [caveat("clipped_away", _CLIPPED_AWAY, terms=unnamed)] if unnamed else []
