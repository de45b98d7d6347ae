"""The column that each mention in a term gets: the frame's own, unless arithmetic needs numbers."""

import ast
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pdhet.errors import HetError
from pdhet.formulas.columns import as_number, is_plain_number, native
from pdhet.formulas.syntax import Syntax, called, operands, python_code, uses_columns

_LOGICAL = ast.BitAnd | ast.BitOr | ast.BitXor | ast.Invert
_OBJECT_KINDS = {"boolean": "boolean", "floating": float, "mixed-integer-float": float}


def as_given(column: pd.Series) -> pd.Series:
    """The same values, in a type that cannot overflow early, with blank text as missing."""
    column = native(column)
    kind = pd.api.types.infer_dtype(column) if column.dtype == object else column.dtype.kind
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column
    if kind in ("i", "u", "integer"):
        top = column.dropna().abs().max() if column.notna().any() else 0
        return column.astype("Int64" if column.hasnans else "int64") if top < 2**63 else column
    if kind == "f":
        if not isinstance(column.dtype, np.dtype) and not column.hasnans:
            return column.astype(column.dtype.type)
        return column.astype("float32") if column.dtype == np.float16 else column
    if kind in _OBJECT_KINDS:
        return column.where(column.notna(), np.nan).astype(_OBJECT_KINDS[kind])  # type: ignore[call-overload]
    if kind in ("string", "O", "U", "T") and pd.api.types.is_string_dtype(column.dropna()):
        blank = [text for text in column.dropna().unique() if not str(text).strip()]
        return column.mask(column.isin(blank)) if blank else column
    return column


def text_as_numbers(column: pd.Series) -> pd.Series | None:
    """None unless the column holds numbers, all of them, as text or other objects."""
    if is_plain_number(column) or column.dtype.kind not in "OUT":
        return None
    if isinstance(column.dtype, pd.CategoricalDtype):
        return None
    try:
        codes, distinct = pd.factorize(column)
    except TypeError:
        return None
    numbers = [as_number(value) for value in distinct]
    if None in numbers:
        return None
    return pd.Series(np.array([*numbers, np.nan], float)[codes], column.index, name=column.name)


def as_plain(column: pd.Series, round_long: bool) -> pd.Series:
    """Floats or objects with NaN for missing, which NumPy's functions all take."""
    if column.dtype.kind in "iu" and not round_long and (column.dropna().abs() > 2**53).any():
        return column if column.hasnans else column.astype(np.dtype(f"{column.dtype.kind}8"))
    if is_plain_number(column):
        return column.astype(float)
    if isinstance(column.dtype, np.dtype | pd.CategoricalDtype) or column.dtype.kind in "mM":
        return column
    return column.astype(object).where(column.notna(), np.nan)


def as_mask(column: pd.Series) -> pd.Series:
    """For `&`, `|` and `~`, which pandas refuses on floats and applies to any text at all."""
    if column.dtype.kind == "f":
        return column.ne(0).astype("boolean").mask(column.isna())
    if column.dtype.kind not in "biu":
        raise HetError(
            f"{column.name!r} is not true or false. Compare it first, as in "
            f"({column.name} == {column.dropna().iloc[0]!r})."
        )
    return column


def _holds_text(value: Any) -> bool:
    if isinstance(value, pd.Series):
        value = value.index
    if isinstance(value, str) or not np.iterable(value):
        return isinstance(value, str) or value is str
    return hasattr(value, "__len__") and any(isinstance(entry, str) for entry in value)


def _mentions_text(node: ast.AST, names: Mapping[str, Any]) -> bool:
    if isinstance(node, ast.BinOp):
        return any(_mentions_text(side, names) for side in operands(node))
    return not uses_columns(node) and any(
        _holds_text(
            part.value
            if isinstance(part, ast.Constant)
            else names.get(part.id, part.id == "str" and str)
        )
        for part in ast.walk(node)
        if isinstance(part, ast.Constant | ast.Name)
    )


def role(node: ast.AST, syntax: Syntax, names: Mapping[str, Any]) -> str:
    """How the term uses the column here: as "text", "arithmetic", "logic" or "other"."""
    user = syntax.consumer(node)
    if user is None:
        return "text"
    if isinstance(getattr(user, "op", None), _LOGICAL):
        return "logic"
    # In a + b + "x", every column is text.
    while isinstance(getattr(user, "op", None), ast.Add) and isinstance(
        getattr(above := syntax.consumer(user), "op", None), ast.Add
    ):
        assert above is not None
        user = above
    function = (
        names.get(called(user)) if isinstance(getattr(user, "func", None), ast.Name) else None
    )
    if (
        getattr(user, "attr", "") == "str"
        or called(user) in ("C", "I", "hashed", "groupby", "isna", "notna", "isnull", "notnull")
        or any(python_code(function, 0))
        or any(_mentions_text(operand, names) for operand in operands(user))
    ):
        return "text"
    ufunc = getattr(np, called(user) or "_", None)
    is_arithmetic = isinstance(ufunc, np.ufunc) and not called(user).startswith(("logical", "inv"))
    return "arithmetic" if is_arithmetic or isinstance(user, ast.BinOp | ast.UnaryOp) else "other"
