"""Sums and means within groups, as sparse products."""

from typing import Any

import numpy as np
from scipy import sparse

from pdhet.arrays import Floats, Ints


def membership(group: Ints, n_groups: int | None = None) -> Any:
    """The sparse (groups, rows) matrix of ones, whose product with an array sums it by group."""
    n = len(group)
    shape = None if n_groups is None else (n_groups, n)
    return sparse.csc_array((np.ones(n), group, np.arange(n + 1)), shape)


def demean(
    values: Floats, group: Ints, weights: Floats | None = None, members: Any = None
) -> Floats:
    """`values`, of shape (rows, columns), minus the weighted mean of each row's group.

    Groups are numbered from zero and none is empty. A caller in a loop can pass
    `members=membership(group)` to build that matrix only once.
    """
    members = membership(group) if members is None else members
    if weights is None:
        means = members @ values / np.bincount(group)[:, None]
    else:
        means = members @ (values * weights[:, None]) / (members @ weights)[:, None]
    return values - means[group]
