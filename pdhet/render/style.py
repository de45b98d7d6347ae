"""The table options, checked, and what they do to any table."""

import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pdhet.errors import HetError
from pdhet.notes import Note, for_a_paper
from pdhet.render.grid import Cell, Column, Panel
from pdhet.render.notes import unmarked
from pdhet.render.numbers import BLANK, Number, amount, count, decimal, fixed, probability
from pdhet.render.table import Table
from pdhet.render.words import UNLABELLED, Namer, namer


@dataclass(frozen=True)
class Style:
    """The options that a result needs in order to write its cells."""

    name: Namer = UNLABELLED
    digits: int = 3
    #: The levels that earn a star each.
    thresholds: tuple[float, ...] = ()
    columns: Sequence[str] | None = None
    cumulative: bool = False
    #: Whether amounts take their decimals from their own scale, and not from `digits`.
    scaled: bool = True
    #: Whether `groups=` will sort the rows into panels.
    has_panels: bool = False
    #: A summary explains and advises, where a paper's table does not.
    is_summary: bool = False

    def amount(self, value: float, scale: float | None = None) -> Number:
        """A number in the outcome's units. `scale` is its error, or another that its row shares."""
        return amount(value, scale) if self.scaled else fixed(value, self.digits)

    def number(self, value: float) -> Number:
        """A number without units, such as a statistic, which must not print as zero."""
        return decimal(value, self.digits) if self.scaled else fixed(value, self.digits)

    def rounded(self, value: float, usual_digits: int) -> Number:
        """A share, a percentage or a z, for which nearly zero is as good as zero."""
        return decimal(value, usual_digits if self.scaled else self.digits, significant=False)

    def shown(self, notes: Sequence[Note]) -> list[Note]:
        """The notes to print: all in a summary, and else the caveats and warnings in brief."""
        return list(notes) if self.is_summary else for_a_paper(notes)

    def with_error(self, estimate: float, error: float) -> str:
        return f"{self.amount(estimate, error)} (SE {self.amount(error)})"

    @property
    def legend(self) -> list[str]:
        """The note that explains the stars, if there are any."""
        levels = [f"{'*' * k} p ≤ {level:g}" for k, level in enumerate(self.thresholds, 1)]
        return [", ".join(levels) + "."] if levels else []


def check_style(
    labels: Any = None,
    digits: Any = None,
    stars: Any = False,
    columns: Any = None,
    probability: Any = "pvalue",
) -> Style:
    """The `Style` that the user's table options ask for. See `TableOptions`."""
    scaled = digits is None
    if scaled:
        digits = 3
    is_whole = isinstance(digits, numbers.Integral) and not isinstance(digits, bool)
    if not (is_whole and 0 <= digits <= 12):
        raise HetError(f"digits must be a whole number from 0 to 12, not {digits!r}.")
    if probability not in ("pvalue", "cumulative"):
        raise HetError(f"probability= is 'pvalue' or 'cumulative', not {probability!r}.")
    if isinstance(columns, str):
        columns = [columns]
    return Style(
        name=namer(labels),
        digits=int(digits),
        thresholds=_thresholds(stars),
        columns=None if columns is None else list(columns),
        cumulative=probability == "cumulative",
        scaled=scaled,
    )


def _thresholds(stars: Any) -> tuple[float, ...]:
    if isinstance(stars, bool | np.bool_) or stars is None:
        return (0.1, 0.05, 0.01) if stars else ()
    if np.iterable(stars) and all(isinstance(s, float) and 0 < s < 1 for s in stars):
        return tuple(sorted(stars, reverse=True))
    raise HetError(f"stars= is True, False or levels such as (0.1, 0.05, 0.01), not {stars!r}.")


