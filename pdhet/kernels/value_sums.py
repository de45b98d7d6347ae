"""Kernel sums without covariates, from each draw's total weight on each distinct outcome value.

This pays when the outcome has many ties, or when most clusters hold a single value. The notation
is that of `sums`.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pdhet.arrays import Bools, Floats, Ints
from pdhet.data.design import Design
from pdhet.data.draws import Batch
from pdhet.data.sample import Sample
from pdhet.kernels.features import EXACT, row_products, shifted_products, sorted_features
from pdhet.kernels.sums import KernelSums, Request, Sums

#: With weights or clusters, summing by value pays from this many rows.
_FEWEST_ROWS = 2000
#: Counting identical rows pays from this many rows, and this many for each distinct one.
_FEWEST_COUNTED_ROWS = 500
_ROWS_PER_GROUP = 8
#: Up to this size, a dense matrix multiplies faster than a sparse one.
_MOST_DENSE_ENTRIES = 10_000


def value_sums(sample: Sample, request: Request, y: Floats) -> "ValueSums | None":
    """The engine for this outcome, or None where summing by value would save nothing."""
    group = _identical_rows(sample, y)
    if group is not None:
        return ValueSums(sample, request, y, group)
    design = sample.design
    if sample.size < _FEWEST_ROWS or (design.unit is None and sample.arm_weights is None):
        return None
    if design.unit is None:
        pays = len(np.unique(y)) < sample.size / 2
    else:
        pays = bool(design.to_rows(_mixed_units(design, y)).mean() < 0.5)
    return ValueSums(sample, request, y) if pays else None


def _identical_rows(sample: Sample, y: Floats) -> Ints | None:
    """Each row's group of rows with the same outcome and weights, if such groups are few."""
    if sample.design.unit is not None or sample.size < _FEWEST_COUNTED_ROWS:
        return None
    group = np.zeros(sample.size, np.int64)
    for column in (y, sample.weights, sample.design.share):
        if column is not None:
            codes, distinct = pd.factorize(column)
            group, groups = pd.factorize(group * len(distinct) + codes)
            if not 1 < len(groups) <= sample.size / _ROWS_PER_GROUP:
                return None
    return group


def _mixed_units(design: Design, y: Floats) -> Bools:
    """Which units have rows with different values."""
    # Any one of a unit's values will do to compare the others with.
    one_value = np.empty(design.size)
    one_value[design.to_rows(np.arange(design.size))] = y
    return design.to_units((y != design.to_rows(one_value)).astype(int)) > 0


class _RowGroups:
    """Groups of identical rows. A draw matters only through how many of each are in each arm."""

    def __init__(self, group: Ints) -> None:
        # The largest group goes last, since its count follows from the others'.
        group = np.argsort(np.argsort(np.bincount(group), kind="stable"))[group]
        order = np.argsort(group, kind="stable")
        self.sizes = np.bincount(group)
        self.starts = np.cumsum(self.sizes) - self.sizes
        self.first_rows = order[self.starts]
        #: The rows of every group but the last, group by group.
        self.counted_rows = order[: self.starts[-1]]

    def representatives(self, sample: Sample) -> Sample:
        """The sample with one row for each group."""
        rows = self.first_rows
        share = sample.design.share
        design = Design(sample.treated[rows], share=None if share is None else share[rows])
        weights = None if sample.weights is None else sample.weights[rows]
        return Sample(
            sample.y[rows], sample.covariates[rows], sample.controls[rows], weights, design
        )

    def members(self, batch: Batch) -> list[Floats]:
        """For each arm, how many of its rows are in each group, as (groups, draws)."""
        if batch.copies is not None:
            return [self._count(batch.members(arm)) for arm in (0, 1)]
        treated = self._count(batch.treated)
        return [self.sizes[:, None] - treated, treated]

    def _count(self, members: Floats) -> Floats:
        """Sum `members` within groups, from (draws, rows) to (groups, draws)."""
        counts = np.add.reduceat(
            members.take(self.counted_rows, axis=1), self.starts[:-1], axis=1, dtype=float
        )
        if members.dtype == bool:
            # This is several times as fast as a sum along an axis.
            totals = np.array([np.count_nonzero(draw) for draw in members])
        else:
            totals = members.sum(axis=1)
        return np.vstack([counts.T, totals - counts.sum(axis=1)])


