"""Kernel sums for an outcome with few distinct values, from how many of each a draw treats."""

import numpy as np
import pandas as pd

from pdhet.arrays import Floats, Ints
from pdhet.data.draws import Batch
from pdhet.data.frequency_samples import frequency_batch, frequency_sample
from pdhet.data.sample import Sample
from pdhet.kernels.fixed_sums import FactorizedSums
from pdhet.kernels.sums import KernelSums, Request, Sums

#: Counting pays from this many rows for each distinct one.
_ROWS_PER_GROUP = 8
_FEWEST_ROWS = 500


def tied_groups(sample: Sample, y: Floats) -> Ints | None:
    """Each row's group of rows that are alike in outcome and weights, if such groups are few."""
    if sample.design.unit is not None or sample.size < _FEWEST_ROWS:
        return None
    group = np.zeros(sample.size, np.int64)
    for column in (y, sample.weights, sample.design.share):
        if column is not None:
            codes, distinct = pd.factorize(column)
            group, groups = pd.factorize(group * len(distinct) + codes)
            if not 1 < len(groups) <= sample.size / _ROWS_PER_GROUP:
                return None
    return group


class TiedSums(KernelSums):
    """Each group stands once in each arm, in as many copies as the draw puts there."""

    def __init__(self, sample: Sample, request: Request, y: Floats, group: Ints) -> None:
        self.sample, self.request, self.cost = sample, request, sample.size / _ROWS_PER_GROUP
        # The largest group goes last: its count follows from the others'.
        group = np.argsort(np.argsort(np.bincount(group), kind="stable"))[group]
        self.sizes, order = np.bincount(group), np.argsort(group, kind="stable")
        self.starts = np.cumsum(self.sizes) - self.sizes
        self.others = order[: self.starts[-1]]
        rows, columns = order[self.starts], (sample.weights, sample.design.share)
        groups = frequency_sample(y[rows], *(None if c is None else c[rows] for c in columns))
        self.sums = FactorizedSums(groups, request, groups.y)

    def _count(self, members: Floats) -> Floats:
        some = np.add.reduceat(
            members.take(self.others, axis=1), self.starts[:-1], axis=1, dtype=float
        )
        if members.dtype == bool:
            totals = np.array([np.count_nonzero(draw) for draw in members])
        else:
            totals = members.sum(axis=1)
        return np.column_stack([some, totals - some.sum(axis=1)])

    def __call__(self, batch: Batch) -> Sums:
        if batch.copies is not None:
            return self.sums(frequency_batch(*(self._count(batch.members(arm)) for arm in (0, 1))))
        treated = self._count(batch.treated)
        return self.sums(frequency_batch(self.sizes - treated, treated))
