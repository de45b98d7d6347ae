"""The plots of `placebo` and `power`."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pdhet.arrays import Floats
from pdhet.render.axes import BLUE, GREEN, GREY, ORANGE, finish, new_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The colour and the format of each alternative's curve.
_CURVES = ((BLUE, "o-"), (ORANGE, "s--"), (GREEN, "^-."))


def plot_power(table: pd.DataFrame, target: float, outcome: str, ax: "Axes | None") -> "Axes":
    """A curve for each alternative in `table`, which is `PowerResult.tidy()`."""
    ax = new_axes(ax)
    by_alternative = table.groupby("alternative", sort=False)
    for (name, rows), (colour, line) in zip(by_alternative, _CURVES, strict=False):
        ax.errorbar(
            rows["size"],
            rows["power"],
            rows["mc_se"],
            fmt=line,
            color=colour,
            ms=4,
            label=str(name),
        )
    ax.axhline(target, color=GREY, ls=":", label=f"{target:.0%} power")
    ax.set_ylim(0, 1.02)
    return finish(ax, f"{outcome}: power", "Standard deviation of the effect", "Rejection rate")


def plot_placebo(pvalues: Floats, outcome: str, ax: "Axes | None") -> "Axes":
    """The p-values' distribution function, which is the rejection rate at each level."""
    ax = new_axes(ax)
    ordered = np.sort(pvalues[~np.isnan(pvalues)])
    shares = np.arange(len(ordered) + 1) / len(ordered)
    ax.step([0, *ordered, 1], [*shares, 1], where="post", color=BLUE, label="Placebos")
    ax.plot([0, 1], [0, 1], ":", color=GREY, label="An exact test")
    return finish(ax, f"{outcome}: placebo p-values", "Level", "Rejection rate")
