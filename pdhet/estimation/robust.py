"""A regression that heavy tails and modes do not mislead, and the refit of each draw to match.

The manual's mathematics page, under "Covariates and controls", says when each part is used. A
`basis` here is rows by basis vectors, from `orthonormal_basis`.
"""

from typing import NamedTuple

import numpy as np

from pdhet.arrays import Floats, Ints
from pdhet.compute.order_statistics import median, tally
from pdhet.estimation.huber import MAD_TO_SD, huber, relative_variance
from pdhet.estimation.pairwise_regression import pairwise_difference_fit, pairwise_scores
from pdhet.estimation.refit import orthonormal_basis
from pdhet.plan import Estimator
from pdhet.thresholds import (
    BIMODAL_SHARE,
    EXPLAINED_SIZE,
    EXPLAINED_SIZE_TO_WEIGHT,
    HEAVY_TAILS,
    HEAVY_TIE,
    LOOSE_CLIP,
    MIN_ROW_SD,
    PAIRWISE_ROWS_PER_COEFFICIENT,
    PRECISION_GAIN,
    SMALL_ARM_CLIP,
    TIGHT_CLIP,
)


class RobustFit(NamedTuple):
    coefficients: Floats
    #: "pairwise-difference" where modes, heaps or edges improved on "Huber".
    estimator: Estimator


def robust_fit(
    regressors: Floats,
    y: Floats,
    weights: Floats | None = None,
    stratum: Ints | None = None,
    threshold: float = 1.0,
) -> RobustFit:
    """Huber's regression, or pairwise-difference regression where that is far more precise.

    The arguments are those of `huber`. Only Huber's fit gives each stratum a level. The choice is
    made without those levels, since in small strata they would hide the shape of the errors.
    """
    coefficients, residuals, scale = huber(regressors, y, weights, None, threshold)
    # A constant alone cancels in every pairwise difference, so beside a heavy tie only rounding
    # errors would move it.
    is_unidentified = len(coefficients) == 1 and tally(y).weights.max() > HEAVY_TIE * len(y)
    has_enough_rows = len(y) >= PAIRWISE_ROWS_PER_COEFFICIENT * len(coefficients)
    if scale > 0 and has_enough_rows and not is_unidentified:
        variance = relative_variance(residuals, threshold * scale, weights)
        change = pairwise_difference_fit(regressors, residuals, weights, scale, variance)
        if change is not None:
            return RobustFit(coefficients + change, "pairwise-difference")
    if stratum is not None:
        coefficients = huber(regressors, y, weights, stratum, threshold).coefficients
    return RobustFit(coefficients, "Huber")


# ---- The shape of the residuals


def robust_sd(residuals: Floats, weights: Floats | None = None) -> float:
    """1.48 times the median of |e|. If half or more of them are zero, it is that of the others."""
    sizes = np.abs(residuals)
    is_zero = sizes <= 1e-12 * sizes.mean()
    if is_zero.mean() < 0.5 or is_zero.all():
        return MAD_TO_SD * median(sizes, weights)
    return MAD_TO_SD * median(sizes[~is_zero])


def has_heavy_tails(residuals: Floats, weights: Floats | None) -> bool:
    """Whether least squares, whose residuals these are, has far more variance than Huber's fit."""
    centred = residuals - median(residuals, weights)
    huber_variance = relative_variance(centred, LOOSE_CLIP * robust_sd(centred, weights), weights)
    least_squares_variance = np.average(residuals**2, weights=weights)
    return bool(least_squares_variance > HEAVY_TAILS * huber_variance > 0)


