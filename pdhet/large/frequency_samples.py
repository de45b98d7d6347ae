"""Frequency-weighted samples, where a draw is how many of each group's identical rows it treats."""

import numpy as np

from pdhet.arrays import Bools, Floats
from pdhet.data.design import Design
from pdhet.data.draws import Batch
from pdhet.data.sample import Sample


def frequency_sample(y: Floats, weights: Floats | None, share: Floats | None) -> Sample:
    """A sample with two rows for each group, one in each arm. The controls come first.

    The arguments have an entry for each group. `share` is the share that its stratum treats.
    """

    def twice(values: Floats | None) -> Floats | None:
        return None if values is None else np.tile(values, 2)

    design = Design(_arms(len(y)), share=twice(share))
    no_columns = np.empty((2 * len(y), 0))
    return Sample(np.tile(y, 2), no_columns, no_columns, twice(weights), design)


def frequency_batch(control: Floats, treated: Floats) -> Batch:
    """Draws for a `frequency_sample`, from each arm's counts of rows: draws by groups."""
    copies = np.hstack([control, treated])
    return Batch(np.broadcast_to(_arms(control.shape[1]), copies.shape), copies)


def _arms(n_groups: int) -> Bools:
    return np.repeat([False, True], n_groups)
