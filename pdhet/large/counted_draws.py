"""Re-randomizations as counts: how many of each cell's rows are treated, and not which."""

import numpy as np

from pdhet.arrays import Floats, Ints
from pdhet.compute.groups import membership


class CountedDraws:
    """Multivariate hypergeometric draws of each stratum's treated rows among its cells.

    `sizes`, `stratum` and `group` have an entry for each cell, sorted by stratum, and `n_treated`
    has one for each stratum. A draw's counts are summed by `group`.
    """

    def __init__(self, sizes: Ints, stratum: Ints, n_treated: Ints, group: Ints) -> None:
        starts = stratum.searchsorted(np.arange(len(n_treated) + 1))
        cells_in_stratum = np.diff(starts)
        n_groups = int(group.max()) + 1
        # A stratum whose rows are all alike is the same in every draw.
        varies = cells_in_stratum > 1
        is_drawn = varies[stratum]
        #: Each group's treated rows in the strata that do not vary.
        self.fixed = np.bincount(group[starts[:-1][~varies]], n_treated[~varies], n_groups)
        #: The number of rows before each drawn cell.
        self.rows_before = np.r_[0, np.cumsum(sizes[is_drawn])]
        #: Where each stratum's cells begin, and where the last one's end.
        self.edges = np.r_[0, np.cumsum(cells_in_stratum[varies])]
        self.n_treated = n_treated[varies]
        self.groups = membership(group[is_drawn], n_groups)
        #: The cells that vary, which set the cost of a draw.
        self.n_cells = int(is_drawn.sum())

    def draw(self, rng: np.random.Generator, n_draws: int) -> Floats:
        """The number of treated rows, as (draws, groups).

        A hypergeometric draw splits the treated between the two halves of a stratum's cells, and
        each half is split again until single cells are left.
        """
        # Each range of cells runs from `low` up to `high`, and `treated` is (ranges, draws).
        low = self.edges[:-1]
        high = self.edges[1:]
        treated = self.n_treated[:, None].repeat(n_draws, 1)
        by_cell = np.empty((self.n_cells, n_draws))
        while len(low):
            middle = (low + high) // 2
            half_sizes = np.diff(self.rows_before[[low, middle, high]], axis=0)[:, :, None]
            in_first_half = rng.hypergeometric(half_sizes[0], half_sizes[1], treated)
            low = np.r_[low, middle]
            high = np.r_[middle, high]
            treated = np.vstack([in_first_half, treated - in_first_half])

            is_single = high - low == 1
            by_cell[low[is_single]] = treated[is_single]
            low = low[~is_single]
            high = high[~is_single]
            treated = treated[~is_single]
        return (self.groups @ by_cell).T + self.fixed
