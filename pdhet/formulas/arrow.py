"""Arrow columns as their NumPy, nullable or categorical equivalents, which the rest reads."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from pdhet.formulas.orders import merged_order


def is_dictionary(dtype: Any) -> bool:
    """Whether this is Arrow's form of a categorical."""
    return isinstance(dtype, pd.ArrowDtype) and hasattr(dtype.pyarrow_dtype, "index_type")


def from_arrow(column: pd.Series) -> pd.Series:
    """Types that have no equivalent, such as lists and calendar dates, stay in Arrow."""
    stored: Any = column.array
    return pd.Series(_converted(stored.__arrow_array__()), column.index, name=column.name)


def _converted(values: Any) -> Any:
    # pyarrow is optional, but whoever has an Arrow column has it.
    import pyarrow as pa  # type: ignore[import-untyped]

    kind = values.type
    if pa.types.is_dictionary(kind):
        return _categorical(values.chunks or [pa.array([], kind)])
    if str(kind) in ("string", "large_string", "string_view"):
        return pd.arrays.ArrowStringArray(values.cast(pa.large_string()))
    if str(kind) == "binary_view":
        return values.to_numpy()
    if pa.types.is_decimal(kind):
        if kind.scale > 0:
            # Arrow's direct cast can miss the nearest float, and then `price == 0.3` fails.
            return _converted(values.cast(pa.string()).cast(pa.float64()))
        with suppress(pa.ArrowInvalid):
            return _converted(values.cast(pa.int64()))
        # Ids too long for an integer would collide as floats.
        return values.to_numpy()
    if pa.types.is_null(kind):
        return np.full(len(values), np.nan)
    if pa.types.is_timestamp(kind) or pa.types.is_duration(kind):
        return values.to_pandas().array
    if pa.types.is_floating(kind):
        floats = values.to_numpy().astype(float if kind.bit_width == 64 else np.float32, copy=False)
        absent = np.isnan(floats)
        return pd.arrays.FloatingArray(floats, absent) if absent.any() else floats
    if pa.types.is_integer(kind) or pa.types.is_boolean(kind):
        if not values.null_count:
            return values.to_numpy()
        nullable = pd.arrays.BooleanArray if pa.types.is_boolean(kind) else pd.arrays.IntegerArray
        filled = values.fill_null(pa.scalar(0).cast(kind))
        return nullable(filled.to_numpy(), values.is_null().to_numpy())
    return pd.arrays.ArrowExtensionArray(values)


def _categorical(chunks: list[Any]) -> pd.Categorical:
    """Each chunk has a dictionary of its own, which may repeat an entry or hold a missing one."""
    import pyarrow as pa

    entries = [pd.Series(_converted(pa.chunked_array([chunk.dictionary]))) for chunk in chunks]
    orders = [entry.dropna().drop_duplicates().tolist() for entry in entries]
    ordered = chunks[0].type.ordered
    categories, settled = merged_order(orders)
    place = {category: code for code, category in enumerate(categories)}
    codes = []
    for chunk, entry in zip(chunks, entries, strict=True):
        recode = np.array([*(place.get(value, -1) for value in entry.tolist()), -1])
        codes.append(recode[chunk.indices.cast(pa.int64()).fill_null(-1).to_numpy()])
    dtype = pd.CategoricalDtype(categories, ordered and settled)
    return pd.Categorical.from_codes(np.concatenate(codes), dtype=dtype)
