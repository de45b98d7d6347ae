"""The groups' table of a paper: a panel for each term, and columns for each result."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Literal, NamedTuple, TypeAlias

from pdhet.notes import Note, verbatim
from pdhet.prose import listed
from pdhet.render.grid import Cell, Column, Panel, WithCsvText, note_on_errors
from pdhet.render.latex import wrapped
from pdhet.render.latex_fit import leaves_room_for_names
from pdhet.render.notes import unmarked
from pdhet.render.numbers import BLANK, Number, in_parentheses, probability
from pdhet.render.style import Style
from pdhet.render.table import Table
from pdhet.results.adjustment import Adjustment
from pdhet.results.columns import N_COLUMN
from pdhet.results.comparison_notes import (
    arms_note,
    column_notes,
    design_sentences,
    has_several_arms,
)
from pdhet.results.moderators.columns import (
    Line,
    draws_phrase,
    headings,
    in_brackets,
    page_wide_tables,
    side_by_side,
    unaligned_count,
)
from pdhet.results.moderators.group_names import differences, is_named_by_rank, ranges
from pdhet.results.moderators.tables import estimate_columns, group_labels, meaning

if TYPE_CHECKING:
    from pdhet.results.moderators import Moderators

#: One result has room for its intervals. Several have a line for each group, or if that is too
#: wide for the page, two.
_Layout: TypeAlias = Literal["with intervals", "one line", "two lines"]
_N_COLUMNS = {"with intervals": 6, "one line": 4, "two lines": 2}
_TESTS = "Tests of a constant effect: p-value [adjusted]"


class _Estimate(NamedTuple):
    """One result's numbers for a group, a difference or the whole sample."""

    key: Hashable
    label: Cell
    value: Number
    error: Number
    control_mean: Number = BLANK
    n_rows: Cell = BLANK
    interval: tuple[Number, Number] = (BLANK, BLANK)

    def lines(self, layout: _Layout) -> Iterator[Line]:
        error = in_parentheses(self.error)
        if layout == "two lines":
            yield Line(self.key, self.label, [self.value, self.n_rows])
            label = WithCsvText("", f"{unmarked(self.label)}: SE")
            yield Line((self.key, "below"), label, [error, in_brackets(self.control_mean)])
            return
        interval = self.interval if layout == "with intervals" else ()
        cells = [self.value, error, *interval, self.control_mean, self.n_rows]
        yield Line(self.key, self.label, cells)


def _group_estimates(
    result: Moderators, term: str, beside: Sequence[Moderators], style: Style
) -> Iterator[_Estimate]:
    scale = result._scale_of_groups
    labels = group_labels(result, term, style, beside)
    for group, label in zip(result._groups_of(term), labels, strict=True):
        yield _Estimate(
            label.name,
            label,
            style.amount(group.effect, scale),
            style.amount(group.se, scale),
            style.amount(group.control_mean, result.ate_se),
            unaligned_count(group.nobs),
            (style.amount(group.lower, scale), style.amount(group.upper, scale)),
        )


def _difference_estimates(result: Moderators, term: str, style: Style) -> Iterator[_Estimate]:
    groups = result._groups_of(term)
    for place, label in differences(result, term, style.name).items():
        value = style.amount(groups[place].difference, result._scale_of_groups)
        error = style.amount(groups[place].difference_se, result._scale_of_groups)
        yield _Estimate(label, label, value, error)


def _whole_sample(result: Moderators, style: Style) -> Iterator[_Estimate]:
    effect, se = result._overall_effect
    title = result._overall_title
    n_rows = unaligned_count(result.nobs)
    yield _Estimate(title, title, style.amount(effect, se), style.amount(se), n_rows=n_rows)
    if result.takeup:
        yield _Estimate("First stage", "First stage", style.number(result.first_stage), BLANK)


def _test_lines(
    result: Moderators, in_family: float | None, layout: _Layout, style: Style
) -> Iterator[Line]:
    """The last panel. `in_family` is the omnibus p-value as its family adjusted it, if any did."""

    def line(key: Hashable, label: str, pvalue: float, adjusted: float | None) -> Line:
        if adjusted is None:
            cells = [probability(pvalue, style.digits, style.thresholds), BLANK]
        else:
            starred = probability(adjusted, style.digits, style.thresholds)
            cells = [probability(pvalue, style.digits), in_brackets(starred)]
        return Line(key, label, cells + [BLANK] * (_N_COLUMNS[layout] - 2))

    for term in result._named_terms:
        yield line(term.name, style.name(term.name), term.pvalue, term.pvalue_adj)
    yield line(None, "All terms together", result.pvalue, in_family)


