"""One order for a categorical whose chunks or partitions each list their own categories."""

import itertools
from collections.abc import Iterable
from graphlib import CycleError, TopologicalSorter
from typing import Any, NamedTuple

import pandas as pd


class Order(NamedTuple):
    categories: list[Any]
    #: Whether it is the only order that agrees with every piece's.
    settled: bool


def _sorted(categories: Iterable[Any]) -> list[Any]:
    """As pandas sorts the categories that it finds for itself."""
    return list(pd.Categorical(pd.Series(list(categories), dtype=object)).categories)


def merged_order(orders: Iterable[Iterable[Any]]) -> Order:
    """Each piece's categories keep their order. Those that none compares are sorted."""
    distinct = list(dict.fromkeys(map(tuple, orders)))
    if len(distinct) == 1:
        return Order(list(distinct[0]), True)
    default = _sorted(dict.fromkeys(itertools.chain(*distinct)))
    sorter: TopologicalSorter[Any] = TopologicalSorter(dict.fromkeys(default, ()))
    for order in distinct:
        for earlier, later in itertools.pairwise(order):
            sorter.add(later, earlier)
    try:
        sorter.prepare()
    except CycleError:
        return Order(default, False)
    place = {category: k for k, category in enumerate(default)}
    categories: list[Any] = []
    ready: list[Any] = []
    settled = True
    while ready := sorted([*ready, *sorter.get_ready()], key=place.__getitem__):
        settled &= len(ready) == 1
        categories.append(ready.pop(0))
        sorter.done(categories[-1])
    return Order(categories, settled)


def stacked(pieces: list[pd.Series]) -> pd.Series:
    """Pieces of one column as one. A categorical stays ordered only if its order is settled."""
    dtypes = [piece.dtype for piece in pieces if isinstance(piece.dtype, pd.CategoricalDtype)]
    if len(dtypes) == len(pieces):
        order = merged_order(dtype.categories for dtype in dtypes)
        ordered = order.settled and all(dtype.ordered for dtype in dtypes)
        pieces = [piece.cat.set_categories(order.categories, ordered=ordered) for piece in pieces]
    return pd.concat(pieces, ignore_index=True)
