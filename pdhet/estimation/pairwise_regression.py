"""Regression for errors with humps, heaps or edges, which locate it far better than their mean.

It maximizes Σᵢⱼ exp(-((eᵢ - eⱼ) / b)²) over the coefficients, at ever smaller widths b, for as
long as the errors' own shape promises a much more precise estimate.
"""

import numpy as np

from pdhet.arrays import Floats
from pdhet.kernels.features import COARSE, banded, close_gaps, local_features
from pdhet.thresholds import PAIRWISE_GAIN

#: Widths tried at each step, as shares of the last one.
_RUNGS = (1 / 2, 1 / 4, 1 / 8, 1 / 16)
_NARROWEST = 1 / 32
_ITERATIONS = 12


class _Smoother:
    """The kernel at unit width between points, as sparse features and their derivatives."""

    def __init__(self, x: Floats) -> None:
        x = np.clip(x, -1e9, 1e9)
        start, values = local_features(x, COARSE)
        width, order = values.shape[1], np.argsort(start)
        first = np.empty_like(start)
        first[order] = close_gaps(start[order], width)
        offsets = (x - COARSE.step * start)[:, None] - COARSE.step * np.arange(width)
        self.features, self.slopes = banded(first, values), banded(first, -4 * offsets * values)


def _influence(residuals: Floats, width: float, weights: Floats) -> tuple[Floats, float]:
    """Each row's pull on the estimate, and an upper limit for the mean of its square."""
    smoother, shares = _Smoother(residuals / width), weights / weights.sum()
    score = smoother.slopes @ (smoother.features.T @ weights)
    # A row's pair with itself is left out.
    second_derivative = smoother.slopes @ (smoother.slopes.T @ weights) - 2 * weights
    mean = shares @ second_derivative
    # Two standard errors of a mean over pairs, lest chance pass for a hump.
    least = mean - 4 * np.sqrt(shares**2 @ (second_derivative - mean) ** 2)
    if least <= 0:
        return score, np.inf
    return -width * score / mean, float(width**2 * (shares @ score**2) / least**2)


def _maximize(columns: Floats, residuals: Floats, width: float, weights: Floats) -> Floats:
    """The change in the coefficients, by reweighted least squares on the pairs' differences."""
    change, weighted = np.zeros(columns.shape[1]), columns * weights[:, None]
    for _ in range(_ITERATIONS):
        smoother = _Smoother((residuals - columns @ change) / width)
        totals, sums = smoother.features.T @ weights, smoother.features.T @ weighted
        own = (weighted.T * (smoother.features @ totals)) @ columns
        # The ridge holds still what no pair within reach can tell, the constant included.
        gram = own - sums.T @ sums + 1e-4 * own
        step = np.linalg.solve(gram, (smoother.slopes @ totals) @ weighted) * (-width / 2)
        change += step
        if np.abs(columns @ step).mean() < 2e-3 * width:
            break
    return change


def _widest_below(
    residuals: Floats, weights: Floats, width: float, variance: float
) -> tuple[float, Floats, float] | None:
    """The first narrower width that promises less than `variance`, with its `_influence`."""
    for narrower in width * np.array(_RUNGS):
        influence, promised = _influence(residuals, narrower, weights)
        if promised < variance:
            return narrower, influence, promised
    return None


def pairwise_difference_fit(
    columns: Floats, residuals: Floats, weights: Floats | None, scale: float, variance: float
) -> Floats | None:
    """The change in the coefficients of `columns`, or None if the first fit is as good.

    `scale` is the residuals' robust sd, and `variance` stands for theirs in the first fit's.
    """
    weights = np.ones(len(residuals)) if weights is None else weights
    change, width = None, 2 * scale
    while width > _NARROWEST * scale:
        if (found := _widest_below(residuals, weights, width, variance / PAIRWISE_GAIN)) is None:
            break
        width, _, promised = found
        step = _maximize(columns, residuals, width, weights)
        change, residuals = step if change is None else change + step, residuals - columns @ step
        variance = min(promised, _influence(residuals, width, weights)[1])
    return change


def pairwise_scores(
    residuals: Floats, weights: Floats | None, scale: float, variance: float
) -> Floats | None:
    """Each row's pull at the widest width that is far better than `variance`, if any is."""
    weights = np.ones(len(residuals)) if weights is None else weights
    found = _widest_below(residuals, weights, 2 * scale, variance / PAIRWISE_GAIN**2)
    return None if found is None else found[1]
