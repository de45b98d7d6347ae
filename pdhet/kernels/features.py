"""The Gaussian kernel as an inner product of local features.

For points in bandwidths, and nodes g·step on an even grid,

    exp(-(a - b)²) = Σ_g f_g(a) f_g(b),  where  f_g(x) = height · exp(-2 (x - g·step)²).

A sum over pairs, Σ_ij m_i m′_j k(a_i - b_j), is then the inner product of two feature sums,
Σ_i m_i f(a_i) and Σ_j m′_j f(b_j), which take linear time. Only nodes near a point are kept, so the
number of features follows the data and not its range.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pdhet.arrays import Floats, Ints
from pdhet.compute.groups import membership
from pdhet.errors import UntestableError

#: The furthest from zero that a point may be, in steps of a grid.
MAX_SPAN = 1e17
#: The points in a block of features: the least that is aimed for, and the most.
_SHORT_BLOCK = 128
_LONGEST_BLOCK = 512


class Precision(NamedTuple):
    """The grid of nodes, which sets how closely the features reproduce the kernel."""

    #: The distance between nodes, in bandwidths. The error is about 2 exp(-π² / (4 step²)).
    step: float
    #: Nodes kept on each side of a point.
    radius: int

    @property
    def height(self) -> float:
        """The constant in f_g that makes the kernel one at zero."""
        return math.sqrt(2 * self.step / math.sqrt(math.pi))


EXACT = Precision(0.3, 12)  # error near 1e-11
COARSE = Precision(0.45, 6)  # error near 1e-5


def whole_part(x: Floats) -> tuple[Ints, Floats]:
    """Integer and fractional parts of positions on a grid."""
    if not np.abs(x).max() < MAX_SPAN:
        raise UntestableError(
            f"its values span more than {MAX_SPAN:.0e} grid steps of the kernel, which double "
            "precision cannot resolve; look for a missing-value code, or raise bandwidth="
        )
    floor = np.floor(x)
    return floor.astype(np.int64), x - floor


def row_products(left: Floats, right: Floats) -> Floats:
    """Each row's inner product. BLAS does it twice as fast as `einsum`."""
    return (left[:, None, :] @ right[:, :, None])[:, 0, 0]


def local_features(x: Floats, precision: Precision) -> tuple[Ints, Floats]:
    """For points in bandwidths, each one's first node g, and f_g(x) from that node on.

    The features are on a new last axis, of length 2 · radius.
    """
    step, radius = precision
    node, fraction = whole_part(x / step)
    values: Floats = fraction[..., None] - np.arange(1 - radius, radius + 1)
    values *= values
    values *= -2 * step**2
    np.exp(values, out=values)
    values *= precision.height
    return node + (1 - radius), values


def close_gaps(nodes: Ints, longest: int) -> Ints:
    """Renumber ascending nodes from zero, with no gap longer than `longest`."""
    places = np.zeros(len(nodes), np.int64)
    np.cumsum(np.minimum(nodes[1:] - nodes[:-1], longest), out=places[1:])
    return places


def banded(first: Ints, values: Floats) -> Any:
    """The sparse matrix whose row i has `values[i]` from column `first[i]` on."""
    n, width = values.shape
    columns = (first[:, None] + np.arange(width)).ravel()
    shape = (n, int(first.max()) + width)
    return sparse.csr_array((values.ravel(), columns, np.arange(n + 1) * width), shape)


class FeatureBlock(NamedTuple):
    """The features of a run of points at the nodes near them."""

    points: slice
    nodes: slice | Ints
    #: (points, nodes). It is dense, except for groups of points that lie far apart.
    matrix: Any


@dataclass(frozen=True)
class Features:
    """A points-by-nodes matrix in blocks that are small and dense enough for BLAS."""

    blocks: list[FeatureBlock]
    #: Each column's node number on the full grid.
    nodes: Ints

    def sums(self, masses: Floats) -> Floats:
        """The feature sums `masses @ features`, from (draws, points) to (draws, nodes)."""
        sums = np.zeros((len(masses), len(self.nodes)))
        for points, nodes, matrix in self.blocks:
            sums[:, nodes] += masses[:, points] @ matrix
        return sums


def sorted_features(
    x: Floats, precision: Precision, weights: Floats | None = None, groups: Ints | None = None
) -> Features:
    """Features of ascending points, times their weights, and summed within groups if given."""
    first_node, values = local_features(x, precision)
    width = values.shape[1]
    if weights is not None:
        values *= weights[:, None]
    # Nodes that are near no point get no column.
    first_column = close_gaps(first_node, width)
    columns = np.arange(first_column[-1] + width)
    # A column's node is counted on from the last point whose features start at or before it.
    point = first_column.searchsorted(columns, "right") - 1
    nodes = first_node[point] + columns - first_column[point]
    if groups is None:
        return Features(_point_blocks(first_column, values), nodes)
    return Features(_group_blocks(first_column, values, groups), nodes)


