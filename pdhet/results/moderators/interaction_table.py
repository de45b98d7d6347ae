"""The interaction table of a paper: a row for each coefficient, and columns for each result."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from pdhet.notes import Note, info, verbatim
from pdhet.prose import listed
from pdhet.render.grid import Cell, Column, Panel, WithCsvText, note_on_errors
from pdhet.render.numbers import BLANK, in_parentheses, probability
from pdhet.render.style import Style
from pdhet.render.table import Table
from pdhet.render.words import Namer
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
from pdhet.results.moderators.methods import interaction_regression
from pdhet.results.stacking import stacked
from pdhet.results.stored import Stored
from pdhet.results.tabulated import Tabulated

if TYPE_CHECKING:
    from pdhet.results.moderators import Moderators

#: The kinds of note that are about the terms' own tests or their groups, or are reworded here.
_OF_OTHER_TABLES = (
    "terms_as_controls",
    "clipped_away",
    "groups_without_intervals",
    "weak_groups",
    "missing_terms",
)


@dataclass(frozen=True, eq=False, repr=False)
class InteractionTable(Stored, Tabulated):
    """The treatment times each term, from `Moderators.interaction_table`."""

    results: tuple[Moderators, ...]

    @classmethod
    def of(cls, results: Sequence[Moderators]) -> InteractionTable:
        table = cls(tuple(results))
        # A result without interactions says why now, and not when the table is printed.
        table.tidy()
        return table

    def tidy(self) -> pd.DataFrame:
        """Each result's `interactions`, under its outcome, arm and any subgroup."""
        return stacked(self.results, [result.interactions for result in self.results])

    def _tables(self, style: Style) -> list[Table]:
        if style.columns is not None:
            # A coefficient means nothing without its name.
            style = replace(style, columns=["term", "level", *style.columns])
        return super()._tables(style)

    def _column_namers(self, name: Namer) -> dict[str, Callable[[Any], str]]:
        first = self.results[0]
        return super()._column_namers(name) | {
            "level": lambda row: first._group_name(row["term"], row["level"], name)
        }

    def _layout(self, style: Style) -> list[Table]:
        heads = headings(self.results, style.name)

        def table_of(places: Sequence[int]) -> Table:
            return _table([self.results[k] for k in places], [heads[k] for k in places], style)

        if style.has_panels:
            # Panels sort the rows of a single table.
            tables = [table_of(range(len(heads)))]
        else:
            tables = page_wide_tables(len(heads), table_of)
        tables[-1] = replace(tables[-1], notes=_notes(self.results, heads, style))
        return tables

    def __repr__(self) -> str:
        return str(self.summary())


def coefficient_label(result: Moderators, term: str, level: str | None, name: Namer) -> str:
    """As "Offer × Age", or "Offer × Region: North"."""
    label = f"{name(result.takeup or result._treatment_name)} × {name(term)}"
    return label if level is None else f"{label}: {result._group_name(term, level, name)}"


def _coefficient_lines(result: Moderators, style: Style) -> Iterator[Line]:
    """Two lines a coefficient. Each key begins with its term."""
    for term, level, coef, se, pvalue, adjusted in result._interaction_rows:
        label = coefficient_label(result, term, level, style.name)
        raw = probability(pvalue, style.digits)
        yield Line((term, label, "estimate"), label, [style.amount(coef, se), raw])
        below = [
            in_parentheses(style.amount(se)),
            in_brackets(probability(adjusted, style.digits, style.thresholds)),
        ]
        yield Line((term, label, "error"), WithCsvText("", f"{label}: SE, adjusted p"), below)


def _whole_sample_lines(result: Moderators, style: Style) -> Iterator[Line]:
    title = result._overall_title
    yield Line((title, "estimate"), title, [style.amount(result.ate, result.ate_se), BLANK])
    error = in_parentheses(style.amount(result.ate_se))
    yield Line((title, "error"), WithCsvText("", f"{title}: SE"), [error, BLANK])
    yield Line(("Observations",), "Observations", [unaligned_count(result.nobs), BLANK])


def _table(results: Sequence[Moderators], heads: list[str], style: Style) -> Table:
    columns = [Column("", numeric=False)]
    for head in heads:
        columns += [
            Column("Coef.", spanner=head),
            Column("p-value", spanner=head, latex="$p$-value"),
        ]
    rows: list[list[Cell] | Panel] = []
    keys: list[str] = []
    for lines_of in (_coefficient_lines, _whole_sample_lines):
        lines = [list(lines_of(result, style)) for result in results]
        rows += side_by_side(lines)
        row_keys: Any = dict.fromkeys(line.key for of_result in lines for line in of_result)
        keys += [key[0] for key in row_keys]
    return Table(columns, rows, keys=keys)


def _omitted_categories(result: Moderators, name: Namer) -> list[Note]:
    terms = dict.fromkeys(term for term, level, *_ in result._interaction_rows if level is not None)
    omitted = [
        f"{result._group_name(term, result._groups_of(term)[0].group, name)} ({name(term)})"
        for term in terms
    ]
    if not omitted:
        return []
    subject = "category is" if len(omitted) == 1 else "categories are"
    return [info("omitted", f"The omitted {subject} {{text}}.", text=listed(omitted, len(omitted)))]


def _limits(result: Moderators, name: Namer) -> list[Note]:
    """On coefficients that have fewer rows, are missing, or are unreliable."""
    notes = []
    terms = [term for term in result._named_terms if 0 < term.nobs < result.nobs]
    if terms:
        sizes = listed((f"{term.nobs:,} for {name(term.name)}" for term in terms), len(terms))
        notes.append(info("term_rows", "Missing values leave N at {sizes}.", sizes=sizes))
    if result.interactions.se.isna().any():
        template = "A blank is where an arm has too few units to fit or to test the coefficient."
        notes.append(info("untested_interaction", template))
    if result.takeup and result.groups.weak.any():
        groups = result.groups
        template = "The first stage is weak in some groups of {terms}."
        notes.append(info("weak_terms", template, terms=list(groups.term[groups.weak].unique())))
    return notes


def _notes(results: Sequence[Moderators], heads: list[str], style: Style) -> list[str]:
    name = style.name
    several_arms = has_several_arms(results)
    regressions = [
        [
            arms_note(result, name, several_arms),
            verbatim(f"Each term has its own {interaction_regression(result.fit_options)}."),
            *_omitted_categories(result, name),
        ]
        for result in results
    ]
    scope = "the table's" if len(results) == 1 else "its column's"
    reading = (
        f"Standard errors are in parentheses. Each p-value is a score test of its coefficient, "
        f"from {draws_phrase(results)}, and is adjusted in brackets for all {scope} coefficients "
        "(Westfall-Young). For a small group with a skewed outcome, the test is more cautious than "
        "the standard error."
    )
    remarks = []
    for result, design in zip(results, design_sentences(results, name), strict=True):
        own = [note for note in result._typed_notes if note.kind not in _OF_OTHER_TABLES]
        remarks.append([*map(verbatim, design), *style.shown(own), *_limits(result, name)])
    return [
        *column_notes(heads, regressions, name),
        note_on_errors(reading),
        *column_notes(heads, remarks, name),
        *style.legend,
    ]
