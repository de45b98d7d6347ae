"""Lists, ranges and display names in running text."""

from collections.abc import Callable, Container, Mapping, Sequence
from typing import Any, TypeAlias

import pandas as pd

from pdhet.errors import HetError
from pdhet.render.levels import level_text

Namer: TypeAlias = Callable[[Any], str]


def namer(labels: Any) -> Namer:
    if labels is not None and not isinstance(labels, Mapping | pd.Series):
        raise HetError("labels= maps names to display names, as in {'profit': 'Profit (BAM)'}.")
    pairs = () if labels is None else labels.items()
    given = [(key, str(text)) for key, text in pairs if not pd.isna(text) and str(text).strip()]
    known = {
        str(_level_key(*key)): text
        for key, text in given
        if isinstance(key, tuple) and len(key) == 2
    } | {str(key): text for key, text in given}
    # The dummy that marks a covariate's gaps goes by that covariate's label.
    known = {f"{key} (missing)": f"{text} (missing)" for key, text in known.items()} | known
    return lambda key: known.get(str(key), str(key))


def _level_key(column: Any, level: Any) -> tuple[str, str]:
    return str(column), level_text(level)


def level_name(column: str, level: Any, name: Namer, taken: Container[str] = ()) -> str:
    """The label of (column, level), or else of the level alone unless that key is `taken`."""
    key = _level_key(column, level)
    if name(key) != str(key):
        return name(key)
    return str(level) if str(level) in taken else name(level)


def count_range(counts: Sequence[int]) -> str:
    return f"{min(counts):,}" + (f" to {max(counts):,}" if max(counts) > min(counts) else "")
