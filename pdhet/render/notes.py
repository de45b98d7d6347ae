"""The notes of a table's rows: each said once, and keyed to its rows by a letter."""

import re
from collections.abc import Sequence
from string import ascii_lowercase

from pdhet.render.grid import Cell

#: A number that stands alone, and is no part of a name.
_NUMBER = re.compile(r"(?<=[ (])(\d(?:[\d,]*\d)?(?:\.\d+)?(?:e-?\d+)?%?)(?=[ ,;)]|\.(?: |$)|$)")


class Marked(str):
    """A row's name with its notes' letters, which some formats set as superscripts."""

    name: str
    marks: str

    def __new__(cls, name: str, marks: str = "") -> "Marked":
        self = super().__new__(cls, f"{name} [{marks}]" if marks else name)
        self.name, self.marks = name, marks
        return self


def unmarked(cell: Cell) -> Cell:
    return cell.name if isinstance(cell, Marked) else cell


def _span(numbers: Sequence[str]) -> str:
    low, *_, high = sorted([*numbers, *numbers], key=lambda text: float(re.sub("[,%]", "", text)))
    return low if low == high else f"{low} to {high}"


def keyed(names: Sequence[str], notes: Sequence[Sequence[str]]) -> tuple[list[Marked], list[str]]:
    """The rows' names with their marks, and the notes. Those that differ only in numbers merge."""
    kinds: dict[tuple[str, ...], list[tuple[int, list[str]]]] = {}
    for row, own in enumerate(notes):
        for note in own:
            parts = _NUMBER.split(note)
            kinds.setdefault(tuple(parts[::2]), []).append((row, parts[1::2]))
    common: list[str] = []
    particular: dict[frozenset[int], str] = {}
    for words, uses in kinds.items():
        spans = [_span(slot) for slot in zip(*(numbers for _, numbers in uses), strict=True)]
        text = "".join(word + span for word, span in zip(words, [*spans, ""], strict=True))
        rows = frozenset(row for row, _ in uses)
        if len(rows) == len(names):
            common.append(text)
        else:
            particular[rows] = f"{particular.get(rows, '')} {text}"
    letters = [ascii_lowercase[k % 26] * (1 + k // 26) for k in range(len(particular))]
    marks = [
        ",".join(letter for letter, rows in zip(letters, particular, strict=True) if row in rows)
        for row in range(len(names))
    ]
    footnotes = [f"[{a}]{text}" for a, text in zip(letters, particular.values(), strict=True)]
    return list(map(Marked, names, marks)), common + footnotes