def _point_blocks(first: Ints, values: Floats) -> list[FeatureBlock]:
    """The matrix `banded(first, values)`, for ascending `first`, as dense blocks of rows."""
    n_points, width = values.shape
    blocks = []
    start = 0
    while start < n_points:
        # A block is narrow, to waste few products on zeros, unless it would then be too short.
        narrow, wide = first.searchsorted(first[start] + np.array([width // 3, 3 * width]), "right")
        stop = int(min(max(narrow, start + _SHORT_BLOCK), wide, start + _LONGEST_BLOCK))
        points = slice(start, stop)
        columns = slice(first[start], first[stop - 1] + width)
        matrix = np.zeros((stop - start, columns.stop - columns.start))
        # Where each point's features begin in the flattened matrix.
        offsets = np.arange(stop - start) * matrix.shape[1] + first[points] - first[start]
        _windows(matrix.ravel(), width)[offsets] = values[points]
        blocks.append(FeatureBlock(points, columns, matrix))
        start = stop
    return blocks


def _group_blocks(first: Ints, values: Floats, groups: Ints) -> list[FeatureBlock]:
    """The rows of `banded(first, values)` summed by group, in blocks without empty columns."""
    width = values.shape[1]
    matrix = (membership(groups) @ banded(first, values)).tocsr()
    blocks = []
    for start in range(0, matrix.shape[0], _LONGEST_BLOCK):
        rows = slice(start, start + _LONGEST_BLOCK)
        part = matrix[rows]
        columns = np.flatnonzero(np.bincount(part.indices))
        part = part[:, columns]
        is_dense = len(columns) <= 16 * width
        blocks.append(FeatureBlock(rows, columns, part.toarray() if is_dense else part))
    return blocks


def _windows(flat: Floats, width: int) -> Floats:
    """A writable view whose row i is `flat[i : i + width]`."""
    return np.ndarray((len(flat) - width + 1, width), flat.dtype, flat, 0, flat.strides * 2)


def shifted_products(left: Floats, right: Floats, nodes: Ints, shifts: Floats) -> Floats:
    """Σ_ij k(a_i - b_j - shift) for each draw, from the two sides' `EXACT` feature sums.

    `left` and `right` are (draws, nodes), and `shifts` are in bandwidths. A shift by whole steps of
    the grid only renumbers the nodes. The sums are band-limited, so the rest of it is a phase in
    their Fourier transform.
    """
    from scipy import fft

    # Draws are grouped by shift, so that what is left after renumbering is at most `span` steps.
    span = 32
    steps = shifts / EXACT.step
    centres = 2 * span * whole_part(steps / (2 * span) + 0.5)[0]
    products = np.zeros(len(shifts))
    for centre in np.unique(centres):
        draws = np.flatnonzero(centres == centre)
        rest = steps[draws] - centre
        reach = int(np.abs(rest).max()) + 2
        moved = nodes - centre
        # Each side's sums, its nodes' numbers, and those of them that can meet the other side.
        sides = [
            (left, moved, _runs_within_reach(moved, nodes, reach)),
            (right, nodes, _runs_within_reach(nodes, moved, reach)),
        ]
        used = np.union1d(*(numbers[keep] for _, numbers, keep in sides))
        if len(used) == 0:
            continue
        # Lay both sides out on one short line, with enough zeros that a shift cannot wrap around.
        places = close_gaps(used, reach)
        length = fft.next_fast_len(int(places[-1]) + reach + 1, real=True)
        lines = np.zeros((2, len(draws), length))
        for line, (sums, numbers, keep) in zip(lines, sides, strict=True):
            line[:, places[used.searchsorted(numbers[keep])]] = sums[draws][:, keep]
        products[draws] = _products_by_parseval(fft.rfft(lines), rest, length)
    return products


def _products_by_parseval(spectra: Floats, shifts: Floats, length: int) -> Floats:
    """Σ_g left(g + shift) right(g) for each draw, for two real signals of this length.

    `spectra` is their real Fourier transforms, as (2, draws, frequencies). The shift multiplies
    the left one's frequency f by exp(2πi f · shift / length).
    """
    terms = np.empty(spectra.shape[1:], complex)
    terms[:] = np.exp(2j * np.pi * shifts / length)[:, None]
    terms[:, 0] = 1
    np.cumprod(terms, axis=1, out=terms)
    # In Parseval's sum for a real signal, the zero and Nyquist frequencies count half.
    terms[:, 0] = 0.5
    if length % 2 == 0:
        terms[:, -1] /= 2
    terms *= spectra[0]
    return row_products(terms.view(float), spectra[1].view(float)) * 2 / length


def _runs_within_reach(nodes: Ints, others: Ints, reach: int) -> Ints:
    """The positions in `nodes` of the unbroken runs that come within reach of the others.

    Sums die away at the ends of a run; cut anywhere else, they would not be band-limited.
    """
    close = others.searchsorted(nodes + reach, "right") > others.searchsorted(nodes - reach)
    run = np.zeros(len(nodes), int)
    np.cumsum(nodes[1:] - nodes[:-1] > 1, out=run[1:])
    return np.flatnonzero(np.bincount(run, close)[run])
