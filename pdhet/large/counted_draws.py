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
        varies, n_groups = np.diff(starts) > 1, int(group.max()) + 1
        # A stratum whose rows are all alike is the same in every draw.
        self.fixed = np.bincount(group[starts[:-1][~varies]], n_treated[~varies], n_groups)
        drawn = varies[stratum]
        #: The number of rows before each drawn cell.
        self.before = np.r_[0, np.cumsum(sizes[drawn])]
        #: Where each stratum's cells begin, and where the last one's end.
        self.edges = np.r_[0, np.cumsum(np.diff(starts)[varies])]
        self.n_treated, self.groups = n_treated[varies], membership(group[drawn], n_groups)
        #: The cells that vary, which set the cost of a draw.
        self.n_cells = int(drawn.sum())

    def draw(self, rng: np.random.Generator, n_draws: int) -> Floats:
        """The number treated: draws by groups.

        A hypergeometric draw splits the treated between the two halves of a stratum's cells, and
        each half is split again until single cells are left.
        """
        low, high = self.edges[:-1], self.edges[1:]
        treated = self.n_treated[:, None].repeat(n_draws, 1)
        by_cell = np.empty((self.n_cells, n_draws))
        while len(low):
            middle = (low + high) // 2
            below, above = np.diff(self.before[[low, middle, high]], axis=0)[:, :, None]
            first = rng.hypergeometric(below, above, treated)
            low, high = np.r_[low, middle], np.r_[middle, high]
            treated = np.vstack([first, treated - first])
            single = high - low == 1
            by_cell[low[single]] = treated[single]
            low, high, treated = low[~single], high[~single], treated[~single]
        return (self.groups @ by_cell).T + self.fixed
