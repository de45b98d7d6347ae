"""Refuse, before any data is read, terms that are known to need more rows than a partition has."""

import ast

import pandas as pd

from pdhet.errors import HetError
from pdhet.formulas.binding import Bound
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


def depends_on_other_rows(factor: Bound) -> HetError:
    return HetError(
        f"{factor.text} depends on other rows, so it would change from one partition to the next. "
        "Compute it as a column of the Dask frame first."
    )


def check_known_row_wise(factor: Bound) -> None:
    """Refuse a term if it, or a function that it calls, uses a name that needs whole columns."""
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
            raise depends_on_other_rows(factor)
    for function in factor.names.values():
        for code in python_code(function):
            if _WHOLE_COLUMN.intersection(code.co_names) and "axis" not in repr(code.co_consts):
                raise depends_on_other_rows(factor)


def check_codes_are_shared(factor: Bound, meta: pd.DataFrame) -> None:
    """Refuse `.cat` where Dask does not know the categories, as each partition has its own."""
    from dask.dataframe.utils import has_known_categories

    if any(getattr(node, "attr", "") == "cat" for node in parsed(factor.code).nodes):
        columns = (meta[label] for label in factor.columns)
        if any(c.dtype == "category" and not has_known_categories(c) for c in columns):
            raise HetError(
                f"{factor.text} uses categories that differ between partitions. Call "
                ".categorize() on the Dask frame first."
            )
