"""The groups of `by=`."""

from collections.abc import Hashable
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
    #: Among the frame's rows, complete or not; None for all of them.
    rows: Bools | None
    #: In the frame, complete or not.
    n_rows: int


def plain_name(level: Any) -> Any:
    """A result holds built-in values alone."""
    if isinstance(level, tuple):
        return tuple(map(plain_name, level))
    level = pd.Timedelta(level) if isinstance(level, np.timedelta64) else level
    level = level.item() if isinstance(level, np.number | np.bool_ | np.str_) else level
    if isinstance(level, float) and level.is_integer():
        return int(level)
    return level if isinstance(level, str | int | float) else str(level)


def find_subgroups(labels: Labels, frame: pd.DataFrame, names: list[Hashable]) -> list[Subgroup]:
    """In the columns' natural order. `labels` covers all the frame's rows."""
    if len(labels.levels) > MAX_SUBGROUPS:
        raise HetError(
            f"by= makes {len(labels.levels):,} groups, past the limit of {MAX_SUBGROUPS}. Cut a "
            "continuous column into a few groups first, as pd.qcut does."
        )
    cells = labels.levels if len(names) > 1 else [(level,) for level in labels.levels]
    ranks = []
    for levels, name in zip(zip(*cells, strict=True), names, strict=True):
        categories = getattr(native(frame[name]).dtype, "categories", pd.Index([])).tolist()
        order = natural_order(list(dict.fromkeys(levels)), categories)
        ranks.append([order.index(level) for level in levels])
    sizes: Ints = np.bincount(labels.codes + 1, minlength=len(cells) + 1)[1:]
    return [
        Subgroup(plain_name(labels.levels[code]), labels.codes == code, int(sizes[code]))
        for code in np.lexsort(ranks[::-1])
    ]
