"""Score tests under the design: do some functions of the rows go with the assignment?

Let D be a unit's assignment, p its chance of treatment, and u its sum of a function of the rows,
less its stratum's mean. That function's score is

    z = Σ (D - p) u / √Σ b (D - p)² u²,

where b = n / (n - 1) for a stratum of n units.
"""

from collections.abc import Callable

import numpy as np

from pdhet.arrays import Floats
from pdhet.compute.groups import demean
from pdhet.data.design import Design
from pdhet.data.draws import Batch


def centred_by_unit(design: Design, functions: Floats) -> Floats:
    """u as (units, functions), from the functions' values as (functions, rows)."""
    sums = design.to_units(functions).T
    sizes = np.abs(sums).max(axis=0)
    sums = demean(sums, design.stratum_codes)
    # z is free of scale. A column of which the strata leave only rounding error becomes zero.
    sums /= np.where(np.abs(sums).max(axis=0) > 1e-9 * sizes, sizes, np.inf)
    return sums


def studentized(design: Design, unit_sums: Floats) -> Callable[[Batch], Floats]:
    """From a batch of draws to z as (draws, functions). `unit_sums` is `centred_by_unit`'s."""
    chance = design.chances
    stratum_sizes = design.counts.sum(axis=1)
    bessel = (stratum_sizes / (stratum_sizes - 1))[design.stratum_codes]
    expected_sums = chance @ unit_sums
    # (D - p)² is p² + (1 - 2p) D, so an even split needs no second product.
    variance_if_untreated = np.einsum("i,ij,ij->j", chance**2 * bessel, unit_sums, unit_sums)
    added_if_treated = None
    if not (chance == 0.5).all():
        factors = (1 - 2 * chance) * bessel
        added_if_treated = np.einsum("i,ij,ij->ij", factors, unit_sums, unit_sums)

    def scores(batch: Batch) -> Floats:
        treated = batch.members(1)
        variance = variance_if_untreated
        if added_if_treated is not None:
            variance = variance + treated @ added_if_treated
        sums = treated @ unit_sums - expected_sums
        return sums / np.sqrt(np.where(variance > 0, variance, np.inf))

    return scores
