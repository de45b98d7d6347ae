"""Pairwise-difference regression, far more precise than least squares on some errors.

Those are errors with sharp modes, ties or edges. It maximizes Σᵢⱼ exp(-((eᵢ - eⱼ) / b)²) over the
coefficients, at ever smaller widths b, for as long as that lowers the estimate's variance by much.
"""

import numpy as np

from pdhet.arrays import Floats
from pdhet.compute.normal_equations import solve_normal_equations
from pdhet.kernels.features import COARSE, banded, close_gaps, local_features
from pdhet.thresholds import NARROWEST_PAIRWISE_WIDTH, PAIRWISE_GAIN, PAIRWISE_SHRINK_FACTORS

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
    """Each row's influence ψ on the estimate, and an upper confidence limit for E[ψ²].

    ψ is the objective's derivative in the row's residual, over its mean second derivative. If that
    mean may be zero, the limit is infinite and ψ must not be used.
    """
    smoother, shares = _Smoother(residuals / width), weights / weights.sum()
    score = smoother.slopes @ (smoother.features.T @ weights)
    # A row's pair with itself is left out.
    second_derivative = smoother.slopes @ (smoother.slopes.T @ weights) - 2 * weights
    mean = shares @ second_derivative
    # Two standard errors of a mean over pairs, so that noise is not taken for a mode.
    lower_limit = mean - 4 * np.sqrt(shares**2 @ (second_derivative - mean) ** 2)
    if lower_limit <= 0:
        return score, np.inf
    return -width * score / mean, float(width**2 * (shares @ score**2) / lower_limit**2)


def _maximize(columns: Floats, residuals: Floats, width: float, weights: Floats) -> Floats:
    """The change in the coefficients, by reweighted least squares on the pairs' differences."""
    change, weighted = np.zeros(columns.shape[1]), columns * weights[:, None]
    for _ in range(_ITERATIONS):
        smoother = _Smoother((residuals - columns @ change) / width)
        totals, sums = smoother.features.T @ weights, smoother.features.T @ weighted
        diagonal_part = (weighted.T * (smoother.features @ totals)) @ columns
        # The ridge fixes the directions that nearby pairs do not identify, such as the intercept.
        gram = diagonal_part - sums.T @ sums + 1e-4 * diagonal_part
        step = solve_normal_equations(gram, (smoother.slopes @ totals) @ weighted) * (-width / 2)
        change += step
        if np.abs(columns @ step).mean() < 2e-3 * width:
            break
    return change


def _widest_that_improves(
    residuals: Floats, weights: Floats, width: float, variance: float
) -> tuple[float, Floats, float] | None:
    """The first narrower width whose variance limit is under `variance`, and its `_influence`."""
    for narrower in width * np.array(PAIRWISE_SHRINK_FACTORS):
        influence, variance_limit = _influence(residuals, narrower, weights)
        if variance_limit < variance:
            return narrower, influence, variance_limit
    return None


def pairwise_difference_fit(
    columns: Floats, residuals: Floats, weights: Floats | None, scale: float, variance: float
) -> Floats | None:
    """The change in the coefficients of `columns`, or None if the first fit is as good.

    `residuals` are the first fit's, `scale` is their robust sd, and `variance` is that fit's mean
    squared influence, as from `huber.relative_variance`.
    """
    weights = np.ones(len(residuals)) if weights is None else weights
    change, width = None, 2 * scale
    while width > NARROWEST_PAIRWISE_WIDTH * scale:
        if (
            found := _widest_that_improves(residuals, weights, width, variance / PAIRWISE_GAIN)
        ) is None:
            break
        width, _, variance_limit = found
        step = _maximize(columns, residuals, width, weights)
        change, residuals = step if change is None else change + step, residuals - columns @ step
        variance = min(variance_limit, _influence(residuals, width, weights)[1])
    return change


def pairwise_scores(
    residuals: Floats, weights: Floats | None, scale: float, variance: float
) -> Floats | None:
    """Each row's influence at the widest width that gains `PAIRWISE_GAIN`² or more on `variance`.

    None if no width does. The arguments are those of `pairwise_difference_fit`.
    """
    weights = np.ones(len(residuals)) if weights is None else weights
    found = _widest_that_improves(residuals, weights, 2 * scale, variance / PAIRWISE_GAIN**2)
    return None if found is None else found[1]