def frame_table(
    frame: pd.DataFrame, style: Style, namers: Mapping[str, Callable[[Any], str]] | None = None
) -> Table:
    """A frame as a table of `style.columns`, or of all its columns.

    The frame's first column and any "group" name the rows, so they always come first. `namers`
    write the columns that need more than a label, each from the whole row.
    """
    chosen = frame.columns.tolist() if style.columns is None else style.columns
    unknown = [name for name in chosen if name not in frame]
    if unknown or not chosen:
        raise HetError(f"columns= cannot show {unknown}. Choose from {', '.join(frame.columns)}.")
    names = list(dict.fromkeys([frame.columns[0], *frame.columns.intersection(["group"]), *chosen]))

    namers = namers or {}

    def is_numeric(name: str) -> bool:
        return frame[name].dtype.kind in "iuf" and name not in namers

    def cell(name: str, row: Mapping[Any, Any]) -> Cell:
        value = row[name]
        if value is None:
            return BLANK
        if name in namers:
            return namers[name](row)
        if not is_numeric(name):
            return style.name(value)
        if "pvalue" in name.split("_"):
            return probability(value, style.digits, style.thresholds)
        return style.amount(value) if frame[name].dtype.kind == "f" else count(value)

    return Table(
        [Column(style.name(name), is_numeric(name)) for name in names],
        [[cell(name, row) for name in names] for row in frame.to_dict("records")],
        style.legend,
        keys=[str(key) for key in frame[names[0]]],
    )


def dressed(
    tables: list[Table],
    groups: Any = None,
    caption: Any = None,
    label: Any = None,
    notes: Any = True,
) -> list[Table]:
    """The tables under those options that leave the cells alone. See `TableOptions`.

    The first table takes the caption and the label, and the last the panels and any added notes.
    """
    tables = list(tables)
    if notes is False or notes is None:
        tables = list(map(_without_notes, tables))
    elif notes is not True:
        added = [notes] if isinstance(notes, str) else list(notes)
        tables[-1] = replace(tables[-1], notes=tables[-1].notes + added)
    if groups is not None:
        last = tables[-1]
        keys = last.keys or [str(cell) for cell in last.cells(0)]
        tables[-1] = replace(last, rows=in_panels(groups, keys, last.body))
    if caption is not None:
        tables[0] = replace(tables[0], caption=str(caption))
    tables[0] = replace(tables[0], label=None if label is None else str(label))
    return tables


def _without_notes(table: Table) -> Table:
    rows = [row if isinstance(row, Panel) else list(map(unmarked, row)) for row in table.rows]
    return replace(table, rows=rows, notes=[])


def _panel_members(groups: Any, outcomes: list[str]) -> dict[str, list[str]]:
    """Each panel's outcomes by its title, from either form of `groups=`."""
    if not isinstance(groups, Mapping | pd.Series):
        raise HetError("groups= is {title: [outcomes]} or {outcome: title}.")
    members: dict[str, list[str]] = {}
    for key, value in groups.items():
        value_is_title = isinstance(value, str) and (str(key) in outcomes or value not in outcomes)
        if value_is_title:
            members.setdefault(value, []).append(str(key))
        elif np.iterable(value):
            names = [value] if isinstance(value, str) else [str(entry) for entry in value]
            unknown = [name for name in names if name not in outcomes]
            if unknown:
                raise HetError(f"groups= lists {unknown[0]!r}, which is not among the outcomes.")
            members.setdefault(str(key), []).extend(names)
    return members


def in_panels(groups: Any, outcomes: list[str], rows: list[list[Cell]]) -> list[list[Cell] | Panel]:
    """The rows sorted into the panels of `groups=`. `outcomes` has the key of each row."""
    members = _panel_members(groups, outcomes)
    grouped = {name for names in members.values() for name in names}
    if grouped.isdisjoint(outcomes):
        raise HetError(f"groups= names none of the outcomes, which are {', '.join(outcomes)}.")
    members.setdefault("", []).extend(name for name in outcomes if name not in grouped)
    table: list[list[Cell] | Panel] = []
    for title, names in members.items():
        inside = [
            row
            for name in dict.fromkeys(names)
            for outcome, row in zip(outcomes, rows, strict=True)
            if outcome == name
        ]
        if inside:
            table += [Panel(title or "Other outcomes"), *inside]
    return table
