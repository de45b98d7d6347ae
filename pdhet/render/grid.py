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
        return self.header if self.stands_alone else self.spanned_header


class Panel(NamedTuple):
    title: str


class WithCsvText(str):
    """Text that reads differently in CSV, whose numbers lose their parentheses."""

    csv_text: str

    def __new__(cls, text: str, csv_text: str = "") -> "WithCsvText":
        self = super().__new__(cls, text)
        self.csv_text = csv_text
        return self


def note_on_errors(text: str) -> WithCsvText:
    """In CSV, it is a heading or a row's name that tells a standard error."""
    return WithCsvText(text, text.replace("in parentheses", "marked SE"))


def one_line(cell: Cell) -> str:
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]+", " ", str(cell))


@dataclass(frozen=True)
class Grid:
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

    def spanners(self) -> list[tuple[str, int]]:
        """Each shared heading and its number of columns; empty if there are none."""
        runs = itertools.groupby(column.spanner for column in self.columns)
        spans = [(text, len(list(members))) for text, members in runs]
        return spans if any(text for text, _ in spans) else []


def tail(number: Number) -> str:
    """What follows the whole part."""
    return "".join(number.text.partition(".")[1:]) or number.text[-1:] * number.text.endswith(
        (")", "]")
    )


def decimal_aligned(cells: list[Cell], column: Column) -> list[str]:
    """Pad numbers on the right, so that their decimal points line up."""
    if column.mixed_units:
        return list(map(one_line, cells))
    lengths = [len(tail(c) + c.stars) if isinstance(c, Number) else None for c in cells]
    longest = max((length for length in lengths if length is not None), default=0)
    return [
        one_line(c) + " " * (0 if n is None else longest - n)
        for c, n in zip(cells, lengths, strict=True)
    ]
