"""The numbers of `sorted_groups`, which `SortedGroups` documents and presents."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pdhet.arrays import Floats
from pdhet.results.collection import Member

_NUMBERS = ["effect", "se", "lower", "upper"]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SortedGroupsRecord(Member):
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
    #: The slope, each group and the gap, by estimate, error and interval.
    _estimates: Floats
    #: Each group's rows.
    _rows: Floats
    #: Groups by the controls' mean outcome, and then the mean of each of `_described`.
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
