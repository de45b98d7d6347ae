"""The forest plot of `moderators`."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pdhet.arrays import Floats
from pdhet.render.axes import BLUE, GREY, ORANGE, finish, label_rows, new_axes
from pdhet.render.numbers import probability
from pdhet.render.words import Namer

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from pdhet.results.moderators import Moderators


def forest_plot(result: Moderators, ax: Axes | None, name: Namer, title: str) -> Axes:
    groups, overall = result.groups, result._overall_effect[0]
    no_effect = float(result.effect == "proportional")
    ticks: list[str] = []
    headings: list[int] = []
    places: list[int] = []
    for term, _, _, adjusted in result._terms:
        if own := groups.group[groups.term == term].tolist():
            headings.append(len(ticks))
            pvalue = f" (adj. p {probability(adjusted, 3)})" * bool(np.isfinite(adjusted))
            ticks.append(name(term) + pvalue)
            places += range(len(ticks), len(ticks) + len(own))
            ticks += (result._group_name(term, group, name) for group in own)
    ax = new_axes(ax, result._height)
    # The legend sits in two empty rows above the first term.
    rows = label_rows(ax, ticks, headroom=1.6)
    _draw_intervals(
        ax,
        groups,
        rows[places],
        f"Simultaneous {100 * (1 - result.alpha):g}% interval",
        (no_effect, overall),
    )
    ax.axvline(overall, color=ORANGE, ls="--", label=result._overall_title)
    ax.axvline(no_effect, color=GREY, lw=0.8)
    ax.tick_params(axis="y", length=0)
    for place in headings:
        ax.get_yticklabels()[place].set_fontweight("bold")
    finish(ax, title, result._wording.group_heading, "")
    ax.legend(loc="upper right", fontsize="small", edgecolor="none", framealpha=0.9)
    return ax


def _draw_intervals(
    ax: Axes, groups: pd.DataFrame, places: Floats, label: str, lines: tuple[float, float]
) -> None:
    """A tiny group does not set the scale: its interval runs off it, and its dot is hollow."""
    effect, lower, upper = groups[["effect", "lower", "upper"]].to_numpy().T
    bounded = np.isfinite(upper)
    narrow = bounded & (upper - lower <= 5 * np.median(np.r_[(upper - lower)[bounded], 0]))
    ends = np.r_[lower[narrow], upper[narrow], lines] if narrow.any() else np.r_[effect, lines]
    low, high = np.nanmin(ends), np.nanmax(ends)
    ax.hlines(places[bounded], lower[bounded], upper[bounded], color=BLUE, label=label)
    ax.plot(effect[narrow], places[narrow], "o", color=BLUE, ms=4)
    for marker, off in (
        ("<", effect < low),
        (">", effect > high),
        ("o", (low <= effect) & (effect <= high)),
    ):
        ax.plot(
            effect[off & ~narrow].clip(low, high),
            places[off & ~narrow],
            marker,
            color=BLUE,
            mfc="white",
            ms=4,
        )
    if high > low:
        ax.set_xlim(low - 0.04 * (high - low), high + 0.04 * (high - low))
