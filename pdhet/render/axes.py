"""Axes and colours for every plot. matplotlib is imported only when one is drawn."""

import math
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pdhet.errors import HetError, missing_extra

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Okabe and Ito's colours, which stay apart in print and for the colour-blind.
BLUE = "#0072B2"
ORANGE = "#D55E00"
GREEN = "#009E73"
GREY = "#666666"

_LETTERS_AN_INCH = 14
_LETTERS_A_LABEL = 30
_POINTS_BETWEEN_COLUMNS = 10
#: For the rows' labels and the axes.
_INCHES_BESIDE_COLUMNS = 5.6
#: Marks the figures that the package made, and so may resize.
_OURS = "pdhet"


def panels(count: int, height: float = 4.0) -> list["Axes"]:
    """A new figure with that many axes, three to a row."""
    try:
        import matplotlib.pyplot as plt
    except ImportError:
        raise missing_extra("plot", "matplotlib") from None
    columns = min(count, 3)
    rows = math.ceil(count / columns)
    width = 6.4 if count == 1 else 4.6 * columns
    figure = plt.figure(figsize=(width, height * rows), layout="constrained")
    figure.set_gid(_OURS)
    grid = [figure.add_subplot(rows, columns, place + 1) for place in range(count)]
    for ax in grid:
        ax.spines[["top", "right"]].set_visible(False)
    return grid


def new_axes(ax: "Axes | None", height: float = 4.0) -> "Axes":
    """The user's axes, or else those of a new figure that is `height` inches high."""
    return panels(1, height)[0] if ax is None else ax


def check_no_kind(ax: Any, kind: Any) -> None:
    """Refuse any kind of plot, for a result that has only one.

    Other results' `plot` takes the kind first, so it may arrive in place of `ax`.
    """
    asked = ax if isinstance(ax, str) else kind
    if asked is not None:
        raise HetError(f"kind={asked!r} is not known: this result has one plot, which is plot().")


def literal(text: Any) -> str:
    """Text that matplotlib does not read as mathematics."""
    return str(text).replace("$", r"\$")


def _wrapped(text: str, width: int) -> str:
    def fitted(line: str) -> str:
        """A title breaks after its subject, if the subject and the rest then fit."""
        subject, colon, rest = line.rpartition(": ")
        if colon and max(len(subject), len(rest)) < width < len(line):
            return f"{subject}:\n{rest}"
        return textwrap.fill(line, width)

    return literal("\n".join(map(fitted, text.splitlines())))


def label_rows(ax: "Axes", labels: Iterable[str], headroom: float = 0.0) -> np.ndarray:
    """Label the y axis with one row a label, from the top, and return each row's coordinate.

    A long label wraps, and its row gets room. `headroom` rows are left empty at the top.
    """
    texts = [_wrapped(label, _LETTERS_A_LABEL) for label in labels]
    lines = np.array([text.count("\n") + 1 for text in texts])
    places = np.cumsum(lines) - (lines + 1) / 2
    ax.set_yticks(places, texts)
    ax.set_ylim(lines.sum() - 0.4, -0.6 - headroom)
    figure: Any = ax.figure
    # The user's own figure keeps its size.
    if figure.get_gid() == _OURS:
        needed = (2 + 0.22 * (lines.sum() + headroom)) * figure.axes[0].get_gridspec().nrows
        figure.set_figheight(max(figure.get_figheight(), needed))
    return places


def write_columns(
    ax: "Axes", columns: Mapping[str, Sequence[str]], places: Iterable[float], heading_place: float
) -> None:
    """Write columns of numbers to the right of the axes, under their headings.

    `places` are the rows' coordinates on the y axis.
    """
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import TextToPath

    def points(text: str, weight: str) -> float:
        font = FontProperties(size="small", weight=weight)
        width, _, _ = TextToPath().get_text_width_height_descent(text, font, ismath=False)
        return width

    rows = [heading_place, *places]
    right_edge = 0.0
    for heading, cells in columns.items():
        texts = [(heading, "bold"), *((cell, "normal") for cell in cells)]
        right_edge += _POINTS_BETWEEN_COLUMNS + max(points(*text) for text in texts)
        for (text, weight), row in zip(texts, rows, strict=True):
            ax.annotate(
                literal(text),
                (1, row),
                (right_edge, 0),
                xycoords=("axes fraction", "data"),
                textcoords="offset points",
                ha="right",
                va="center",
                fontsize="small",
                fontweight=weight,
            )
    figure: Any = ax.figure
    # The user's own figure keeps its size.
    if figure.get_gid() == _OURS:
        needed = (_INCHES_BESIDE_COLUMNS + right_edge / 72) * figure.axes[0].get_gridspec().ncols
        figure.set_figwidth(max(figure.get_figwidth(), needed))


def draw_effect_lines(ax: "Axes", under_the_null: float, average: float | None) -> None:
    """Draw a line at the effect under the null, and one at the average effect.

    The two differ where most rows share a value, or a few hold much of the outcome.
    """
    ax.axhline(under_the_null, color=ORANGE, ls="--", label="Effect under the null")
    if average is not None:
        ax.axhline(average, color=GREEN, ls=":", label="Average effect")


def finish(ax: "Axes", title: str, xlabel: str, ylabel: str) -> "Axes":
    """Give the axes their title and labels, wrapped to the panel's size, and a legend."""
    # Text wraps by itself only at the figure's edge, so it would run into the next panel.
    panel = ax.get_position(original=True)
    inches = np.divide(ax.figure.bbox.size, ax.figure.dpi)
    letters = _LETTERS_AN_INCH * inches * panel.size
    # Rows' labels take their share of the panel.
    ticks = (line for tick in ax.get_yticklabels() for line in tick.get_text().splitlines())
    letters[0] -= max(max(map(len, ticks), default=0) - 6, 0)
    width, height = np.maximum(letters, 20).astype(int).tolist()
    ax.set(
        title=_wrapped(title, width),
        xlabel=_wrapped(xlabel, width),
        ylabel=_wrapped(ylabel, height),
    )
    ax.title.set(fontsize="medium", wrap=True)
    ax.locator_params(axis="x", nbins=5)
    ax.legend(frameon=False, fontsize="small")
    return ax
