"""Columns as users have them, read as float64 numbers or as labels."""

import numbers
import re
import unicodedata
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from pdhet.arrays import Floats, Ints
from pdhet.errors import HetError
from pdhet.formulas.arrow import from_arrow
from pdhet.notes import Note, info

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
#: Digits with separators, a currency or a percent sign, or a date: never a category's name.
_FORMATTED = re.compile(
    r"[\s(+\-−$€£¥<>]*\d[\d\s.,'’]*[\s%$€£¥)\-]*|\d+[-/]\d+[-/]\d+([ T][\d:.]+)?"
)
MAX_MAGNITUDE = 1e100
_TRUTH = {"yes": 1.0, "no": 0.0, "true": 1.0, "false": 0.0, "y": 1.0, "n": 0.0}


@dataclass(frozen=True)
class Labels:
    #: Each row's place in `levels`, or -1 where it is missing.
    codes: Ints
    levels: list[Any]


def id_key(level: Any) -> Hashable:
    """Equal for labels that differ only in surrounding spaces or Unicode form."""
    if isinstance(level, tuple):
        return tuple(map(id_key, level))
    return unicodedata.normalize("NFKC", level).strip() if isinstance(level, str) else level


def label_key(level: Any) -> Hashable:
    """The same, and for labels that differ only in case."""
    if isinstance(level, tuple):
        return tuple(map(label_key, level))
    return str(id_key(level)).casefold() if isinstance(level, str) else level


def native(column: pd.Series) -> pd.Series:
    """The column as NumPy, nullable or categorical values, whose gaps `isna` finds.

    It is dense and in this machine's byte order, and Stata's missing values are NaN.
    """
    dtype = column.dtype
    if isinstance(dtype, pd.ArrowDtype):
        return from_arrow(column)
    if isinstance(dtype, pd.Float32Dtype | pd.Float64Dtype):
        # These can hold NaN beside NA, and pandas then takes it for a value.
        floats = column.to_numpy(dtype.type, na_value=np.nan)
        masked = pd.arrays.FloatingArray(floats, np.isnan(floats))
        return pd.Series(masked, column.index, name=column.name)
    if isinstance(dtype, pd.SparseDtype):
        return column.astype(dtype.subtype)
    if isinstance(dtype, np.dtype) and not dtype.isnative:
        return pd.Series(
            column.to_numpy().astype(dtype.newbyteorder("=")), column.index, name=column.name
        )
    if pd.api.types.is_object_dtype(dtype) and pd.api.types.infer_dtype(column).startswith("mixed"):
        coded = np.array([type(value).__name__ == "StataMissingValue" for value in column])
        return column.mask(coded) if coded.any() else column
    return column


def is_plain_number(column: pd.Series) -> bool:
    return not isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.kind in "biuf"


def is_time(values: Any) -> bool:
    dtype = values.dtype
    return dtype.kind in "mM" or isinstance(dtype, pd.PeriodDtype)


