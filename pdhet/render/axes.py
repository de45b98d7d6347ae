"""Axes and colours for every plot. matplotlib is imported only when one is drawn."""

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

from pdhet.errors import missing_extra

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Okabe and Ito's colours, which stay apart in print and for the colour-blind.
BLUE, ORANGE, GREEN, GREY = "#0072B2", "#D55E00", "#009E73", "#666666"
_LETTERS_AN_INCH = 14


def panels(count: int, height: float = 4.0) -> list["Axes"]:
    """A new figure with that many axes, three to a row."""
    try:
        import matplotlib.pyplot as plt
    except ImportError:
        raise missing_extra("plot", "matplotlib") from None
    columns = min(count, 3)
    rows, width = -(-count // columns), 6.4 if count == 1 else 4.6 * columns
    figure = plt.figure(figsize=(width, height * rows), layout="constrained")
    grid = [figure.add_subplot(rows, columns, place + 1) for place in range(count)]
    for ax in grid:
        ax.spines[["top", "right"]].set_visible(False)
    return grid


def new_axes(ax: "Axes | None", height: float = 4.0) -> "Axes":
    return panels(1, height)[0] if ax is None else ax


def literal(text: Any) -> str:
    return str(text).replace("$", r"\$")


def _wrapped(text: str, width: int) -> str:
    lines = (own.replace(": ", ":\n", len(own) > width) for own in text.splitlines())
    return literal("\n".join(textwrap.fill(own, width) for own in "\n".join(lines).splitlines()))


def draw_effect_lines(ax: "Axes", under_the_null: float, average: float | None) -> None:
    """The two differ where most rows share a value, or a few hold much of the outcome."""
    ax.axhline(under_the_null, color=ORANGE, ls="--", label="Effect under the null")
    if average is not None:
        ax.axhline(average, color=GREEN, ls=":", label="Average effect")


def finish(ax: "Axes", title: str, xlabel: str, ylabel: str) -> "Axes":
    # Text wraps by itself only at the figure's edge, so it would run into the next panel.
    panel, inches = ax.get_position(original=True), np.divide(ax.figure.bbox.size, ax.figure.dpi)
    width, height = (max(int(_LETTERS_AN_INCH * size), 20) for size in inches * panel.size)
    ax.set(
        title=_wrapped(title, width),
        xlabel=_wrapped(xlabel, width),
        ylabel=_wrapped(ylabel, height),
    )
    ax.title.set(fontsize="medium", wrap=True)
    ax.locator_params(axis="x", nbins=5)
    ax.legend(frameon=False, fontsize="small")
    return ax
