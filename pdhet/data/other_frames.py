"""Frames of polars, pyarrow and any other library that narwhals reads, as columns of pandas.

Only the columns that are asked for are converted, so the others may hold anything.
"""

from collections.abc import Hashable, Iterable
from typing import Any

import pandas as pd

from pdhet.errors import HetError
from pdhet.formulas.arrow import from_arrow


def column_labels(frame: Any) -> pd.Index:
    """The labels of a frame in memory. Anything else is refused."""
    if isinstance(frame, pd.DataFrame):
        return frame.columns
    return pd.Index(_in_narwhals(frame).columns, dtype=object)


def in_pandas(
    frame: Any, columns: Iterable[Hashable], rows: list[int] | None = None
) -> pd.DataFrame:
    """A pandas frame as it is; of any other, these columns, with the rows' places as the index."""
    if isinstance(frame, pd.DataFrame):
        return frame
    table = _in_narwhals(frame)
    wanted = set(columns)
    index = pd.RangeIndex(len(table)) if rows is None else pd.Index(rows)
    converted = {}
    for name in table.columns:
        if name in wanted:
            column = table.get_column(name)
            converted[name] = _converted(column if rows is None else column[rows]).set_axis(index)
    return pd.DataFrame(converted, index, copy=False)


def _in_narwhals(frame: Any) -> Any:
    import narwhals as nw

    try:
        table = nw.from_native(frame, pass_through=True)
    except ValueError as error:
        raise HetError(f"Cannot read this {_kind(frame)}: {error}") from error
    if isinstance(table, nw.LazyFrame):
        raise HetError(
            f"data is a {_kind(frame)}, which is lazy. Collect it first, as with .collect()."
        )
    if not isinstance(table, nw.DataFrame):
        raise HetError(
            "data must be a pandas, polars or Dask DataFrame, or a pyarrow Table, not a "
            f"{_kind(frame)}."
        )
    return table


def _kind(value: Any) -> str:
    """The type with its library, since several of them call theirs DataFrame or Series."""
    library = type(value).__module__.partition(".")[0]
    name = type(value).__name__
    return name if library == "builtins" else f"{library} {name}"


def _converted(column: Any) -> pd.Series:
    """One column of narwhals, by way of Arrow, whose types the package already reads."""
    import narwhals as nw

    # By name, since the oldest narwhals that is supported has no Int128.
    if str(column.dtype) in ("Object", "Int128"):
        # Arrow has no such types.
        return pd.Series(column.to_list(), dtype=object)
    try:
        stored = column.to_frame().to_arrow().column(0)
    except ImportError as error:
        raise HetError("Reading this frame needs pyarrow: pip install pyarrow.") from error
    converted = from_arrow(pd.Series(pd.arrays.ArrowExtensionArray(stored)))
    if column.dtype == nw.Categorical and column.implementation.is_polars():
        # Unlike an Enum, it sorts as text, and its dictionary is only in order of first appearance.
        return converted.cat.reorder_categories(sorted(converted.cat.categories))
    return converted
