"""Results laid out as a table: one row a test, or several methods side by side."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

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
from pdhet.results.test import sentences
from pdhet.results.test.columns import COLUMNS, cell, column
from pdhet.results.test.findings import COMPONENTS
from pdhet.results.test.side_by_side import into_lines, side_by_side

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


def _optional(results: Sequence[HetResult]) -> list[str]:
    """The fields that only some calls fill."""
    filled = {column for result in results for column in result._wording.columns}
    grouped = any(result.subgroup is not None for result in results)
    return ["subgroup"] * grouped + [name for name in COLUMNS if name in filled]


def tidy_frame(results: Sequence[HetResult]) -> pd.DataFrame:
    return pd.DataFrame(
        {name: [getattr(result, name) for result in results] for name in _TIDY}
        | {"note": [" ".join(result.notes) for result in results]}
        | {name: [getattr(result, name) for result in results] for name in _optional(results)}
    )


def _fields(
    results: Sequence[HetResult], adjusted: bool, wide: bool, columns: Any, cumulative: bool
) -> list[str]:
    shown = "cumulative_probability" if cumulative else "pvalue"
    if columns is not None:
        chosen = [field for field in columns if field != "outcome"]
        unknown = [field for field in chosen if field not in COLUMNS]
        if unknown or not chosen:
            raise HetError(f"columns= cannot show {unknown}. Choose from {', '.join(COLUMNS)}.")
        fields = [shown if field == "pvalue" else field for field in chosen]
    elif wide:
        fields = [shown]
    else:
        varying = [f for f in ("method", "inference") if len({getattr(r, f) for r in results}) > 1]
        effect = (
            [] if all(result.joint for result in results) else ["control_mean", "ate", "ate_se"]
        )
        effect += [field for field in _optional(results) if field != "subgroup"]
        # The adaptive statistic is the log of a tail probability, which tells a reader nothing.
        statistic = ["statistic"] * all(result.method != "adaptive" for result in results)
        fields = [*varying, "nobs", *effect, *statistic, shown]
        fields += ["pvalue_adj"] if adjusted and not cumulative else []
    several_arms = len({str(result.treatment) for result in results}) > 1
    grouped = any(result.subgroup is not None for result in results)
    return list(dict.fromkeys(["subgroup"] * grouped + ["treatment"] * several_arms + fields))


def _notes(
    results: Sequence[HetResult],
    adjustment: Adjustment | None,
    fields: list[str],
    wide: bool,
    style: Style,
) -> list[str]:
    notes = []
    if "treatment" in fields:
        controls = dict.fromkeys(
            sentences.arm_name(result, result.control, style.name) for result in results
        )
        notes.append(f"Each arm is compared with {listed(controls)}.")
    if "ate" in fields:
        notes += dict.fromkeys(sentences.standard_errors(result) for result in results)
    notes += [text for field, text in _MEANINGS.items() if field in fields]
    if "cumulative_probability" in fields:
        notes.append(
            "Cumulative probabilities are the percentage of the null distribution below the "
            "statistic: L rejects at either end, the other tests near 100."
        )
    elif wide and "pvalue" in fields and "pvalue_adj" not in fields:
        notes.append(
            "Entries are p-values of heterogeneity tests, not adjusted for multiple testing."
        )
    if "pvalue_adj" in fields and adjustment is not None:
        notes += adjustment.table_notes(len(sentences.tested(results)))
    return notes + style.legend


def _subgroup_column(
    firsts: Sequence[HetResult], style: Style
) -> tuple[Column, list[Cell], list[str]]:
    """Its heading, cells and notes. Programs rely on the headings of the `columns=` they name."""
    with_columns = not subgroups.grouped_alike(firsts)
    cells: list[Cell] = [subgroups.subgroup_name(r, style.name, with_columns) for r in firsts]
    head, by = column("subgroup"), subgroups.grouping(firsts, style.name)
    if style.columns is not None:
        return head, cells, [f"Subgroups are by {by}."] * bool(by)
    title = "Null" if subgroups.are_nulls(firsts) else head.header
    return (
        wrapped(head._replace(header=subgroups.heading(title, firsts, style.name))),
        cells,
        [],
    )


def results_table(
    results: Sequence[HetResult], adjustment: Adjustment | None, style: Style
) -> Table:
    lines = into_lines(results)
    wide = any(len(line) > 1 for line in lines)
    adjusted = adjustment is not None and max(len(results), adjustment.n_tests) > 1
    fields = _fields(results, adjusted, wide, style.columns, style.cumulative)
    # Where it is shown, the subgroup comes first, whatever the layout.
    grouped = "subgroup" in fields
    fields = [field for field in fields if field != "subgroup"]
    remarks = [
        style.shown([note for r in line.values() for note in r._typed_notes]) for line in lines
    ]
    if wide:
        heads, rows, described = side_by_side(lines, fields, style)
    else:
        heads = [column(field) for field in fields]
        rows = [[cell(result, field, style) for field in fields] for result in results]
        described, particular = sentences.by_row(results, style.name)
        remarks = [
            [*map(verbatim, own), *notes] for own, notes in zip(particular, remarks, strict=True)
        ]
    if len(estimands := {result._wording.estimand for result in results}) == 1:
        ate = column("ate")
        heads = [h._replace(header=min(estimands)) if h.header == ate.header else h for h in heads]
    firsts = [next(iter(line.values())) for line in lines]
    if grouped:
        head, cells, said = _subgroup_column(firsts, style)
        heads.insert(0, head)
        rows = [[own, *row] for row, own in zip(rows, cells, strict=True)]
        described += said
    names, footnotes = keyed(
        [sentences.outcome_name(r, style.name) for r in firsts], remarks, style.name
    )
    return Table(
        [Column("Outcome", numeric=False), *heads],
        [[name, *row] for name, row in zip(names, rows, strict=True)],
        described + _notes(results, adjustment, fields, wide, style) + footnotes,
        keys=[str(result.outcome) for result in firsts],
    )
