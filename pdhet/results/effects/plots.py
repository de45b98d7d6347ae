"""The plot of `effects`."""

from __future__ import annotations

from typing import TYPE_CHECKING

from pdhet.render.axes import BLUE, GREY, draw_effect_lines, finish, new_axes
from pdhet.render.words import percent_level

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from pdhet.results.effects import Effects


def plot_quantile_effects(result: Effects, title: str, ax: Axes | None) -> Axes:
    from scipy.ndimage import gaussian_filter1d

    ax = new_axes(ax)
    levels, effects, lower, upper = result._band.T
    if not result._two_valued:
        band = f"Simultaneous {percent_level(1 - result.alpha)} band"
        ax.fill_between(levels, lower, upper, color=BLUE, alpha=0.2, lw=0, label=band)
    ax.plot(levels, effects, ".", color=BLUE, ms=3, label="Quantile effect")
    # A line through the points themselves would draw a discrete outcome's steps as saw teeth.
    trend = gaussian_filter1d(effects, 1.5, mode="nearest").clip(lower, upper)
    ax.plot(levels, trend, color=BLUE, label="Smoothed")
    draw_effect_lines(ax, result._constant, result.ate)
    ax.axhline(0, color=GREY, lw=0.8)
    xlabel = "Quantile"
    if result.covariates and result._net_of_covariates:
        xlabel += ", net of the covariates"
    return finish(ax, title, xlabel, "Effect")
