"""Each arm's kernel sums as piecewise polynomials, from one pass over the rows.

The pass replaces an arm's residuals by masses on the Chebyshev points of each occupied cell of a
grid. Those match the cell's first moments, so they reproduce smooth sums to about 1e-11.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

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
_ORDER = 7
#: Chebyshev points of a cell that runs from -1 to 1, and the map from values there to a polynomial.
_POINTS = np.polynomial.chebyshev.chebpts1(_ORDER)
_TO_POLYNOMIAL = np.linalg.inv(np.vander(_POINTS, increasing=True))
#: A bandwidth, in the coordinate that runs from -1 to 1 across a cell.
_STRETCH = 2 * _CELLS_PER_BANDWIDTH
_MAX_SHAPE_FEATURES = 64


class KernelAt(NamedTuple):
    """Σ_j w_j k(x - e_j) over an arm and its first two derivatives: points by bandwidths."""

    value: Floats
    slope: Floats
    second_derivative: Floats


class ShapeFeatures(NamedTuple):
    """Local features. D is the sum of the squared differences between the arms' means of them."""

    nodes: Floats
    height: float

    def at(self, x: Floats, factor: float) -> Floats:
        """Points by nodes: `factor` times each feature."""
        features = x - self.nodes[:, None]
        features *= features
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

    Arrays have the control arm first. Distances are in bandwidths.
    """

    description = "by polynomial interpolation on a fine grid"

    def __init__(
        self, moments: Sequence[Keyed], weight: Floats, self_pairs: Floats, scales: Sequence[float]
    ) -> None:
        """`moments` has each arm's Σ column · position^p by cell, for p = 0, 1, and so on.

        `weight` is each arm's Σ w, and `self_pairs` its Σ w². `scales` multiply the bandwidth.
        """
        self.cells = cells = np.union1d(moments[0].keys, moments[1].keys)
        if len(cells) > MAX_CELLS:
            raise UntestableError(
                f"its residuals occupy more than {MAX_CELLS:,} cells of the kernel's grid, the "
                "limit of inference='asymptotic'; raise bandwidth= or leave it to the data"
            )
        self.points = ((cells[:, None] + (_POINTS + 1) / 2) / _CELLS_PER_BANDWIDTH).ravel()
        by_cell = np.zeros((2, len(cells), _ORDER, moments[0].sums.shape[1] // _ORDER))
        for arm, arm_moments in enumerate(moments):
            powers = arm_moments.sums.reshape(-1, *by_cell.shape[2:])
            by_cell[arm, cells.searchsorted(arm_moments.keys)] = _TO_POLYNOMIAL.T @ powers
        #: Arms by points by the columns that were tabulated, of which the first is the weight.
        self.columns = by_cell.reshape(2, len(self.points), -1)
        self.masses = masses = np.ascontiguousarray(self.columns[:, :, 0])
        smoothed = np.stack(
            [smooth(self.points[None] / s, masses[:, None], 2)[:, 0] for s in scales], axis=2
        )
        polynomials = _TO_POLYNOMIAL @ smoothed.reshape(2, len(cells), _ORDER, -1)
        #: Arms by powers by bandwidths by cells.
        self.polynomials = np.ascontiguousarray(polynomials.transpose(0, 2, 3, 1))
        pair_sums = np.einsum("ap,apk->ak", masses, smoothed)
        self.weight, self.pairs, self.scales = weight, weight**2 - self_pairs, scales
        #: The kernel's mean over pairs of distinct rows: arms by bandwidths.
        self.means = (pair_sums - self_pairs[:, None]) / self.pairs[:, None]
        within = pair_sums[:, 0] / weight**2
        self.L = within[1] - within[0]
        self.D = within.sum() - 2 * masses[1] @ smoothed[0, :, 0] / weight.prod()

    def at(self, x: Floats, arm: int) -> KernelAt:
        cell, position = _locate(x)
        place = np.minimum(self.cells.searchsorted(cell), len(self.cells) - 1)
        # Horner's rule, with the first derivative and half the second carried along.
        value, slope, second_derivative = np.zeros((3, len(self.scales), len(x)))
        for coefficients in self.polynomials[arm][::-1]:
            for total, carried in (
                (second_derivative, slope),
                (slope, value),
                (value, coefficients.take(place, 1)),
            ):
                total *= position
                total += carried
        return KernelAt(value.T, slope.T * _STRETCH, second_derivative.T * (2 * _STRETCH**2))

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
        floor = (
            np.sort(node_masses)[-_MAX_SHAPE_FEATURES]
            if len(node_masses) > _MAX_SHAPE_FEATURES
            else 0
        )
        floor = max(floor * 1.001, (1e-18 if precision is EXACT else 1e-7) * node_masses.max())
        return ShapeFeatures(by_node.keys[node_masses > floor] * precision.step, precision.height)


def tabulate_kernel(
    points: Callable[[Rows, int], tuple[Floats, Floats]], weight: Floats, scales: Sequence[float]
) -> Algorithm[KernelTable]:
    """Build the table in one pass.

    `points` gives a block's residuals in bandwidths, and the columns to tabulate (rows by columns),
    of which the first is the weight.
    """

    def reduce(rows: Rows, arm: int) -> Any:
        x, columns = points(rows, arm)
        (cells, position), columns = _locate(x), np.ascontiguousarray(columns)
        keys, place = distinct_keys(cells)
        powers, sums = membership(place, len(keys)), []
        for _ in range(_ORDER):
            sums.append(powers @ columns)
            powers.data *= position
        return Keyed(keys, np.hstack(sums)), columns[:, 0] @ columns[:, 0]

    moments, self_pairs = zip(*(yield Pass(reduce)), strict=True)
    return KernelTable(moments, weight, np.array(self_pairs), scales)
