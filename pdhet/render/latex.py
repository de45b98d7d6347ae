"""A table as LaTeX that needs only booktabs, and longtable when it is long."""

import textwrap
from collections.abc import Sequence
from typing import NamedTuple

from pdhet.errors import HetError
from pdhet.render.grid import Cell, Column, Grid, Panel, after_whole_part
from pdhet.render.latex_fit import MAX_FLOAT_LINES, Fit, fit_to_page, needs_longtable
from pdhet.render.latex_text import escape, reference_key
from pdhet.render.notes import Marked
from pdhet.render.numbers import Number


def wrapped(column: Column, width: int | None = None) -> Column:
    """The column, with a long header broken into lines of `width` letters in LaTeX."""
    width = width or (14 if column.numeric else 22)
    lines = textwrap.wrap(column.header, width, break_long_words=False)
    if len(lines) <= 1:
        return column._replace(latex=None)
    side = "r" if column.numeric else "l"
    stacked = r"\\{}".join(map(escape, lines))
    return column._replace(latex=rf"\shortstack[{side}]{{{stacked}}}")


def _magnitude(text: str) -> str:
    """A number with infinity as its symbol, and an exponent as a power of ten."""
    if "inf" in text:
        return text.replace("inf", r"$\infty$")
    mantissa, _, exponent = text.partition("e")
    if exponent:
        return rf"{mantissa}$\times10^{{{int(exponent)}}}$"
    return mantissa


def _number(number: Number) -> str:
    """A number with its sign in math mode, its brackets, and stars that take no room."""
    text = _magnitude(number.text.strip("()[]"))
    if text[0] in "-<":
        text = f"${text[0]}${text[1:]}"
    if number.text[0] in "([":
        text = f"{number.text[0]}{text}{number.text[-1]}"
    if number.stars:
        text += rf"\rlap{{$^{{{number.stars}}}$}}"
    return text


def _column_texts(cells: list[Cell], column: Column) -> list[str]:
    """One column's cells. Phantoms line up the decimal points, which needs no package."""
    numbers = [cell for cell in cells if isinstance(cell, Number)]
    endings = [after_whole_part(number) for number in numbers if "e" not in number.text]
    longest_ending = max(endings, key=len, default="")
    most_stars = max((number.stars for number in numbers), key=len, default="")

    def padding(number: Number) -> str:
        phantoms = ""
        missing = longest_ending[len(after_whole_part(number)) :]
        if missing and "e" not in number.text and not column.mixed_units:
            zeros = "".join(character if character in ".)]" else "0" for character in missing)
            phantoms += rf"\phantom{{{zeros}}}"
        if most_stars:
            phantoms += rf"\phantom{{$^{{{most_stars}}}$}}"
        return phantoms

    def text(cell: Cell) -> str:
        if isinstance(cell, Marked) and cell.marks:
            return rf"{escape(cell.name)}\textsuperscript{{{cell.marks}}}"
        if not isinstance(cell, Number):
            return escape(cell)
        return _number(cell) + padding(cell) if cell.text else ""

    return [text(cell) for cell in cells]


def _head(table: Grid) -> list[str]:
    """The lines from the top rule to the rule under the headers."""
    lines = [r"\toprule"]
    spans = []
    rules = ""
    start = 1
    for text, span in table.spanners():
        if text:
            spans.append(rf"\multicolumn{{{span}}}{{c}}{{{escape(text)}}}")
            rules += rf"\cmidrule(lr){{{start}-{start + span - 1}}}"
        else:
            # An empty heading over several columns would upset longtable's first pass.
            spans += [""] * span
        start += span
    if spans:
        lines += [" & ".join(spans) + r" \\", rules]
    if table.has_header:
        headers = (column.latex or escape(column.header) for column in table.columns)
        lines += [" & ".join(headers) + r" \\", r"\midrule"]
    return lines


