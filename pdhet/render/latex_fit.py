"""Whether a LaTeX table fits its page, estimated from its text without running LaTeX."""

import re
from typing import NamedTuple

from pdhet.caller import warn
from pdhet.render.grid import Grid, decimal_aligned

MAX_FLOAT_LINES = 35
#: The narrowest common text block, article's, in ems of \small type.
_LINE_EMS = 37
#: \footnotesize fits this much more on a line.
_SMALLER_TYPE = 1.15
#: So do the narrow margins of a standalone document.
_NARROW_MARGINS = 1.3
_EMS_BETWEEN_COLUMNS = 0.9
#: A column of wrapped text is never narrower than this.
_NARROWEST_EMS = 9
#: If it would be narrower than this, the table takes smaller type.
_COMFORTABLE_EMS = 16
_SHORT_NAME_EMS = 12


class Fit(NamedTuple):
    #: The place of the text column that must wrap for the table to fit, if any.
    wrapping: int | None
    #: The width of all the other columns.
    fixed_ems: float

    def total_ems(self, wrapping_ems: float) -> float:
        """The table's width, if any column that wraps gets `wrapping_ems`."""
        return self.fixed_ems if self.wrapping is None else self.fixed_ems + wrapping_ems

    @property
    def is_crowded(self) -> bool:
        return self.total_ems(_COMFORTABLE_EMS) > _LINE_EMS

    @property
    def wrapping_width(self) -> str:
        """What is left of the line for the column that wraps, as a LaTeX length."""
        left = rf"\linewidth-{self.fixed_ems:.1f}em"
        needed = self.total_ems(_NARROWEST_EMS)
        if needed > _SMALLER_TYPE * _LINE_EMS:
            # Only LaTeX knows whether the user's page is wide enough to leave that much.
            left = rf"\ifdim\linewidth>{needed:.1f}em {left}\else {_NARROWEST_EMS}em\fi"
        return rf"\dimexpr{left}\relax"


def _letter_ems(letter: str) -> float:
    if letter in ".,:()ilft ":
        return 0.33
    if letter in "<-mw%" or letter.isupper():
        return 0.8
    return 0.52


def _ems(text: str) -> float:
    """Roughly the text's width in Computer Modern."""
    return sum(map(_letter_ems, text))


def _column_ems(table: Grid, place: int) -> float:
    """The width of a column's widest cell or line of header, or else its share of its spanner."""
    column = table.columns[place]
    if column.numeric:
        texts = [text.replace(" ", "0") for text in decimal_aligned(table.cells(place), column)]
        # An exponent is set as a power of ten, which is wider.
        texts = [f"{text}000" if "e" in text else text for text in texts]
    else:
        texts = list(map(str, table.cells(place)))
    stacked = re.fullmatch(r"\\shortstack\[.\]\{(.*)\}", column.latex or "")
    header_lines = stacked[1].replace("{}", "").split(r"\\") if stacked else [column.header]
    n_sharing = sum(other.spanner == column.spanner for other in table.columns)
    return max(_ems(column.spanner) / n_sharing, *map(_ems, header_lines + texts))


def leaves_room_for_names(table: Grid) -> bool:
    """Whether the numbers leave the first column enough of the page for a name of a few words."""
    widths = [_column_ems(table, j) + _EMS_BETWEEN_COLUMNS for j in range(len(table.columns))]
    return min(widths[0], _SHORT_NAME_EMS) + sum(widths[1:]) <= _SMALLER_TYPE * _LINE_EMS


def fit_to_page(table: Grid, standalone: bool) -> Fit:
    """Wrap the widest text column of a table that is too wide, and warn if that is not enough."""
    widths = [_column_ems(table, j) + _EMS_BETWEEN_COLUMNS for j in range(len(table.columns))]
    text_columns = [j for j, column in enumerate(table.columns) if not column.numeric]
    widest = max(text_columns, key=lambda j: widths[j], default=None)
    if widest is None or sum(widths) <= _LINE_EMS or widths[widest] <= _NARROWEST_EMS:
        fit = Fit(None, sum(widths))
    else:
        fit = Fit(widest, sum(widths) - widths[widest])
    page_ems = _SMALLER_TYPE * _LINE_EMS
    if standalone:
        page_ems *= _NARROW_MARGINS
    if fit.total_ems(_NARROWEST_EMS) > page_ems:
        warn(
            f"With {len(table.columns)} columns this table is likely wider than the page. Show "
            "fewer with columns=, or put tabular=True in a landscape float."
        )
    return fit


def needs_longtable(table: Grid, fit: Fit) -> bool:
    """Whether the table is too long for a float. A line of notes counts as half a row."""
    n_lines = len(table.rows)
    if fit.wrapping is not None:
        n_lines += sum(len(str(cell)) // 30 for cell in table.cells(fit.wrapping))
    lines_of_notes = sum(map(len, table.notes)) // 100
    return n_lines + lines_of_notes // 2 > MAX_FLOAT_LINES
