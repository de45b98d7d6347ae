"""The interaction table of a paper: a panel for each term, and a column for each result."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from enum import IntEnum, auto
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pdhet.notes import merged, worded
from pdhet.prose import listed
from pdhet.render.grid import Cell, Column, Panel, WithCsvText, note_on_errors
from pdhet.render.latex import wrapped
from pdhet.render.notes import Marked, unmarked
from pdhet.render.numbers import BLANK, Number, count, in_parentheses, probability
from pdhet.render.style import Style
from pdhet.render.table import Table
from pdhet.render.words import count_range
from pdhet.results.adjustment import Adjustment
from pdhet.results.columns import N_COLUMN
from pdhet.results.moderators.tables import estimate_columns, group_label, meaning
from pdhet.results.reported_design import arm_label, design_notes

if TYPE_CHECKING:
    from pdhet.results.moderators import Moderators

#: More outcomes than this would not fit a page, and go on in another table.
_MOST_COLUMNS = 5
_RANGES = {2: ("Lower", "Upper"), 3: ("Lowest third", "Middle third", "Highest third")}


class _Section(IntEnum):
    """The parts of a panel, from the top."""

    EFFECTS = auto()
    DIFFERENCES = auto()
    FIRST_STAGE = auto()
    PVALUE = auto()
    ADJUSTED = auto()
    OBSERVATIONS = auto()


class _Line(NamedTuple):
    """One result's part of one row."""

    section: _Section
    label: Cell
    cell: Cell
    #: What tells the row from the others of its section.
    key: tuple[str, ...] = ()


def _label_below(label: Cell, kind: str) -> WithCsvText:
    """The label of a row under an estimate, which is empty except in CSV."""
    return WithCsvText("", f"{unmarked(label)}: {kind}")


def _estimate_lines(
    section: _Section, key: tuple[str, ...], label: Cell, value: float, se: float, style: Style
) -> Iterator[_Line]:
    yield _Line(section, label, style.amount(value, se), (*key, "estimate"))
    error = in_parentheses(style.amount(se))
    yield _Line(section, _label_below(label, "SE"), error, (*key, "error"))


def _term_lines(result: Moderators, place: int, by_rank: bool, style: Style) -> Iterator[_Line]:
    """The panel of the term at this place. `by_rank` names ranges by their order."""
    term = result._named_terms[place]
    groups = result._groups_of(term.name)
    labels = [group_label(result, group, style) for group in groups]
    if by_rank and len(groups) in _RANGES:
        ranks = _RANGES[len(groups)]
        labels = [Marked(rank, label.marks) for rank, label in zip(ranks, labels, strict=True)]
    for group, label in zip(groups, labels, strict=True):
        yield from _estimate_lines(
            _Section.EFFECTS, (label.name,), label, group.effect, group.se, style
        )
        mean = style.amount(group.control_mean, result.ate_se).text
        cell = Number(f"[{mean}]") if mean else BLANK
        yield _Line(
            _Section.EFFECTS, _label_below(label, "control mean"), cell, (label.name, "mean")
        )
    for group, label in zip(groups[1:], labels[1:], strict=True):
        name = "Difference" if len(groups) == 2 else f"{label.name} less {labels[0].name}"
        pair = (label.name, labels[0].name)
        yield from _estimate_lines(
            _Section.DIFFERENCES, pair, name, group.difference, group.difference_se, style
        )
    yield _Line(_Section.PVALUE, "p-value", probability(term.pvalue, style.digits))
    adjusted = probability(term.pvalue_adj, style.digits, style.thresholds)
    yield _Line(_Section.ADJUSTED, "Adjusted p-value", adjusted)


def _whole_sample_lines(
    result: Moderators, adjusted: float | None, is_part: bool, style: Style
) -> Iterator[_Line]:
    """The last panel. `adjusted` is the omnibus p-value adjusted in a family, if there is one."""
    effect, se = result._overall_effect
    yield from _estimate_lines(_Section.EFFECTS, (), result._overall_title, effect, se, style)
    if result.takeup:
        yield _Line(_Section.FIRST_STAGE, "First stage", style.number(result.first_stage))
    stars = style.thresholds if adjusted is None else ()
    yield _Line(
        _Section.PVALUE, "All terms: p-value", probability(result.pvalue, style.digits, stars)
    )
    if adjusted is not None:
        label = "Adjusted in the family" if is_part else "Adjusted across columns"
        yield _Line(_Section.ADJUSTED, label, probability(adjusted, style.digits, style.thresholds))
    yield _Line(_Section.OBSERVATIONS, "Observations", count(result.nobs))


def _side_by_side(columns: Sequence[Iterable[_Line]]) -> list[list[Cell]]:
    """The rows of one panel, from each column's lines. Rows with nothing to show are left out."""
    sections: dict[_Section, dict[tuple[str, ...], list[Cell]]] = {part: {} for part in _Section}
    for place, lines in enumerate(columns, 1):
        for line in lines:
            row = sections[line.section].setdefault(line.key, [line.label, *[BLANK] * len(columns)])
            row[place] = line.cell
            # A group is marked as weak if it is in any column.
            if isinstance(line.label, Marked) and line.label.marks:
                row[0] = line.label
    return [row for rows in sections.values() for row in rows.values() if any(map(str, row))]


def _term_panels(results: Sequence[Moderators], style: Style) -> list[list[Cell] | Panel]:
    rows: list[list[Cell] | Panel] = []
    for place, term in enumerate(results[0]._named_terms):
        cuts = {
            tuple(label for of_term, label, _ in result._groups if of_term == term.name)
            for result in results
        }
        # Outcomes with different rows cut a number at different points, so only ranks match.
        by_rank = len(cuts) > 1 and all(term.name in result._ranged for result in results)
        lines = [_term_lines(result, place, by_rank, style) for result in results]
        rows += [Panel(style.name(term.name)), *_side_by_side(lines)]
    return rows