def _body(table: Grid, wrapping: int | None) -> list[str]:
    """The lines of the rows and the panels' titles. Text wraps in the column `wrapping`."""
    columns = [_column_texts(table.cells(j), column) for j, column in enumerate(table.columns)]
    rows_of_texts = zip(*columns, strict=True)
    # \raggedright takes over \\ in the last column.
    row_end = r" \tabularnewline" if wrapping == len(columns) - 1 else r" \\"
    indent = ""
    lines: list[str] = []
    for row in table.rows:
        if isinstance(row, Panel):
            if lines:
                lines.append(r"\addlinespace")
            if row.title:
                title = rf"\textit{{{escape(row.title)}}}"
                lines.append(rf"\multicolumn{{{len(columns)}}}{{@{{}}l}}{{{title}}} \\*")
            indent = r"\quad " if row.title else ""
            continue
        texts = list(next(rows_of_texts))
        texts[0] = indent + texts[0]
        if wrapping is not None:
            breakable = texts[wrapping].replace(r"\_", r"\_\allowbreak{}")
            texts[wrapping] = r"\raggedright\hangindent=1em " + breakable
        lines.append(" & ".join(texts) + row_end)
    return lines


class _Parts(NamedTuple):
    """The pieces of LaTeX that each environment puts together. An absent one is empty."""

    n_columns: int
    column_spec: str
    head: list[str]
    body: list[str]
    caption: str
    notes: str
    type_size: str

    @property
    def stretched_spec(self) -> str:
        """The columns, spread over the width of the line."""
        return rf"@{{\extracolsep{{\fill}}}}{self.column_spec}@{{}}"


def _parts(table: Grid, fit: Fit) -> _Parts:
    specs = ["r" if column.numeric else "l" for column in table.columns]
    if fit.wrapping is not None:
        specs[fit.wrapping] = f"p{{{fit.wrapping_width}}}"
    head = _head(table)
    body = _body(table, fit.wrapping)
    caption = ""
    if table.caption or table.label:
        caption = rf"\caption{{{escape(table.caption or '')}}}"
    if table.label:
        caption += rf"\label{{{reference_key(table.label)}}}"
    notes = rf"\textit{{Notes:}} {escape(' '.join(table.notes))}" if table.notes else ""
    type_size = r"\footnotesize" if fit.is_crowded else r"\small"
    type_size += r"\setlength{\tabcolsep}{4pt}"
    return _Parts(len(table.columns), "".join(specs), head, body, caption, notes, type_size)


def _bare_tabular(parts: _Parts) -> list[str]:
    opening = rf"\begin{{tabular}}{{@{{}}{parts.column_spec}@{{}}}}"
    return [opening, *parts.head, *parts.body, r"\bottomrule", r"\end{tabular}"]


def _longtable(parts: _Parts) -> list[str]:
    lines = [
        r"\begingroup" + parts.type_size,
        r"\setlength{\LTleft}{0pt}\setlength{\LTright}{0pt}",
        r"\setlength{\LTpost}{2pt}\setlength{\LTcapwidth}{\linewidth}",
        rf"\begin{{longtable}}{{{parts.stretched_spec}}}",
    ]
    if parts.caption:
        lines.append(parts.caption + r" \\")
    continued = rf"\multicolumn{{{parts.n_columns}}}{{@{{}}l}}{{\textit{{(continued)}}}} \\"
    lines += [*parts.head, r"\endfirsthead"]
    lines += [continued, *parts.head, r"\endhead"]
    lines += [r"\bottomrule", r"\endfoot"]
    lines += [*parts.body, r"\end{longtable}"]
    if not parts.caption:
        # longtable numbers every table, captioned or not.
        lines.append(r"\addtocounter{table}{-1}")
    if parts.notes:
        lines.append(rf"\noindent\footnotesize {parts.notes}\par")
    return [*lines, r"\endgroup"]


