"""Integers wrap round without a word, so those that a term makes are widened and checked."""

import ast
from typing import Any

import numpy as np
import pandas as pd

from pdhet.formulas.columns import native
from pdhet.formulas.syntax import Syntax, Trace, called

_NUMBERS = (np.generic, np.ndarray, pd.Series, pd.Index, pd.api.extensions.ExtensionArray)
_BITWISE = ast.BitAnd | ast.BitOr | ast.BitXor | ast.Invert | ast.LShift | ast.RShift


def _kind(value: Any) -> str:
    is_numbers = issubclass(type(value), _NUMBERS) and not isinstance(value, pd.Categorical)
    return str(value.dtype.kind) if is_numbers else ""


def widened(value: Any) -> Any:
    """A value made inside a term, read like a column: with signed 64-bit integers if they fit."""
    if not issubclass(type(value), _NUMBERS):
        return value
    if type(value) is pd.Series and value.dtype != object:
        value = native(value)
    kind = _kind(value)
    if kind not in ("i", "u"):
        return value
    if value.dtype.itemsize == 8 and (kind == "i" or (value >= 2**63).any()):
        return value
    return value.astype("int64" if isinstance(value.dtype, np.dtype) else "Int64")


def as_floats(value: Any) -> Any:
    return value.astype(float) if _kind(value) in ("i", "u") else value


def does_arithmetic(node: ast.AST, syntax: Syntax) -> bool:
    """Whether the node's value goes into a sum, product or power, where a float would serve."""
    user = syntax.consumer(node)
    if user is None or isinstance(getattr(user, "op", None), _BITWISE):
        return False
    name = called(user)
    is_ufunc = isinstance(getattr(np, name or "_", None), np.ufunc)
    is_method = hasattr(int, f"__{name}__") or name.endswith(("sum", "prod"))
    return isinstance(user, ast.BinOp) or is_ufunc or is_method


def limited_results(trace: Trace) -> list[ast.AST]:
    """The operations that gave integers or single precision."""
    return [
        node
        for node, value in trace.values.items()
        if isinstance(node, ast.BinOp | ast.UnaryOp | ast.Call)
        and (_kind(value) in ("i", "u") or (_kind(value) == "f" and value.dtype.itemsize < 8))
    ]


def overflowed(trace: Trace, floats: Trace, node: ast.AST) -> bool:
    """Whether the node's value, computed on floats, lies outside what its own type can hold."""
    wide: Any = floats.values.get(node)
    if _kind(wide) != "f":
        return False
    largest = float(np.finfo("float32").max)
    limits = {"i": (-(2.0**63), 2.0**63), "u": (-1.0, 2.0**64), "f": (-largest, largest)}
    low, high = limits[_kind(trace.values[node])]
    numbers = pd.Series(np.ravel(wide)).astype(float)
    return bool(((numbers <= low) | (numbers >= high)).any())
