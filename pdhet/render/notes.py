"""The notes of a table's rows: each said once, and keyed to its rows by a letter."""

from collections.abc import Sequence
from string import ascii_lowercase

from pdhet.notes import Note, merged, worded
from pdhet.render.grid import Cell
from pdhet.render.words import Namer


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


def keyed(
    names: Sequence[str], notes: Sequence[Sequence[Note]], name: Namer
) -> tuple[list[Marked], list[str]]:
    """The rows' names with their marks, and the notes in words."""
    common: list[str] = []
    particular: dict[frozenset[int], str] = {}
    for alike, rows in merged(notes):
        text = worded(alike, name)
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
