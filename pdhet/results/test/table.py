"""Results laid out as a table: one row a test, or several methods side by side."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import pandas as pd

from pdhet.errors import HetError
from pdhet.notes import verbatim
from pdhet.prose import listed
from pdhet.render.grid import Cell, Column
from pdhet.render.latex import wrapped
from pdhet.render.notes import keyed
from pdhet.render.style import Style
from pdhet.render.table import Table
from pdhet.results import subgroups
from pdhet.results.adjustment import Adjustment
from pdhet.results.attrition import attrition_legend
from pdhet.results.test import sentences
from pdhet.results.test.columns import COLUMNS, cell, column
from pdhet.results.test.findings import COMPONENTS
from pdhet.results.test.side_by_side import first_of, into_lines, side_by_side

if TYPE_CHECKING:
    from pdhet.results.result import HetResult

_TIDY = [
    "outcome", "treatment", "control", "method", "inference", "statistic", "zvalue", "pvalue",
    "pvalue_se", "pvalue_adj", "cumulative_probability", "ate", "ate_se", "nobs", "n_treated",
    "n_control", "n_dropped", "bandwidth",
]  # fmt: skip
_MEANINGS = {
    "first_stage": "The first stage is the offer's effect on take-up.",
    "ratio": "Ratio is the factor on positive outcomes (a geometric mean).",
} | {f"pvalue_{name}": text for name, text in COMPONENTS.items()}


def _has_subgroups(results: Sequence[HetResult]) -> bool:
    return any(result.subgroup is not None for result in results)


def _fields_of_nulls(results: Sequence[HetResult]) -> list[str]:
    """The fields that only some nulls fill, such as the first stage."""
    filled = {field for result in results for field in result._wording.columns}
    return [field for field in COLUMNS if field in filled]


def tidy_frame(results: Sequence[HetResult]) -> pd.DataFrame:
    columns = {field: [getattr(result, field) for result in results] for field in _TIDY}
    columns["note"] = [" ".join(result.notes) for result in results]
    if _has_subgroups(results):
        columns["subgroup"] = [result.subgroup for result in results]
    for field in _fields_of_nulls(results):
        columns[field] = [getattr(result, field) for result in results]
    return pd.DataFrame(columns)


def _default_fields(results: Sequence[HetResult], with_adjusted: bool) -> list[str]:
    """The fields of a table with one row a test."""
    fields = [
        field
        for field in ("method", "inference")
        if len({getattr(result, field) for result in results}) > 1
    ]
    fields.append("nobs")
    if not all(result.joint for result in results):
        fields += ["control_mean", "ate", "ate_se"]
    fields += _fields_of_nulls(results)
    # The adaptive statistic is the log of a tail probability, which tells a reader nothing.
    if all(result.method != "adaptive" for result in results):
        fields.append("statistic")
    fields.append("pvalue")
    if with_adjusted:
        fields.append("pvalue_adj")
    return fields


def _fields(
    results: Sequence[HetResult], is_adjusted: bool, is_side_by_side: bool, style: Style
) -> list[str]:
    """The fields to show after the outcome, in order."""
    if style.columns is not None:
        fields = [field for field in style.columns if field != "outcome"]
        unknown = [field for field in fields if field not in COLUMNS]
        if unknown or not fields:
            raise HetError(f"columns= cannot show {unknown}. Choose from {', '.join(COLUMNS)}.")
    elif is_side_by_side:
        fields = ["pvalue"]
    else:
        fields = _default_fields(results, with_adjusted=is_adjusted and not style.cumulative)
    if style.cumulative:
        fields = ["cumulative_probability" if field == "pvalue" else field for field in fields]
    if len({str(result.treatment) for result in results}) > 1:
        fields.insert(0, "treatment")
    if _has_subgroups(results):
        fields.insert(0, "subgroup")
    return list(dict.fromkeys(fields))


def _legend(
    results: Sequence[HetResult],
    adjustment: Adjustment | None,
    fields: list[str],
    is_side_by_side: bool,
    style: Style,
) -> list[str]:
    """The notes that say what the columns shown mean."""
    notes = []
    if "treatment" in fields:
        controls = dict.fromkeys(
            sentences.arm_name(result, result.control, style.name) for result in results
        )
        notes.append(f"Each arm is compared with {listed(controls)}.")
    if "ate" in fields:
        notes += dict.fromkeys(sentences.standard_errors(result) for result in results)
    notes += [text for field, text in _MEANINGS.items() if field in fields]
    notes += attrition_legend(fields)
    if "cumulative_probability" in fields:
        notes.append(
            "Cumulative probabilities are the percentage of the null distribution below the "
            "statistic: L rejects at either end, the other tests near 100."
        )
    elif is_side_by_side and "pvalue" in fields and "pvalue_adj" not in fields:
        notes.append(
            "Entries are p-values of heterogeneity tests, not adjusted for multiple testing."
        )
    if "pvalue_adj" in fields and adjustment is not None:
        notes += adjustment.table_notes(len(sentences.tested(results)))
    return notes + style.legend


def _subgroup_column(
    firsts: Sequence[HetResult], style: Style
) -> tuple[Column, list[Cell], list[str]]:
    """The subgroups' column, its cells and its notes, from the first result of each row."""
    with_columns = not subgroups.grouped_alike(firsts)
    cells: list[Cell] = [subgroups.subgroup_name(r, style.name, with_columns) for r in firsts]
    head = column("subgroup")
    if style.columns is not None:
        # Programs rely on the headers of the `columns=` that they name, so a note says the rest.
        by = subgroups.grouping(firsts, style.name)
        return head, cells, [f"Subgroups are by {by}."] if by else []
    title = "Null" if subgroups.are_nulls(firsts) else head.header
    header = subgroups.heading(title, firsts, style.name)
    return wrapped(head._replace(header=header)), cells, []


