"""Each cluster's block of the hat matrix, decomposed once for all the nulls that are tested.

With H = V Λ V' a block of the full fit, a fit without the orthonormal columns T has the block
H - T T' = V (Λ - Z Z') V', where Z = V'T. The matrix in the middle is no larger than the cluster's
rows or the fit's columns, whichever are fewer, and only it has to be decomposed for each null.
"""

from typing import NamedTuple

import numpy as np

from pdhet.arrays import Floats, Ints
from pdhet.estimation.leverage import cr2_adjusted


class HatBlocks(NamedTuple):
    """The blocks of the clusters of one size, which are decomposed in one batch."""

    #: (clusters, size)
    rows: Ints
    #: V, as (clusters, size, rank), and Λ's diagonal, as (clusters, rank).
    vectors: Floats
    leverages: Floats

    def adjusted(self, residuals: Floats, tested: Floats) -> list[Floats]:
        """(I - H + T T')^(-1/2) e for each set of residuals e, as (clusters, size).

        `residuals` is (sets, rows) and `tested` is T, as (rows, columns), for the whole sample.
        """
        removed = self.vectors.transpose(0, 2, 1) @ tested[self.rows]
        middle = -removed @ removed.transpose(0, 2, 1)
        np.einsum("cii->ci", middle)[:] += self.leverages
        leverages, rotation = np.linalg.eigh(middle)
        vectors = self.vectors @ rotation
        return [cr2_adjusted(each[self.rows], vectors, leverages) for each in residuals]


def hat_blocks(stratum_dummy: Floats, basis: Floats, cluster: Ints) -> list[HatBlocks]:
    """The blocks of the fit on the strata and an orthonormal `basis`, for each size of cluster."""
    order = np.argsort(cluster, kind="stable")
    sizes = np.bincount(cluster)
    blocks = []
    for size in np.unique(sizes):
        rows = order[np.repeat(sizes == size, sizes)].reshape(-1, size)
        fitted = np.concatenate([stratum_dummy[rows, None], basis[rows]], axis=2)
        vectors, singular_values, _ = np.linalg.svd(fitted, full_matrices=False)
        blocks.append(HatBlocks(rows, vectors, singular_values**2))
    return blocks
