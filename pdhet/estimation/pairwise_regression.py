"""Pairwise-difference regression, far more precise than least squares on some errors.

Those are errors with sharp modes, ties or edges. It maximizes Σᵢⱼ wᵢ wⱼ K((eᵢ - eⱼ) / b) over the
coefficients, with K(u) = exp(-u²). It does so at ever smaller widths b, for as long as that lowers
the estimate's variance by much.
"""

from typing import Any, NamedTuple

import numpy as np

from pdhet.arrays import Floats, Ints
from pdhet.compute.normal_equations import solve_normal_equations
from pdhet.kernels.features import COARSE, banded, close_gaps, local_features
from pdhet.thresholds import NARROWEST_PAIRWISE_WIDTH, PAIRWISE_GAIN, PAIRWISE_SHRINK_FACTORS

_ITERATIONS = 12
_MOST_DENSE_ENTRIES = 100_000


class _FactoredKernel:
    """The kernel between points as an inner product, K(xᵢ - xⱼ) = φ(xᵢ)·φ(xⱼ).

    The features φ are Gaussian bumps on a grid, so a sum over all pairs takes linear time.
    `features` and their `derivatives` in x are matrices, points by bumps.
    """

    def __init__(self, x: Floats) -> None:
        x = np.clip(x, -1e9, 1e9)
        first_bump, heights = local_features(x, COARSE)
        n_bumps = heights.shape[1]
        # Bumps that are near no point get no column.
        order = np.argsort(first_bump)
        first_column = np.empty_like(first_bump)
        first_column[order] = close_gaps(first_bump[order], n_bumps)
        offsets = (x - COARSE.step * first_bump)[:, None] - COARSE.step * np.arange(n_bumps)
        self.features = _matrix(first_column, heights)
        self.derivatives = _matrix(first_column, -4 * offsets * heights)


def _matrix(first_column: Ints, values: Floats) -> Any:
    """`banded`, but dense if it is small, where building a sparse one takes most of the time."""
    n_points, width = values.shape
    n_columns = first_column.max() + width
    if n_points * n_columns > _MOST_DENSE_ENTRIES:
        return banded(first_column, values)
    matrix = np.zeros(n_points * n_columns)
    starts = np.arange(n_points) * n_columns + first_column
    matrix[starts[:, None] + np.arange(width)] = values
    return matrix.reshape(n_points, n_columns)


class _Influence(NamedTuple):
    #: Each row's influence ψ on the estimate. It must not be used if the limit is infinite.
    values: Floats
    #: An upper confidence limit for E[ψ²], to which the estimate's variance is proportional.
    variance_limit: float


def _influence(residuals: Floats, width: float, weights: Floats) -> _Influence:
    """ψᵢ = b Σⱼ wⱼ K'(uᵢⱼ) / E[Σⱼ wⱼ K''(uᵢⱼ)], where uᵢⱼ = (eᵢ - eⱼ) / b and b is the `width`.

    If the denominator may be zero, the objective has no clear peak, and the limit is infinite.
    """
    kernel = _FactoredKernel(residuals / width)
    shares = weights / weights.sum()
    score = kernel.derivatives @ (kernel.features.T @ weights)
    # This is -Σⱼ wⱼ K''. A row's pair with itself, for which -K'' is 2, is left out.
    curvature = kernel.derivatives @ (kernel.derivatives.T @ weights) - 2 * weights
    mean_curvature = shares @ curvature
    # Two standard errors of a mean over pairs, so that noise is not taken for a mode.
    lower_limit = mean_curvature - 4 * np.sqrt(shares**2 @ (curvature - mean_curvature) ** 2)
    if lower_limit <= 0:
        return _Influence(score, np.inf)
    variance_limit = float(width**2 * (shares @ score**2) / lower_limit**2)
    return _Influence(-width * score / mean_curvature, variance_limit)


def _maximize(columns: Floats, residuals: Floats, width: float, weights: Floats) -> Floats:
    """The change in the coefficients of `columns` that maximizes the objective at this width.

    Each step regresses eᵢ - eⱼ on xᵢ - xⱼ over all pairs, with the weights wᵢ wⱼ K((eᵢ - eⱼ) / b).
    """
    change = np.zeros(columns.shape[1])
    weighted = columns * weights[:, None]
    for _ in range(_ITERATIONS):
        kernel = _FactoredKernel((residuals - columns @ change) / width)
        bump_weights = kernel.features.T @ weights
        bump_sums = kernel.features.T @ weighted
        # Half of Σᵢⱼ wᵢ wⱼ Kᵢⱼ (xᵢ - xⱼ)(xᵢ - xⱼ)' is the terms in xᵢxᵢ' less those in xᵢxⱼ'.
        squares = (weighted.T * (kernel.features @ bump_weights)) @ columns
        # The ridge fixes the directions that nearby pairs do not identify, such as the intercept.
        gram = squares - bump_sums.T @ bump_sums + 1e-4 * squares
        gradient = (kernel.derivatives @ bump_weights) @ weighted
        step = solve_normal_equations(gram, gradient) * (-width / 2)
        change += step
        if np.abs(columns @ step).mean() < 2e-3 * width:
            break
    return change


def _widest_that_improves(
    residuals: Floats, weights: Floats, width: float, variance: float
) -> tuple[float, _Influence] | None:
    """The first width below `width` whose variance limit is under `variance`, and its influence."""
    for narrower in width * np.array(PAIRWISE_SHRINK_FACTORS):
        influence = _influence(residuals, narrower, weights)
        if influence.variance_limit < variance:
            return narrower, influence
    return None


def pairwise_difference_fit(
    columns: Floats, residuals: Floats, weights: Floats | None, scale: float, variance: float
) -> Floats | None:
    """The change in a first fit's coefficients on `columns`, or None if that fit is as good.

    `columns` is rows by columns. `residuals` are the first fit's, `scale` is their robust sd, and
    `variance` is that fit's mean squared influence, as from `huber.relative_variance`.
    """
    if weights is None:
        weights = np.ones(len(residuals))
    change = None
    width = 2 * scale
    while width > NARROWEST_PAIRWISE_WIDTH * scale:
        improvement = _widest_that_improves(residuals, weights, width, variance / PAIRWISE_GAIN)
        if improvement is None:
            break
        width, before_step = improvement
        step = _maximize(columns, residuals, width, weights)
        change = step if change is None else change + step
        residuals = residuals - columns @ step
        variance = min(
            before_step.variance_limit, _influence(residuals, width, weights).variance_limit
        )
    return change


def pairwise_scores(
    residuals: Floats, weights: Floats | None, scale: float, variance: float
) -> Floats | None:
    """Each row's influence at the widest width that divides `variance` by `PAIRWISE_GAIN`².

    It is None if no width does. The arguments are those of `pairwise_difference_fit`.
    """
    if weights is None:
        weights = np.ones(len(residuals))
    improvement = _widest_that_improves(residuals, weights, 2 * scale, variance / PAIRWISE_GAIN**2)
    if improvement is None:
        return None
    _, influence = improvement
    return influence.values