def _with_estimand(heads: list[Column], results: Sequence[HetResult]) -> list[Column]:
    """The columns, with "ATE" replaced by the estimand's name if all the results have the same."""
    estimands = {result._wording.estimand for result in results}
    if len(estimands) != 1:
        return heads
    (estimand,) = estimands
    ate = COLUMNS["ate"].header
    return [head._replace(header=estimand) if head.header == ate else head for head in heads]


def results_table(
    results: Sequence[HetResult], adjustment: Adjustment | None, style: Style
) -> Table:
    """One row a test or, if an outcome was tested in several ways, those ways side by side."""
    lines = into_lines(results)
    firsts = [first_of(line) for line in lines]
    is_side_by_side = any(len(line) > 1 for line in lines)
    is_adjusted = adjustment is not None and max(len(results), adjustment.n_tests) > 1
    fields = _fields(results, is_adjusted, is_side_by_side, style)
    # Where it is shown, the subgroup comes first, whatever the layout.
    shows_subgroup = "subgroup" in fields
    if shows_subgroup:
        fields.remove("subgroup")
    remarks = [
        style.shown([note for result in line.values() for note in result._typed_notes])
        for line in lines
    ]
    if is_side_by_side:
        heads, rows, notes = side_by_side(lines, fields, style)
    else:
        heads = [column(field) for field in fields]
        rows = [[cell(result, field, style) for field in fields] for result in results]
        notes, particular = sentences.by_row(results, style.name)
        for of_row, texts in zip(remarks, particular, strict=True):
            of_row[:0] = map(verbatim, texts)
    heads = _with_estimand(heads, results)
    if shows_subgroup:
        head, cells, subgroup_notes = _subgroup_column(firsts, style)
        heads.insert(0, head)
        rows = [[subgroup, *row] for subgroup, row in zip(cells, rows, strict=True)]
        notes += subgroup_notes
    outcomes = [sentences.outcome_name(result, style.name) for result in firsts]
    names, footnotes = keyed(outcomes, remarks, style.name)
    return Table(
        [Column("Outcome", numeric=False), *heads],
        [[name, *row] for name, row in zip(names, rows, strict=True)],
        notes + _legend(results, adjustment, fields, is_side_by_side, style) + footnotes,
        keys=[str(result.outcome) for result in firsts],
    )
