"""The null, the design and the draws of results, in words."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pdhet.inference.methods import METHODS
from pdhet.prose import listed
from pdhet.render.grid import note_on_errors
from pdhet.render.words import UNLABELLED, Namer, Whole
from pdhet.results.reported_design import (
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
_ADJUSTMENTS = {
    "westfall-young": "the Westfall-Young step-down procedure",
    "holm": "Holm's method",
    "bonferroni": "Bonferroni's method",
    "fdr_bh": "the Benjamini-Hochberg procedure",
}


def arm_name(result: HetResult, level: Any, name: Namer = str) -> str:
    return arm_label(result.treatment_name, level, name)


def outcome_name(result: HetResult, name: Namer = str) -> str:
    """A joint test without a label of its own takes its outcomes' labels."""
    if result.joint and name(Whole(result.outcome)) == result.outcome:
        return " + ".join(map(name, result.joint))
    return name(result.outcome)


def row_name(result: HetResult, name: Namer, with_columns: bool) -> str:
    group = subgroup_name(result, name, with_columns)
    return outcome_name(result, name) + f" ({group})" * bool(group)


def null_hypothesis(result: HetResult, name: Namer = str, subject: str | None = None) -> str:
    outcome = (
        listed(map(name, result.joint)) + ", jointly,"
        if result.joint
        else subject or name(result.outcome)
    )
    return null_claim(
        result._wording,
        result.treatment_name,
        outcome,
        result._with_gap_dummies(result._tested_covariates),
        result.learner == "ols",
        name,
    )


def design(results: Sequence[HetResult], name: Namer = str) -> str:
    return design_phrase([result._reported_design for result in results], name)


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
    text += ", as published" if result.recipe == "paper" else ""
    text += f", theta = {result.theta:g}" if result.theta != 2 else ""
    text += f", with residuals from the {result.learner} learner" if result.learner != "ols" else ""
    if result._choice("safety_net") == "fired":
        return f"{text}; p-value from the safety net's draws."
    return f"{text}; p-value from {draws(result)}."


def standard_errors(result: HetResult) -> str:
    has_covariates = result.covariates and result._choice("covariates_in_ate") is not False
    fit = "regression-adjusted " if has_covariates or result.controls else ""
    error = result._reported_design.error_kind
    return note_on_errors(result._wording.estimator.format(fit=fit, error=error))


def adjustment_name(adjust: str) -> str:
    return _ADJUSTMENTS.get(adjust, f"the {adjust} correction")


def adjustment(adjust: str, n_tests: int) -> str:
    how = adjustment_name(adjust)
    # A two-stage procedure estimates the share of true nulls at the level that it is run at.
    level = ", and hold at the 5% level only" * adjust.lower().startswith(("fdr_ts", "fdr_2s"))
    return f"Adjusted p-values cover the {n_tests} tests by {how}{level}."


def tested(results: Sequence[HetResult]) -> list[HetResult]:
    return [result for result in results if not np.isnan(result.pvalue)]


class _Sentence(NamedTuple):
    head: str
    body: str

    def text(self, whose: str = "") -> str:
        """`whose` names the columns that it holds for, if not all."""
        if self.head:
            return f"{self.head}{f' for {whose}' * bool(whose)}: {self.body}."
        return f"{whose}: " * bool(whose) + self.body


def _sentences(results: Sequence[HetResult], name: Namer) -> list[list[_Sentence]]:
    """Each result's null, design and procedure. Results of one design share its sentence."""
    subject = None if len({str(result.outcome) for result in results}) == 1 else "the outcome"

    def kind(r: HetResult) -> Any:
        return r.strata, r.cluster, r.weights, r.controls, r.own_assignments

    designs = {
        k: design([r for r in results if kind(r) == k], name) for k in set(map(kind, results))
    }
    return [
        [
            _Sentence("Null hypothesis", null_hypothesis(r, name, subject)),
            _Sentence("Design", designs[kind(r)]),
            *(_Sentence("", procedure(own)) for own in tested([r])),
        ]
        for r in results
    ]


def by_row(
    results: Sequence[HetResult], name: Namer = UNLABELLED
) -> tuple[list[str], list[list[str]]]:
    """The sentences that hold for every tested result, and each result's others."""
    each = [[sentence.text() for sentence in own] for own in _sentences(results, name)]
    live = [own for own, r in zip(each, results, strict=True) if tested([r])] or each
    common = [text for text in live[0] if all(text in own for own in live)]
    return common, [[text for text in own if text not in common] for own in each]


def by_column(columns: dict[str, list[HetResult]], name: Namer) -> list[str]:
    """Each sentence once, with the titles of its columns unless it holds for all of them."""
    titles = [title for title, own in columns.items() for _ in own]
    each = _sentences([result for own in columns.values() for result in own], name)
    whose: dict[_Sentence, dict[str, None]] = {}
    for place in range(3):
        for title, own in zip(titles, each, strict=True):
            for sentence in own[place : place + 1]:
                whose.setdefault(sentence, {})[title] = None
    return [
        sentence.text(listed(own) * (len(own) < len(columns))) for sentence, own in whose.items()
    ]
