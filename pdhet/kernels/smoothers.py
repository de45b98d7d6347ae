"""Exact kernel sums S_i = Σ_j mass_j k(x_i - x_j), for points that differ from draw to draw."""

import numpy as np

from pdhet.arrays import Floats
from pdhet.kernels.features import EXACT, banded, close_gaps, local_features

#: Distances under this many bandwidths are ties broken by rounding, which a small θ would magnify.
_TIED = 1e-11
#: When all pairs are compared, the kernel matrix is made in strips of this many rows.
_STRIP = 64


def has_linear_smoother(theta: float, x: Floats) -> bool:
    """Whether `smooth` can avoid comparing all pairs of these points."""
    return x.ndim == 1 and theta in (1, 2)


def smooth(x: Floats, masses: Floats, theta: float) -> Floats:
    """S at every point, in the shape of `masses`, which is (sets, draws, points).

    `x` is in bandwidths, and is (draws, points) or (draws, points, dimensions).
    """
    if not has_linear_smoother(theta, x[0]):
        return _dense(x, masses, theta)
    order = np.argsort(x, axis=1)
    x = np.take_along_axis(x, order, 1)
    masses = np.take_along_axis(masses, order[None], 2)
    smoother = _gaussian if theta == 2 else _laplace
    sums = np.empty(masses.shape)
    np.put_along_axis(sums, order[None], smoother(x, masses), 2)
    return sums


def _gaussian(x: Floats, masses: Floats) -> Floats:
    """θ = 2 on sorted points: F (F' masses), with F the sparse matrix of local features."""
    start, values = local_features(x, EXACT)
    width = values.shape[-1]
    # Lay the draws end to end on one line, out of each other's reach.
    gaps = np.diff(start, axis=1, prepend=start[:, :1] - width)
    first = close_gaps(np.cumsum(np.minimum(gaps, width)), width)
    matrix = banded(first, values.reshape(-1, width))
    return np.stack([matrix @ (matrix.T @ mass.ravel()) for mass in masses]).reshape(masses.shape)


def _laplace(x: Floats, masses: Floats) -> Floats:
    """θ = 1 on sorted points.

    For a < b < c, k(c - a) = k(c - b) k(b - a). The sums from the left and from the right are
    therefore prefix scans, which take log₂ n steps of doubling length.
    """
    left = masses.copy()
    right = masses.copy()
    distance = 1
    while distance < x.shape[1]:
        decay = np.exp(x[:, :-distance] - x[:, distance:])
        left[..., distance:] += decay * left[..., :-distance]
        right[..., :-distance] += decay * right[..., distance:]
        distance *= 2
    # Both scans hold the point's mass itself.
    return left + right - masses


def kernel_matrix(a: Floats, b: Floats, theta: float) -> Floats:
    """exp(-‖a_i - b_j‖^θ) for points in bandwidths, as (points of a, points of b)."""
    from scipy.spatial.distance import cdist

    powers = cdist(a.reshape(len(a), -1), b.reshape(len(b), -1), "sqeuclidean")
    if theta != 2:
        powers[powers < _TIED**2] = 0
        np.power(powers, theta / 2, out=powers)
    # exp is many times slower where it underflows.
    np.minimum(powers, 600, out=powers)
    return np.exp(np.negative(powers, out=powers), out=powers)


def _dense(x: Floats, masses: Floats, theta: float) -> Floats:
    """Any θ and dimension, over all pairs."""
    sums = np.zeros(masses.shape)
    for draw, points in enumerate(x):
        mass = masses[:, draw]
        for start in range(0, len(points), _STRIP):
            stop = start + _STRIP
            # The kernel is symmetric: each strip right of the diagonal serves twice.
            strip = kernel_matrix(points[start:stop], points[start:], theta)
            sums[:, draw, start:stop] += mass[:, start:] @ strip.T
            sums[:, draw, stop:] += mass[:, start:stop] @ strip[:, _STRIP:]
    return sums
