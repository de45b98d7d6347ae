"""How precisely each arm's distribution function F is known at its quantiles, under the design."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pdhet.arrays import Floats, Ints
from pdhet.compute.groups import membership
from pdhet.data.design import Design
from pdhet.statistics.multipliers import binned


class RankErrors(NamedTuple):
    """One arm's errors in F, just below each of its distinct quantiles and then at it.

    A quantile inside a tie moves only if F moves at an end of the tie, so those ends are what
    counts. Each error is divided by √(F(1 - F)), and is `to_ends @ by_unit` summed over the units.
    """

    #: Sparse (bins, units): the share of the arm's weight between, and at, the quantiles.
    by_unit: sparse.csc_array
    #: (2 ends, distinct quantiles, bins): what a bin's weight adds to each scaled error.
    to_ends: Floats
    #: Each level's place among the distinct quantiles.
    place: Ints

    @classmethod
    def of(cls, design: Design, y: Floats, shares: Floats, quantiles: Floats) -> "RankErrors":
        """`shares` are the rows' shares of the arm's weight, and zero in the other arm."""
        cuts, place = np.unique(quantiles, return_inverse=True)
        n_bins = 2 * len(cuts) + 1
        bins = cuts.searchsorted(y, "left") + cuts.searchsorted(y, "right")
        last_bins = 2 * np.arange(len(cuts)) + np.array([[0], [1]])
        is_below = np.arange(n_bins) <= last_bins[:, :, None]
        cdf = is_below @ np.bincount(bins, shares, n_bins)
        variance = cdf * (1 - cdf)
        # Below the least value, and at the largest, F has no error.
        sd = np.sqrt(np.where(variance > 1e-9, variance, np.inf))
        to_ends = (is_below - cdf[:, :, None]) / sd[:, :, None]
        return cls(binned(design, bins, n_bins, shares), to_ends, place)

    def variances(self) -> Floats:
        """The sum of the units' squared errors, as (2 ends, distinct quantiles)."""
        products = (self.by_unit @ self.by_unit.T).toarray()
        return np.einsum("eqi,ij,eqj->eq", self.to_ends, products, self.to_ends, optimize=True)


def effective_sizes(errors: RankErrors, n_units: int, independent_variance: float) -> Floats:
    """At each level, the number of independent rows that would give F the same variance.

    Clusters, and weights that go with the outcome, make some ranks far less precise than others.
    """
    variances = errors.variances().max(axis=0) * n_units / (n_units - 1)
    # One quantile's estimate is noisy, so it may not fall below the average.
    floor = max(variances.mean(), independent_variance)
    return 1 / np.maximum(variances, floor)[errors.place]


def correlations(control: RankErrors, treated: RankErrors, design: Design) -> Floats:
    """At each level, the correlation that strata give the two arms' errors.

    A stratum with m units in an arm, whose errors there total T, adds T² / m to that arm's
    variance through its own level. The design removes this from the difference between the arms.
    T₀ T₁ estimates T² without the units' noise, so the covariance is Σ T₀ T₁ (1/m₀ + 1/m₁) / 2.
    """
    to_strata = membership(design.stratum_codes).T
    factors = sparse.diags_array((1 / design.counts).mean(axis=1))
    products = (control.by_unit @ to_strata) @ factors @ (treated.by_unit @ to_strata).T
    covariances = np.einsum(
        "eli,ij,elj->el",
        control.to_ends[:, control.place],
        products.toarray(),
        treated.to_ends[:, treated.place],
        optimize=True,
    )
    variances = control.variances()[:, control.place] * treated.variances()[:, treated.place]
    at_ends = np.full(covariances.shape, np.inf)
    np.divide(covariances, np.sqrt(np.maximum(variances, 0)), out=at_ends, where=variances > 0)
    at_levels = np.nan_to_num(at_ends.min(axis=0), posinf=0)
    # One level's estimate is noisy, so it may not rise above the average.
    return np.minimum(at_levels, at_levels.mean()).clip(0, 1)
