"""The result of `sorted_groups`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pdhet.arrays import Floats
from pdhet.errors import HetError
from pdhet.render.grid import Cell, Column
from pdhet.render.numbers import in_parentheses, probability
from pdhet.render.style import Style
from pdhet.render.table import Table
from pdhet.render.words import Namer, namer, percent_level
from pdhet.results.columns import pvalue_column
from pdhet.results.member import Member
from pdhet.results.methods.paragraph import Steps
from pdhet.results.sorted_groups.methods import sorting_steps
from pdhet.results.sorted_groups.plots import plot_groups, plot_targeting
from pdhet.results.sorted_groups.predictions import prediction_frame
from pdhet.results.sorted_groups.tables import (
    best_rule_cells,
    procedure,
    shows_targeting,
    sorted_groups_table,
    targeting_note,
)
from pdhet.results.sorted_groups.targeting import targeting_frame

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
    cost : float
        Of treating one person, in the outcome's units.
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
    cost: float = 0.0
    #: (2, rules): the margins of the gains over treating nobody, and over treating everybody.
    _gain_margins: Floats | None = None
    #: Under `predictions=True`, the fields that `prediction_fields` gives.
    _predictions: Floats | None = None
    _index: Sequence[Any] = ()
    _index_names: tuple[Any, ...] = ()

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

    @property
    def targeting(self) -> pd.DataFrame:
        """What treating only the top groups would gain, with a row for each number of them.

        `share` is the part of the sample that is treated. `gain` is for each person in the sample,
        net of `cost`, over the better of treating everybody and treating nobody. The lower limits
        `gain_lower` hold for all the rows at once, so you may pick the best.
        """
        return targeting_frame(self._estimates[1:-1, 0] - self.cost, self._gain_margins)

    @property
    def predictions(self) -> pd.DataFrame | None:
        """Each row's predicted `effect` and its `group`; None without `predictions=True`.

        The effect is the mean of the row's out-of-fold predictions, and the groups are sorted by
        it. The index is the frame's, and rows that were not analysed have missing values.
        """
        if self._predictions is None:
            return None
        return prediction_frame(self._predictions, self._index, self._index_names)

    def tidy(self) -> pd.DataFrame:
        """The slope, each group and the gap: `term`, `estimate`, `se`, `lower` and `upper`."""
        terms = ["slope", *(f"group {k}" for k in range(1, len(self._rows) + 1)), "gap"]
        numbers = dict(zip(["estimate", *_NUMBERS[1:]], self._estimates.T, strict=True))
        return pd.DataFrame({"term": terms} | numbers, copy=True)

    def _extra_options(self) -> dict[str, Any]:
        return {"n_groups": len(self._rows), "cost": self.cost}

    def _steps(self, outcome: str, name: Namer) -> Steps:
        return sorting_steps(self.fit_options, outcome, name)

    def _choosable(self, columns: Sequence[str]) -> pd.DataFrame:
        if set(columns) <= set(self.tidy()):
            return self.tidy()
        targeting = self.targeting.reset_index()
        return targeting if set(columns) & set(targeting) else self.groups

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
            procedure(self),
            "The intervals are not adjusted for the number of groups. The covariates formed the "
            "groups, so their means differ even if the predictions are noise.",
            *([targeting_note(self)] if shows_targeting(self, style) else []),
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
        ends = {
            Column("Lowest", spanner=spanner): style.amount(lowest, self.gap_se),
            Column("Highest", spanner=spanner): style.amount(highest, self.gap_se),
        }
        # A page has no room for both, so with a cost the best rule takes the place of the ends.
        return {
            Column("ATE"): style.amount(self.ate, self.ate_se),
            **({} if self.cost else ends),
            Column("Gap", spanner=spanner): style.amount(self.gap, self.gap_se),
            Column("SE", spanner=spanner): in_parentheses(style.amount(self.gap_se)),
            **(best_rule_cells(self, style) if self.cost else {}),
            pvalue_column("Test of the slope"): probability(self.pvalue, style.digits),
        }

    def _legend(self, style: Style) -> list[str]:
        if not self.cost:
            return [procedure(self)]
        best = "The best rule treats the share of top groups whose gain has the highest limit."
        return [procedure(self), best, targeting_note(self)]

    def plot(
        self, ax: "Axes | str | None" = None, labels: Any = None, *, kind: str | None = None
    ) -> "Axes":
        """Draw each group's effect and interval or, with `plot("targeting")`, each rule's gain."""
        if isinstance(ax, str):
            kind = ax
            ax = None
        if kind not in (None, "groups", "targeting"):
            raise HetError(f"kind={kind!r} is not known. Use 'groups' or 'targeting'.")
        draw = plot_targeting if kind == "targeting" else plot_groups
        return draw(self, self._title(namer(labels)), ax)

    def __repr__(self) -> str:
        return f"<SortedGroups {self.outcome}: gap {self.gap:.3g}, p={self.pvalue:.3g}>"
