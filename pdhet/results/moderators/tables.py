"""The tables of `moderators`: one outcome's groups, and the interaction table of a paper."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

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
from pdhet.results.moderators.methods import group_effect
from pdhet.results.reported_design import arm_label, design_sentence

if TYPE_CHECKING:
    from pdhet.results.moderators import Moderators

MARGINAL = (
    "No test holds fixed how the effect varies with the other terms, so a term that is correlated "
    "with a true moderator shows up too."
)
#: More outcomes than this would not fit a page, and go on in another table.
_MOST_COLUMNS = 5
_RANGES = {2: ("Lower", "Upper"), 3: ("Lowest third", "Middle third", "Highest third")}

#: A row's kind and groups, which tell it from the panel's others; then its label and its cell.
Line = tuple[tuple[str, ...], Cell, Cell]


def meaning(results: Sequence[Moderators], style: Style) -> list[str]:
    """For results of one call, which share their null and their terms."""
    tests = (
        "A p-value tests that it does not vary with the term, and an adjusted one covers all the "
        "terms."
    )
    clips = [result._choice("clipping") != "none" for result in results]
    if all(clips):
        tests += " The tests clip outlying outcomes."
    elif any(clips):
        tests += " Some columns' tests clip outlying outcomes."
    notes = [f"Each group has its {group_effect(results[0].fit_options)}.", tests]
    if len(results[0]._terms) > 1 and style.is_summary:
        notes.append(MARGINAL)
    return notes


def _draws(results: Sequence[Moderators]) -> str:
    """Columns differ where a subgroup is small enough to enumerate, or too small for the law."""
    counts: dict[str, list[int]] = {}
    for result in results:
        kind = "normal" if result._choice("draws") == "normal" else "permutation"
        counts.setdefault(kind, []).append(result.n_resamples)
    return " or ".join(f"{count_range(counts[kind])} {kind} draws" for kind in sorted(counts))


def _groups_of(result: Moderators, term: str) -> list[Any]:
    return [group for group in result.groups.itertuples() if group.term == term]


def _label(result: Moderators, group: Any, style: Style) -> Marked:
    name = result._group_name(group.term, group.group, style.name)
    return Marked(name, "w" * getattr(group, "weak", False))


def groups_table(result: Moderators, style: Style, notes: list[str]) -> Table:
    rows: list[list[Cell] | Panel] = []
    keys: list[str] = []
    for term, nobs, pvalue, adjusted in result._terms:
        tests = [
            probability(pvalue, style.digits),
            probability(adjusted, style.digits, style.thresholds),
        ]
        rows.append([style.name(term), "", count(nobs), *[BLANK] * 4, *tests])
        for group in _groups_of(result, term):
            effect, se, *limits = (
                style.amount(number, group.se)
                for number in (group.effect, group.se, group.lower, group.upper)
            )
            cells = [count(group.nobs), effect, in_parentheses(se), *limits]
            rows.append(["", _label(result, group, style), *cells, BLANK, BLANK])
        keys += [term] * (len(rows) - len(keys))
    interval = f"Joint {100 * (1 - result.alpha):g}%"
    columns = [
        *(Column(header, numeric=False) for header in ("Term", "Group")),
        Column("N", latex="$N$"),
        *map(Column, (result._wording.group_heading, "SE")),
        *(Column(end, spanner=interval) for end in ("From", "To")),
        Column("p-value", spanner="Moderation test", latex="$p$-value", stands_alone=True),
        Column("Adj. p", spanner="Moderation test", latex="Adj. $p$", stands_alone=True),
    ]
    return Table(columns, rows, notes, keys=keys)


def _below(label: Cell, kind: str) -> WithCsvText:
    """A row under an estimate goes without a name, but for CSV."""
    return WithCsvText("", f"{unmarked(label)}: {kind}")


def _estimate(
    key: tuple[str, ...], label: Cell, value: float, se: float, style: Style
) -> list[Line]:
    error = in_parentheses(style.amount(se))
    return [
        ((*key, "estimate"), label, style.amount(value, se)),
        ((*key, "error"), _below(label, "SE"), error),
    ]


def _term_lines(result: Moderators, place: int, by_rank: bool, style: Style) -> Iterator[Line]:
    """`by_rank` names ranges by their order, where outcomes' rows cut them differently."""
    term, _, pvalue, adjusted = result._terms[place]
    groups = _groups_of(result, term)
    labels = [_label(result, group, style) for group in groups]
    if by_rank and len(groups) in _RANGES:
        labels = [
            Marked(name, own.marks) for name, own in zip(_RANGES[len(groups)], labels, strict=True)
        ]
    for group, label in zip(groups, labels, strict=True):
        yield from _estimate(("1 effect", label.name), label, group.effect, group.se, style)
        mean = style.amount(group.control_mean, result.ate_se).text
        yield (
            ("1 effect", label.name, "mean"),
            _below(label, "control mean"),
            Number(f"[{mean}]" * bool(mean)),
        )
    for group, label in zip(groups[1:], labels[1:], strict=True):
        name = "Difference" if len(groups) == 2 else f"{label.name} less {labels[0].name}"
        key = ("2 difference", label.name, labels[0].name)
        yield from _estimate(key, name, group.difference, group.difference_se, style)
    yield ("3 raw",), "p-value", probability(pvalue, style.digits)
    yield ("4 adjusted",), "Adjusted p-value", probability(adjusted, style.digits, style.thresholds)