def _columns(results: Sequence[Moderators], layout: _Layout, heads: list[str]) -> list[Column]:
    control_mean = wrapped(Column("Control mean"), 8)
    if layout == "with intervals":
        names = wrapped(Column(heads[0], numeric=False))
        return [names, *estimate_columns(results[0]), control_mean, N_COLUMN]
    columns = [Column("", numeric=False)]
    for result, head in zip(results, heads, strict=True):
        effect = Column(result._wording.group_heading)
        own = [effect, Column("SE"), control_mean, N_COLUMN]
        if layout == "two lines":
            own = [effect, N_COLUMN]
        columns += [column._replace(spanner=head) for column in own]
    return columns


def _table(
    results: Sequence[Moderators],
    heads: list[str],
    in_family: Sequence[float | None],
    layout: _Layout,
    style: Style,
) -> Table:
    def rows_of(by_result: list[Iterator[_Estimate]]) -> list[list[Cell]]:
        lines = [[line for each in own for line in each.lines(layout)] for own in by_result]
        return [row for row in side_by_side(lines) if any(map(str, row))]

    rows: list[list[Cell] | Panel] = []
    for term, *_ in results[0]._terms:
        groups = rows_of([_group_estimates(result, term, results, style) for result in results])
        if groups:
            rows += [Panel(style.name(term)), *groups]
            rows += rows_of([_difference_estimates(result, term, style) for result in results])
    rows += [Panel("Whole sample"), *rows_of([_whole_sample(each, style) for each in results])]
    pairs = zip(results, in_family, strict=True)
    rows += [Panel(_TESTS), *side_by_side([_test_lines(*pair, layout, style) for pair in pairs])]
    return Table(_columns(results, layout, heads), rows)


def _cuts(results: Sequence[Moderators], style: Style) -> list[str]:
    """For a table of several results, whose groups' names have no ranges."""
    notes = []
    uneven = []
    for term, *_ in results[0]._terms:
        cut = [result for result in results if is_named_by_rank(result, term, style.name)]
        distinct = {tuple(ranges(result, term)) for result in cut}
        if len(distinct) == 1:
            notes.append(f"{style.name(term)} ({'; '.join(distinct.pop())})")
        elif distinct:
            uneven.append(style.name(term))
    if notes:
        notes = [f"The groups are ranges of {listed(notes, len(notes))}."]
    if uneven:
        notes.append(f"Each column is cut by its own values of {listed(uneven, len(uneven))}.")
    return notes


def _adjustment_note(results: Sequence[Moderators], adjustment: Adjustment | None) -> str:
    text = "A term's p-value is adjusted for all the terms (Westfall-Young)"
    if adjustment is None or adjustment.n_tests < 2:
        return f"{text}."
    text += f", and that of all terms together by {adjustment.name}"
    if len(results) == adjustment.n_tests:
        return f"{text} across the columns."
    return (
        f"{text} in a family of {adjustment.n_tests:,} such tests. This table shows "
        f"{len(results):,} of them."
    )


def _notes(
    results: Sequence[Moderators], adjustment: Adjustment | None, layout: _Layout, style: Style
) -> list[str]:
    name = style.name
    heads = headings(results, name)
    several_arms = has_several_arms(results)
    more_on_cells = {
        "with intervals": ". Intervals hold for all groups at once",
        "one line": "",
        "two lines": ", and control means in brackets under N",
    }
    remarks: list[list[Note]] = [
        [*map(verbatim, design), *style.shown(result._typed_notes)]
        for result, design in zip(results, design_sentences(results, name), strict=True)
    ]
    arms = [[arms_note(result, name, several_arms)] for result in results]
    return [
        *column_notes(heads, arms, name),
        *meaning(results, style),
        *(_cuts(results, style) if len(results) > 1 else []),
        note_on_errors(f"Standard errors are in parentheses{more_on_cells[layout]}."),
        f"The p-values come from {draws_phrase(results)}.",
        _adjustment_note(results, adjustment),
        *column_notes(heads, remarks, name),
    ]


def group_panels(
    results: Sequence[Moderators],
    style: Style,
    adjusted: Sequence[float] = (),
    adjustment: Adjustment | None = None,
    refusals: Sequence[str] = (),
) -> list[Table]:
    """Columns for each result, in as many tables as that takes. The last one has the notes.

    `adjusted` are the results' omnibus p-values, adjusted in their family.
    """
    heads = headings(results, style.name)
    is_in_family = adjustment is not None and adjustment.n_tests > 1
    in_family: Sequence[float | None] = adjusted if is_in_family else [None] * len(results)

    def table_of(layout: _Layout, places: Sequence[int]) -> Table:
        return _table(
            [results[k] for k in places],
            [heads[k] for k in places],
            [in_family[k] for k in places],
            layout,
            style,
        )

    layout: _Layout = "with intervals" if len(results) == 1 else "one line"
    tables = [table_of(layout, range(len(results)))]
    if layout == "one line" and not leaves_room_for_names(tables[0]):
        layout = "two lines"
        tables = page_wide_tables(len(results), partial(table_of, layout))
    notes = [*_notes(results, adjustment, layout, style), *refusals, *style.legend]
    tables[-1] = replace(tables[-1], notes=notes)
    return tables
