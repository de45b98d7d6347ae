"""The numbers of `moderators`, which `Moderators` documents and presents."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pdhet.arrays import Floats
from pdhet.render.words import Namer, level_name
from pdhet.results.collection import Member
from pdhet.thresholds import WEAK_F


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ModeratorRecord(Member):
    outcome: Any
    treatment: Any
    control: Any
    pvalue: float
    pvalue_se: float
    alpha: float
    ate: float
    ate_se: float
    nobs: int
    n_dropped: int
    n_resamples: int
    seed: int
    #: Each term's name, rows, p-value and adjusted p-value.
    _terms: tuple[tuple[str, int, float, float], ...]
    #: Each group's term, label and rows.
    _groups: tuple[tuple[str, str, int], ...]
    #: Each group's effect, error and interval.
    _estimates: Floats
    _setting: tuple[Any, ...] = ()
    effect: str = "additive"
    takeup: str | None = None
    first_stage: float = np.nan
    #: The whole sample's effect and its error, where the groups' are not on the scale of `ate`.
    _overall: tuple[float, float] | None = None
    #: The terms whose groups are ranges of a number.
    _ranged: tuple[str, ...] = ()
    #: Each group's control mean, its difference from the term's first group, and that one's error.
    _comparisons: Floats | None = None
    #: With take-up, each group's first stage and its F statistic.
    _first_stages: Floats | None = None

    @property
    def _overall_effect(self) -> tuple[float, float]:
        return self._overall or (self.ate, self.ate_se)

    @property
    def _overall_title(self) -> str:
        if self.effect == "proportional":
            return "Ratio of means"
        return "Effect before the cut" if self._overall else self._wording.estimand_title

    @property
    def ratio(self) -> float:
        return self._overall_effect[0] if self.effect == "proportional" else np.nan

    def tidy(self) -> pd.DataFrame:
        """One row a term: `term`, `nobs`, `pvalue`, and `pvalue_adj` for all the terms."""
        return pd.DataFrame(list(self._terms), columns=["term", "nobs", "pvalue", "pvalue_adj"])

    @property
    def groups(self) -> pd.DataFrame:
        """The average effect in each category, or each third of a numeric term.

        `lower` and `upper` hold for all rows at once with confidence 1 - `alpha`. They and `se`
        are missing where an arm has a single unit. `difference` is from the term's first group.
        With take-up there are also `first_stage` and whether it is `weak`.
        """
        labels = pd.DataFrame(list(self._groups), columns=["term", "group", "nobs"])
        numbers = pd.DataFrame(self._estimates, columns=["effect", "se", "lower", "upper"])
        names = ["control_mean", "difference", "difference_se"]
        comparisons = pd.DataFrame(self._comparisons, labels.index, names, dtype=float)
        groups = pd.concat([labels, numbers.copy(), comparisons.copy()], axis=1)
        if self._first_stages is None:
            return groups
        first_stage, strength = self._first_stages.T.copy()
        return groups.assign(first_stage=first_stage, weak=~(strength >= WEAK_F))

    def _group_name(self, term: str, group: str, name: Namer) -> str:
        return level_name(term, group, name, self._arm_texts)

    @property
    def _height(self) -> float:
        return 1.6 + 0.22 * (len(self._terms) + len(self._groups))
