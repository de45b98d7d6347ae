"""The tables of a decomposition: the summary's two, and a paper's regression table."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from pdhet.render.grid import Cell, Column, Panel, note_on_errors
from pdhet.render.numbers import BLANK, Number, count, decimal, in_parentheses, probability
from pdhet.render.style import Style
from pdhet.render.table import Table, facts_table

if TYPE_CHECKING:
    from pdhet.results.decomposition import Decomposition

BOUNDS = (
    "R2 is the share of the effects' variance that the covariates explain. Its bounds are point "
    "estimates, not confidence limits."
)
NOISE = (
    "The explained sd, that of the fitted effect, is corrected for the slopes' sampling error. R2 "
    "is not, so it can be positive where that sd is zero."
)
_TAKEUP_SHARE = (
    "Take-up's share is the part of the variance of the offer's effect that arises because only "
    "some people comply."
)


def _explained_sd(result: Decomposition) -> float:
    """A result of the first release has no correction for the slopes' noise."""
    return result.explained_sd if result._has_score_tests else result.explained_variance**0.5


def _joint_tests(result: Decomposition) -> list[Any]:
    """The rows of `result.terms` that test several slopes at once, but not all of them."""
    terms: Any = result.terms.reset_index().itertuples()
    return [term for term in terms if 1 < term.df < result.df]


def _test_of_all_slopes(result: Decomposition, style: Style) -> str:
    if not result.df:
        return ""
    name = "score" if result._has_score_tests else "Wald"
    statistic = result.score_statistic if result._has_score_tests else result.statistic
    pvalue = probability(result.pvalue, style.digits + 1, style.thresholds)
    return f"{name} chi2({result.df}) = {decimal(statistic, style.digits)}, p-value {pvalue}"


def _facts(result: Decomposition, style: Style) -> dict[str, str]:
    """The lines above the coefficients. Those that are empty are left out."""

    def span(bounds: tuple[float, float]) -> str:
        lower, upper = bounds
        return f"{style.amount(lower)} to {style.amount(upper)}"

    first_stage = ""
    if result.takeup:
        first_stage = f"{decimal(result.first_stage, style.digits)} on {style.name(result.takeup)}"
    facts = {
        "Outcome": style.name(result.outcome),
        "Subgroup": result._subgroup_phrase(style.name),
        "Observations": f"{result.nobs:,}; {result.n_dropped:,} dropped",
        "First stage": first_stage,
        result._wording.estimand_title: style.with_error(result.ate, result.ate_se),
        "Systematic variation": _test_of_all_slopes(result, style),
        "Explained effect sd": str(style.amount(_explained_sd(result))),
        "Unexplained effect sd": f"{span(result.sd_bounds)} (lower bound biased upward)",
        "  if not negatively correlated": span(result.sd_bounds_nonnegative),
        "Share explained (R2)": span(result.r2_bounds),
        # The space at the end tells this key from its twin above, and is not printed.
        "  if not negatively correlated ": span(result.r2_bounds_nonnegative),
    }
    if result.takeup:
        facts["Take-up's share of all variation"] = span(result.takeup_share_bounds)
    return facts


def _coefficients(
    result: Decomposition, style: Style
) -> tuple[list[Column], list[list[Cell] | Panel]]:
    """The columns and rows of the coefficients. With strata, the tested estimate is shown too."""
    headers = ["Coef.", "SE"]
    if result._stratified:
        headers.append("Within strata")
    columns = [Column("Term", numeric=False), *map(Column, [*headers, "z", "p-value"])]
    rows: list[list[Cell] | Panel] = []
    coefficients = result.tidy().assign(tested=result._tested_estimates)
    for term, coef, se, zvalue, pvalue, tested in coefficients.itertuples(index=False):
        row: list[Cell] = [
            result._coefficient_name(term, style.name),
            style.amount(coef, se),
            in_parentheses(style.amount(se)),
        ]
        if result._stratified:
            row.append(style.amount(tested, se))
        row += [style.rounded(zvalue, 2), probability(pvalue, style.digits, style.thresholds)]
        rows.append(row)
    return columns, rows


