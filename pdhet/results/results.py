"""The results of several tests. Pickles name this module, so it keeps its place."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from pdhet.errors import HetError
from pdhet.render.style import Style
from pdhet.render.summary import Summary
from pdhet.render.table import Table
from pdhet.results.adjustment import Adjustment, NetRole
from pdhet.results.family import ResultFamily
from pdhet.results.result import HetResult
from pdhet.results.test.plots import plot_family, plot_panels
from pdhet.results.test.summaries import family_summary
from pdhet.results.test.table import results_table, tidy_frame

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class HetResults(ResultFamily[HetResult]):
    """Tests of several outcomes, arms or methods, with p-values adjusted as one family.

    Iterate over it, or index it by outcome (`many["profit"]`), by outcome and arm
    (`many["profit", "cash"]`), by subgroup (`many["women"]`, `many["profit", "women"]`) or by
    position. A subgroup goes by its value, such as an interval or a date, or by that value's text.
    An integer is a position unless it names an outcome. A slice, or a key that matches several
    tests, gives a part of the family, which keeps its adjusted p-values.

    Attributes
    ----------
    results : tuple of HetResult
    adjust : str or None
        The adjustment that ran.
    """

    results: tuple[HetResult, ...]
    adjust: str | None = None
    _family_size: int | None = None
    #: None where no net ran, and in a family that an earlier release adjusted.
    _nets: NetRole | None = None

    @property
    def _adjustment(self) -> Adjustment | None:
        if self.adjust is None:
            return None
        return Adjustment(self.adjust, self._n_adjusted, self._nets)

    def _part(self, places: Sequence[int]) -> Self:
        results = tuple(self.results[place] for place in places)
        return replace(self, results=results, _family_size=self._n_adjusted)

    def _identity(self, result: HetResult) -> Hashable:
        return (
            str(result.subgroup),
            result._by,
            result.formula,
            str(result.treatment),
            result.method,
            result.inference,
            result.nobs,
            str(result.statistic),
        )

    def _series(self, name: str) -> pd.Series:
        """A column of `tidy()` by outcome and, if outcomes repeat, by whatever else varies."""
        frame = self.tidy()
        index = ["outcome"]
        if frame["outcome"].duplicated().any():
            for column in ("subgroup", "treatment", "method", "inference"):
                if column in frame and frame[column].nunique(dropna=False) > 1:
                    index.append(column)
        return frame.set_index(index)[name]

    @property
    def pvalues(self) -> pd.Series:
        """Raw p-values by outcome, and by arm or method where an outcome has several."""
        return self._series("pvalue")

    @property
    def pvalues_adj(self) -> pd.Series:
        """Adjusted p-values, indexed as `pvalues`."""
        return self._series("pvalue_adj")

    def tidy(self) -> pd.DataFrame:
        """A flat frame with one row a test."""
        return tidy_frame(self.results)

    def _tables(self, style: Style) -> list[Table]:
        return [results_table(self.results, self._adjustment, style)]

    def summary(self) -> Summary:
        """One row a test, with the null, the design and how to read them."""
        self._require_results()
        return family_summary(self.results, self._adjustment)

    def plot(
        self, ax: "Axes | str | None" = None, labels: Any = None, *, kind: str | None = None
    ) -> Any:
        """Draw raw and adjusted p-values by outcome. Needs the `plot` extra.

        A kind of `HetResult.plot`, as in `plot("quantiles")`, draws a panel for each test and
        returns the list of their axes.
        """
        if isinstance(ax, str):
            kind = ax
            ax = None
        if kind is None:
            return plot_family(self.results, self.adjust, ax, labels)
        if ax is not None:
            raise HetError("Several results need several axes: plot each one with its own ax=.")
        return plot_panels(self.results, kind, labels)

    def __repr__(self) -> str:
        rejected = sum(result.pvalue_adj <= 0.05 for result in self)
        tests = f"{len(self)} tests"
        if self._n_tested < self._n_adjusted:
            tests += f" from a family of {self._n_adjusted}"
        return f"<HetResults: {tests}, {rejected} rejected at 5% (adjust={self.adjust!r})>"
