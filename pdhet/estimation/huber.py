"""Huber regression, by reweighted least squares."""

from typing import NamedTuple

import numpy as np

from pdhet.arrays import Floats, Ints
from pdhet.compute.groups import demean, membership
from pdhet.compute.normal_equations import solve_normal_equations
from pdhet.compute.order_statistics import median

MAD_TO_SD = 1.482602218505602
_ITERATIONS = 200


class HuberFit(NamedTuple):
    coefficients: Floats
    #: Net of each stratum's level, if there are strata.
    residuals: Floats
    #: The residuals' robust sd.
    scale: float


def huber(
    regressors: Floats,
    y: Floats,
    weights: Floats | None = None,
    stratum: Ints | None = None,
    threshold: float = 1.0,
    spread: Floats | float = 1.0,
    instruments: Floats | None = None,
) -> HuberFit:
    """Solve Σ w z ψ(e / spread) / spread = 0, where ψ clips at `threshold` robust sds.

    `regressors` (rows by columns) should be roughly orthonormal, and `y` centred. z is a row's
    `instruments` if given, and otherwise its regressors. `spread` is each row's sd, up to a common
    factor. Each stratum gets its own intercept, and the scale is re-estimated at every step.
    """
    # Mostly-zero outcomes drive the scale to zero, and the fit to exactly no effect.
    negligible = 1e-10 * median(np.abs(y[y != 0])) if y.any() else 0.0
    table, base_weights = (
        np.column_stack([regressors, y]),
        np.ones(len(y)) if weights is None else weights,
    )
    base_weights = base_weights / spread**2
    strata = None if stratum is None else membership(stratum)
    ridge = 1e-14 * np.eye(regressors.shape[1])
    coefficients, residuals, robust_weights = np.zeros(len(ridge)), y, base_weights
    for _ in range(_ITERATIONS):
        within = table if stratum is None else demean(table, stratum, robust_weights, strata)
        x, target = within[:, :-1], within[:, -1]
        weighted = (x if instruments is None else instruments).T * robust_weights
        coefficients += solve_normal_equations(
            weighted @ x + ridge, weighted @ (target - x @ coefficients)
        )
        previous, residuals = residuals, target - x @ coefficients
        sizes = np.abs(residuals) / spread
        scale = MAD_TO_SD * median(sizes, weights)
        if scale <= negligible or np.abs(residuals - previous).max() < 1e-4 * scale:
            break
        robust_weights = base_weights * (threshold * scale / np.maximum(sizes, threshold * scale))
    return HuberFit(coefficients, residuals, scale if scale > negligible else 0.0)


def relative_variance(residuals: Floats, cutoff: float, weights: Floats | None = None) -> float:
    """E[ψ²] / E[ψ']², where ψ clips at `cutoff`.

    Huber's estimate has the variance of least squares, with this in place of the errors' variance.
    """
    clipped = np.clip(residuals, -cutoff, cutoff)
    inside = np.average(clipped == residuals, weights=weights)
    return float(np.average(clipped**2, weights=weights) / inside**2)
