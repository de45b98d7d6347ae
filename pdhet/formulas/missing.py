"""Where a term's missing values went: hidden by a comparison, dealt with, or made by the term."""

import ast
import dis
from typing import Any

import numpy as np
import pandas as pd

from pdhet.arrays import Bools
from pdhet.formulas.syntax import Trace, called, is_column, operands, python_code

#: These give an ordinary answer for a missing value, as if it were just another value.
_HIDING = {
    *("gt", "ge", "lt", "le", "eq", "ne", "between", "isin", "astype", "duplicated", "apply"),
    *("greater", "greater_equal", "less", "less_equal", "equal", "not_equal", "isclose", "in1d"),
    *("logical_and", "logical_or", "logical_xor", "logical_not", "digitize", "searchsorted"),
    *("contains", "startswith", "endswith", "match", "fullmatch", "signbit", "map", "factorize"),
    *("isdigit", "isalpha", "isalnum", "isnumeric", "isupper", "islower", "get_dummies", "codes"),
    *("is_month_start", "is_month_end", "is_year_start", "is_year_end", "is_leap_year"),
}
_ASKING = {"isna", "isnull", "notna", "notnull", "isnan", "isfinite", "isnat"}
_FILLING = {
    *("fillna", "nan_to_num", "combine_first", "interpolate", "ffill", "bfill", "fmax", "fmin"),
    *("nan", "NA", "NaT", "na", "na_value", "dummy_na"),
}
#: These are asked to leave some rows without a value.
_BLANKING = {"where", "mask", "replace", "shift", "diff", "lag", "pct_change", "to_numeric"}
_CAUSES = {
    "cut": "they lie outside its bins, whose lower edge counts only with include_lowest=True",
    "map": "the mapping has no entry for their values",
    "sqrt": "a root is undefined below zero",
    **dict.fromkeys(("log", "log2", "log10"), "a log is undefined at zero and below"),
    "log1p": "a log is undefined at zero and below",
}


def _words(node: ast.AST, function: Any) -> set[str]:
    """The names in a call: its own, its keywords', and those in any function of the user's."""
    words = {called(node), getattr(node, "attr", "")}
    words |= {keyword.arg for keyword in getattr(node, "keywords", ())}
    for code in python_code(function):
        words |= set(code.co_names)
        if any(step.opname in ("COMPARE_OP", "CONTAINS_OP") for step in dis.get_instructions(code)):
            words.add("eq")
    return words


def _row_operands(trace: Trace, node: ast.AST) -> list[ast.AST]:
    """Looks through accessors such as `.str`, and through lists of columns."""
    found = []
    for operand in operands(node):
        if trace.rows(operand) is not None:
            found.append(operand)
        elif isinstance(operand, ast.Attribute | ast.List | ast.Tuple):
            found += _row_operands(trace, operand)
    return found


def _any_missing(trace: Trace, nodes: list[ast.AST]) -> Bools:
    return np.logical_or.reduce([np.zeros(len(trace.index), bool), *map(trace.missing, nodes)])


def _call_words(trace: Trace, node: ast.AST) -> set[str]:
    words = _words(node, trace.values.get(getattr(node, "func", node)))
    for operand in operands(node):
        inside = list(ast.walk(operand)) if trace.rows(operand) is None else []
        words |= {getattr(part, "attr", "") for part in inside} & (_FILLING | _ASKING)
        if not is_column(operand) and callable(function := trace.values.get(operand)):
            words |= _words(operand, function)
    return words


def hidden_rows(trace: Trace, root: ast.AST) -> Bools:
    """Rows whose value rests on a missing one that the term neither asks about nor fills."""
    hidden, asked = np.zeros((2, len(trace.index)), bool)
    pending = [root]
    while pending:
        node = pending.pop()
        inputs = _row_operands(trace, node)
        pending += inputs
        if not (missing := _any_missing(trace, inputs)).any():
            continue
        words = _call_words(trace, node)
        with_itself = isinstance(node, ast.Compare) and len({*map(ast.dump, operands(node))}) == 1
        is_logical = isinstance(getattr(node, "op", None), ast.BitAnd | ast.BitOr | ast.BitXor)
        if words & _ASKING or with_itself:
            asked |= missing
        elif words & _FILLING:
            continue
        elif isinstance(node, ast.Compare) or words & _HIDING:
            hidden |= missing & ~trace.missing(node)
        elif is_logical or "where" in words:
            # Of `where`, only the condition: np.where's first argument, or the method's.
            conditions = inputs if is_logical else getattr(node, "args", inputs)[:1]
            hidden |= _any_missing(trace, conditions)
    return hidden & ~asked


def undefined_rows(trace: Trace, root: ast.AST, absent: Bools) -> tuple[Bools, str]:
    """Those of the `absent` results that came from complete values unasked, and the likely cause.

    Dropping such rows would select on their values, as with the log of an outcome that can be zero.
    """
    excused, cause, pending = np.zeros(len(absent), bool), "", [root]
    while pending:
        node = pending.pop()
        inputs = _row_operands(trace, node)
        pending += inputs
        if is_column(node) or _call_words(trace, node) & (_BLANKING | {"nan", "NA"}):
            excused |= trace.missing(node) & ~_any_missing(trace, inputs)
        if isinstance(getattr(node, "op", None), ast.Div | ast.FloorDiv | ast.Mod):
            divisor: Any = trace.values.get(operands(node)[1])
            zero = pd.Series(np.ravel(divisor)).eq(0).any()
            cause = "a division by zero" if zero else cause
        cause = _CAUSES.get(called(node), cause)
        if isinstance(trace.values.get(node), pd.Series) and not inputs and not is_column(node):
            cause = cause or "a Series in it has no value at their index"
    return absent & ~excused, cause