def _factorized(column: pd.Series) -> tuple[Ints, Any]:
    """Most treatments are two integers, which need no hashing."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biu" and len(column):
        values = column.to_numpy()
        differs = values != values[0]
        pair = values[[0, differs.argmax()]]
        if np.array_equal(differs, values == pair[1]):
            return differs.astype(np.intp), pair
    return pd.factorize(column)


def read_labels(
    column: pd.Series,
    name: Hashable,
    notes: list[Note],
    key_of: Callable[[Any], Hashable] = label_key,
    counts: Ints | None = None,
) -> Labels:
    """Levels in order of first appearance. `counts` is how many rows each entry stands for."""
    try:
        codes, distinct = _factorized(column)
    except (TypeError, NotImplementedError):
        raise HetError(f"Column {name!r} holds lists or other containers, not values.") from None
    levels = distinct.tolist()
    if is_plain_number(column) and not any(level != level for level in levels):
        return Labels(codes, levels)
    places: dict[Hashable, int] = {}
    kept: list[Any] = []
    recode, merged = [], None
    for level in levels:
        key = key_of(level)
        if key == "" or key != key:
            recode.append(-1)
            continue
        if key not in places:
            places[key] = len(kept)
            kept.append(level)
        elif merged is None:
            merged = kept[places[key]], level
        recode.append(places[key])
    if merged:
        # Each level goes by its most common spelling.
        rows = np.bincount(codes + 1, counts, len(levels) + 1)[1:]
        for code in np.argsort(-rows, kind="stable")[::-1]:
            if recode[code] >= 0:
                kept[recode[code]] = levels[code]
        notes.append(
            info(
                "merged_labels",
                "In {column}, labels that differ only in {ways} or encoding, such as {examples}, "
                "count as one.",
                column=repr(name),
                ways="case, spaces" if key_of is label_key else "spaces",
                examples=list(map(repr, merged)),
            )
        )
    kept = [
        unicodedata.normalize("NFC", level.strip()) if isinstance(level, str) else level
        for level in kept
    ]
    return Labels(codes if len(kept) == len(levels) else np.array([*recode, -1])[codes], kept)


def as_number(level: Any) -> float | None:
    if isinstance(level, str):
        return float(level) if _NUMBER.fullmatch(level.strip()) else None
    return float(level) if isinstance(level, numbers.Real | np.bool_ | Decimal) else None


def _spread(values: list[Any], labels: Labels) -> Floats:
    return np.array([*values, np.nan], dtype=float)[labels.codes]


def checked_numbers(values: Floats, name: Hashable) -> Floats:
    if values.size == 0:
        return values
    largest = max(np.fmax.reduce(values, axis=None), -np.fmin.reduce(values, axis=None))
    large = values[np.abs(values) > MAX_MAGNITUDE] if largest > MAX_MAGNITUDE else np.empty(0)
    count = int(np.isinf(large).sum())
    if len(large) > count:
        raise HetError(
            f"{name!r} holds {large[np.isfinite(large)][0]:g}, past the limit of "
            f"{MAX_MAGNITUDE:g}. Is it a code for a missing value?"
        )
    if count:
        raise HetError(
            f"{name!r} has {count} infinite value{'s' * (count > 1)}. Correct them, or set them "
            "to NaN if dropping those rows does not select on the outcome."
        )
    if 0 < largest < 1 / MAX_MAGNITUDE:
        raise HetError(
            f"{name!r} is at most {largest:g} in size, past the limit of {1 / MAX_MAGNITUDE:g}. "
            "Change its units."
        )
    return values


def numeric_levels(
    counts: Mapping[Any, int], name: Hashable, remedy: str = ""
) -> list[float] | None:
    """The levels as numbers, or None if they are words. Numbers mixed with words are an error."""
    values = [as_number(level) for level in counts]
    if None not in values:
        return [value for value in values if value is not None]
    like = [
        value is not None or (isinstance(level, str) and bool(_FORMATTED.fullmatch(level)))
        for value, level in zip(values, counts, strict=True)
    ]
    if np.mean(like) >= 0.5 or np.average(like, weights=list(counts.values())) >= 0.5:
        raise HetError(
            f"Column {name!r} looks numeric but holds {list(counts)[values.index(None)]!r}, "
            "which is not a plain number. Convert it first (pd.read_csv has decimal=, thousands= "
            f"and na_values=){remedy}."
        )
    return None


def read_numbers(column: pd.Series, name: Hashable) -> Floats:
    """An outcome or a weight; NaN where it is missing. May share memory with the column."""
    if is_plain_number(column):
        if isinstance(column.dtype, np.dtype):
            return checked_numbers(column.to_numpy(dtype=float), name)
        return checked_numbers(column.to_numpy(dtype=float, na_value=np.nan), name)
    if is_time(column):
        raise time_error(name)
    labels = read_labels(column, name, [])
    truths = [_TRUTH.get(str(label_key(level)).lower()) for level in labels.levels]
    if None not in truths:
        return _spread(truths, labels)
    rows = np.bincount(labels.codes + 1)[1:]
    values = numeric_levels(dict(zip(labels.levels, rows, strict=True)), name)
    if values is None:
        word = next(level for level in labels.levels if as_number(level) is None)
        if hasattr(word, "year"):
            raise time_error(name)
        raise HetError(
            f"Column {name!r} must be numeric or yes/no, but it holds {word!r}. "
            "Recode it as numbers."
        )
    return checked_numbers(_spread(values, labels), name)


def time_error(name: Hashable) -> HetError:
    return HetError(
        f"Column {name!r} holds dates or durations. Turn it into a number first, such as days "
        "since the start of the experiment."
    )


def natural_order(levels: list[Any], categories: list[Any] | None) -> list[Any]:
    """A categorical's own order; otherwise numbers by size, then text alphabetically."""
    if categories:
        place = {label_key(level): i for i, level in enumerate(categories)}
        return sorted(levels, key=lambda level: place.get(label_key(level), len(place)))

    def key(level: Any) -> tuple[bool, float, str]:
        number = as_number(level)
        return number is None, number or 0.0, str(label_key(level))

    return sorted(levels, key=key)
