"""Exact kernel sums at each point: f_i = Σ_j mass_j k(x_i - x_j), for points that move."""

import numpy as np

from pdhet.arrays import Floats
from pdhet.kernels.features import EXACT, banded, close_gaps, local_features

#: Distances under this many bandwidths are ties broken by rounding, which a small θ would magnify.
_TIED = 1e-11


def has_linear_smoother(theta: float, x: Floats) -> bool:
    return x.ndim == 1 and theta in (1, 2)


def smooth(x: Floats, masses: Floats, theta: float) -> Floats:
    """For `x` (draws, points[, dimensions]) in bandwidths and `masses` (sets, draws, points)."""
    if not has_linear_smoother(theta, x[0]):
        return _dense(x, masses, theta)
    order = np.argsort(x, axis=1)
    x, masses = np.take_along_axis(x, order, 1), np.take_along_axis(masses, order[None], 2)
    sums = np.empty(masses.shape)
    np.put_along_axis(sums, order[None], (_gaussian if theta == 2 else _laplace)(x, masses), 2)
    return sums


def _gaussian(x: Floats, masses: Floats) -> Floats:
    start, values = local_features(x, EXACT)
    width = values.shape[-1]
    # Lay the draws end to end on one line, out of each other's reach.
    gaps = np.diff(start, axis=1, prepend=start[:, :1] - width)
    first = close_gaps(np.cumsum(np.minimum(gaps, width)), width)
    matrix = banded(first, values.reshape(-1, width))
    return np.stack([matrix @ (matrix.T @ mass.ravel()) for mass in masses]).reshape(masses.shape)


def _laplace(x: Floats, masses: Floats) -> Floats:
    """exp(-|u|) splits at every point in between, so each side is a scan, here by doubling."""
    left, right = masses.copy(), masses.copy()
    distance = 1
    while distance < x.shape[1]:
        decay = np.exp(x[:, :-distance] - x[:, distance:])
        left[..., distance:] += decay * left[..., :-distance]
        right[..., :-distance] += decay * right[..., distance:]
        distance *= 2
    return left + right - masses


def kernel_matrix(a: Floats, b: Floats, theta: float) -> Floats:
    """exp(-‖a_i - b_j‖^θ) for points in bandwidths."""
    from scipy.spatial.distance import cdist

    powers = cdist(a.reshape(len(a), -1), b.reshape(len(b), -1), "sqeuclidean")
    if theta != 2:
        powers[powers < _TIED**2] = 0
        np.power(powers, theta / 2, out=powers)
    # exp is many times slower where it underflows.
    np.minimum(powers, 600, out=powers)
    return np.exp(np.negative(powers, out=powers), out=powers)


def _dense(x: Floats, masses: Floats, theta: float) -> Floats:
    sums, n = np.zeros(masses.shape), x.shape[1]
    for draw, points in enumerate(x):
        mass = masses[:, draw]
        for a in range(0, n, 64):
            # The kernel is symmetric: each strip right of the diagonal serves twice.
            strip = kernel_matrix(points[a : a + 64], points[a:], theta)
            sums[:, draw, a : a + 64] += mass[:, a:] @ strip.T
            sums[:, draw, a + 64 :] += mass[:, a : a + 64] @ strip[:, 64:]
    return sums
