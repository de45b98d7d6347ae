"""The functions that every formula has: formulaic's, made safe for missing values."""

from collections.abc import Callable, Sized
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues
from formulaic.transforms import TRANSFORMS

from pdhet.errors import HetError

MAX_COLUMNS = 500
SPLINES = ("bs", "cr", "cs", "cc")
#: These learn their centres, scales or knots from the whole column.
FITTED = ("center", "scale", "standardize", "poly", *SPLINES)


@dataclass(frozen=True)
class Declared:
    """What `C(...)` gives: values that are categories whatever they look like."""

    values: Any
    #: The rest of `C`'s arguments, for formulaic.
    coding: dict[str, Any] = field(default_factory=dict)


def _declare(
    data: Any, contrasts: Any = None, *, levels: Any = None, spans_intercept: bool = True
) -> Declared:
    levels = None if levels is None else list(levels)
    return Declared(
        data, {"contrasts": contrasts, "levels": levels, "spans_intercept": spans_intercept}
    )


def _hashed(data: Any, levels: int, *args: Any, **options: Any) -> Declared:
    buckets = np.asarray(TRANSFORMS["hashed"](data, levels, *args, **options).__wrapped__)
    return Declared(np.where(pd.isna(data), np.nan, buckets))


def _check_width(name: str, args: tuple[Any, ...], options: dict[str, Any]) -> None:
    sizes = [*args[:1], options.get("df"), options.get("degree")]
    width = max((int(size) for size in sizes if isinstance(size, int | np.integer)), default=0)
    knots = options.get("knots", args[1] if len(args) > 1 else None)
    width = max(width, len(knots) if isinstance(knots, Sized) else 0)
    if name not in ("center", "scale", "standardize") and width > MAX_COLUMNS:
        raise HetError(f"{name}() would make {width:,} columns; the limit is {MAX_COLUMNS}.")


def _on_present_rows(name: str) -> Callable[..., Any]:
    def transform(data: Any, *args: Any, **options: Any) -> Any:
        _check_width(name, args, options)
        if np.ndim(data) != 1:
            return TRANSFORMS[name](data, *args, **options)
        x = pd.Series(data).astype(float).to_numpy()
        present = np.isfinite(x)
        result = TRANSFORMS[name](x[present], *args, **options)

        def spread(values: Any) -> Any:
            if isinstance(values, dict):
                return {key: spread(column) for key, column in values.items()}
            full = np.full((len(x), *np.shape(values)[1:]), np.nan)
            full[present] = values
            return full

        if isinstance(result, FactorValues):
            return FactorValues(spread(result.__wrapped__), result.__formulaic_metadata__)
        if np.ndim(result) == 1 and isinstance(data, pd.Series):
            return pd.Series(spread(result), data.index)
        return spread(result)

    return transform


BUILT_IN: dict[str, Any] = {
    **TRANSFORMS,
    **{name: _on_present_rows(name) for name in FITTED},
    "C": _declare,
    "hashed": _hashed,
    # formulaic 1.2 has x**10.
    "exp10": lambda x: 10.0**x,
}