def _float(parts: _Parts) -> list[str]:
    lines = [r"\begin{table}[htbp]", r"\centering"]
    if parts.caption:
        lines += [parts.caption, r"\smallskip"]
    lines += [parts.type_size, rf"\begin{{tabular*}}{{\linewidth}}{{{parts.stretched_spec}}}"]
    lines += [*parts.head, *parts.body, r"\bottomrule", r"\end{tabular*}"]
    if parts.notes:
        lines.append(rf"\par\smallskip\parbox{{\linewidth}}{{\footnotesize {parts.notes}}}")
    return [*lines, r"\end{table}"]


def in_running_text(table: Grid) -> str:
    """The table where it stands, for a document whose preamble is not ours: it needs no package.

    A long one is cut into pieces, between which a page can break.
    """
    parts = _parts(table, fit_to_page(table, standalone=True))
    lines = [r"\par\medskip\begingroup" + parts.type_size]
    if table.caption:
        lines.append(rf"\noindent\textbf{{{escape(table.caption)}}}\par\nopagebreak")
    # A table of facts has no numbers to push to the right margin.
    spec = parts.stretched_spec if table.has_header else f"@{{}}{parts.column_spec}@{{}}"
    body = [line for line in parts.body if line != r"\addlinespace"]
    for start in range(0, len(body), MAX_FLOAT_LINES):
        lines.append(rf"\noindent\begin{{tabular*}}{{\linewidth}}{{{spec}}}")
        lines += map(_with_plain_rules, parts.head)
        lines += [
            *body[start : start + MAX_FLOAT_LINES],
            r"\hline",
            r"\end{tabular*}\par\smallskip",
        ]
    if parts.notes:
        lines.append(rf"\noindent\footnotesize {parts.notes}\par")
    return "\n".join([*lines, r"\endgroup"]) + "\n"


def _with_plain_rules(line: str) -> str:
    """A line of the head with LaTeX's own rules in place of booktabs'."""
    if line in (r"\toprule", r"\midrule"):
        return r"\hline"
    return line.replace(r"\cmidrule(lr)", r"\cline")


class _Environment(NamedTuple):
    text: str
    is_longtable: bool = False


def _environment(
    table: Grid, longtable: bool | None, tabular: bool, standalone: bool
) -> _Environment:
    if tabular and (longtable or table.caption or table.label):
        raise HetError("tabular=True is the bare environment: no longtable, caption or label.")
    fit = fit_to_page(table, standalone)
    parts = _parts(table, fit)
    if tabular:
        return _Environment("\n".join(_bare_tabular(parts)))
    if longtable is None:
        longtable = needs_longtable(table, fit)
    if longtable:
        return _Environment("\n".join(_longtable(parts)), is_longtable=True)
    return _Environment("\n".join(_float(parts)))


def environment(table: Grid, standalone: bool) -> str:
    """One table in a longer document: a float, or a longtable if it needs one."""
    return _environment(table, None, False, standalone).text


def document(body: str, packages: str) -> str:
    lines = [
        r"\documentclass{article}",
        r"\usepackage[margin=1in]{geometry}",
        rf"\usepackage{{{packages}}}",
        r"\begin{document}",
        body,
        r"\end{document}",
    ]
    return "\n".join(lines) + "\n"


def render(tables: Sequence[Grid], longtable: bool | None, tabular: bool, standalone: bool) -> str:
    """The tables as LaTeX. The options are those of `to_latex`."""
    environments = [_environment(table, longtable, tabular, standalone) for table in tables]
    if standalone:
        has_longtable = any(each.is_longtable for each in environments)
        body = "\n\n".join(each.text for each in environments)
        return document(body, "booktabs,longtable" if has_longtable else "booktabs")
    blocks = []
    for text, is_longtable in environments:
        if tabular:
            blocks.append(f"{text}\n")
        elif is_longtable:
            blocks.append(f"% Needs the packages booktabs and longtable.\n{text}\n")
        else:
            blocks.append(f"% Needs the package booktabs.\n{text}\n")
    return "\n".join(blocks)
