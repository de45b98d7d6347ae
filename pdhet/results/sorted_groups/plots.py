"""The plots of `sorted_groups`."""

from __future__ import annotations

from typing import TYPE_CHECKING

from pdhet.render.axes import BLUE, GREY, ORANGE, finish, new_axes
from pdhet.render.words import percent_level
from pdhet.results.sorted_groups.tables import group_names

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from pdhet.results.sorted_groups import SortedGroups


def plot_groups(result: SortedGroups, title: str, ax: Axes | None) -> Axes:
    ax = new_axes(ax)
    groups = result.groups
    interval = f"{percent_level(1 - result.alpha)} interval"
    ax.vlines(groups.group, groups.lower, groups.upper, color=BLUE, label=interval)
    ax.plot(groups.group, groups.effect, "o", color=BLUE, ms=5)
    ax.axhline(result.ate, color=ORANGE, ls="--", label="Average effect")
    ax.axhline(0, color=GREY, lw=0.8)
    # Room for the legend, above the intervals.
    ax.margins(y=0.2)
    finish(ax, title, "Group by predicted effect", "Effect")
    # Of many groups, only the first and the last get a tick.
    step = 1 if len(groups) <= 10 else len(groups) - 1
    ax.set_xticks(groups.group[::step], group_names(len(groups))[::step])
    ax.set_xlim(0.5, len(groups) + 0.5)
    return ax


def plot_targeting(result: SortedGroups, title: str, ax: Axes | None) -> Axes:
    ax = new_axes(ax)
    rules = result.targeting
    percent = 100 * rules.share
    limit = f"{percent_level(1 - result.alpha)} lower limit, for all rules at once"
    ax.plot(percent, rules.gain, "o-", color=BLUE, ms=5, label="Gain")
    ax.plot(percent, rules.gain_lower, "^:", color=BLUE, ms=5, label=limit)
    ax.axhline(0, color=ORANGE, ls="--", label="The better of treating all and none")
    # Room for the legend.
    ax.margins(y=0.35)
    ax.set_xlim(0, 100)
    gain = f"Gain per person, at a cost of {result.cost:,.12g}"
    return finish(ax, title, "Percent treated, from the highest predicted effect down", gain)
