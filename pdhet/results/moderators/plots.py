"""The forest plot of `moderators`."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pdhet.arrays import Floats
from pdhet.render.axes import BLUE, GREY, ORANGE, finish, label_rows, new_axes, write_columns
from pdhet.render.numbers import amount, count, probability
from pdhet.render.words import Namer, percent_level
from pdhet.results.moderators.group_names import group_names

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from pdhet.results.moderators import Moderators


def _rows(result: Moderators, name: Namer) -> tuple[list[str], list[int]]:
    """Each row's label, and the places of those that head a term's groups."""
    labels: list[str] = []
    headings = []
    for term in result._named_terms:
        groups = result._groups_of(term.name)
        if not groups:
            continue
        heading = name(term.name)
        if np.isfinite(term.pvalue_adj):
            heading += f" (adj. p {probability(term.pvalue_adj, 3)})"
        headings.append(len(labels))
        labels.append(heading)
        labels += group_names(result, term.name, name)
    return labels, headings


def _columns(result: Moderators) -> dict[str, list[str]]:
    """Each group's N, and its effect with its interval, by their headings."""
    sizes = []
    effects = []
    for group in result.groups.to_dict("records"):
        effect, lower, upper = (
            amount(group[number], result._scale_of_groups).text.replace("-", "−")
            for number in ("effect", "lower", "upper")
        )
        sizes.append(count(group["nobs"]).text)
        effects.append(f"{effect} [{lower}, {upper}]" if lower and upper else effect)
    heading = f"{result._wording.group_heading} [{percent_level(1 - result.alpha)} interval]"
    return {"N": sizes, heading: effects}


def forest_plot(result: Moderators, ax: Axes | None, name: Namer, title: str) -> Axes:
    overall, _ = result._overall_effect
    no_effect = 1.0 if result.effect == "proportional" else 0.0
    labels, headings = _rows(result, name)
    ax = new_axes(ax, result._height)
    # The legend and the columns' headings sit in two empty rows above the first term.
    rows = label_rows(ax, labels, headroom=1.6)
    interval = f"Simultaneous {percent_level(1 - result.alpha)} interval"
    places = np.delete(rows, headings)
    _draw_intervals(ax, result.groups, places, interval, (no_effect, overall))
    ax.axvline(overall, color=ORANGE, ls="--", label=result._overall_title)
    ax.axvline(no_effect, color=GREY, lw=0.8)
    ax.tick_params(axis="y", length=0)
    for place in headings:
        ax.get_yticklabels()[place].set_fontweight("bold")
    finish(ax, title, result._wording.group_heading, "")
    write_columns(ax, _columns(result), places, heading_place=-1)
    ax.legend(loc="upper right", fontsize="small", edgecolor="none", framealpha=0.9)
    return ax


def _draw_intervals(
    ax: Axes, groups: pd.DataFrame, places: Floats, label: str, lines: tuple[float, float]
) -> None:
    """Draw each group's effect and interval at its place, on a scale that also shows `lines`.

    An interval over five times as wide as the median one does not set the scale. Its dot is
    hollow, and becomes an arrow at the edge if it is off the scale.
    """
    effect, lower, upper = groups[["effect", "lower", "upper"]].to_numpy().T
    bounded = np.isfinite(upper)
    width = upper - lower
    # The zero gives the median a value where no interval is bounded.
    narrow = bounded & (width <= 5 * np.median(np.r_[width[bounded], 0]))
    ends = np.r_[lower[narrow], upper[narrow], lines] if narrow.any() else np.r_[effect, lines]
    low = np.nanmin(ends)
    high = np.nanmax(ends)
    ax.hlines(places[bounded], lower[bounded], upper[bounded], color=BLUE, label=label)
    ax.plot(effect[narrow], places[narrow], "o", color=BLUE, ms=4)
    by_marker = {"<": effect < low, ">": effect > high, "o": (low <= effect) & (effect <= high)}
    for marker, fits in by_marker.items():
        drawn = fits & ~narrow
        ax.plot(effect[drawn].clip(low, high), places[drawn], marker, color=BLUE, mfc="white", ms=4)
    if high > low:
        ax.set_xlim(low - 0.04 * (high - low), high + 0.04 * (high - low))
