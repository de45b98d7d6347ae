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


def studentized(
    design: Design, unit_sums: Floats, at_least_expected: bool = False
) -> Callable[[Batch], Floats]:
    """From a batch of draws to z as (draws, functions). `unit_sums` is `centred_by_unit`'s.

    With `at_least_expected`, a variance is raised to its mean over the draws. Otherwise a function
    that few units have gets a large z whenever the smaller arm happens to have none of them.
    """
    chance = design.chances
    stratum_sizes = design.counts.sum(axis=1)
    bessel = (stratum_sizes / np.maximum(stratum_sizes - 1, 1))[design.stratum_codes]
    expected_sums = chance @ unit_sums
    # (D - p)² is p² + (1 - 2p) D, so an even split needs no second product.
    variance_if_untreated = np.einsum("i,ij,ij->j", chance**2 * bessel, unit_sums, unit_sums)
    added_if_treated = None
    if not (chance == 0.5).all():
        factors = (1 - 2 * chance) * bessel
        added_if_treated = np.einsum("i,ij,ij->ij", factors, unit_sums, unit_sums)
    least_variance = 0.0
    if at_least_expected and added_if_treated is not None:
        least_variance = variance_if_untreated + chance @ added_if_treated

    def scores(batch: Batch) -> Floats:
        treated = batch.members(1)
        variance = variance_if_untreated
        if added_if_treated is not None:
            variance = np.maximum(variance + treated @ added_if_treated, least_variance)
        sums = treated @ unit_sums - expected_sums
        return sums / np.sqrt(np.where(variance > 0, variance, np.inf))

    return scores