def _common_notes(result: Decomposition, style: Style) -> list[str]:
    """The notes that end both the summary and the paper's table."""
    notes = []
    if result._has_score_tests:
        notes.append(
            "Each z is a score test, so it need not equal the coefficient over its standard error."
        )
    if result._stratified:
        notes.append(
            "The tests are of the estimates within strata, from a regression with stratum fixed "
            "effects. The coefficients are from one without them."
        )
    if result.takeup:
        notes.append(
            "The slopes, standard deviations and R2 are those of the compliers, by two-stage least "
            "squares."
        )
    return [*notes, *result._design(style.name), *result._remarks(style), *style.legend]


def summary_tables(result: Decomposition, style: Style) -> list[Table]:
    """The test and the bounds, and then the coefficients."""
    caution = (
        "The ranges are estimated bounds, not confidence limits: the data do not identify the "
        "unexplained variation. Its lower bound is positive even under a constant effect, so it "
        "is no evidence of heterogeneity: the test is. Noise in the slopes inflates R2"
    )
    if result._has_score_tests:
        caution += ", but is taken off the explained sd, which can be zero."
    else:
        caution += " and the explained sd."
    joint_tests = [
        f"All of {style.name(test.term)}: chi2({test.df}) = "
        f"{decimal(test.statistic, style.digits)}, "
        f"p-value {probability(test.pvalue, style.digits)}."
        for test in _joint_tests(result)
    ]
    notes = [caution, *joint_tests, *_common_notes(result, style)]
    columns, rows = _coefficients(result, style)
    return [
        facts_table("Decomposition of effect variation", _facts(result, style)),
        Table(columns, rows, notes, keys=list(result._names)),
    ]


def _whole_fit(result: Decomposition, style: Style) -> dict[str, Number]:
    """The numbers below a regression table's coefficients, without any that are missing."""
    least, most = result.r2_bounds
    numbers = {
        "Observations": count(result.nobs),
        "All slopes zero: p-value": probability(result.pvalue, style.digits, style.thresholds),
        "Explained sd of effects": style.amount(_explained_sd(result)),
        "R2, estimated lower bound": style.rounded(least, 3),
        "R2, estimated upper bound": style.rounded(most, 3),
        "First stage": style.number(result.first_stage),
    }
    if result.takeup:
        least, most = result.takeup_share_bounds
        numbers["Take-up's share, estimated lower bound"] = style.rounded(least, 3)
        numbers["Take-up's share, estimated upper bound"] = style.rounded(most, 3)
    for test in _joint_tests(result):
        pvalue = probability(test.pvalue, style.digits, style.thresholds)
        numbers[f"All of {style.name(test.term)}: p-value"] = pvalue
    return {label: number for label, number in numbers.items() if number.text}


def regression_table(result: Decomposition, style: Style) -> Table:
    """The coefficients, with the test and the bounds below them."""
    outcome = result._name(style.name)
    columns, coefficients = _coefficients(result, style)
    whole_fit = _whole_fit(result, style)
    rows = [Panel(f"Effect on {outcome}"), *coefficients, Panel("The whole fit")]
    padding = [BLANK] * (len(columns) - 2)
    for label, number in whole_fit.items():
        rows.append([label, number, *padding])
    notes = []
    if style.has_panels:
        # The user's panels replace the one whose title names the outcome.
        notes.append(f"The outcome is {outcome}.")
    notes.append(note_on_errors("Standard errors are in parentheses."))
    notes.append(BOUNDS)
    if result._has_score_tests:
        notes.append(NOISE)
    if result.takeup:
        notes.append(_TAKEUP_SHARE)
    notes += _common_notes(result, style)
    return Table(columns, rows, notes, keys=[*result._names, *whole_fit])
