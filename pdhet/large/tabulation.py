"""Each arm's kernel sums as piecewise polynomials, from one pass over the rows.

An arm's kernel sum is S(x) = Σ_j w_j k(x - e_j), over its residuals e and weights w. The pass
replaces the residuals by masses on the Chebyshev points of each occupied cell of a grid. Those
match the cell's first moments, so they reproduce smooth sums to about 1e-11.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pdhet.arrays import Floats, Ints
from pdhet.compute.groups import membership
from pdhet.compute.passes import Algorithm, Keyed, Pass, distinct_keys
from pdhet.data.sample import Rows
from pdhet.errors import UntestableError
from pdhet.kernels.features import EXACT, Precision, local_features, whole_part
from pdhet.kernels.smoothers import smooth

MAX_CELLS = 50_000
_CELLS_PER_BANDWIDTH = 8
#: The number of coefficients in a cell's polynomial.
_ORDER = 7
#: Chebyshev points of a cell that runs from -1 to 1, and the map from values there to a polynomial.
_POINTS = np.polynomial.chebyshev.chebpts1(_ORDER)
_TO_POLYNOMIAL = np.linalg.inv(np.vander(_POINTS, increasing=True))
#: A bandwidth, in the coordinate that runs from -1 to 1 across a cell.
_STRETCH = 2 * _CELLS_PER_BANDWIDTH
_MAX_SHAPE_FEATURES = 64


class KernelAt(NamedTuple):
    """An arm's kernel sum S and its first two derivatives, each as (points, bandwidths)."""

    value: Floats
    slope: Floats
    second_derivative: Floats


class ShapeFeatures(NamedTuple):
    """Gaussian bumps, height · exp(-2 (x - node)²), whose inner product is the kernel.

    D is the sum of the squared differences between the arms' means of them.
    """

    nodes: Floats
    height: float

    def at(self, x: Floats, factor: float) -> Floats:
        """`factor` times each feature, as (points, nodes)."""
        features = x - self.nodes[:, None]
        features *= features
        # The cap keeps the exponential from underflowing.
        np.minimum(features, 100, out=features)
        features *= -2
        np.exp(features, out=features)
        features *= self.height * factor
        return features.T


def _locate(x: Floats) -> tuple[Ints, Floats]:
    """Each point's cell, and its position there, from -1 to 1."""
    cells, fraction = whole_part(x * _CELLS_PER_BANDWIDTH)
    return cells, 2 * fraction - 1


