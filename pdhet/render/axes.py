"""Axes and colours for every plot. matplotlib is imported only when one is drawn."""

from typing import TYPE_CHECKING, Any

from pdhet.errors import missing_extra

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Okabe and Ito's colours, which stay apart in print and for the colour-blind.
BLUE, ORANGE, GREEN, GREY = "#0072B2", "#D55E00", "#009E73", "#666666"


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


def finish(ax: "Axes", title: str, xlabel: str, ylabel: str) -> "Axes":
    ax.set(title=literal(title), xlabel=literal(xlabel), ylabel=literal(ylabel))
    ax.title.set_fontsize("medium")
    ax.locator_params(axis="x", nbins=5)
    ax.legend(frameon=False, fontsize="small")
    return ax
