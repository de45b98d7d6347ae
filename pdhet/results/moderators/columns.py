"""What the tables with columns for each result of `moderators` share."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pdhet.render.grid import Cell, WithCsvText
from pdhet.render.latex_fit import leaves_room_for_names
from pdhet.render.notes import Marked
from pdhet.render.numbers import BLANK, Number
from pdhet.render.table import Table
from pdhet.render.words import Namer, count_range
from pdhet.results.comparison_notes import arm_name, has_several_arms

if TYPE_CHECKING:
    from pdhet.results.moderators import Moderators

#: More results than this never fit a page.
_MOST_RESULTS = 5


class Line(NamedTuple):
    """One result's part of one row."""

    #: Equal for the lines of one row.
    key: Hashable
    label: Cell
    cells: Sequence[Cell]


def side_by_side(results: Sequence[Iterable[Line]]) -> list[list[Cell]]:
    """The rows, from each result's lines. A result that lacks a row has blanks in it."""
    labels: dict[Hashable, Cell] = {}
    cells: dict[Hashable, dict[int, Sequence[Cell]]] = {}
    width = 0
    for place, lines in enumerate(results):
        for line in lines:
            # A group is marked as weak if it is in any column.
            if line.key not in labels or (isinstance(line.label, Marked) and line.label.marks):
                labels[line.key] = line.label
            cells.setdefault(line.key, {})[place] = line.cells
            width = len(line.cells)
    rows = []
    for key, by_result in cells.items():
        row = [labels[key]]
        for place in range(len(results)):
            row += by_result.get(place, [BLANK] * width)
        rows.append(row)
    return rows


def in_brackets(number: Number) -> Number:
    return number._replace(text=f"[{number.text}]") if number.text else number


def unaligned_count(value: int) -> Cell:
    """A count in a column of decimals, where lining it up with their points would waste room."""
    return WithCsvText(f"{value:,}", str(value))


def page_wide_tables(n_results: int, table_of: Callable[[list[int]], Table]) -> list[Table]:
    """The fewest tables that fit the page. `table_of` makes one for the results at some places."""
    for n_tables in range(math.ceil(n_results / _MOST_RESULTS), n_results + 1):
        parts = np.array_split(range(n_results), n_tables)
        tables = [table_of(part.tolist()) for part in parts]
        # Two results stay together, however wide they are.
        if len(parts[0]) <= 2 or all(map(leaves_room_for_names, tables)):
            break
    return tables


def headings(results: Sequence[Moderators], name: Namer) -> list[str]:
    """Each result's outcome, with its subgroup and its arm where those are needed."""
    several_arms = has_several_arms(results)
    texts = []
    for result in results:
        details = [result._subgroup_phrase(name)]
        if several_arms:
            details.append(arm_name(result, result.treatment, name))
        detail = ", ".join(filter(None, details))
        texts.append(f"{name(result.outcome)} ({detail})" if detail else name(result.outcome))
    return texts


def draws_phrase(results: Sequence[Moderators]) -> str:
    """The numbers and kinds of draws, which can differ with the sizes of the columns' samples."""
    counts: dict[str, list[int]] = {}
    for result in results:
        kind = "normal" if result._choice("draws") == "normal" else "permutation"
        counts.setdefault(kind, []).append(result.n_resamples)
    return " or ".join(f"{count_range(counts[kind])} {kind} draws" for kind in sorted(counts))
