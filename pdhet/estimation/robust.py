"""A regression that heavy tails and modes do not mislead, and the refit of each draw to match."""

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
    EXPLAINED_SPREAD,
    EXPLAINED_SPREAD_TO_WEIGHT,
    HEAVY_TAILS,
    HEAVY_TIE,
    LOOSE_CLIP,
    MIN_ROW_SPREAD,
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
    """Pairwise-difference regression where it is more precise; else Huber's, with strata's levels.

    Shape is judged on the pooled rows, since the levels of small strata would hide it.
    """
    coefficients, residuals, scale = huber(regressors, y, weights, None, threshold)
    # A constant alone cancels in every pairwise difference, so beside a heavy tie only rounding
    # errors would move it.
    unidentified = len(coefficients) == 1 and tally(y).weights.max() > HEAVY_TIE * len(y)
    if (
        scale > 0
        and len(y) >= PAIRWISE_ROWS_PER_COEFFICIENT * len(coefficients)
        and not unidentified
    ):
        variance = relative_variance(residuals, threshold * scale, weights)
        if (
            change := pairwise_difference_fit(regressors, residuals, weights, scale, variance)
        ) is not None:
            return RobustFit(coefficients + change, "pairwise-difference")
    if stratum is not None:
        coefficients = huber(regressors, y, weights, stratum, threshold).coefficients
    return RobustFit(coefficients, "Huber")


def robust_sd(residuals: Floats, weights: Floats | None = None) -> float:
    """From the median size of the residuals or, where most are zero, of the others."""
    sizes = np.abs(residuals)
    zero = sizes <= 1e-12 * sizes.mean()
    if zero.mean() < 0.5 or zero.all():
        return MAD_TO_SD * median(sizes, weights)
    return MAD_TO_SD * median(sizes[~zero])


def has_heavy_tails(residuals: Floats, weights: Floats | None) -> bool:
    """Judged on the residuals of least squares."""
    centred = residuals - median(residuals, weights)
    clipped = relative_variance(centred, LOOSE_CLIP * robust_sd(centred, weights), weights)
    return bool(np.average(residuals**2, weights=weights) > HEAVY_TAILS * clipped > 0)


def is_bimodal(residuals: Floats) -> bool:
    """Whether a split into two sizeable groups explains most of the variance."""
    ordered, n = np.sort(residuals - residuals.mean()), len(residuals)
    below = np.arange(1, n)
    between = np.cumsum(ordered)[:-1] ** 2 * n / (below * (n - below))
    return bool(between[n // 20 : n - n // 20].max() > BIMODAL_SHARE * (ordered @ ordered))


def explained_spread(residuals: Floats, basis: Floats) -> float:
    """The adjusted R² of the residuals' clipped size on an orthonormal basis."""
    return _explained_size(residuals, basis, basis.shape[1])


def _explained_size(residuals: Floats, basis: Floats, rank: int) -> float:
    """`explained_spread`, adjusted for `rank` fitted coefficients."""
    sizes = np.minimum(np.abs(residuals), LOOSE_CLIP * robust_sd(residuals))
    sizes, n = sizes - sizes.mean(), len(sizes)
    unexplained = 1 - ((sizes @ basis) ** 2).sum() / max(n * (sizes @ sizes), 1e-300)
    return float(1 - unexplained * (n - 1) / max(n - rank, 1))


def fitted_spread(residuals: Floats, basis: Floats) -> Floats | None:
    """Each row's relative sd, linear in the basis; None unless it varies greatly."""
    if explained_spread(residuals, basis) < EXPLAINED_SPREAD_TO_WEIGHT:
        return None
    return _linear_spread(residuals, basis)


def refit_spread(residuals: Floats, basis: Floats) -> Floats | None:
    """`fitted_spread`, but None unless weighting by it makes the slopes far more precise.

    Least squares is then decided by a few noisy rows, as with a skewed baseline for covariate.
    """
    spread, (n, rank) = _linear_spread(residuals, basis), basis.shape
    # By ranks, as a line through a skewed covariate explains little however well it orders them.
    ranks = np.sort(spread).searchsorted(spread)
    if _explained_size(residuals, orthonormal_basis(ranks[:, None]), rank) <= EXPLAINED_SPREAD:
        return None
    unweighted = (basis.T * spread**2) @ basis / n**2
    information = (basis.T / spread**2) @ basis
    gain = np.linalg.eigvals(unweighted @ information).real.max()
    return spread if gain > PRECISION_GAIN else None


def _linear_spread(residuals: Floats, basis: Floats) -> Floats:
    """A line through the residuals' sizes, refitted with its own weights."""
    sizes, spread = np.abs(residuals), np.ones(len(residuals))
    floor = MIN_ROW_SPREAD * robust_sd(residuals)
    for _ in range(3):
        slopes = np.linalg.lstsq(basis / spread[:, None], sizes / spread, rcond=None)[0]
        spread = np.maximum(basis @ slopes, floor)
    return spread / median(spread)


def refit_threshold(rows_per_coefficient: float, is_pairwise: bool) -> float:
    """In robust sds, where a refit clips the residuals.

    Clipping tightly gives the draws least error. But they behave like the data only while the
    alignment is more precise than the refit, which takes a loose clip in a small arm.
    """
    return max(
        TIGHT_CLIP if is_pairwise else LOOSE_CLIP, SMALL_ARM_CLIP / rows_per_coefficient**0.5
    )


def clipped_scores(residuals: Floats, weights: Floats | None, threshold: float) -> Floats:
    """Values whose least squares fit on any rows is one Newton step of Huber's on those rows."""
    cutoff = threshold * robust_sd(residuals, weights)
    clipped = np.clip(residuals, -cutoff, cutoff)
    return clipped / np.average(clipped == residuals, weights=weights)


def mode_scores(residuals: Floats, weights: Floats | None) -> Floats | None:
    """`clipped_scores` for the pairwise fit: roughly, each residual less its nearest mode."""
    scale = robust_sd(residuals, weights)
    variance = relative_variance(residuals, LOOSE_CLIP * scale, weights)
    return pairwise_scores(residuals, weights, scale, variance) if scale else None
