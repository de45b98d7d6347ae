"""Plots of a decomposition."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pdhet.render.axes import BLUE, GREY, finish, label_rows, new_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_sensitivity(curve: pd.Series, lower: float, title: str, ax: "Axes | None") -> "Axes":
    ax = new_axes(ax)
    ax.plot(curve.index, curve.to_numpy(), color=BLUE, label="R² at that correlation")
    ax.axhline(lower, color=GREY, ls=":", label="Lower bound, any dependence")
    ax.set_ylim(0, min(1.0, 1.15 * curve.max() + 0.01))
    xlabel = "Rank correlation of the two potential residuals"
    return finish(ax, f"{title}\nEffect variation explained", xlabel, "R²")


def plot_coefficients(
    slopes: pd.DataFrame, title: str, within_strata: bool, ax: "Axes | None"
) -> "Axes":
    """`slopes` has `coef`, `lower` and `upper`, by display name. An unbounded one is only named."""
    ax = new_axes(ax, 1.8 + 0.3 * len(slopes))
    bounded = np.isfinite(slopes.upper.to_numpy())
    names = slopes.index + np.where(bounded, "", " (unbounded)")
    rows = label_rows(ax, names, headroom=0.7)[bounded]
    drawn = slopes[bounded]
    ax.hlines(rows, drawn.lower, drawn.upper, color=BLUE, label="95% interval")
    ax.plot(drawn.coef, rows, "o", color=BLUE, ms=4)
    ax.axvline(0, color=GREY, lw=0.8)
    title += "\nSlopes of the effect"
    if within_strata:
        title += ", within strata"
    return finish(ax, title, "Change in the effect for one unit", "")
