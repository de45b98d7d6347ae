"""What a call does with missing values, found by running it again on changed inputs."""

import ast
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pdhet.arrays import Bools
from pdhet.formulas.columns import native
from pdhet.formulas.syntax import Trace, blank_rows

_RELATIONS = ("gt", "ge", "lt", "le", "eq", "ne")
#: The methods of a Series that compare.
COMPARING = {*_RELATIONS, "isin", "between"}


def _blanked(value: Any, rows: Bools) -> Any:
    if isinstance(value, pd.DataFrame):
        return value.mask(np.broadcast_to(rows[:, None], value.shape))
    if isinstance(value, pd.Series):
        return (value.astype(float) if value.dtype == bool else value).mask(rows)
    return np.where(rows, np.nan, np.transpose(value)).T


def rows_reached(trace: Trace, call: ast.AST, source: ast.AST, rows: Bools) -> Bools:
    """The call's rows that lose their value if these rows of `source` lose theirs."""
    result = trace.what_if(call, {source: partial(_blanked, rows=rows)})
    if result is None:
        return np.zeros(len(rows), bool)
    return blank_rows(result) & ~trace.missing(call)


def _contrary_series(index: pd.Index, compared: Bools) -> type[pd.Series]:
    """A Series whose comparisons answer the other way where blank, and mark that in `compared`."""

    class Contrary(pd.Series):
        @property
        def _constructor(self) -> Any:
            return Contrary

    def contrary(name: str) -> Callable[..., Any]:
        def compare(left: Any, other: Any, *args: Any, **options: Any) -> Any:
            result = getattr(pd.Series(left), name)(other, *args, **options)
            if other is left or not result.index.equals(index):
                return result
            sides = [side for side in (left, other) if isinstance(side, pd.Series)]
            blank = np.any([blank_rows(native(side)) for side in sides], axis=0)
            compared[blank] = True
            return result ^ blank

        return compare

    for name in (*COMPARING, *(f"__{relation}__" for relation in _RELATIONS)):
        setattr(Contrary, name, contrary(name))
    return Contrary


def decided_by_blanks(trace: Trace, call: ast.AST, sources: list[ast.AST]) -> Bools:
    """The rows whose result a function decides by comparing a NaN, which always comes out false.

    A comparison that is guarded, as in `np.where(n > 0, k / n > 0.5, 0)`, decides nothing.
    """
    compared = np.zeros(len(trace.index), bool)
    contrary = _contrary_series(trace.index, compared)

    def change(value: Any) -> Any:
        return contrary(value) if isinstance(value, pd.Series) else value

    result = trace.what_if(call, dict.fromkeys(sources, change))
    if result is None or not compared.any():
        return np.zeros(len(compared), bool)
    before, after = _comparable(trace.rows(call), compared), _comparable(result, compared)
    compared[compared] = (before != after).any(axis=1)
    return compared


def _comparable(values: Any, rows: Bools) -> Any:
    """The rows as a table of objects, with None for every kind of missing value."""
    table = np.asarray(values, object)[rows].reshape(rows.sum(), -1)
    return np.where(pd.isna(table), np.array(None), table)
