"""The report's steps, in their fixed order. `results/report/answers.py` reads what they find."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pdhet.analyses.report.parts import Parts, Refusal, pvalues_of_parts
from pdhet.analyses.report.rivals import RivalNull, possible_rivals, rival_answers, untested_rival
from pdhet.caller import collecting_warnings, warn
from pdhet.compute.workers import Progress, part_of
from pdhet.errors import HetError
from pdhet.inference.closure import closed_family, simes
from pdhet.nulls.base import Null
from pdhet.pipeline.contrast import Contrast
from pdhet.results.report import Report
from pdhet.results.report.answers import Answer, Rival, comparison, fitted_covariates, members

#: Rough shares of the work, for the progress bar.
_SHARES = {"test": 0.3, "moderators": 0.15, "rivals": 0.3, "effects": 0.15, "sorted_groups": 0.1}


def run_report(
    parts: Parts, null: Null, sort: Callable[[], Any] | None, progress: bool | None
) -> Report:
    """`null` is the main one, and `sort` runs `sorted_groups` if the user gave a learner."""
    bar = Progress(1, progress)
    try:
        # The parts read the same rows, and would each repeat the others' warnings.
        with collecting_warnings() as warnings:
            report = _run(parts, null, sort, bar)
        bar.advance(1)
    finally:
        bar.close()
    for text in dict.fromkeys(warnings):
        warn(text)
    return report


def _run(parts: Parts, null: Null, sort: Callable[[], Any] | None, bar: Progress) -> Report:
    left_out: list[tuple[str, str]] = []

    def optional(name: str, run: Callable[[], Any] | None, takes_null: bool = True) -> Any:
        """One part's result, or None with the reason for that in `left_out`."""
        with part_of(bar, _SHARES[name]):
            if run is None:
                return None
            if not takes_null:
                left_out.append((name, f"They are not available with {null.phrase}."))
                return None
            result = run()
        if isinstance(result, Refusal):
            left_out.append((name, result.reason))
            return None
        return result

    with part_of(bar, _SHARES["test"]):
        test, contrasts = parts.test()
    moderators = optional("moderators", parts.moderators)
    answers = _first_answers(test, moderators)
    # A user who sets the scale has already named the dull reason.
    if null.settings.keys() <= {"takeup"}:
        has_covariates = bool(members(test)[0].covariates)
        answers = _with_rivals(answers, contrasts, has_covariates, parts, bar)
    is_additive = not null.settings
    return Report(
        test=test,
        moderators=moderators,
        effects=optional("effects", parts.effects, is_additive),
        sorted_groups=optional("sorted_groups", sort, is_additive),
        alpha=parts.alpha,
        _answers=tuple(answers),
        _left_out=tuple(left_out),
    )


def _first_answers(test: Any, moderators: Any) -> list[Answer]:
    """Does the effect vary? With the covariates? Beyond them?"""
    tests = members(test)
    pvalues = pvalues_of_parts(tests, moderators)
    whole, parts = closed_family(pvalues)
    if not tests[0].covariates:
        # The question then has one part, whose own adjustment allows for correlated outcomes.
        whole = np.array([each.pvalue_adj for each in tests])
    answers = []
    for place, each in enumerate(tests):
        answer = Answer(
            pvalue=float(simes(*pvalues[place])),
            pvalue_adj=float(whole[place]),
            pvalue_moderators=float(parts[place, 0]),
            pvalue_remaining=float(parts[place, 1]) if fitted_covariates(each) else np.nan,
        )
        answers.append(answer)
    return answers


def _with_rivals(
    answers: list[Answer],
    contrasts: list[Contrast],
    has_covariates: bool,
    parts: Parts,
    bar: Progress,
) -> list[Answer]:
    """Repeat the first step under each rival, for the comparisons whose effect varies."""
    places_by_null: dict[RivalNull, list[int]] = {}
    for place, (answer, contrast) in enumerate(zip(answers, contrasts, strict=True)):
        if answer.pvalue_adj <= parts.alpha:
            is_never_negative = contrast.outcome in parts.survey.never_negative
            for null in possible_rivals(contrast.descriptives[0], is_never_negative):
                places_by_null.setdefault(null, []).append(place)

    n_tested = sum(not np.isnan(answer.pvalue) for answer in answers)
    rivals: list[list[Rival]] = [[] for _ in answers]
    for null, places in places_by_null.items():
        outcomes = [contrasts[place].outcome for place in places]
        # A rival's warnings are about a call that the user did not make. The findings give them.
        with part_of(bar, _SHARES["rivals"] / len(places_by_null)), collecting_warnings():
            try:
                by_comparison = rival_answers(parts, null, outcomes)
            except HetError as error:
                by_comparison = {
                    comparison(contrasts[p]): untested_rival(null, error) for p in places
                }
        for place in places:
            rival = by_comparison[comparison(contrasts[place])]
            rivals[place].append(_adjusted(rival, answers[place], n_tested))

    with_rivals = []
    for answer, its_rivals in zip(answers, rivals, strict=True):
        if its_rivals and has_covariates and np.isnan(answer.pvalue_remaining):
            answer = answer._replace(pvalue_remaining=_remaining_under(its_rivals, parts.alpha))
        with_rivals.append(answer._replace(rivals=tuple(its_rivals)))
    return with_rivals


def _remaining_under(rivals: list[Rival], alpha: float) -> float:
    """Does it vary beyond the covariates, where an atom kept them out of the main null?

    Only if it does so under every rival. One that fits settles the question, and else it is open,
    with the answer NaN, unless each of them kept the covariates.
    """
    pvalues = np.array([[rival.pvalue, rival.pvalue_remaining] for rival in rivals])
    largest = np.fmax.reduce(pvalues, axis=None)
    return float(largest if largest > alpha else pvalues.max())


def _adjusted(rival: Rival, answer: Answer, n_comparisons: int) -> Rival:
    """Bonferroni's correction over all the comparisons, as the data chose which had rivals.

    A rival is tested only after a rejection, so its p-values are at least that one's.
    """

    def adjust(pvalue: float, least: float) -> float:
        return float(np.clip(n_comparisons * pvalue, least, 1))

    pvalue = adjust(rival.pvalue, answer.pvalue_adj)
    return rival._replace(pvalue=pvalue, pvalue_remaining=adjust(rival.pvalue_remaining, pvalue))
