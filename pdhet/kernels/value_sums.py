"""Kernel sums under weights and small clusters, through each draw's mass on each distinct value."""

import numpy as np
from scipy import sparse

from pdhet.arrays import Bools, Floats
from pdhet.data.draws import Batch
from pdhet.data.sample import Sample
from pdhet.kernels.features import EXACT, shifted_products, sorted_features
from pdhet.kernels.sums import KernelSums, Request, Sums

_FEWEST_ROWS = 2000


def mixed_units(sample: Sample, y: Floats) -> Bools:
    """Which units have rows with different values."""
    design, any_one = sample.design, np.empty(sample.design.size)
    any_one[design.to_rows(np.arange(design.size))] = y
    return design.to_units((y != design.to_rows(any_one)).astype(int)) > 0


def suits_value_sums(sample: Sample, y: Floats) -> bool:
    """Whether rows are many, and most are in units that hold one value."""
    design = sample.design
    if sample.size < _FEWEST_ROWS or (design.unit is None and sample.arm_weights is None):
        return False
    if design.unit is None:
        return len(np.unique(y)) < sample.size / 2
    return bool(design.to_rows(mixed_units(sample, y)).mean() < 0.5)


class ValueSums(KernelSums):
    """A unit with one value has R = a·S, with S the kernel sum there: such units add by value."""

    def __init__(self, sample: Sample, request: Request, y: Floats) -> None:
        super().__init__(sample, request)
        values, place = np.unique(y, return_inverse=True)
        self.values = values / request.bandwidths[0]
        self.features = [sorted_features(values / h, EXACT) for h in request.bandwidths]
        unit, mixed = sample.design.to_rows(np.arange(sample.design.size)), mixed_units(sample, y)
        self.mixed = np.flatnonzero(mixed)
        #: By arm: Σ w, then Σ a² and Σ a·q of the unmixed units, each by value; units in columns.
        self.by_value = []
        self.mixed_masses = []
        for w, table in zip(self.weights, self.unit_tables, strict=True):
            masses = sparse.csc_array((w, (place, unit)), (len(values), len(mixed)))
            scaled = [masses.multiply(table[:, moment] * ~mixed) for moment in (0, 1)]
            self.by_value.append(sparse.vstack([masses, *scaled], format="csc"))
            self.by_value[-1].eliminate_zeros()
            self.mixed_masses.append(masses[:, self.mixed].T.tocsr())

    def __call__(self, batch: Batch) -> Sums:
        totals, moments, first, means = self.blank(batch), [], [], []
        treated = np.ascontiguousarray(batch.treated.T)
        for arm, inside in enumerate((~treated, treated)):
            members = inside.astype(float) if batch.copies is None else inside * batch.copies.T
            moments.append(members.T @ self.unit_tables[arm])
            masses, by_a, by_q = np.split((self.by_value[arm] @ members).T, 3, axis=1)
            means.append(masses @ self.values / moments[arm][:, 0])
            mixed, table = members[self.mixed].T, self.unit_tables[arm][self.mixed]
            for k, features in enumerate(self.features):
                sums = features.sums(masses)
                first += [sums] * (k == 0)
                totals[0, arm, k] = np.einsum("ij,ij->i", sums, sums)
                if self.request.studentize:
                    smoothed = np.vstack([b.matrix @ sums[:, b.nodes].T for b in features.blocks])
                    weighted = by_a.T * smoothed
                    totals[1, arm, k] = np.einsum("ji,ji->i", weighted, smoothed)
                    totals[2:, arm, k] = weighted.sum(axis=0), np.einsum("ji,ij->i", smoothed, by_q)
                    pair_sums = (self.mixed_masses[arm] @ smoothed).T
                    self.add_units(totals[:, arm, k], pair_sums, mixed, table)
        cross: Floats | float = 0.0
        if self.request.cross:
            nodes = self.features[0].nodes
            cross = shifted_products(first[1], first[0], nodes, means[1] - means[0])
        return self.finish(np.stack(moments), totals, cross)
