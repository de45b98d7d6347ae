"""Huber regression, by reweighted least squares."""

from typing import NamedTuple

import numpy as np

from pdhet.arrays import Floats, Ints
from pdhet.compute.groups import demean, membership
from pdhet.compute.normal_equations import solve_normal_equations
from pdhet.compute.order_statistics import median

#: The sd of a normal law over its median absolute deviation.
MAD_TO_SD = 1.482602218505602
_ITERATIONS = 200


class HuberFit(NamedTuple):
    coefficients: Floats
    #: Net of each stratum's level, if there are strata.
    residuals: Floats
    #: The residuals' robust sd, or zero if most rows are fitted exactly.
    scale: float


def huber(
    regressors: Floats,
    y: Floats,
    weights: Floats | None = None,
    stratum: Ints | None = None,
    threshold: float = 1.0,
    relative_sd: Floats | float = 1.0,
    instruments: Floats | None = None,
) -> HuberFit:
    """Solve Σ w z ψ(e / relative_sd) / relative_sd = 0, where ψ clips at `threshold` robust sds.

    `regressors` (rows by columns) should be roughly orthonormal, and `y` centred. z is a row's
    `instruments` if given, and otherwise its regressors. `relative_sd` is each row's sd, up to a
    common factor. Each stratum gets its own intercept, and the scale is re-estimated at every step.

    A step is least squares with the weights w min(1, cutoff / |e / relative_sd|) / spread².
    """
    # Mostly-zero outcomes drive the scale to zero, and the fit to exactly no effect.
    negligible_scale = 1e-10 * median(np.abs(y[y != 0])) if y.any() else 0.0
    table = np.column_stack([regressors, y])
    base_weights = np.ones(len(y)) if weights is None else weights
    base_weights = base_weights / relative_sd**2
    strata = None if stratum is None else membership(stratum)
    ridge = 1e-14 * np.eye(regressors.shape[1])

    coefficients = np.zeros(regressors.shape[1])
    residuals = y
    robust_weights = base_weights
    for _ in range(_ITERATIONS):
        within = table if stratum is None else demean(table, stratum, robust_weights, strata)
        x = within[:, :-1]
        target = within[:, -1]
        weighted = (x if instruments is None else instruments).T * robust_weights
        coefficients += solve_normal_equations(
            weighted @ x + ridge, weighted @ (target - x @ coefficients)
        )
        previous = residuals
        residuals = target - x @ coefficients
        sizes = np.abs(residuals) / relative_sd
        scale = MAD_TO_SD * median(sizes, weights)
        if scale <= negligible_scale or np.abs(residuals - previous).max() < 1e-4 * scale:
            break
        cutoff = threshold * scale
        robust_weights = base_weights * (cutoff / np.maximum(sizes, cutoff))
    return HuberFit(coefficients, residuals, scale if scale > negligible_scale else 0.0)


def relative_variance(residuals: Floats, cutoff: float, weights: Floats | None = None) -> float:
    """E[ψ²] / E[ψ']², where ψ clips at `cutoff`.

    Huber's estimate has the variance of least squares, with this in place of the errors' variance.
    """
    clipped = np.clip(residuals, -cutoff, cutoff)
    share_unclipped = np.average(clipped == residuals, weights=weights)
    return float(np.average(clipped**2, weights=weights) / share_unclipped**2)
