"""A table as LaTeX that needs only booktabs, and longtable when it is long."""

import re
import textwrap
from collections.abc import Sequence

from pdhet.caller import warn
from pdhet.errors import HetError
from pdhet.render.grid import Cell, Column, Grid, Panel, decimal_aligned, tail
from pdhet.render.latex_text import escape, reference_key
from pdhet.render.notes import Marked
from pdhet.render.numbers import Number

MAX_FLOAT_LINES = 35
#: The narrowest common text block, article's, in ems of \small type.
_LINE_EMS = 37
#: \footnotesize fits this much more on a line.
_SMALLER_TYPE = 1.15
_NARROWEST_EMS = 9
#: A wrapped column narrower than this is worth smaller type.
_COMFORTABLE_EMS = 16


def wrapped(column: Column, width: int | None = None) -> Column:
    """With a long header on several lines, which are longer over text than over numbers."""
    width = width or (14 if column.numeric else 22)
    lines = textwrap.wrap(column.header, width, break_long_words=False)
    stacked = (
        rf"\shortstack[{'r' if column.numeric else 'l'}]{{" + r"\\{}".join(map(escape, lines)) + "}"
    )
    return column._replace(latex=stacked if len(lines) > 1 else None)


def _fraction(text: str) -> str:
    if "inf" in text:
        return text.replace("inf", r"$\infty$")
    mantissa, _, exponent = text.partition("e")
    return mantissa + (rf"$\times10^{{{int(exponent)}}}$" if exponent else "")


def _numbers(cells: list[Cell], column: Column) -> list[str]:
    """Phantoms pad a right-aligned column to its decimal points, with no package."""
    numbers = [cell for cell in cells if isinstance(cell, Number)]
    longest = max(
        (tail(number) for number in numbers if "e" not in number.text), key=len, default=""
    )
    stars = max((len(number.stars) for number in numbers), default=0)

    def render(cell: Cell) -> str:
        if isinstance(cell, Marked) and cell.marks:
            return rf"{escape(cell.name)}\textsuperscript{{{cell.marks}}}"
        if not isinstance(cell, Number):
            return escape(cell)
        if not cell.text:
            return ""
        text = _fraction(cell.text.strip("()[]"))
        text = f"${text[0]}${text[1:]}" if text[0] in "-<" else text
        text = f"{cell.text[0]}{text}{cell.text[-1]}" if cell.text[0] in "([" else text
        missing = "" if "e" in cell.text or column.mixed_units else longest[len(tail(cell)) :]
        text += rf"\rlap{{$^{{{cell.stars}}}$}}" * bool(cell.stars)
        if missing:
            text += rf"\phantom{{{''.join(c if c in '.)]' else '0' for c in missing)}}}"
        if stars:
            text += rf"\phantom{{$^{{{'*' * stars}}}$}}"
        return text

    return [render(cell) for cell in cells]


def _ems(text: str) -> float:
    """Roughly the text's width in Computer Modern."""
    return sum(
        0.33 if c in ".,:()ilft " else 0.8 if c in "<-mw%" or c.isupper() else 0.52 for c in text
    )


def _widths(table: Grid) -> list[float]:
    """Each column's width in ems, with the space between columns."""

    def width(j: int) -> float:
        column, cells = table.columns[j], [row[j] for row in table.body]
        sharing = sum(other.spanner == column.spanner for other in table.columns)
        padded = (
            [text.replace(" ", "0") for text in decimal_aligned(cells, column)]
            if column.numeric
            else cells
        )
        # An exponent is set as a power of ten.
        padded = [f"{text}000" if column.numeric and "e" in text else text for text in padded]
        stacked = re.fullmatch(r"\\shortstack\[.\]\{(.*)\}", column.latex or "")
        head = stacked[1].replace("{}", "").split(r"\\") if stacked else [column.header]
        return max(_ems(column.spanner) / sharing, *(_ems(str(t)) for t in [*head, *padded]))

    return [width(j) + 0.9 for j in range(len(table.columns))]


def _fit(table: Grid) -> tuple[int | None, float]:
    """The text column that must wrap for the table to fit, if any, and the others' width."""
    widths = _widths(table)
    texts = [j for j, column in enumerate(table.columns) if not column.numeric]
    widest = max(texts, key=widths.__getitem__, default=None)
    if widest is None or sum(widths) <= _LINE_EMS or widths[widest] <= _NARROWEST_EMS:
        return None, sum(widths)
    return widest, sum(widths) - widths[widest]


def _head(table: Grid) -> list[str]:
    lines, spans, rules, start = [r"\toprule"], [], "", 1
    for text, span in table.spanners():
        # An empty heading over several columns would upset longtable's first pass.
        spans += [rf"\multicolumn{{{span}}}{{c}}{{{escape(text)}}}"] if text else [""] * span
        rules += rf"\cmidrule(lr){{{start}-{start + span - 1}}}" * bool(text)
        start += span
    if spans:
        lines += [" & ".join(spans) + r" \\", rules]
    if table.has_header:
        headers = (column.latex or escape(column.header) for column in table.columns)
        lines += [" & ".join(headers) + r" \\", r"\midrule"]
    return lines


