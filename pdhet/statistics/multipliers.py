"""A multiplier bootstrap whose multipliers are the design's own re-randomizations."""

from typing import Any

import numpy as np
from scipy import sparse

from pdhet.arrays import Floats, Ints
from pdhet.data.design import Design
from pdhet.data.draws import Batch


def multipliers(design: Design, batch: Batch) -> Floats:
    """(D - p) / √(p(1 - p)), units by draws, where p is the chance of treatment.

    They have mean zero and variance one, and sum to zero in each stratum.
    """

    def compute() -> Floats:
        chance = design.chances[:, None]
        return (np.ascontiguousarray(batch.treated.T) - chance) / np.sqrt(chance * (1 - chance))

    return batch.shared("multipliers", compute)


def binned(design: Design, bins: Ints, n_bins: int, values: Floats) -> Any:
    """The rows' values summed by bin and unit, as a sparse bins-by-units matrix."""
    units = design.to_rows(np.arange(design.size))
    return sparse.csc_array((values, (bins, units)), (n_bins, design.size))


def critical_value(draws: Floats, alpha: float) -> float:
    """The value that the observed one must pass for a p-value of at most `alpha`."""
    above = int(alpha * (len(draws) + 1) + 1e-9)
    return float(np.sort(draws)[-above]) if above else np.inf
