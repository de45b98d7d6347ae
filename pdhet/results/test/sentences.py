"""The null, the design and the draws of results, in words."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from itertools import zip_longest
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pdhet.inference.methods import METHODS
from pdhet.prose import listed
from pdhet.render.grid import note_on_errors
from pdhet.render.words import UNLABELLED, Namer, Whole
from pdhet.results.reported_design import (
    ReportedDesign,
    arm_label,
    design_phrase,
    null_claim,
)
from pdhet.results.subgroups import subgroup_name

if TYPE_CHECKING:
    from pdhet.results.result import HetResult

HOW_TO_READ = (
    "A rejection shows that effects vary. No rejection does not show that they are constant, "
    "because the data reveal only each arm's own distribution."
)


def arm_name(result: HetResult, level: Any, name: Namer = str) -> str:
    return arm_label(result.treatment_name, level, name)


def outcome_name(result: HetResult, name: Namer = str) -> str:
    """A joint test without a label of its own takes its outcomes' labels."""
    if result.joint and name(Whole(result.outcome)) == result.outcome:
        return " + ".join(map(name, result.joint))
    return name(result.outcome)


def row_name(result: HetResult, name: Namer, with_columns: bool) -> str:
    group = subgroup_name(result, name, with_columns)
    outcome = outcome_name(result, name)
    return f"{outcome} ({group})" if group else outcome


def null_hypothesis(result: HetResult, name: Namer = str, subject: str | None = None) -> str:
    """`subject` replaces the outcome's name, in a sentence that several outcomes share."""
    if result.joint:
        outcome = listed(map(name, result.joint)) + ", jointly,"
    else:
        outcome = subject or name(result.outcome)
    return null_claim(
        result._wording,
        result.treatment_name,
        outcome,
        result._with_gap_dummies(result._tested_covariates),
        result.learner == "ols",
        name,
    )


def draws(result: HetResult) -> str:
    number = f"{result.n_resamples:,}"
    permutations = (
        f"all {number} assignments" if result.exhaustive else f"{number} permutation draws"
    )
    return {
        "permutation": permutations,
        "bootstrap": f"{number} bootstrap draws",
        "ci": f"{permutations}, maximized over a confidence set for the effect",
        "subsampling": f"{number} subsample draws",
        "asymptotic": "the asymptotic distribution, with no draws",
    }[result.inference]


def procedure(result: HetResult) -> str:
    text = f"{METHODS[result.method].title} test"
    if result.recipe == "paper":
        text += ", as published"
    if result.theta != 2:
        text += f", theta = {result.theta:g}"
    if result.learner != "ols":
        text += f", with residuals from the {result.learner} learner"
    if result._choice("safety_net") == "fired":
        return f"{text}; p-value from the safety net's draws."
    return f"{text}; p-value from {draws(result)}."


def standard_errors(result: HetResult) -> str:
    has_covariates = result.covariates and result._choice("covariates_in_ate") is not False
    fit = "regression-adjusted " if has_covariates or result.controls else ""
    error = result._reported_design.error_kind
    return note_on_errors(result._wording.estimator.format(fit=fit, error=error))


def tested(results: Sequence[HetResult]) -> list[HetResult]:
    return [result for result in results if not np.isnan(result.pvalue)]


class _Sentence(NamedTuple):
    head: str
    body: str

    def text(self, whose: str = "") -> str:
        """`whose` names the columns that it holds for, if not all."""
        if not self.head:
            return f"{whose}: {self.body}" if whose else self.body
        head = f"{self.head} for {whose}" if whose else self.head
        return f"{head}: {self.body}."


def _design_kind(result: HetResult) -> Hashable:
    """Equal for designs that differ only in baselines and numbers of strata and clusters."""
    controls = result._reported_design.shared_controls, bool(result.baseline)
    return result.strata, result.cluster, result.weights, controls, result.own_assignments


def _sentences(results: Sequence[HetResult], name: Namer) -> list[list[_Sentence]]:
    """Each result's null, its design and, if it was tested, its procedure."""
    subject = None if len({str(result.outcome) for result in results}) == 1 else "the outcome"
    designs: dict[Hashable, list[ReportedDesign]] = {}
    for result in results:
        designs.setdefault(_design_kind(result), []).append(result._reported_design)
    phrases = {kind: design_phrase(alike, name) for kind, alike in designs.items()}
    by_result = []
    for result in results:
        sentences = [
            _Sentence("Null hypothesis", null_hypothesis(result, name, subject)),
            _Sentence("Design", phrases[_design_kind(result)]),
        ]
        if not np.isnan(result.pvalue):
            sentences.append(_Sentence("", procedure(result)))
        by_result.append(sentences)
    return by_result


def by_row(
    results: Sequence[HetResult], name: Namer = UNLABELLED
) -> tuple[list[str], list[list[str]]]:
    """The sentences that hold for every tested result, and each result's others."""
    by_result = [[sentence.text() for sentence in row] for row in _sentences(results, name)]
    pairs = zip(by_result, results, strict=True)
    of_tested = [texts for texts, result in pairs if not np.isnan(result.pvalue)] or by_result
    common = [text for text in of_tested[0] if all(text in texts for texts in of_tested)]
    return common, [[text for text in texts if text not in common] for texts in by_result]


def by_column(columns: dict[str, list[HetResult]], name: Namer) -> list[str]:
    """Each sentence once, with the titles of its columns unless it holds for all of them."""
    titles = [title for title, results in columns.items() for _ in results]
    by_result = _sentences([result for results in columns.values() for result in results], name)
    titles_of: dict[_Sentence, list[str]] = {}
    # All the nulls come first, then the designs, and then the procedures.
    for of_one_topic in zip_longest(*by_result):
        for title, sentence in zip(titles, of_one_topic, strict=True):
            if sentence is not None and title not in titles_of.setdefault(sentence, []):
                titles_of[sentence].append(title)
    return [
        sentence.text(listed(whose) if len(whose) < len(columns) else "")
        for sentence, whose in titles_of.items()
    ]
