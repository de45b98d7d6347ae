"""Steps that have no value for some complete rows, and why."""

import ast
from typing import Any

import numpy as np
import pandas as pd

from pdhet.arrays import Bools, Floats
from pdhet.formulas.syntax import Trace, called, operands, uses_columns

_CAUSES = {
    "cut": "they lie outside its bins, whose lower edge counts only with include_lowest=True",
    "map": "the mapping has no entry for their values",
    "sqrt": "a root is undefined below zero",
    **dict.fromkeys(("log", "log2", "log10", "log1p"), "a log is undefined at zero and below"),
}


def _numbers(values: Any) -> Floats:
    return pd.Series(values).to_numpy(float, na_value=np.nan)


def _kind(values: Any) -> str:
    return getattr(getattr(values, "dtype", None), "kind", "") if np.ndim(values) == 1 else ""


def false_integers(trace: Trace, node: ast.AST) -> Bools:
    """Integers have no NaN, so a division by zero or a cast that does not fit gives any number."""
    divides = isinstance(getattr(node, "op", None), ast.FloorDiv | ast.Mod)
    if (divides or called(node) == "astype") and _kind(result := trace.rows(node)) in ("i", "u"):
        source = trace.rows(operands(node)[1 if divides else 0])
        if _kind(source) in ("i", "u", "f"):
            given = _numbers(source)
            return np.asarray(given == 0 if divides else np.abs(given - _numbers(result)) >= 1)
    return np.zeros(len(trace.index), bool)


def likely_cause(trace: Trace, node: ast.AST) -> str:
    if isinstance(getattr(node, "op", None), ast.Div | ast.FloorDiv | ast.Mod):
        divisor: Any = trace.values.get(operands(node)[1])
        return "a division by zero" if pd.Series(np.ravel(divisor)).eq(0).any() else ""
    if called(node) == "astype" and false_integers(trace, node).any():
        return "their values do not fit the integer type"
    if isinstance(trace.values.get(node), pd.Series) and not uses_columns(node):
        return "a Series in it has no value at their index"
    return _CAUSES.get(called(node), "")
