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
        self.name = name
        self.marks = marks
        return self


def unmarked(cell: Cell) -> Cell:
    return cell.name if isinstance(cell, Marked) else cell


def keyed(
    names: Sequence[str], notes: Sequence[Sequence[Note]], name: Namer
) -> tuple[list[Marked], list[str]]:
    """The rows' names with their marks, and the notes in words.

    `notes` has a list for each row. A note of every row is said first, without a mark. The others
    become footnotes, and those that hold for the same rows share a letter.
    """
    common: list[str] = []
    texts_by_rows: dict[frozenset[int], list[str]] = {}
    for alike, rows in merged(notes):
        text = worded(alike, name)
        if len(rows) == len(names):
            common.append(text)
        else:
            texts_by_rows.setdefault(rows, []).append(text)
    marks: list[list[str]] = [[] for _ in names]
    footnotes = []
    for number, (rows, texts) in enumerate(texts_by_rows.items()):
        # After z come aa, bb and so on.
        letter = ascii_lowercase[number % 26] * (1 + number // 26)
        footnotes.append(f"[{letter}] {' '.join(texts)}")
        for row in rows:
            marks[row].append(letter)
    marked = [Marked(text, ",".join(letters)) for text, letters in zip(names, marks, strict=True)]
    return marked, common + footnotes
