"""The columns that a table of tests can show, and their cells."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pdhet.render.grid import Cell, Column
from pdhet.render.numbers import BLANK, Number, count, in_parentheses, probability
from pdhet.render.style import Style
from pdhet.results.attrition import ATTRITION_COLUMNS, attrition_cell
from pdhet.results.test import sentences
from pdhet.results.test.findings import COMPONENTS

if TYPE_CHECKING:
    from pdhet.results.result import HetResult

COLUMNS = {
    "nobs": Column("N", latex="$N$"),
    "n_treated": Column("Treated"),
    "n_control": Column("Control"),
    "n_dropped": Column("Dropped"),
    **ATTRITION_COLUMNS,
    "control_mean": Column("Control mean", latex=r"\shortstack[r]{Control\\mean}"),
    "control_sd": Column("Control sd"),
    "treated_sd": Column("Treated sd"),
    "ate": Column("ATE"),
    "ate_se": Column("SE"),
    "first_stage": Column("First stage", latex=r"\shortstack[r]{First\\stage}"),
    "ratio": Column("Ratio"),
    "bandwidth": Column("Bandwidth"),
    "statistic": Column("Statistic"),
    "zvalue": Column("z", latex="$z$"),
    "pvalue": Column("p-value", latex="$p$-value"),
    "pvalue_se": Column("MC error"),
    "pvalue_adj": Column("Adj. p", latex="Adj.\\ $p$"),
    "pvalue_spread": Column("Spread p", latex="Spread $p$"),
    "pvalue_shape": Column("Shape p", latex="Shape $p$"),
    "pvalue_zeros": Column("Zeros p", latex="Zeros $p$"),
    "cumulative_probability": Column("Cum. prob. (%)"),
    "subgroup": Column("Subgroup", numeric=False),
    "treatment": Column("Arm", numeric=False),
    "control": Column("Control arm", numeric=False),
    "method": Column("Method", numeric=False),
    "inference": Column("Inference", numeric=False),
    "note": Column("Note", numeric=False),
}


_IN_OUTCOME_UNITS = ("control_mean", "control_sd", "treated_sd", "ate", "ate_se")
_COUNTS = ("nobs", "n_treated", "n_control", "n_dropped")
_OF_THE_EFFECT = ("ate", "ate_se")
_OF_THE_TEST = ("statistic", "zvalue", "bandwidth", "cumulative_probability")


def column(field: str) -> Column:
    """A field's column, whose spanner keeps the test's p-value from passing for the ATE's."""
    if field in ATTRITION_COLUMNS:
        return COLUMNS[field]
    if field in _OF_THE_EFFECT:
        spanner = "Average effect"
    elif field in _OF_THE_TEST or field.startswith("pvalue"):
        spanner = "Heterogeneity test"
    else:
        spanner = ""
    return COLUMNS[field]._replace(
        spanner=spanner, stands_alone=True, mixed_units=field in _IN_OUTCOME_UNITS
    )


def cell(result: HetResult, field: str, style: Style) -> Cell:
    if field == "note":
        return " ".join(result.notes)
    component = field.removeprefix("pvalue_")
    if component in COMPONENTS:
        pvalues = {name: pvalue for name, _, pvalue, _ in result._components}
        return probability(pvalues.get(component, np.nan), style.digits)
    value = getattr(result, field)
    if field in ATTRITION_COLUMNS:
        return attrition_cell(field, value, style)
    if field in _IN_OUTCOME_UNITS:
        number = style.amount(value, result.ate_se)
        return in_parentheses(number) if field == "ate_se" else number
    if field in ("treatment", "control"):
        return sentences.arm_name(result, value, style.name)
    if not COLUMNS[field].numeric:
        return value
    if field in ("pvalue", "pvalue_adj"):
        return probability(value, style.digits, style.thresholds)
    if field == "cumulative_probability":
        stars = probability(result.pvalue, 3, style.thresholds).stars
        return Number(style.rounded(100 * value, 1).text, stars)
    if field in _COUNTS:
        return count(value)
    # A test may have no bandwidth, and a joint test has several.
    if value is None or isinstance(value, tuple):
        return BLANK
    if field == "statistic" and result.method == "adaptive":
        return style.rounded(value, 3)
    return style.number(value)
