"""`combine`."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from pdhet.data.subgroups import plain_name
from pdhet.errors import HetError
from pdhet.inference.multiple import check_adjustment
from pdhet.pipeline.family import adjusted_family
from pdhet.results.result import HetResult
from pdhet.results.results import HetResults


def combine(
    results: Iterable[HetResult | HetResults] | Mapping[Any, HetResult | HetResults],
    adjust: str | None = "auto",
) -> HetResults:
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
    return adjusted_family(_flatten(results), check_adjustment(adjust))


def _named(result: HetResult, key: Any) -> HetResult:
    """A key that only repeats the outcome or the method names no subgroup."""
    if key in (result.outcome, result.method, (result.outcome, result.method)):
        return result
    key = plain_name(key[0] if isinstance(key, tuple) and len(key) == 1 else key)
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