def _whole_lines(
    result: Moderators, adjusted: float | None, is_part: bool, style: Style
) -> Iterator[Line]:
    yield from _estimate(("1 effect",), result._overall_title, *result._overall_effect, style)
    if result.takeup:
        yield ("2 first stage",), "First stage", style.number(result.first_stage)
    stars = style.thresholds if adjusted is None else ()
    yield ("3 raw",), "All terms: p-value", probability(result.pvalue, style.digits, stars)
    if adjusted is not None:
        yield (
            ("4 adjusted",),
            "Adjusted in the family" if is_part else "Adjusted across columns",
            probability(adjusted, style.digits, style.thresholds),
        )
    yield ("5 rows",), "Observations", count(result.nobs)


def _side_by_side(columns: Sequence[Iterator[Line]]) -> list[list[Cell]]:
    """Every column's lines, matched by key. A group is marked if it is in any column."""
    rows: dict[tuple[str, ...], list[Cell]] = {}
    for place, lines in enumerate(columns, 1):
        for key, label, cell in lines:
            row = rows.setdefault(key, [label, *[BLANK] * len(columns)])
            row[0], row[place] = label if getattr(label, "marks", "") else row[0], cell
    in_order = sorted(rows, key=lambda key: key[0])
    return [rows[key] for key in in_order if rows[key][0] or any(map(str, rows[key][1:]))]


def _headings(results: Sequence[Moderators], style: Style) -> list[Column]:
    several_arms = len({str(result.treatment) for result in results}) > 1
    columns = []
    for r in results:
        arm = arm_label(r._treatment_name, r.treatment, style.name) * several_arms
        within = ", ".join(filter(None, [r._subgroup_phrase(style.name), arm]))
        outcome = style.name(r.outcome)
        columns.append(wrapped(Column(within or outcome, spanner=outcome * bool(within))))
    return columns


def _remarks(results: Sequence[Moderators], heads: list[Column], style: Style) -> list[str]:
    """Each note once, after the columns that it holds for unless that is all of them."""
    shown = (style.shown(r._typed_notes) for r in results)
    return [
        f"{listed(heads[k].spanned_header for k in sorted(having))}: "
        * (len(having) < len(results))
        + worded(alike, style.name)
        for alike, having in merged(shown)
    ]


def _spread_out(result: Moderators, stacked: Table, style: Style) -> Table:
    """One outcome leaves room to set errors and means beside the estimates, with the intervals."""
    rows: list[list[Cell] | Panel] = []
    groups: Iterator[Any] = iter(result.groups.itertuples())
    for row in stacked.rows:
        if isinstance(row, Panel):
            rows.append(row)
        elif row[0]:
            rows.append(line := [*row, *[BLANK] * 5])
            if isinstance(row[0], Marked):
                group = next(groups)
                line[3:5] = (style.amount(end, group.se) for end in (group.lower, group.upper))
                line[5:] = style.amount(group.control_mean, result.ate_se), count(group.nobs)
        elif str(row[1]).startswith("("):
            line[2] = row[1]
    interval = f"Joint {100 * (1 - result.alpha):g}%"
    columns = [
        wrapped(Column(result._name(style.name), numeric=False)),
        *map(Column, (result._wording.group_heading, "SE")),
        *(Column(end, spanner=interval) for end in ("From", "To")),
        wrapped(Column("Control mean"), 8),
        Column("N", latex="$N$"),
    ]
    return Table(columns, rows)


def _across_results(adjustment: Adjustment | None, n_shown: int) -> list[str]:
    if adjustment is None or adjustment.n_tests < 2:
        return []
    if n_shown == adjustment.n_tests:
        return ["The columns are adjusted by Holm's method."]
    return [
        f"The test of all terms is adjusted by Holm's method in a family of {adjustment.n_tests:,} "
        f"such tests, and this table shows {n_shown:,} of them."
    ]


def interaction_tables(
    results: Sequence[Moderators],
    style: Style,
    adjusted: Sequence[float] = (),
    adjustment: Adjustment | None = None,
    refusals: Sequence[str] = (),
) -> list[Table]:
    """A column for each result. `adjusted` are their omnibus p-values, adjusted in their family."""
    first, heads, several = results[0], _headings(results, style), len(results) > 1
    n_tests = adjustment.n_tests if adjustment else 1
    is_part = n_tests > len(results)
    across: Sequence[float | None] = adjusted if n_tests > 1 else [None] * len(results)
    tables = []
    for part in np.array_split(range(len(results)), -(-len(results) // _MOST_COLUMNS)):
        some = [results[k] for k in part]
        rows: list[list[Cell] | Panel] = []
        for place, (term, *_) in enumerate(first._terms):
            cuts = {tuple(label for own, label, _ in r._groups if own == term) for r in some}
            by_rank = len(cuts) > 1 and all(term in r._ranged for r in some)
            lines = [_term_lines(r, place, by_rank, style) for r in some]
            rows += [Panel(style.name(term)), *_side_by_side(lines)]
        whole = [_whole_lines(results[k], across[k], is_part, style) for k in part]
        rows += [Panel("Whole sample"), *_side_by_side(whole)]
        tables.append(Table([Column("", numeric=False), *(heads[k] for k in part)], rows))
    if not several:
        tables = [_spread_out(first, tables[0], style)]
    control = arm_label(first._treatment_name, first.control, style.name)
    designs = [r._reported_design for r in results if r._reported_design]
    notes = [
        f"Arms: {first._arms(style.name)}."
        if len({str(r.treatment) for r in results}) == 1
        else f"Each arm against {control}.",
        *meaning(results, style),
        note_on_errors(
            "Standard errors are in parentheses, and control means in brackets."
            if several
            else "Standard errors are in parentheses. Intervals hold for all groups at once."
        ),
        f"There are {_draws(results)}.",
        *_across_results(adjustment, len(results)),
        *[design_sentence(designs, style.name) for _ in designs[:1]],
        *_remarks(results, heads, style),
        *refusals,
        *style.legend,
    ]
    return [*tables[:-1], replace(tables[-1], notes=notes)]