def _body(table: Grid, wrapped: int | None) -> list[str]:
    columns = [_numbers([row[j] for row in table.body], c) for j, c in enumerate(table.columns)]
    cells, indent = zip(*columns, strict=True), ""
    lines: list[str] = []
    for row in table.rows:
        if isinstance(row, Panel):
            lines += [r"\addlinespace"] if lines else []
            title = rf"\textit{{{escape(row.title)}}}"
            lines += [rf"\multicolumn{{{len(columns)}}}{{@{{}}l}}{{{title}}} \\*"] * bool(row.title)
            indent = r"\quad " * bool(row.title)
            continue
        texts = list(next(cells))
        texts[0] = indent + texts[0]
        if wrapped is not None:
            texts[wrapped] = r"\raggedright\hangindent=1em " + texts[wrapped].replace(
                r"\_", r"\_\allowbreak{}"
            )
        # \raggedright takes over \\ in the last column.
        lines.append(
            " & ".join(texts) + (r" \tabularnewline" if wrapped == len(texts) - 1 else r" \\")
        )
    return lines


def _environment(
    table: Grid, longtable: bool | None, tabular: bool, standalone: bool
) -> tuple[list[str], bool]:
    """The table's lines, and whether it is a longtable."""
    if tabular and (longtable or table.caption or table.label):
        raise HetError("tabular=True is the bare environment: no longtable, caption or label.")
    wrapped, fixed = _fit(table)
    if fixed + _NARROWEST_EMS * (wrapped is not None) > _SMALLER_TYPE * _LINE_EMS * (
        1.3 if standalone else 1
    ):
        warn(
            f"With {len(table.columns)} columns this table is likely wider than the page. Show "
            "fewer with columns=, or put tabular=True in a landscape float."
        )
    width = (
        rf"\dimexpr\linewidth-{min(fixed, _SMALLER_TYPE * _LINE_EMS - _NARROWEST_EMS):.1f}em\relax"
    )
    if longtable is None:
        extra = 0 if wrapped is None else sum(len(str(row[wrapped])) // 30 for row in table.body)
        notes_lines = sum(map(len, table.notes)) // 100
        longtable = not tabular and len(table.rows) + extra + notes_lines // 2 > MAX_FLOAT_LINES
    spec = "".join(
        f"p{{{width}}}" if j == wrapped else "r" if column.numeric else "l"
        for j, column in enumerate(table.columns)
    )
    head, body = _head(table), _body(table, wrapped)
    caption = rf"\caption{{{escape(table.caption or '')}}}" * bool(table.caption or table.label)
    caption += rf"\label{{{reference_key(table.label)}}}" if table.label else ""
    notes = rf"\textit{{Notes:}} {escape(' '.join(table.notes))}" if table.notes else ""
    crowded = fixed + _COMFORTABLE_EMS * (wrapped is not None) > _LINE_EMS
    style = (r"\footnotesize" if crowded else r"\small") + r"\setlength{\tabcolsep}{4pt}"
    stretched = rf"@{{\extracolsep{{\fill}}}}{spec}@{{}}"
    if tabular:
        lines = [
            rf"\begin{{tabular}}{{@{{}}{spec}@{{}}}}",
            *head,
            *body,
            r"\bottomrule",
            r"\end{tabular}",
        ]
    elif longtable:
        lines = [r"\begingroup" + style, r"\setlength{\LTleft}{0pt}\setlength{\LTright}{0pt}"]
        lines += [r"\setlength{\LTpost}{2pt}\setlength{\LTcapwidth}{\linewidth}"]
        lines += [rf"\begin{{longtable}}{{{stretched}}}", *([caption + r" \\"] if caption else [])]
        continued = rf"\multicolumn{{{len(table.columns)}}}{{@{{}}l}}{{\textit{{(continued)}}}} \\"
        lines += [
            *head,
            r"\endfirsthead",
            continued,
            *head,
            r"\endhead",
            r"\bottomrule",
            r"\endfoot",
        ]
        lines += [*body, r"\end{longtable}"]
        # longtable numbers every table, captioned or not.
        lines += [] if caption else [r"\addtocounter{table}{-1}"]
        lines += [rf"\noindent\footnotesize {notes}\par"] if notes else []
        lines += [r"\endgroup"]
    else:
        lines = [
            r"\begin{table}[htbp]",
            r"\centering",
            *([caption, r"\smallskip"] if caption else []),
        ]
        lines += [style, rf"\begin{{tabular*}}{{\linewidth}}{{{stretched}}}", *head, *body]
        lines += [r"\bottomrule", r"\end{tabular*}"]
        lines += [rf"\par\smallskip\parbox{{\linewidth}}{{\footnotesize {notes}}}"] if notes else []
        lines += [r"\end{table}"]
    return lines, bool(longtable)


def render(tables: Sequence[Grid], longtable: bool | None, tabular: bool, standalone: bool) -> str:
    environments = [_environment(table, longtable, tabular, standalone) for table in tables]
    if standalone:
        packages = "booktabs" + ",longtable" * any(long for _, long in environments)
        preamble = [r"\documentclass{article}", r"\usepackage[margin=1in]{geometry}"]
        preamble += [rf"\usepackage{{{packages}}}", r"\begin{document}"]
        body = "\n\n".join("\n".join(lines) for lines, _ in environments)
        return "\n".join([*preamble, body, r"\end{document}", ""])
    blocks = []
    for lines, long in environments:
        needs = f"% Needs the package{'s' * long} booktabs{' and longtable' * long}."
        blocks.append("\n".join([*([] if tabular else [needs]), *lines, ""]))
    return "\n".join(blocks)
