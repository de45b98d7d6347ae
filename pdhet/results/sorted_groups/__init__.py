"""The result of `sorted_groups`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pdhet.arrays import Floats
from pdhet.render.axes import check_no_kind
from pdhet.render.grid import Cell, Column
from pdhet.render.numbers import in_parentheses, probability
from pdhet.render.style import Style
from pdhet.render.table import Table
from pdhet.render.words import Namer, namer, percent_level
from pdhet.results.columns import pvalue_column
from pdhet.results.member import Member
from pdhet.results.methods.paragraph import Steps
from pdhet.results.sorted_groups.methods import sorting_steps
from pdhet.results.sorted_groups.plots import plot_groups
from pdhet.results.sorted_groups.tables import procedure, sorted_groups_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_NUMBERS = ["effect", "se", "lower", "upper"]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SortedGroups(Member):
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

    outcome: Any
    treatment: Any
    control: Any
    learner: str
    pvalue: float
    alpha: float
    ate: float
    ate_se: float
    nobs: int
    n_dropped: int
    n_repeats: int
    seed: int
    #: (groups + 2, 4): rows of the slope, each group and the gap, and columns as in `_NUMBERS`.
    _estimates: Floats
    #: Each group's number of rows.
    _rows: Floats
    #: A row for each group: its control arm's mean outcome, then its mean of each of `_described`.
    _means: Floats
    #: Each characteristic's covariate, and its category or None.
    _described: tuple[tuple[str, str | None], ...]
    _setting: tuple[Any, ...] = ()

    @property
    def slope(self) -> float:
        return float(self._estimates[0, 0])

    @property
    def slope_se(self) -> float:
        return float(self._estimates[0, 1])

    @property
    def gap(self) -> float:
        return float(self._estimates[-1, 0])

    @property
    def gap_se(self) -> float:
        return float(self._estimates[-1, 1])

    @property
    def gap_interval(self) -> tuple[float, float]:
        return float(self._estimates[-1, 2]), float(self._estimates[-1, 3])

    @property
    def groups(self) -> pd.DataFrame:
        """From the lowest predicted effect to the highest, averaged over the repeats.

        The columns are `group`, `nobs`, `control_mean`, `effect`, `se`, `lower` and `upper`.
        """
        columns = {"group": 1 + np.arange(len(self._rows)), "nobs": self._rows.astype(int)}
        numbers = dict(zip(_NUMBERS, self._estimates[1:-1].T, strict=True))
        return pd.DataFrame(columns | {"control_mean": self._means[:, 0]} | numbers, copy=True)

    @property
    def characteristics(self) -> pd.DataFrame:
        """Each covariate's mean, or category's share, in the `bottom` and the `top` group.

        Means are of the known values, and a row such as `x (missing)` has the share of gaps.
        The `difference` has no error: the covariates formed the groups, so it is no evidence.
        """
        names = [term if level is None else f"{term}[{level}]" for term, level in self._described]
        bottom, top = self._means[[0, -1], 1:]
        columns = {"bottom": bottom, "top": top, "difference": top - bottom}
        return pd.DataFrame(columns, pd.Index(names, name="covariate"))

    def tidy(self) -> pd.DataFrame:
        """The slope, each group and the gap: `term`, `estimate`, `se`, `lower` and `upper`."""
        terms = ["slope", *(f"group {k}" for k in range(1, len(self._rows) + 1)), "gap"]
        numbers = dict(zip(["estimate", *_NUMBERS[1:]], self._estimates.T, strict=True))
        return pd.DataFrame({"term": terms} | numbers, copy=True)

    def _extra_options(self) -> dict[str, Any]:
        return {"n_groups": len(self._rows)}

    def _steps(self, outcome: str, name: Namer) -> Steps:
        return sorting_steps(self.fit_options, outcome, name)

    def _choosable(self, columns: Sequence[str]) -> pd.DataFrame:
        return self.tidy() if set(columns) <= set(self.tidy()) else self.groups

    def _finding(self) -> str:
        level = f"At the {percent_level(self.alpha)} level"
        if self.pvalue > self.alpha:
            return f"{level} the data do not show that the learner predicts the effect."
        return (
            f"{level} the learner predicts the effect. That is the effect of assignment, in "
            "levels, which also varies with take-up, a ceiling or a common percentage; moderators "
            "can allow for those."
        )

    def _layout(self, style: Style) -> list[Table]:
        notes = [
            f"Arms: {self._arms(style.name)}.",
            *self._legend(style),
            "Each interval holds alone. The covariates formed the groups, so their means differ "
            "even where the predictions are noise.",
            *self._design(style.name),
            *self._remarks(style),
            *style.legend,
        ]
        if style.is_summary:
            notes.insert(0, self._finding())
        return [sorted_groups_table(self, style, notes)]

    def _row(self, style: Style) -> dict[Column, Cell]:
        lowest, *_, highest = self.groups["effect"].to_numpy()
        spanner = "Effect by group"
        return {
            Column("ATE"): style.amount(self.ate, self.ate_se),
            Column("Lowest", spanner=spanner): style.amount(lowest, self.gap_se),
            Column("Highest", spanner=spanner): style.amount(highest, self.gap_se),
            Column("Gap", spanner=spanner): style.amount(self.gap, self.gap_se),
            Column("SE", spanner=spanner): in_parentheses(style.amount(self.gap_se)),
            pvalue_column("Test of the slope"): probability(self.pvalue, style.digits),
        }

    def _legend(self, style: Style) -> list[str]:
        return [procedure(self)]

    def plot(self, ax: "Axes | None" = None, labels: Any = None, *, kind: None = None) -> "Axes":
        """Draw each group's effect and interval around the average effect."""
        check_no_kind(ax, kind)
        return plot_groups(self, self._title(namer(labels)), ax)

    def __repr__(self) -> str:
        return f"<SortedGroups {self.outcome}: gap {self.gap:.3g}, p={self.pvalue:.3g}>"
