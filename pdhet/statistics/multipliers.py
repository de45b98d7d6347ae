"""A sum's sampling error, imitated by the design's own draws."""

from typing import Any

import numpy as np
from scipy import sparse

from pdhet.arrays import Floats, Ints
from pdhet.data.design import Design
from pdhet.data.draws import Batch


def multipliers(design: Design, batch: Batch) -> Floats:
    """Units by draws, with mean zero and variance one, and summing to zero in each stratum."""

    def compute() -> Floats:
        chance = design.chances[:, None]
        return (np.ascontiguousarray(batch.treated.T) - chance) / np.sqrt(chance * (1 - chance))

    return batch.shared("multipliers", compute)


def binned(design: Design, bins: Ints, n_bins: int, values: Floats) -> Any:
    """The bins-by-units matrix of the rows' values."""
    units = design.to_rows(np.arange(design.size))
    return sparse.csc_array((values, (bins, units)), (n_bins, design.size))


def critical_value(draws: Floats, alpha: float) -> float:
    """The value that the observed one must pass for a p-value of at most `alpha`."""
    above = int(alpha * (len(draws) + 1) + 1e-9)
    return float(np.sort(draws)[-above]) if above else np.inf
