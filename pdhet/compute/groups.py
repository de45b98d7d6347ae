"""Sums within groups, as a sparse product."""

from typing import Any

import numpy as np
from scipy import sparse

from pdhet.arrays import Ints


def membership(group: Ints, n_groups: int | None = None) -> Any:
    """The groups-by-rows matrix of ones whose product with an array sums its rows by group."""
    n = len(group)
    shape = None if n_groups is None else (n_groups, n)
    return sparse.csc_array((np.ones(n), group, np.arange(n + 1)), shape)
