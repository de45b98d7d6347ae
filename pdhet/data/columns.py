"""Columns as users have them, read as float64 numbers or as labels."""

import numbers
import re
import unicodedata
from collections.abc import Hashable
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from pdhet.arrays import Floats, Ints
from pdhet.errors import HetError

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


def label_key(level: Any) -> Hashable:
    """Equal for labels that differ only in case, surrounding spaces or Unicode form."""
    if not isinstance(level, str):
        return level
    return unicodedata.normalize("NFKC", level).strip().casefold()


def _is_plain_number(column: pd.Series) -> bool:
    return not isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.kind in "biuf"


def is_time(values: Any) -> bool:
    dtype = values.dtype
    return dtype.kind in "mM" or isinstance(dtype, pd.PeriodDtype)


def read_labels(column: pd.Series, name: Hashable, notes: list[str]) -> Labels:
    """Levels in order of first appearance."""
    try:
        codes, distinct = pd.factorize(column)
    except (TypeError, NotImplementedError):
        raise HetError(f"Column {name!r} holds lists or other containers, not values.") from None
    levels = distinct.tolist()
    if _is_plain_number(column) and not any(level != level for level in levels):
        return Labels(codes, levels)
    places: dict[Hashable, int] = {}
    kept: list[Any] = []
    recode, merged = [], None
    for level in levels:
        key = label_key(level)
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
        counts = np.bincount(codes[codes >= 0], minlength=len(levels))
        for code in np.argsort(-counts, kind="stable")[::-1]:
            if recode[code] >= 0:
                kept[recode[code]] = levels[code]
        notes.append(
            f"In {name!r}, labels that differ only in case, spaces or encoding, such as "
            f"{merged[0]!r} and {merged[1]!r}, count as one."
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


def _finite(values: Floats, name: Hashable) -> Floats:
    large = values[np.abs(values) > MAX_MAGNITUDE]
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
    return values


def numeric_levels(labels: Labels, name: Hashable, remedy: str = "") -> list[float] | None:
    """The levels as numbers, or None if they are words. Numbers mixed with words are an error."""
    values = [as_number(level) for level in labels.levels]
    if None not in values:
        return [value for value in values if value is not None]
    like = np.array(
        [
            value is not None or (isinstance(level, str) and bool(_FORMATTED.fullmatch(level)))
            for value, level in zip(values, labels.levels, strict=True)
        ]
    )
    if like.mean() >= 0.5 or like[labels.codes[labels.codes >= 0]].mean() >= 0.5:
        raise HetError(
            f"Column {name!r} looks numeric but holds {labels.levels[values.index(None)]!r}, "
            "which is not a plain number. Convert it first (pd.read_csv has decimal=, thousands= "
            f"and na_values=){remedy}."
        )
    return None


def read_numbers(column: pd.Series, name: Hashable) -> Floats:
    """An outcome or a weight; NaN where it is missing. May share memory with the column."""
    if _is_plain_number(column):
        if isinstance(column.dtype, np.dtype):
            return _finite(column.to_numpy(dtype=float), name)
        return _finite(column.to_numpy(dtype=float, na_value=np.nan), name)
    if is_time(column):
        raise time_error(name)
    labels = read_labels(column, name, [])
    truths = [_TRUTH.get(str(label_key(level)).lower()) for level in labels.levels]
    if None not in truths:
        return _spread(truths, labels)
    values = numeric_levels(labels, name)
    if values is None:
        word = next(level for level in labels.levels if as_number(level) is None)
        if hasattr(word, "year"):
            raise time_error(name)
        raise HetError(
            f"Column {name!r} must be numeric or yes/no, but it holds {word!r}. "
            "Recode it as numbers."
        )
    return _finite(_spread(values, labels), name)


def time_error(name: Hashable) -> HetError:
    return HetError(
        f"Column {name!r} holds dates or durations. Turn it into a number first, such as days "
        "since the start of the experiment."
    )


def read_variable(
    column: pd.Series, name: Hashable, categorical: bool, notes: list[str], like: Any = None
) -> Any:
    """A column for use in terms: float64 numbers, a Categorical, or dates as they are.

    `like` is the same column read from other rows, whose categories these rows must share.
    """
    if isinstance(like, pd.Categorical):
        labels = read_labels(column, name, notes)
        place = {label_key(level): code for code, level in enumerate(like.categories)}
        codes = np.array([*(place.get(label_key(level), -1) for level in labels.levels), -1])
        return pd.Categorical.from_codes(codes[labels.codes], dtype=like.dtype)
    if _is_plain_number(column):
        return read_numbers(column, name)
    if is_time(column):
        return column.array
    labels = read_labels(column, name, notes)
    declared = isinstance(column.dtype, pd.CategoricalDtype)
    if not (declared or categorical):
        values = numeric_levels(labels, name, f", or write C({name}) if it holds categories")
        if values is not None:
            return _finite(_spread(values, labels), name)
    variable = pd.Categorical.from_codes(labels.codes, pd.Index(labels.levels, dtype=object))
    ordered = declared and bool(column.cat.ordered)
    return variable.reorder_categories(natural_order(labels.levels, column), ordered=ordered)


def natural_order(levels: list[Any], column: pd.Series) -> list[Any]:
    """A categorical's own order; otherwise numbers by size, then text alphabetically."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        place = {label_key(level): i for i, level in enumerate(column.cat.categories)}
        return sorted(levels, key=lambda level: place.get(label_key(level), len(place)))

    def key(level: Any) -> tuple[bool, float, str]:
        number = as_number(level)
        return number is None, number or 0.0, str(label_key(level))

    return sorted(levels, key=key)