class KernelTable:
    """L, D and each arm's kernel sum as a function of the residual.

    With K_ab the weighted mean of the kernel over all pairs of a row of arm a and one of arm b,
    L = K_11 - K_00 and D = K_11 + K_00 - 2 K_10, at the first bandwidth.

    Arrays have the control arm first. Distances are in bandwidths.
    """

    description = "by polynomial interpolation on a fine grid"

    def __init__(
        self, moments: Sequence[Keyed], weight: Floats, self_pairs: Floats, scales: Sequence[float]
    ) -> None:
        """`moments` has each arm's Σ column · position^p by cell, for p = 0, 1, and so on.

        `weight` is each arm's Σ w, and `self_pairs` its Σ w². `scales` multiply the bandwidth.
        """
        cells = np.union1d(moments[0].keys, moments[1].keys)
        if len(cells) > MAX_CELLS:
            raise UntestableError(
                f"its residuals occupy more than {MAX_CELLS:,} cells of the kernel's grid, the "
                "limit of inference='asymptotic'; raise bandwidth= or leave it to the data"
            )
        self.cells = cells
        self.weight = weight
        self.scales = scales
        #: The grid: the Chebyshev points of every cell.
        self.points = ((cells[:, None] + (_POINTS + 1) / 2) / _CELLS_PER_BANDWIDTH).ravel()
        #: (arms, points, columns): the masses that stand for each tabulated column.
        self.columns = _masses_at_points(moments, cells)
        #: (arms, points): those of the first column, which is the weight.
        self.masses = np.ascontiguousarray(self.columns[:, :, 0])

        # S on the grid, as (arms, points, bandwidths).
        kernel_sums = np.stack(
            [smooth(self.points[None] / s, self.masses[:, None], 2)[:, 0] for s in scales], axis=2
        )
        polynomials = _TO_POLYNOMIAL @ kernel_sums.reshape(2, len(cells), _ORDER, -1)
        #: (arms, powers, bandwidths, cells): the coefficients of S in a cell's position.
        self.polynomials = np.ascontiguousarray(polynomials.transpose(0, 2, 3, 1))

        pair_sums = np.einsum("ap,apk->ak", self.masses, kernel_sums)
        #: Each arm's total weight of pairs of distinct rows, (Σ w)² - Σ w².
        self.pairs = weight**2 - self_pairs
        #: (arms, bandwidths): the kernel's mean over those pairs.
        self.means = (pair_sums - self_pairs[:, None]) / self.pairs[:, None]
        within = pair_sums[:, 0] / weight**2
        self.L = within[1] - within[0]
        self.D = within.sum() - 2 * self.masses[1] @ kernel_sums[0, :, 0] / weight.prod()

    def at(self, x: Floats, arm: int) -> KernelAt:
        """The arm's kernel sum and its derivatives, at points that lie in occupied cells."""
        cell, position = _locate(x)
        place = np.minimum(self.cells.searchsorted(cell), len(self.cells) - 1)
        # Horner's rule, with the first derivative and half the second carried along.
        value, slope, half_second = np.zeros((3, len(self.scales), len(x)))
        for coefficients in self.polynomials[arm][::-1]:
            half_second *= position
            half_second += slope
            slope *= position
            slope += value
            value *= position
            value += coefficients.take(place, 1)
        return KernelAt(value.T, slope.T * _STRETCH, half_second.T * (2 * _STRETCH**2))

    def shape_features(self, precision: Precision | None) -> ShapeFeatures:
        """The features at the nodes that hold the most mass; none if `precision` is None."""
        if precision is None:
            return ShapeFeatures(np.zeros(0), 1.0)
        start, values = local_features(self.points, precision)
        nodes = (start[:, None] + np.arange(values.shape[1])).ravel()
        masses = (self.masses.T / self.weight).sum(axis=1)
        by_node = Keyed.of(nodes, (masses[:, None] * values**2).reshape(-1, 1))
        node_masses = by_node.sums[:, 0]
        # A threshold and not a count, so that nodes of equal mass stay or go together.
        floor = 0.0
        if len(node_masses) > _MAX_SHAPE_FEATURES:
            floor = np.sort(node_masses)[-_MAX_SHAPE_FEATURES]
        negligible_share = 1e-18 if precision is EXACT else 1e-7
        floor = max(floor * 1.001, negligible_share * node_masses.max())
        return ShapeFeatures(by_node.keys[node_masses > floor] * precision.step, precision.height)


def _masses_at_points(moments: Sequence[Keyed], cells: Ints) -> Floats:
    """The masses on each cell's points that have the cell's moments: (arms, points, columns)."""
    n_columns = moments[0].sums.shape[1] // _ORDER
    by_cell = np.zeros((2, len(cells), _ORDER, n_columns))
    for arm, arm_moments in enumerate(moments):
        by_power = arm_moments.sums.reshape(-1, _ORDER, n_columns)
        by_cell[arm, cells.searchsorted(arm_moments.keys)] = _TO_POLYNOMIAL.T @ by_power
    return by_cell.reshape(2, len(cells) * _ORDER, -1)


def tabulate_kernel(
    points: Callable[[Rows, int], tuple[Floats, Floats]], weight: Floats, scales: Sequence[float]
) -> Algorithm[KernelTable]:
    """Build the table in one pass.

    `points` gives a block's residuals in bandwidths, and the columns to tabulate (rows by columns),
    of which the first is the weight.
    """

    def block(rows: Rows, arm: int) -> tuple[Keyed, Floats]:
        x, columns = points(rows, arm)
        columns = np.ascontiguousarray(columns)
        cells, position = _locate(x)
        occupied, place = distinct_keys(cells)
        # A sparse (cells, rows) matrix, whose entries are raised to each power of the position.
        powers = membership(place, len(occupied))
        sums = []
        for _ in range(_ORDER):
            sums.append(powers @ columns)
            powers.data *= position
        return Keyed(occupied, np.hstack(sums)), columns[:, 0] @ columns[:, 0]

    moments, self_pairs = zip(*(yield Pass(block)), strict=True)
    return KernelTable(moments, weight, np.array(self_pairs), scales)
