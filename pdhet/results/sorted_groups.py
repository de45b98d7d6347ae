"""The result of `sorted_groups`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from pdhet.render.axes import BLUE, GREY, ORANGE, check_no_kind, finish, new_axes
from pdhet.render.grid import Cell, Column
from pdhet.render.numbers import in_parentheses, probability
from pdhet.render.style import Style
from pdhet.render.table import Table
from pdhet.render.words import Namer, namer
from pdhet.results.methods.of_sorting import sorting_steps
from pdhet.results.methods.paragraph import Steps
from pdhet.results.sorted_groups_record import SortedGroupsRecord
from pdhet.results.sorted_groups_tables import group_names, procedure, sorted_groups_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SortedGroups(SortedGroupsRecord):
    """Whether a learner predicts the effect, and the effect in the groups that it sorts.

    Attributes
    ----------
    pvalue : float
        The one-sided test that the out-of-fold predictions of the effect predict it.
    slope, slope_se : float
        The best linear predictor's slope on those predictions. It is 1 if they are calibrated, and
        missing if they are constant.
    gap, gap_se, gap_interval
        The top group's effect less the bottom group's.
    learner : str
    ate, ate_se, nobs, n_dropped, outcome, treatment, control, subgroup, seed, notes
        As in `HetResult`.
    """

    def _own_options(self) -> dict[str, Any]:
        return {"n_groups": len(self._rows)}

    def _steps(self, outcome: str, name: Namer) -> Steps:
        return sorting_steps(self.fit_options, outcome, name)

    def _choosable(self, columns: Sequence[str]) -> pd.DataFrame:
        return self.tidy() if set(columns) <= set(self.tidy()) else self.groups

    def _finding(self) -> str:
        level = f"At the {100 * self.alpha:g}% level"
        if self.pvalue > self.alpha:
            return f"{level} the data do not show that the learner predicts the effect."
        return (
            f"{level} the learner predicts the effect. That is the effect of assignment, in "
            "levels, which also varies with take-up, a ceiling or a common percentage; moderators "
            "can allow for those."
        )

    def _layout(self, style: Style) -> list[Table]:
        notes = [
            *[self._finding()] * style.is_summary,
            f"Arms: {self._arms(style.name)}.",
            *self._legend(style),
            "Each interval holds alone. The covariates formed the groups, so their means differ "
            "even where the predictions are noise.",
            *self._design(style.name),
            *self._remarks(style),
            *style.legend,
        ]
        return [sorted_groups_table(self, style, notes)]

    def _row(self, style: Style) -> dict[Column, Cell]:
        effects = self._estimates[[1, -2], 0]
        groups = "Effect by group"
        return {
            Column("ATE"): style.amount(self.ate, self.ate_se),
            Column("Lowest", spanner=groups): style.amount(effects[0], self.gap_se),
            Column("Highest", spanner=groups): style.amount(effects[1], self.gap_se),
            Column("Gap", spanner=groups): style.amount(self.gap, self.gap_se),
            Column("SE", spanner=groups): in_parentheses(style.amount(self.gap_se)),
            Column(
                "p-value", spanner="Test of the slope", latex="$p$-value", stands_alone=True
            ): probability(self.pvalue, style.digits),
        }

    def _legend(self, style: Style) -> list[str]:
        return [procedure(self)]

    def plot(self, ax: "Axes | None" = None, labels: Any = None, *, kind: None = None) -> "Axes":
        """Draw each group's effect and interval around the average effect."""
        check_no_kind(ax, kind)
        ax, groups = new_axes(ax), self.groups
        interval = f"{100 * (1 - self.alpha):g}% interval"
        ax.vlines(groups.group, groups.lower, groups.upper, color=BLUE, label=interval)
        ax.plot(groups.group, groups.effect, "o", color=BLUE, ms=5)
        ax.axhline(self.ate, color=ORANGE, ls="--", label="Average effect")
        ax.axhline(0, color=GREY, lw=0.8)
        # Room for the legend, above the intervals.
        ax.margins(y=0.2)
        finish(ax, self._title(namer(labels)), "Group by predicted effect", "Effect")
        shown = slice(None, None, 1 if len(groups) <= 10 else len(groups) - 1)
        ax.set_xticks(groups.group[shown], group_names(len(groups))[shown])
        ax.set_xlim(0.5, len(groups) + 0.5)
        return ax

    def __repr__(self) -> str:
        return f"<SortedGroups {self.outcome}: gap {self.gap:.3g}, p={self.pvalue:.3g}>"
