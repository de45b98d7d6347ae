"""What a table holds, whatever its format."""

import itertools
import re
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

from pdhet.render.numbers import Number

#: A `str` cell may hold the user's text, and every format escapes it.
Cell: TypeAlias = str | Number


class Column(NamedTuple):
    header: str
    numeric: bool = True
    #: A heading that neighbouring columns share.
    spanner: str = ""
    #: The header in LaTeX, where the package has a better one than the escaped text.
    latex: str | None = None
    #: Whether the header names the column without the spanner, which data formats then omit.
    stands_alone: bool = False
    #: Whether each row has its own units, so that lining up decimal points would only waste room.
    mixed_units: bool = False

    @property
    def spanned_header(self) -> str:
        return ": ".join(filter(None, (self.spanner, self.header)))

    @property
    def full_header(self) -> str:
        """The header in formats that have no line for spanners."""
        return self.header if self.stands_alone else self.spanned_header


class Panel(NamedTuple):
    """A row that holds only the title of the rows below it."""

    title: str


class WithCsvText(str):
    """Text that reads differently in CSV, whose numbers lose their parentheses."""

    csv_text: str

    def __new__(cls, text: str, csv_text: str = "") -> "WithCsvText":
        self = super().__new__(cls, text)
        self.csv_text = csv_text
        return self


def note_on_errors(text: str) -> WithCsvText:
    """A note that says "in parentheses", reworded for CSV, whose numbers have none."""
    return WithCsvText(text, text.replace("in parentheses", "marked SE"))


def one_line(cell: Cell) -> str:
    """The cell's text, with a space in place of line breaks and control characters."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]+", " ", str(cell))


@dataclass(frozen=True)
class Grid:
    """A table's content. Each row has a cell for each column, or is a panel's title."""

    columns: list[Column]
    rows: list[list[Cell] | Panel]
    notes: list[str] = field(default_factory=list)
    caption: str | None = None
    label: str | None = None
    #: What `groups=` knows each row by, if not by its first cell.
    keys: list[str] | None = None

    @property
    def has_header(self) -> bool:
        return any(column.header for column in self.columns)

    @property
    def body(self) -> list[list[Cell]]:
        return [row for row in self.rows if not isinstance(row, Panel)]

    @property
    def data(self) -> list[list[str]]:
        """Every row as plain strings, the header first."""
        header = [[column.full_header for column in self.columns]] if self.has_header else []
        rest = [""] * (len(self.columns) - 1)
        rows = ([row.title, *rest] if isinstance(row, Panel) else row for row in self.rows)
        return header + [[str(cell) for cell in row] for row in rows]

    def cells(self, place: int) -> list[Cell]:
        """The cells of the column at this place, from the top."""
        return [row[place] for row in self.body]

    def spanners(self) -> list[tuple[str, int]]:
        """Each shared heading and its number of columns; empty if there are none."""
        runs = itertools.groupby(column.spanner for column in self.columns)
        spans = [(text, len(list(members))) for text, members in runs]
        return spans if any(text for text, _ in spans) else []


def after_whole_part(number: Number) -> str:
    """The decimal point and all that follows it, or else any closing bracket."""
    if "." in number.text:
        return number.text[number.text.index(".") :]
    return number.text[-1] if number.text.endswith((")", "]")) else ""


def decimal_aligned(cells: list[Cell], column: Column) -> list[str]:
    """Pad numbers on the right, so that their decimal points line up."""
    texts = list(map(one_line, cells))
    if column.mixed_units:
        return texts
    endings = {
        row: len(after_whole_part(cell) + cell.stars)
        for row, cell in enumerate(cells)
        if isinstance(cell, Number)
    }
    longest = max(endings.values(), default=0)
    for row, length in endings.items():
        texts[row] += " " * (longest - length)
    return texts
