"""The variance of Σ (D - p) u over all of a design's assignments, from sums over its units.

Let a stratum have m units, m₀ and m₁ in the arms, whose values u add up to T. It adds

    m₀ m₁ / (m (m - 1)) · (Σ u u' - T T' / m).
"""

from typing import NamedTuple

import numpy as np

from pdhet.arrays import Floats, Ints
from pdhet.compute.passes import Keyed


class AssignmentSums(NamedTuple):
    #: Σ u u', with each stratum's factor.
    products: Floats
    #: T, by stratum.
    totals: Keyed

    @classmethod
    def of(cls, values: Floats, stratum: Ints | None, unit_counts: Ints) -> "AssignmentSums":
        """From some units' `values`, as (units, columns). `unit_counts` is strata by arms."""
        if stratum is None:
            totals = Keyed(np.zeros(1, int), values.sum(axis=0)[None])
            return cls(_factors(unit_counts)[0] * (values.T @ values), totals)
        scaled = values * np.sqrt(_factors(unit_counts[stratum]))[:, None]
        return cls(scaled.T @ scaled, Keyed.of(stratum, values))

    def covariance(self, unit_counts: Ints) -> Floats:
        """A unit that was not summed counts as one whose values are zero."""
        counts = unit_counts[self.totals.keys]
        totals = self.totals.sums
        return self.products - (totals.T * (_factors(counts) / counts.sum(axis=1))) @ totals


def _factors(unit_counts: Ints) -> Floats:
    sizes = unit_counts.sum(axis=1)
    return unit_counts[:, 0] / sizes * unit_counts[:, 1] / (sizes - 1)
