"""One table model, and its plain formats: text, Markdown, HTML and CSV."""

import csv
import html
import io
import itertools
import re
import textwrap
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

from pdhet.results.numbers import Number

#: A `str` cell may hold the user's text, and every format escapes it.
Cell: TypeAlias = str | Number

_TEXT_WIDTH = 78


class Column(NamedTuple):
    header: str
    numeric: bool = True
    #: A heading that neighbouring columns share.
    spanner: str = ""
    #: The header in LaTeX, where the package has a better one than the escaped text.
    latex: str | None = None

    @property
    def full_header(self) -> str:
        return ": ".join(filter(None, (self.spanner, self.header)))


class Panel(NamedTuple):
    title: str


def one_line(cell: Cell) -> str:
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]+", " ", str(cell))


@dataclass(frozen=True)
class Table:
    columns: list[Column]
    rows: list[list[Cell] | Panel]
    notes: list[str] = field(default_factory=list)
    caption: str | None = None
    label: str | None = None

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

    def as_latex(
        self, longtable: bool | None = None, tabular: bool = False, standalone: bool = False
    ) -> str:
        from pdhet.results.latex import render

        return render(self, longtable, tabular, standalone)

    def as_text(self) -> str:
        columns = [aligned([row[j] for row in self.body]) for j in range(len(self.columns))]
        headers = [one_line(column.full_header) for column in self.columns]
        widths = [
            max(map(len, [head, *cells])) for head, cells in zip(headers, columns, strict=True)
        ]

        def line(cells: list[str]) -> str:
            parts = zip(cells, widths, self.columns, strict=True)
            return "  ".join(t.rjust(w) if c.numeric else t.ljust(w) for t, w, c in parts).rstrip()

        width = max(sum(widths) + 2 * len(widths) - 2, _TEXT_WIDTH)
        widths[0] += (width - sum(widths) - 2 * len(widths) + 2) * self.columns[-1].numeric
        lines = [one_line(self.caption), "=" * width] if self.caption else []
        lines += [line(headers), "-" * width] if self.has_header else []
        cells = zip(*columns, strict=True)
        for row in self.rows:
            lines.append(one_line(row.title) if isinstance(row, Panel) else line(list(next(cells))))
        lines.append("-" * width)
        lines += [
            textwrap.fill(one_line(note), width, subsequent_indent="  ") for note in self.notes
        ]
        return "\n".join(lines) + "\n"

    def as_markdown(self) -> str:
        def line(cells: list[str]) -> str:
            return "| " + " | ".join(cells) + " |"

        lines = [f"**{_markdown(self.caption)}**", ""] if self.caption else []
        lines.append(line([_markdown(column.full_header) for column in self.columns]))
        lines.append(line(["---:" if column.numeric else ":---" for column in self.columns]))
        for row in self.rows:
            if isinstance(row, Panel):
                lines.append(line([f"**{_markdown(row.title)}**", *[""] * (len(self.columns) - 1)]))
            else:
                lines.append(line([_markdown(cell) for cell in row]))
        for note in self.notes:
            lines += ["", re.sub(r"^(\d*)([-+.)])", r"\1\\\2", _markdown(note))]
        return "\n".join(lines) + "\n"

    def as_html(self) -> str:
        def line(tag: str, cells: list[Cell]) -> str:
            sides = ("right" if column.numeric else "left" for column in self.columns)
            pairs = zip(sides, map(_html, cells), strict=True)
            return (
                "<tr>"
                + "".join(f'<{tag} style="text-align: {s}">{t}</{tag}>' for s, t in pairs)
                + "</tr>"
            )

        def across(tag: str, text: str, span: int, side: str) -> str:
            return f'<{tag} colspan="{span}" style="text-align: {side}">{_html(text)}</{tag}>'

        name = f' id="{html.escape(self.label)}"' if self.label else ""
        # The classes keep a notebook's MathJax away from dollar signs in labels.
        lines = [f'<table{name} class="pdhet tex2jax_ignore mathjax_ignore">']
        lines += [f"<caption>{_html(self.caption)}</caption>"] if self.caption else []
        if self.has_header:
            spans = "".join(across("th", text, span, "center") for text, span in self.spanners())
            header = line("th", [column.header for column in self.columns])
            lines.append(f"<thead>{spans and f'<tr>{spans}</tr>'}{header}</thead>")
        lines.append("<tbody>")
        for row in self.rows:
            is_panel = isinstance(row, Panel)
            lines.append(
                f"<tr>{across('th', str(row[0]), len(self.columns), 'left')}</tr>"
                if is_panel
                else line("td", list(row))
            )
        lines.append("</tbody>")
        if self.notes:
            notes = (f"<tr>{across('td', n, len(self.columns), 'left')}</tr>" for n in self.notes)
            lines += ["<tfoot>", *notes, "</tfoot>"]
        return "\n".join([*lines, "</table>"]) + "\n"

    def as_csv(self) -> str:
        """One header and rows of equal length; the caption and the notes come last."""
        rows: list[list[Cell]] = [[c.full_header for c in self.columns]] if self.has_header else []
        rows += [[row.title] if isinstance(row, Panel) else row for row in self.rows]
        rows += [[text] for text in (self.caption, *self.notes) if text]
        buffer = io.StringIO()
        writer = csv.writer(buffer, lineterminator="\n")
        writer.writerows([*map(_csv, row), *[""] * (len(self.columns) - len(row))] for row in rows)
        return buffer.getvalue()

    def __str__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()


def tail(number: Number) -> str:
    """What follows the whole part."""
    return "".join(number.text.partition(".")[1:])


def aligned(cells: list[Cell]) -> list[str]:
    """Pad numbers on the right, so that their decimal points line up."""
    lengths = [len(tail(c) + c.stars) if isinstance(c, Number) else None for c in cells]
    longest = max((length for length in lengths if length is not None), default=0)
    return [
        one_line(c) + " " * (0 if n is None else longest - n)
        for c, n in zip(cells, lengths, strict=True)
    ]


def _markdown(cell: Cell) -> str:
    if isinstance(cell, Number):
        return cell.text.replace("<", "&lt;") + cell.stars.replace("*", r"\*")
    # An underscore inside a word is plain already.
    text = re.sub(r"[\\`*\[\]|#$~^{}]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", one_line(cell).strip())
    return html.escape(text, quote=False)


def _html(cell: Cell) -> str:
    return html.escape(one_line(cell))


def _csv(cell: Cell) -> str:
    if isinstance(cell, Number):
        return str(cell).replace(",", "")
    text = one_line(cell)
    # A spreadsheet would run these as formulas; the apostrophe marks them as text.
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text
