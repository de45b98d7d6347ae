"""A report's findings, in sentences that an author could paste."""

import math
import re
from collections.abc import Sequence

from pdhet.notes import Note, for_a_paper
from pdhet.prose import listed
from pdhet.render.numbers import percent, probability
from pdhet.render.style import Style
from pdhet.render.words import percent_level
from pdhet.results.comparison_notes import arm_name, column_notes, has_several_arms
from pdhet.results.moderators import Moderators
from pdhet.results.report.answers import (
    NO_EVIDENCE,
    NOT_TESTED,
    ONLY_AN_AVERAGE,
    Comparison,
    Rival,
    fitted_covariates,
)
from pdhet.results.test.terms import where_arms_differ

#: Up to this many comparisons, each has a paragraph. With more, only those with a finding do.
MOST_DETAILED = 3
#: The caveats of single calls that the report's own steps have dealt with.
_SUPERSEDED = ("two_values", "covariates_left_out", "safety_net", "not_tested", "terms_as_controls")
_RIVALS_CAVEATS = ("floor", "pile_at_floor", "pile_at_ceiling")
_NOT_CONSTANT = (
    "That does not show that the effect is the same for everyone, since the data reveal only each "
    "arm's own distribution."
)
_TWO_VALUES = (
    "With two values, any average effect means that some outcomes change and others do not."
)


def titles(comparisons: Sequence[Comparison], style: Style) -> list[str]:
    """Each comparison's outcome, and its arm where there are several."""
    tests = [each.test for each in comparisons]
    if not has_several_arms(tests):
        return [style.name(test.outcome) for test in tests]
    return [f"{style.name(t.outcome)} ({arm_name(t, t.treatment, style.name)})" for t in tests]


def findings(
    comparisons: Sequence[Comparison], left_out: Sequence[tuple[str, str]], style: Style
) -> list[str]:
    """The paragraphs."""
    names = titles(comparisons, style)
    is_brief = len(comparisons) > MOST_DETAILED
    paragraphs = [_by_verdict(comparisons, names)] if is_brief else []
    for each, title in zip(comparisons, names, strict=True):
        if each.has_finding or not (is_brief and each.is_tested):
            paragraphs.append(" ".join(_sentences(each, title, style)))
    context = []
    if covariates := comparisons[0].test.covariates:
        subject = "covariate is" if len(covariates) == 1 else "covariates are"
        context.append(f"The {subject} {listed(map(style.name, covariates))}.")
    if not is_brief and len(comparisons) > 1:
        context.append(f"These p-values are adjusted for the {len(comparisons)} comparisons.")
    caveats = context + column_notes(names, list(map(_caveats, comparisons)), style.name)
    caveats += [f"{_PARTS[part]} {reason}" for part, reason in left_out]
    return [*paragraphs, " ".join(caveats)] if caveats else paragraphs


_PARTS = {
    "moderators": "The test for moderators was left out.",
    "effects": "The limits on individual effects were left out.",
    "sorted_groups": "The sorted groups were left out.",
}


def _by_verdict(comparisons: Sequence[Comparison], names: Sequence[str]) -> str:
    groups: dict[str, list[str]] = {}
    for each, title in zip(comparisons, names, strict=True):
        groups.setdefault(each.main_verdict, []).append(title)
    n_tested = sum(each.is_tested for each in comparisons)
    level = percent_level(comparisons[0].alpha)
    sentences = [f"We made {n_tested} comparisons, at a {level} level for all of them together."]
    silent = groups.pop(NO_EVIDENCE, [])
    averages = groups.pop(ONLY_AN_AVERAGE, [])
    groups.pop(NOT_TESTED, None)
    for verdict, group in groups.items():
        sentences.append(f"The effect {verdict} for {listed(group, len(group))}.")
    if averages:
        sentences.append(
            f"For {listed(averages, len(averages))} it varies only in that its average is not zero."
        )
        sentences.append(_TWO_VALUES)
    if silent:
        which = f"the other {len(silent)}" if len(silent) < n_tested else "any of them"
        which = silent[0] if len(silent) == 1 else which
        sentences += [f"There is no evidence that the effect varies for {which}.", _NOT_CONSTANT]
    return " ".join(sentences)


def _p(pvalue: float, style: Style) -> str:
    text = probability(pvalue, style.digits).text
    return f"p < {text[1:]}" if text.startswith("<") else f"p = {text}"


def _sentences(each: Comparison, title: str, style: Style) -> list[str]:
    test = each.test
    if not each.is_tested:
        return [f"The effect on {title} could not be tested: {_refusal(each)}."]
    wording = test._wording
    p = _p(each.answer.pvalue_adj, style)
    sentences = []
    if not math.isnan(test.ate):
        subject = wording.estimand_title.lower()
        sentences.append(f"The {subject} on {title} is {style.with_error(test.ate, test.ate_se)}.")
    effect = "effect" if sentences else f"effect on {title}"
    if not each.varies:
        claim = f"There is no evidence that the {effect} varies{wording.variation} ({p})."
        return [*sentences, claim, _NOT_CONSTANT]
    sentences.append(f"The {effect} varies{wording.variation} ({p}).")
    if test._two_valued:
        sentences += [_TWO_VALUES, *_with_covariates(each, style)]
    else:
        sentences += _with_covariates(each, style) + _beyond_covariates(each, style)
        sentences += _rivals(each, style) + _how_much(each, style)
    return sentences + _sorted(each, style)


def _refusal(each: Comparison) -> str:
    (note,) = (note for note in for_a_paper(each.test._typed_notes) if note.kind == "not_tested")
    return dict(note.values)["reason"]