class ValueSums(KernelSums):
    """The Gaussian kernel on one outcome, evaluated once at each distinct value.

    A unit with a single value v has R = a·S(v), where S is the arm's kernel sum, so such units
    add up by value. Only the mixed units, clusters with several values, are taken one by one.

    `group` numbers the groups of identical rows. Each then acts as one unit in many copies.
    """

    description = "exactly"

    def __init__(
        self, sample: Sample, request: Request, y: Floats, group: Ints | None = None
    ) -> None:
        cost = float(sample.size)
        self.groups = None
        if group is not None:
            self.groups = _RowGroups(group)
            sample = self.groups.representatives(sample)
            y = y[self.groups.first_rows]
            cost /= _ROWS_PER_GROUP
        super().__init__(sample, request)
        self.cost = cost
        design = sample.design
        values, place = np.unique(y, return_inverse=True)
        #: The distinct values, in units of the first bandwidth.
        self.values = values / request.bandwidths[0]
        self.features = [sorted_features(values / h, EXACT) for h in request.bandwidths]
        unit = design.to_rows(np.arange(design.size))
        is_mixed = _mixed_units(design, y)
        self.mixed = np.flatnonzero(is_mixed)
        #: For each arm, a (3 · values, units) matrix. Its three blocks of rows hold each unit's
        #: weight on each value, and then the a² and the a·q of the unmixed units at their value.
        self.by_value = []
        #: For each arm, the weight on each value, as (mixed units, values).
        self.mixed_masses = []
        places = (place + len(values) * np.arange(3)[:, None]).ravel()
        for w, table in zip(self.weights, self.unit_tables, strict=True):
            entries = w * np.vstack([np.ones(len(w)), (table[:, :2].T * ~is_mixed)[:, unit]])
            by_value = _summed(entries.ravel(), places, np.tile(unit, 3), 3 * len(values))
            self.by_value.append(by_value)
            if is_mixed.any():
                self.mixed_masses.append(by_value[:, self.mixed][: len(values)].T)

    def _members(self, batch: Batch) -> list[Floats]:
        """For each arm, how many times each unit is in it, as (units, draws)."""
        if self.groups is not None:
            return self.groups.members(batch)
        treated = np.ascontiguousarray(batch.treated.T)
        if batch.copies is None:
            return [(~treated).astype(float), treated.astype(float)]
        return [~treated * batch.copies.T, treated * batch.copies.T]

    def __call__(self, batch: Batch) -> Sums:
        totals = self.zero_totals(batch)
        moments = []
        means = []
        sums_at_first_bandwidth = []
        for arm, members in enumerate(self._members(batch)):
            moments.append(members.T @ self.unit_tables[arm])
            # The arm's weight, and its unmixed units' Σ a² and Σ a·q, each as (values, draws).
            masses, aa, aq = (self.by_value[arm] @ members).reshape(3, len(self.values), -1)
            means.append(self.values @ masses / moments[arm][:, 0])
            for k, features in enumerate(self.features):
                sums = features.sums(masses.T)
                if k == 0:
                    sums_at_first_bandwidth.append(sums)
                totals[0, arm, k] = row_products(sums, sums)
                if not self.request.studentize:
                    continue
                # S, as (values, draws). Over unmixed units, Σ R² = Σ a² S², Σ R·a = Σ a² S and
                # Σ R·q = Σ a q S.
                smoothed = np.vstack(
                    [block.matrix @ sums[:, block.nodes].T for block in features.blocks]
                )
                weighted = aa * smoothed
                totals[1, arm, k] = np.einsum("ji,ji->i", weighted, smoothed)
                totals[2, arm, k] = weighted.sum(axis=0)
                totals[3, arm, k] = np.einsum("ji,ji->i", smoothed, aq)
                if len(self.mixed):
                    pair_sums = (self.mixed_masses[arm] @ smoothed).T
                    table = self.unit_tables[arm][self.mixed]
                    self.add_units(totals[:, arm, k], pair_sums, members[self.mixed].T, table)
        cross: Floats | float = 0.0
        if self.request.cross:
            control, treated = sums_at_first_bandwidth
            cross = shifted_products(treated, control, self.features[0].nodes, means[1] - means[0])
        return self.finish(np.stack(moments), totals, cross)


def _summed(entries: Floats, rows: Ints, columns: Ints, n_rows: int) -> Any:
    """The matrix with `entries` added up at their places; sparse unless it is small."""
    shape = (n_rows, int(columns.max()) + 1)
    if shape[0] * shape[1] <= _MOST_DENSE_ENTRIES:
        return np.bincount(rows * shape[1] + columns, entries, shape[0] * shape[1]).reshape(shape)
    matrix = sparse.csc_array((entries, (rows, columns)), shape)
    matrix.eliminate_zeros()
    return matrix
