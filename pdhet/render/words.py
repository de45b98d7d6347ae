"""Lists, ranges and display names in running text."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import pandas as pd

from pdhet.errors import HetError

Namer: TypeAlias = Callable[[Any], str]


def namer(labels: Any) -> Namer:
    if labels is not None and not isinstance(labels, Mapping | pd.Series):
        raise HetError("labels= maps names to display names, as in {'profit': 'Profit (BAM)'}.")
    pairs = () if labels is None else labels.items()
    known = {str(key): str(text) for key, text in pairs if not pd.isna(text) and str(text).strip()}
    return lambda key: known.get(str(key), str(key))


def listed(items: Iterable[str], most: int = 12) -> str:
    items = list(items)
    if len(items) > most:
        items = [*items[:most], f"{len(items) - most} more"]
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def count_range(counts: Sequence[int]) -> str:
    return f"{min(counts):,}" + (f" to {max(counts):,}" if max(counts) > min(counts) else "")
