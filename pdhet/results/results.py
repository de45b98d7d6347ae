"""The results of several tests. Pickles name this module, so it keeps its place."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pdhet.data.marks import same_rows
from pdhet.errors import HetError
from pdhet.inference.multiple import WESTFALL_YOUNG, by_name, check_adjustment, westfall_young
from pdhet.render.style import Style
from pdhet.render.summary import Summary
from pdhet.render.table import Table
from pdhet.results.of_tests.plots import plot_family
from pdhet.results.of_tests.summaries import family_summary
from pdhet.results.of_tests.table import results_table, tidy_frame
from pdhet.results.result import HetResult
from pdhet.results.stored import Stored
from pdhet.results.tabulated import Tabulated

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class HetResults(Stored, Tabulated):
    """Tests of several outcomes, arms or methods, with p-values adjusted as one family.

    Iterate over it, or index it by outcome (`many["profit"]`), by outcome and arm
    (`many["profit", "cash"]`) or by position.

    Attributes
    ----------
    results : tuple of HetResult
    adjust : str or None
        The adjustment that ran.
    """

    results: tuple[HetResult, ...]
    adjust: str | None = None

    def __len__(self) -> int:
        return len(self.results)

    def __iter__(self) -> Iterator[HetResult]:
        return iter(self.results)

    def __contains__(self, key: Any) -> bool:
        return any(key is result or key == result.outcome for result in self)

    def __getitem__(self, key: Any) -> Any:
        """One `HetResult`, or `HetResults` when several arms or methods match."""
        if isinstance(key, slice):
            return HetResults(self.results[key], self.adjust)
        found = [
            r for r in self if key in (r.outcome, (r.outcome, r.treatment), (r.outcome, r.method))
        ]
        if not found and isinstance(key, int | np.integer):
            return self.results[key]
        if not found:
            outcomes = ", ".join(dict.fromkeys(repr(r.outcome) for r in self))
            raise KeyError(f"{key!r} is not among the outcomes: {outcomes}")
        distinct = {
            (r.formula, str(r.treatment), r.method, r.inference, r.nobs, str(r.statistic))
            for r in found
        }
        return found[0] if len(distinct) == 1 else HetResults(tuple(found), self.adjust)

    def _series(self, name: str) -> pd.Series:
        frame = self.tidy()
        levels = [c for c in ("treatment", "method", "inference") if frame[c].nunique() > 1]
        if not frame["outcome"].duplicated().any():
            levels = []
        return frame.set_index(["outcome", *levels])[name]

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
        return [results_table(self.results, self.adjust, style)]

    def summary(self) -> Summary:
        """One row a test, with the null, the design and how to read them."""
        return family_summary(self.results, self.adjust)

    def plot(self, ax: "Axes | None" = None, labels: Any = None) -> "Axes":
        """Draw raw and adjusted p-values by outcome. Needs the `plot` extra."""
        return plot_family(self.results, self.adjust, ax, labels)

    def __repr__(self) -> str:
        rejected = sum(result.pvalue_adj <= 0.05 for result in self)
        return (
            f"<HetResults: {len(self)} tests, {rejected} rejected at 5% (adjust={self.adjust!r})>"
        )


def combine(results: Iterable[HetResult | HetResults], adjust: str | None = "auto") -> HetResults:
    """Gather results from a loop into one family.

    Parameters
    ----------
    results : iterable or mapping of HetResult or HetResults
        A mapping's keys name the rows. Several methods for one outcome go side by side in tables.
    adjust : str or None
        "westfall-young", a method of statsmodels' `multipletests`, or None. "auto" is
        Westfall-Young when the tests share their draws (one frame, design and integer `rng`),
        and Holm otherwise. Every test given belongs to the family.

    Examples
    --------
    >>> import pdhet
    >>> from causaldata import nsw_mixtape
    >>> df = nsw_mixtape.load_pandas().data
    >>> pdhet.combine([df.het.test(f"{y} ~ treat", rng=1) for y in ("re75", "re78")]).adjust
    'westfall-young'
    """
    adjust = check_adjustment(adjust)
    tests = _flatten(results)
    tested = [result for result in tests if not np.isnan(result.pvalue)]
    sources = {result._draws_source for result in tested}
    shared = len(sources) <= 1 and None not in sources
    shared = shared and same_rows(result._frame_marks for result in tested)
    if adjust == WESTFALL_YOUNG and not shared:
        raise HetError(
            "adjust='westfall-young' needs permutation tests on shared draws: one frame, design, "
            "n_resamples and integer rng. Use adjust='holm' or 'auto'."
        )
    if adjust == "auto":
        adjust = WESTFALL_YOUNG if shared else "holm"
    pvalues = np.array([result.pvalue for result in tested])
    if adjust == WESTFALL_YOUNG and tested:
        extremities = [r._extremity for r in tested if r._extremity is not None]
        pvalues = westfall_young(pvalues, extremities, tested[0].exhaustive)
    elif adjust is not None and tested:
        pvalues = by_name(pvalues, adjust)
    adjusted = iter(pvalues.tolist())
    family = (r if np.isnan(r.pvalue) else replace(r, pvalue_adj=next(adjusted)) for r in tests)
    return HetResults(tuple(family), adjust)


def _named(result: HetResult, key: Any) -> HetResult:
    """A key that only repeats the outcome or the method names no subgroup."""
    if key in (result.outcome, result.method, (result.outcome, result.method)):
        return result
    key = key[0] if isinstance(key, tuple) and len(key) == 1 else key
    return replace(result, subgroup=key if result.subgroup is None else (key, result.subgroup))


def _flatten(results: Any) -> list[HetResult]:
    if isinstance(results, HetResult):
        return [results]
    if isinstance(results, Mapping) and results:
        return [_named(test, key) for key, entry in results.items() for test in _flatten(entry)]
    if isinstance(results, str | pd.DataFrame) or not isinstance(results, Iterable):
        raise HetError(f"combine() takes results of df.het.test, not a {type(results).__name__}.")
    tests = [test for entry in results for test in _flatten(entry)]
    if not tests:
        raise HetError("combine() needs at least one result.")
    return tests
