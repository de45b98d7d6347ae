"""Refuse terms whose value in one row depends on others, which a partition does not have."""

import ast
from typing import Any

import numpy as np
import pandas as pd

from pdhet.errors import HetError
from pdhet.formulas.binding import Bound
from pdhet.formulas.evaluation import Evaluated, evaluate
from pdhet.formulas.syntax import called, operands, parsed, python_code, uses_columns
from pdhet.formulas.transforms import SPLINES

#: Whoever calls these, a formula or a function of the user's, needs the whole column.
_WHOLE_COLUMN = {
    *("mean", "median", "mode", "quantile", "percentile", "std", "var", "average", "zscore"),
    *("nanmean", "nanmedian", "nanquantile", "nanpercentile", "nanstd", "rank", "rankdata", "qcut"),
    *("shift", "diff", "cumsum", "cumprod", "cummax", "cummin", "rolling", "expanding", "groupby"),
    *("ffill", "bfill", "interpolate", "duplicated", "value_counts", "factorize", "nunique"),
}
#: In a formula these do too. In a function they may be Python's own, on single values.
_IN_A_FORMULA = {
    *("sum", "min", "max", "len", "count", "size", "index", "iloc", "lag", "unique", "any", "all"),
    *("center", "scale", "standardize", "poly"),
}


def _depends_on_other_rows(factor: Bound) -> HetError:
    return HetError(
        f"{factor.text} depends on other rows, so it would change from one partition to the next. "
        "Compute it as a column of the Dask frame first."
    )


def check_known_row_wise(factor: Bound) -> None:
    """From the names that the term and its functions use, before any data is read."""
    for node in ast.walk(parsed(factor.code).root):
        name = called(node) or getattr(node, "attr", "")
        keywords = {keyword.arg for keyword in getattr(node, "keywords", ())}
        if not isinstance(node, ast.Call) or not uses_columns(node) or keywords & {"axis", "raw"}:
            continue
        if name in SPLINES and not keywords >= {"knots", "lower_bound", "upper_bound"}:
            raise HetError(
                f"On a Dask frame, {factor.text} needs explicit knots=, lower_bound= and "
                "upper_bound=: no partition sees the whole column."
            )
        bins = [*node.args[1:2], *(k.value for k in node.keywords if k.arg == "bins")]
        even_bins = name == "cut" and any(isinstance(edge, ast.Constant) for edge in bins)
        on_text = getattr(operands(node)[0], "attr", "") == "str"
        if (name in _WHOLE_COLUMN | _IN_A_FORMULA and not on_text) or even_bins:
            raise _depends_on_other_rows(factor)
    for function in factor.names.values():
        for code in python_code(function):
            if _WHOLE_COLUMN.intersection(code.co_names) and "axis" not in repr(code.co_consts):
                raise _depends_on_other_rows(factor)


def check_codes_are_shared(factor: Bound, meta: pd.DataFrame) -> None:
    """Where Dask does not know a column's categories, each partition has its own."""
    from dask.dataframe.utils import has_known_categories

    if any(getattr(node, "attr", "") == "cat" for node in parsed(factor.code).nodes):
        columns = (meta[label] for label in factor.columns)
        if any(c.dtype == "category" and not has_known_categories(c) for c in columns):
            raise HetError(
                f"{factor.text} uses categories that differ between partitions. Call "
                ".categorize() on the Dask frame first."
            )


def _agree(whole: Evaluated, rows: Any, part: Evaluated) -> bool:
    absent = (whole.missing | whole.undefined)[rows]
    if not np.array_equal(absent, part.missing | part.undefined):
        return False
    ours, theirs = whole.values.iloc[rows][~absent], part.values[~absent]
    if ours.empty or ours.shape != theirs.shape:
        return ours.empty
    if ours.ndim == 2 or (ours.dtype.kind in "biuf" and theirs.dtype.kind in "biuf"):
        return np.allclose(ours.to_numpy(float), theirs.to_numpy(float), 1e-6, 1e-300)
    return ours.tolist() == theirs.tolist()


def check_row_by_row(factor: Bound, frame: pd.DataFrame) -> None:
    """Every row of the partition must get the same value among other neighbours.

    Extreme rows are also tried alone, where a clip or a hidden summary gives itself away.
    """
    if factor.is_column or len(frame) < 2:
        return
    whole, everyone = evaluate(factor, frame, whole=False), np.arange(len(frame))
    alone: set[Any] = {0}
    for label in factor.columns:
        column = frame[label].reset_index(drop=True)
        if column.dtype.kind in "iufM" and column.notna().any():
            alone |= {column.idxmin(), column.idxmax()}
    for rows in (everyone[1::2], everyone[::2][::-1], *np.array([*alone])[:, None]):
        try:
            part = evaluate(factor, frame.iloc[rows], whole=False)
        except HetError:
            if whole.missing[rows].all():
                continue
            raise _depends_on_other_rows(factor) from None
        if not _agree(whole, rows, part):
            raise _depends_on_other_rows(factor)
