"""One order of categories from the several that a column's chunks or partitions declare."""

import graphlib
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple


class Order(NamedTuple):
    #: Empty if the pieces contradict each other or are merely sorted.
    categories: list[Any]
    #: Whether no other order would agree with every piece.
    is_certain: bool


def _is_sorted(order: Sequence[Any]) -> bool:
    try:
        return list(order) == sorted(order)
    except TypeError:
        return False


def merge_orders(orders: Sequence[Sequence[Any]], ordered: bool) -> Order:
    """A piece may lack some categories: [low, high] and [low, mid, high] give the second."""
    orders = list(dict.fromkeys(map(tuple, orders)))
    if len(orders) == 1:
        return Order(list(orders[0]), True)
    if not ordered and all(map(_is_sorted, orders)):
        return Order([], False)
    sorter: graphlib.TopologicalSorter[Any] = graphlib.TopologicalSorter()
    for category in itertools.chain(*orders):
        sorter.add(category)
    neighbours = dict.fromkeys(pair for order in orders for pair in itertools.pairwise(order))
    for earlier, later in neighbours:
        sorter.add(later, earlier)
    try:
        merged = list(sorter.static_order())
    except graphlib.CycleError:
        return Order([], False)
    return Order(merged, all(pair in neighbours for pair in itertools.pairwise(merged)))