def _with_covariates(each: Comparison, style: Style) -> list[str]:
    moderators = each.moderators
    if moderators is None:
        return []
    p = _p(each.answer.pvalue_moderators, style)
    if not each.varies_with_covariates:
        return [f"There is no evidence that it varies with the covariates ({p})."]
    terms = [term for term in moderators._named_terms if term.pvalue_adj <= each.naming_level]
    terms.sort(key=lambda term: (term.pvalue_adj, term.pvalue))
    if not terms:
        return [f"It varies with the covariates together ({p}), but none of them stands out."]
    names = listed(style.name(term.name) for term in terms)
    verb = "stands" if len(terms) == 1 else "stand"
    sentences = [f"It varies with the covariates ({p}), of which {names} {verb} out."]
    strongest = terms[0].name
    groups = [group for group in moderators._groups_of(strongest) if math.isfinite(group.se)]
    if len(groups) > 1:
        low, *_, high = (
            f"{style.with_error(group.effect, group.se)} where "
            f"{_condition(moderators, strongest, group.group, style)}"
            for group in sorted(groups, key=lambda group: group.effect)
        )
        sentences.append(
            f"The {moderators._wording.group_heading.lower()} runs from {low} to {high}."
        )
    return sentences


def _condition(moderators: Moderators, term: str, group: str, style: Style) -> str:
    """Such as "sex is female", or for a third of a number, "age is 20 to 31"."""
    value = moderators._group_name(term, group, style.name)
    if term in moderators._ranged and (in_brackets := re.search(r"\((.*)\)$", value)):
        value = in_brackets[1]
    return f"{style.name(term)} is {value}"


def _beyond_covariates(each: Comparison, style: Style) -> list[str]:
    test = each.test
    # With an atom, differences along a covariate repeat what the moderators have shown.
    has_residuals = test._choice("conditional_scores") == "residuals"
    where = where_arms_differ(test, style.name, each.naming_level) if has_residuals else []
    if not test.covariates:
        return where
    pvalue = each.answer.pvalue_remaining
    if math.isnan(pvalue):
        if math.isnan(test.pvalue):
            return [f"What the covariates leave could not be tested: {_refusal(each)}."]
        return [
            "Many people share one value of the outcome, so we cannot tell whether any variation "
            "is left beyond the covariates."
        ]
    p = _p(pvalue, style)
    if not each.varies_beyond_covariates:
        scale = "" if fitted_covariates(test) else " once a percentage or a cut is allowed for"
        return [f"There is no evidence of variation beyond the covariates{scale} ({p})."]
    also = "also " if each.varies_with_covariates else ""
    sentence = f"It {also}varies beyond what a linear function of the covariates explains ({p})"
    on_other_scales = [rival.pvalue_remaining for rival in each.answer.rivals]
    if on_other_scales and all(map(each.rejects, on_other_scales)):
        sentence += ", on every scale that we tried"
    return [sentence + ".", *where]


def _rival_name(rival: Rival) -> str:
    if rival.bounds is None:
        return "one percentage for everyone"
    ends = zip(("floor", "ceiling"), rival.bounds, strict=True)
    cuts = " and ".join(f"a {side} of {end:,.10g}" for side, end in ends if end is not None)
    return f"one amount for everyone before {cuts}"


def _rivals(each: Comparison, style: Style) -> list[str]:
    sentences = []
    for rival in each.answer.rivals:
        if math.isnan(rival.pvalue):
            sentences.append(f"We could not test whether it is {_rival_name(rival)}.")
        elif each.rejects(rival.pvalue):
            sentences.append(f"It is not {_rival_name(rival)} ({_p(rival.pvalue, style)}).")
    if fitting := [_with_estimate(each, rival, style) for rival in each.fitting_rivals]:
        sentences.append(
            f"But the data also fit {', and '.join(fitting)}. So the variation may have no other "
            "cause, although a fit is no proof."
        )
    for rival in each.answer.rivals:
        if rival.warnings:
            cautions = " ".join(rival.warnings)
            sentences.append(f"A caution on the test of {_rival_name(rival)}: {cautions}")
    return sentences


def _with_estimate(each: Comparison, rival: Rival, style: Style) -> str:
    p = _p(rival.pvalue, style)
    if math.isnan(rival.estimate):
        return f"{_rival_name(rival)} ({p})"
    if rival.bounds is None:
        figure = ("-" if rival.estimate < 1 else "+") + percent(abs(rival.estimate - 1))
    else:
        figure = style.amount(rival.estimate, each.test.ate_se).text
    return f"{_rival_name(rival)} (about {figure}; {p})"


def _how_much(each: Comparison, style: Style) -> list[str]:
    if not each.sd_lower > 0:
        return []
    left = " that the covariates leave" if fitted_covariates(each.test) else ""
    return [
        f"With {percent_level(1 - each.alpha)} confidence, the standard deviation of the "
        f"individual effects{left} is at least {style.amount(each.sd_lower)}."
    ]


def _sorted(each: Comparison, style: Style) -> list[str]:
    groups = each.sorted_groups
    if groups is None:
        return []
    return [
        f"Sorted by the effect that a learner predicts, the top of {len(groups.groups)} groups "
        f"differs from the bottom by {style.with_error(groups.gap, groups.gap_se)}; that is no "
        "part of the tests above."
    ]


def _caveats(each: Comparison) -> list[Note]:
    """The parts' caveats and warnings that bear on the report's own verdict."""
    dropped: tuple[str, ...] = _SUPERSEDED
    if each.answer.rivals or not each.varies:
        dropped += _RIVALS_CAVEATS
    notes = list(each.test._typed_notes)
    if each.moderators is not None:
        notes += each.moderators._typed_notes
    return [note for note in for_a_paper(notes) if note.kind not in dropped]