def _has_several_arms(results: Sequence[Moderators]) -> bool:
    return len({str(result.treatment) for result in results}) > 1


def _headings(results: Sequence[Moderators], style: Style) -> list[Column]:
    """Each result's column. The outcome is the spanner over any subgroups and arms."""
    several_arms = _has_several_arms(results)
    columns = []
    for result in results:
        details = [result._subgroup_phrase(style.name)]
        if several_arms:
            details.append(arm_label(result._treatment_name, result.treatment, style.name))
        header = ", ".join(filter(None, details))
        outcome = style.name(result.outcome)
        columns.append(wrapped(Column(header, spanner=outcome) if header else Column(outcome)))
    return columns


def _widened(result: Moderators, stacked: Table, style: Style) -> Table:
    """The table of a single result, which has room to set errors, intervals and means beside."""
    rows: list[list[Cell] | Panel] = []
    groups: Iterator[Any] = iter(result.groups.itertuples())
    for row, below in zip(stacked.rows, [*stacked.rows[1:], None], strict=True):
        if isinstance(row, Panel):
            rows.append(row)
            continue
        label, cell = row
        # Rows without a label hold errors and means, which move up beside their estimates.
        if not label:
            continue
        of_group = [BLANK] * 4
        # Only the groups' labels are `Marked`, and they come in the order of `result.groups`.
        if isinstance(label, Marked):
            group = next(groups)
            of_group = [
                style.amount(group.lower, group.se),
                style.amount(group.upper, group.se),
                style.amount(group.control_mean, result.ate_se),
                count(group.nobs),
            ]
        rows.append([label, cell, _error_in(below), *of_group])
    columns = [
        wrapped(Column(result._name(style.name), numeric=False)),
        *estimate_columns(result),
        wrapped(Column("Control mean"), 8),
        N_COLUMN,
    ]
    return Table(columns, rows)


def _error_in(row: list[Cell] | Panel | None) -> Cell:
    """The standard error that a row of a single result holds, if it holds one."""
    if isinstance(row, list) and str(row[-1]).startswith("("):
        return row[-1]
    return BLANK


def _draws(results: Sequence[Moderators]) -> str:
    """The numbers and kinds of draws, which can differ with the sizes of the columns' samples."""
    counts: dict[str, list[int]] = {}
    for result in results:
        kind = "normal" if result._choice("draws") == "normal" else "permutation"
        counts.setdefault(kind, []).append(result.n_resamples)
    return " or ".join(f"{count_range(counts[kind])} {kind} draws" for kind in sorted(counts))


def _adjustment_notes(adjustment: Adjustment | None, n_shown: int) -> list[str]:
    if adjustment is None or adjustment.n_tests < 2:
        return []
    if n_shown == adjustment.n_tests:
        return ["The columns are adjusted by Holm's method."]
    return [
        f"The test of all terms is adjusted by Holm's method in a family of {adjustment.n_tests:,} "
        f"such tests, and this table shows {n_shown:,} of them."
    ]


def _legend(
    results: Sequence[Moderators], adjustment: Adjustment | None, style: Style
) -> list[str]:
    first = results[0]
    if _has_several_arms(results):
        arms = f"Each arm against {arm_label(first._treatment_name, first.control, style.name)}."
    else:
        arms = f"Arms: {first._arms(style.name)}."
    if len(results) > 1:
        errors = "Standard errors are in parentheses, and control means in brackets."
    else:
        errors = "Standard errors are in parentheses. Intervals hold for all groups at once."
    return [
        arms,
        *meaning(results, style),
        note_on_errors(errors),
        f"There are {_draws(results)}.",
        *_adjustment_notes(adjustment, len(results)),
        *design_notes((result._reported_design for result in results), style.name),
    ]


def _remarks(results: Sequence[Moderators], heads: list[Column], style: Style) -> list[str]:
    """Each note once, after the columns that it holds for unless that is all of them."""
    remarks = []
    for alike, places in merged(style.shown(result._typed_notes) for result in results):
        text = worded(alike, style.name)
        if len(places) < len(results):
            text = f"{listed(heads[place].spanned_header for place in sorted(places))}: {text}"
        remarks.append(text)
    return remarks


def interaction_tables(
    results: Sequence[Moderators],
    style: Style,
    adjusted: Sequence[float] = (),
    adjustment: Adjustment | None = None,
    refusals: Sequence[str] = (),
) -> list[Table]:
    """A column for each result, in as many tables as that takes. The last one has the notes.

    `adjusted` are the results' omnibus p-values, adjusted in their family.
    """
    heads = _headings(results, style)
    n_tests = adjustment.n_tests if adjustment else 1
    is_part = n_tests > len(results)
    shown: Sequence[float | None] = adjusted if n_tests > 1 else [None] * len(results)
    tables = []
    for places in np.array_split(range(len(results)), math.ceil(len(results) / _MOST_COLUMNS)):
        rows = _term_panels([results[k] for k in places], style)
        whole = [_whole_sample_lines(results[k], shown[k], is_part, style) for k in places]
        rows += [Panel("Whole sample"), *_side_by_side(whole)]
        tables.append(Table([Column("", numeric=False), *(heads[k] for k in places)], rows))
    if len(results) == 1:
        tables = [_widened(results[0], tables[0], style)]
    notes = _legend(results, adjustment, style) + _remarks(results, heads, style)
    tables[-1] = replace(tables[-1], notes=[*notes, *refusals, *style.legend])
    return tables