def is_bimodal(residuals: Floats) -> bool:
    """Whether a split into two groups, each of 5% or more, explains most of the variance.

    If the k lowest centred values total S, the sum of squares between groups is S² n / (k (n - k)).
    """
    n = len(residuals)
    ordered = np.sort(residuals - residuals.mean())
    n_below = np.arange(1, n)
    between = np.cumsum(ordered)[:-1] ** 2 * n / (n_below * (n - n_below))
    return bool(between[n // 20 : n - n // 20].max() > BIMODAL_SHARE * (ordered @ ordered))


# ---- Noise that varies with the covariates


def explained_size(residuals: Floats, basis: Floats, n_fitted: int | None = None) -> float:
    """The adjusted R² of the residuals' clipped size, min(|e|, cutoff), on the basis.

    The adjustment is for `n_fitted` coefficients: by default, one for each basis vector.
    """
    n = len(residuals)
    if n_fitted is None:
        n_fitted = basis.shape[1]
    sizes = np.minimum(np.abs(residuals), LOOSE_CLIP * robust_sd(residuals))
    sizes = sizes - sizes.mean()
    unexplained = 1 - ((sizes @ basis) ** 2).sum() / max(n * (sizes @ sizes), 1e-300)
    return float(1 - unexplained * (n - 1) / max(n - n_fitted, 1))


def alignment_relative_sd(residuals: Floats, basis: Floats) -> Floats | None:
    """Each row's relative sd, to weight the alignment by. It is None unless it varies greatly."""
    if explained_size(residuals, basis) < EXPLAINED_SIZE_TO_WEIGHT:
        return None
    return _linear_relative_sd(residuals, basis)


def refit_relative_sd(residuals: Floats, basis: Floats) -> Floats | None:
    """Each row's relative sd s, to weight the refits by. It is None unless that gains much.

    Least squares on the basis B has the covariance B' diag(s²) B / n², and with the weights 1 / s²
    it has (B' diag(1 / s²) B)⁻¹. The gain is the largest ratio of the two in any direction. It is
    large where a few noisy rows decide least squares, as with a skewed baseline for covariate.
    """
    n, n_fitted = basis.shape
    relative_sd = _linear_relative_sd(residuals, basis)
    # By ranks, as a line through a skewed covariate explains little however well it orders them.
    ranks = np.sort(relative_sd).searchsorted(relative_sd)
    if explained_size(residuals, orthonormal_basis(ranks[:, None]), n_fitted) <= EXPLAINED_SIZE:
        return None
    unweighted_covariance = (basis.T * relative_sd**2) @ basis / n**2
    weighted_precision = (basis.T / relative_sd**2) @ basis
    gain = np.linalg.eigvals(unweighted_covariance @ weighted_precision).real.max()
    return relative_sd if gain > PRECISION_GAIN else None


def _linear_relative_sd(residuals: Floats, basis: Floats) -> Floats:
    """A fit s of |e| on the basis, over its median. Each of three rounds weights by 1 / s²."""
    sizes = np.abs(residuals)
    floor = MIN_ROW_SD * robust_sd(residuals)
    fitted = np.ones(len(residuals))
    for _ in range(3):
        slopes = np.linalg.lstsq(basis / fitted[:, None], sizes / fitted, rcond=None)[0]
        fitted = np.maximum(basis @ slopes, floor)
    return fitted / median(fitted)


# ---- What a draw regresses in the residuals' place


def refit_threshold(rows_per_coefficient: float, is_pairwise: bool) -> float:
    """Where a refit clips the residuals, in robust sds.

    Clipping tightly gives the draws least error. But they behave like the data only while the
    alignment is more precise than the refit, which takes a loose clip in a small arm.
    """
    tightest = TIGHT_CLIP if is_pairwise else LOOSE_CLIP
    return max(tightest, SMALL_ARM_CLIP / rows_per_coefficient**0.5)


def clipped_scores(residuals: Floats, weights: Floats | None, threshold: float) -> Floats:
    """ψ(e) / E[ψ'(e)], where ψ clips at `threshold` robust sds.

    Their least squares fit on any rows is one Newton step of Huber's fit on those rows.
    """
    cutoff = threshold * robust_sd(residuals, weights)
    clipped = np.clip(residuals, -cutoff, cutoff)
    return clipped / np.average(clipped == residuals, weights=weights)


def mode_scores(residuals: Floats, weights: Floats | None) -> Floats | None:
    """`clipped_scores` for the pairwise fit: roughly, each residual less its nearest mode.

    It is None where they would gain too little on Huber's.
    """
    scale = robust_sd(residuals, weights)
    variance = relative_variance(residuals, LOOSE_CLIP * scale, weights)
    return pairwise_scores(residuals, weights, scale, variance) if scale else None
