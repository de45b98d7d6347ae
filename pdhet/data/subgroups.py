"""The groups of `by=`."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pdhet.arrays import Bools, Ints
from pdhet.errors import HetError
from pdhet.formulas.columns import Labels, native, natural_order

MAX_SUBGROUPS = 200


class Subgroup(NamedTuple):
    #: None for the whole frame.
    name: Any
    #: Among the frame's rows, complete or not; None for all of them, and on Dask.
    rows: Bools | None
    #: In the frame, complete or not.
    n_rows: int


def plain_name(level: Any) -> Any:
    """The level as a built-in value, which is all that a result may hold."""
    if isinstance(level, tuple):
        return tuple(map(plain_name, level))
    if isinstance(level, np.timedelta64):
        level = pd.Timedelta(level)
    elif isinstance(level, np.number | np.bool_ | np.str_):
        level = level.item()
    if isinstance(level, float) and level.is_integer():
        return int(level)
    return level if isinstance(level, str | int | float) else str(level)


def check_subgroup_count(count: int) -> None:
    if count > MAX_SUBGROUPS:
        raise HetError(
            f"by= makes {count:,} groups, past the limit of {MAX_SUBGROUPS}. Cut a "
            "continuous column into a few groups first, as pd.qcut does."
        )


def subgroup_order(levels: list[Any], frame: pd.DataFrame, names: Sequence[Hashable]) -> Ints:
    """The levels' places, in the columns' natural order."""
    check_subgroup_count(len(levels))
    cells = levels if len(names) > 1 else [(level,) for level in levels]
    ranks = []
    for of_column, name in zip(zip(*cells, strict=True), names, strict=True):
        categories = getattr(native(frame[name]).dtype, "categories", pd.Index([])).tolist()
        order = natural_order(list(dict.fromkeys(of_column)), categories)
        ranks.append([order.index(level) for level in of_column])
    return np.lexsort(ranks[::-1])


def find_subgroups(labels: Labels, frame: pd.DataFrame, names: list[Hashable]) -> list[Subgroup]:
    """The subgroups in their natural order. `labels` covers all the frame's rows."""
    sizes: Ints = np.bincount(labels.codes + 1, minlength=len(labels.levels) + 1)[1:]
    return [
        Subgroup(plain_name(labels.levels[code]), labels.codes == code, int(sizes[code]))
        for code in subgroup_order(labels.levels, frame, names)
    ]
