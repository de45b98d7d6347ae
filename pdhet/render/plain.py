"""A table as text, Markdown, HTML and CSV."""

import csv
import html
import io
import re
import textwrap

from pdhet.render.grid import Cell, Grid, Panel, WithCsvText, decimal_aligned, one_line
from pdhet.render.notes import Marked
from pdhet.render.numbers import Number

_TEXT_WIDTH = 78


def as_text(grid: Grid) -> str:
    columns = [
        decimal_aligned([row[j] for row in grid.body], c) for j, c in enumerate(grid.columns)
    ]
    headers = [one_line(column.header) for column in grid.columns]
    widths = [max(map(len, [head, *cells])) for head, cells in zip(headers, columns, strict=True)]

    spans, start = [], 0
    for text, span in grid.spanners():
        spans.append((one_line(text), slice(start, start := start + span)))
        widths[start - span] += max(len(text) + 2 - sum(widths[spans[-1][1]]) - 2 * span, 0)

    def line(cells: list[str]) -> str:
        parts = zip(cells, widths, grid.columns, strict=True)
        return "  ".join(t.rjust(w) if c.numeric else t.ljust(w) for t, w, c in parts).rstrip()

    width = max(sum(widths) + 2 * len(widths) - 2, _TEXT_WIDTH)
    widths[0] += (width - sum(widths) - 2 * len(widths) + 2) * grid.columns[-1].numeric
    lines = [one_line(grid.caption), "=" * width] if grid.caption else []
    if spans:
        rooms = [(text, sum(widths[at]) + 2 * len(widths[at]) - 2) for text, at in spans]
        lines.append("  ".join(text.center(room) for text, room in rooms).rstrip())
        lines.append("  ".join(("-" if text else " ") * room for text, room in rooms).rstrip())
    lines += [line(headers), "-" * width] if grid.has_header else []
    cells = zip(*columns, strict=True)
    for row in grid.rows:
        lines.append(one_line(row.title) if isinstance(row, Panel) else line(list(next(cells))))
    lines.append("-" * width)
    lines += [textwrap.fill(one_line(note), width, subsequent_indent="  ") for note in grid.notes]
    return "\n".join(lines) + "\n"


def as_markdown(grid: Grid) -> str:
    def line(cells: list[str]) -> str:
        return "| " + " | ".join(cells) + " |"

    lines = [f"**{_markdown(grid.caption)}**", ""] if grid.caption else []
    lines.append(line([_markdown(column.spanned_header) for column in grid.columns]))
    lines.append(line(["---:" if column.numeric else ":---" for column in grid.columns]))
    for row in grid.rows:
        if isinstance(row, Panel):
            lines.append(line([f"**{_markdown(row.title)}**", *[""] * (len(grid.columns) - 1)]))
        else:
            lines.append(line([_markdown(cell) for cell in row]))
    for note in grid.notes:
        lines += ["", re.sub(r"^(\d*)([-+.)])", r"\1\\\2", _markdown(note))]
    return "\n".join(lines) + "\n"


def as_html(grid: Grid) -> str:
    def line(tag: str, cells: list[Cell]) -> str:
        sides = ("right" if column.numeric else "left" for column in grid.columns)
        pairs = zip(sides, map(_html, cells), strict=True)
        return (
            "<tr>"
            + "".join(f'<{tag} style="text-align: {s}">{t}</{tag}>' for s, t in pairs)
            + "</tr>"
        )

    def across(tag: str, text: str, span: int, side: str) -> str:
        style = f"text-align: {side}" + "; border-bottom: 1px solid" * bool(
            text and side == "center"
        )
        style += "; max-width: 46em; font-size: smaller" * (tag == "td")
        return f'<{tag} colspan="{span}" style="{style}">{_html(text)}</{tag}>'

    name = f' id="{html.escape(grid.label)}"' if grid.label else ""
    # The classes keep a notebook's MathJax away from dollar signs in labels.
    lines = [f'<table{name} class="pdhet tex2jax_ignore mathjax_ignore">']
    lines += [f"<caption>{_html(grid.caption)}</caption>"] if grid.caption else []
    if grid.has_header:
        spans = "".join(across("th", text, span, "center") for text, span in grid.spanners())
        header = line("th", [column.header for column in grid.columns])
        lines.append(f"<thead>{spans and f'<tr>{spans}</tr>'}{header}</thead>")
    lines.append("<tbody>")
    for row in grid.rows:
        is_panel = isinstance(row, Panel)
        lines.append(
            f"<tr>{across('th', str(row[0]), len(grid.columns), 'left')}</tr>"
            if is_panel
            else line("td", list(row))
        )
    lines.append("</tbody>")
    if grid.notes:
        notes = (f"<tr>{across('td', n, len(grid.columns), 'left')}</tr>" for n in grid.notes)
        lines += ["<tfoot>", *notes, "</tfoot>"]
    return "\n".join([*lines, "</table>"]) + "\n"


def as_csv(grid: Grid) -> str:
    """One header and rows of equal length; the caption and the notes come last."""
    rows: list[list[Cell]] = [[c.full_header for c in grid.columns]] if grid.has_header else []
    rows += [[row.title] if isinstance(row, Panel) else row for row in grid.rows]
    rows += [[text] for text in (grid.caption, *grid.notes) if text]
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    writer.writerows([*map(_csv, row), *[""] * (len(grid.columns) - len(row))] for row in rows)
    return buffer.getvalue()


def _markdown(cell: Cell) -> str:
    if isinstance(cell, Number):
        return cell.text.replace("<", "&lt;") + cell.stars.replace("*", r"\*")
    # An underscore inside a word is plain already.
    text = re.sub(r"[\\`*\[\]|#$~^{}]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", one_line(cell).strip())
    return html.escape(text, quote=False)


def _html(cell: Cell) -> str:
    if isinstance(cell, Marked) and cell.marks:
        return f"{_html(cell.name)}<sup>{cell.marks}</sup>"
    return html.escape(one_line(cell))


def _csv(cell: Cell) -> str:
    if isinstance(cell, Number):
        # A spreadsheet would read parentheses as a minus sign.
        return re.sub("[,()]", "", str(cell))
    text = one_line(cell.csv_text if isinstance(cell, WithCsvText) else cell)
    # A spreadsheet would run these as formulas; the apostrophe marks them as text.
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text
