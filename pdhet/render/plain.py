"""A table as text, Markdown, HTML and CSV."""

import csv
import html
import io
import re
import textwrap
from collections.abc import Sequence

from pdhet.render.grid import Cell, Grid, Panel, WithCsvText, decimal_aligned, one_line
from pdhet.render.notes import Marked
from pdhet.render.numbers import Number

_TEXT_WIDTH = 78
_GAP = "  "


def _spanned_columns(grid: Grid) -> list[tuple[str, slice]]:
    """Each spanner's text, and the columns under it."""
    spans = []
    start = 0
    for text, n_columns in grid.spanners():
        spans.append((text, slice(start, start + n_columns)))
        start += n_columns
    return spans


def _joined_width(widths: list[int]) -> int:
    return sum(widths) + len(_GAP) * (len(widths) - 1)


def _text_widths(grid: Grid, headers: list[str], columns: list[list[str]]) -> list[int]:
    """Each column's width in letters, with room for its spanner."""
    widths = [max(map(len, [head, *cells])) for head, cells in zip(headers, columns, strict=True)]
    for text, under in _spanned_columns(grid):
        widths[under.start] += max(len(text) - _joined_width(widths[under]), 0)
    if grid.columns[-1].numeric:
        # The first column takes up the slack, so that the numbers reach the right margin.
        widths[0] += max(_TEXT_WIDTH - _joined_width(widths), 0)
    return widths


def _spanner_lines(grid: Grid, widths: list[int]) -> list[str]:
    """The spanners, and the rules under them."""
    texts = []
    rules = []
    for text, under in _spanned_columns(grid):
        room = _joined_width(widths[under])
        texts.append(one_line(text).center(room))
        rules.append(("-" if text else " ") * room)
    return [_GAP.join(texts).rstrip(), _GAP.join(rules).rstrip()] if texts else []


def as_text(grid: Grid) -> str:
    columns = [decimal_aligned(grid.cells(j), column) for j, column in enumerate(grid.columns)]
    headers = [one_line(column.header) for column in grid.columns]
    widths = _text_widths(grid, headers, columns)
    page = max(_joined_width(widths), _TEXT_WIDTH)

    def line(texts: Sequence[str]) -> str:
        padded = (
            text.rjust(width) if column.numeric else text.ljust(width)
            for text, width, column in zip(texts, widths, grid.columns, strict=True)
        )
        return _GAP.join(padded).rstrip()

    lines = [one_line(grid.caption), "=" * page] if grid.caption else []
    lines += _spanner_lines(grid, widths)
    if grid.has_header:
        lines += [line(headers), "-" * page]
    rows_of_texts = zip(*columns, strict=True)
    for row in grid.rows:
        lines.append(one_line(row.title) if isinstance(row, Panel) else line(next(rows_of_texts)))
    lines.append("-" * page)
    lines += [textwrap.fill(one_line(note), page, subsequent_indent="  ") for note in grid.notes]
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
        lines += ["", markdown_paragraph(note)]
    return "\n".join(lines) + "\n"


def markdown_paragraph(text: str) -> str:
    # Text that starts like an item of a list must not become one.
    return re.sub(r"^(\d*)([-+.)])", r"\1\\\2", _markdown(text))


def _html_row(grid: Grid, tag: str, cells: Sequence[Cell]) -> str:
    parts = []
    for column, cell in zip(grid.columns, cells, strict=True):
        side = "right" if column.numeric else "left"
        parts.append(f'<{tag} style="text-align: {side}">{_html(cell)}</{tag}>')
    return f"<tr>{''.join(parts)}</tr>"


def _html_across(tag: str, text: str, n_columns: int, style: str) -> str:
    return f'<{tag} colspan="{n_columns}" style="{style}">{_html(text)}</{tag}>'


def _html_head(grid: Grid) -> str:
    spanners = ""
    for text, n_columns in grid.spanners():
        style = "text-align: center"
        if text:
            style += "; border-bottom: 1px solid"
        spanners += _html_across("th", text, n_columns, style)
    if spanners:
        spanners = f"<tr>{spanners}</tr>"
    headers = _html_row(grid, "th", [column.header for column in grid.columns])
    return f"<thead>{spanners}{headers}</thead>"


def as_html(grid: Grid) -> str:
    n_columns = len(grid.columns)
    identifier = f' id="{html.escape(grid.label)}"' if grid.label else ""
    # The classes keep a notebook's MathJax away from dollar signs in labels.
    lines = [f'<table{identifier} class="pdhet tex2jax_ignore mathjax_ignore">']
    if grid.caption:
        lines.append(f"<caption>{_html(grid.caption)}</caption>")
    if grid.has_header:
        lines.append(_html_head(grid))
    lines.append("<tbody>")
    for row in grid.rows:
        if isinstance(row, Panel):
            lines.append(f"<tr>{_html_across('th', row.title, n_columns, 'text-align: left')}</tr>")
        else:
            lines.append(_html_row(grid, "td", row))
    lines.append("</tbody>")
    if grid.notes:
        style = "text-align: left; max-width: 46em; font-size: smaller"
        notes = [f"<tr>{_html_across('td', note, n_columns, style)}</tr>" for note in grid.notes]
        lines += ["<tfoot>", *notes, "</tfoot>"]
    return "\n".join([*lines, "</table>"]) + "\n"


def as_csv(grid: Grid) -> str:
    """One header and rows of equal length; the caption and the notes come last."""
    rows: list[list[Cell]] = [[c.full_header for c in grid.columns]] if grid.has_header else []
    rows += [[row.title] if isinstance(row, Panel) else row for row in grid.rows]
    rows += [[text] for text in (grid.caption, *grid.notes) if text]
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    for row in rows:
        padding = [""] * (len(grid.columns) - len(row))
        writer.writerow([*map(_csv, row), *padding])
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
