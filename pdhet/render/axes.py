"""Axes and colours for every picture. matplotlib is imported only when one is drawn."""

from typing import TYPE_CHECKING, Any

from pdhet.errors import missing_extra

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Okabe and Ito's colours, which stay apart in print and for the colour-blind.
BLUE, ORANGE, GREEN, GREY = "#0072B2", "#D55E00", "#009E73", "#666666"


def new_axes(ax: "Axes | None", height: float = 4.0) -> "Axes":
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError:
        raise missing_extra("plot", "matplotlib") from None
    ax = plt.subplots(figsize=(6.4, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def literal(text: Any) -> str:
    return str(text).replace("$", r"\$")


def finish(ax: "Axes", title: str, xlabel: str, ylabel: str) -> "Axes":
    ax.set(title=literal(title), xlabel=literal(xlabel), ylabel=literal(ylabel))
    ax.legend(frameon=False)
    return ax
