"""L and D with their asymptotic covariance, from influence functions that allow for the fit."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pdhet.arrays import Floats
from pdhet.compute.passes import Algorithm
from pdhet.data.sample import DesignCounts
from pdhet.estimation.design_variance import design_covariance
from pdhet.estimation.regression import Fit
from pdhet.kernels.features import EXACT, Precision
from pdhet.large.influence_sums import ArmSums, Residuals, suits_grid, sums_by_row, sums_on_grid
from pdhet.large.residual_summary import ResidualSummary
from pdhet.thresholds import HEAVY_TIE, MAX_VARIANCE_CORRECTION

#: D's null law needs far less precision than D itself, unless the kernel is nearly flat.
_ROUGH = Precision(0.5, 6)


@dataclass(frozen=True)
class Influence:
    """L and D, and the normal law of the means behind them."""

    L: float
    D: float
    #: At each bandwidth, treated minus control mean of the kernel over distinct rows, less the
    #: bias that fitting slopes gives it.
    difference: Floats
    #: The joint covariance of those differences, followed by the differences in the features'
    #: means, whose squares sum to D.
    covariance: Floats
    #: The part of D's null mean that lies in features too rare to be among those.
    remainder: float
    #: The variance that the slopes' errors add to a difference at second order, over the variance
    #: that it would have were the slopes known; the largest of the bandwidths.
    second_order_ratio: float
    #: The variance of the shift that the mean effect's error gives exposed rows, in bandwidths.
    shift_variance: float


class _Covariances(NamedTuple):
    #: The covariance of the differences in the kernel's and the features' means.
    means: Floats
    #: The covariance of the regression's coefficients.
    coefficients: Floats
    #: The kernel means' variances, were the coefficients known.
    known_slopes: Floats


class _SecondOrder(NamedTuple):
    #: At each bandwidth.
    bias: Floats
    #: (bandwidths, bandwidths): what the first-order covariance counts too much.
    excess_variance: Floats


def influence(
    fit: Fit,
    design_counts: DesignCounts,
    summary: ResidualSummary,
    bandwidth: float,
    scales: Sequence[float],
    shape: bool,
) -> Algorithm[Influence]:
    """L and D of the fit's residuals, with the law that the design gives them.

    L is taken at `bandwidth` times each of `scales`, the first being 1. D's law is left out unless
    `shape` is true. See "Asymptotic" in docs/mathematics.md.
    """
    is_flat = bandwidth > 2 * summary.sd
    is_heavily_tied = summary.modal_share > HEAVY_TIE
    residuals = Residuals(fit, design_counts, bandwidth, scales)
    precision = None
    if shape:
        precision = EXACT if is_flat else _ROUGH
    # Under a flat kernel or around a heavy tie, a variance is too small to take from the grid.
    if suits_grid(fit, design_counts) and not (is_flat or is_heavily_tied):
        table, arms = yield from sums_on_grid(residuals, precision)
    else:
        table, arms = yield from sums_by_row(residuals, precision)

    k = len(scales)
    covariances = _covariances(arms, fit, design_counts, k)
    covariance = covariances.means
    bias, excess = _second_order(arms, fit, covariances.coefficients)
    # Around a heavy tie the second-order term is far from normal, so its excess stays as a margin.
    if not is_heavily_tied:
        # The excess is scaled down where it would take more than that share of some variance.
        share = _largest_ratio(np.diag(excess), np.diag(covariance)[:k])
        covariance[:k, :k] -= excess * MAX_VARIANCE_CORRECTION / max(share, MAX_VARIANCE_CORRECTION)
    shift = fit.typical_exposure * fit.effect_map[0]
    return Influence(
        L=table.L,
        D=table.D,
        difference=table.means[1] - table.means[0] - bias,
        covariance=covariance,
        remainder=max(arms[0].remainder + arms[1].remainder, 0) if shape else 0.0,
        second_order_ratio=_largest_ratio(np.diag(excess), covariances.known_slopes),
        shift_variance=float(shift @ covariances.coefficients @ shift),
    )


def _largest_ratio(numerators: Floats, denominators: Floats) -> float:
    return float((numerators / np.maximum(denominators, 1e-300)).max())


def _covariances(
    arms: Sequence[ArmSums], fit: Fit, design_counts: DesignCounts, k: int
) -> _Covariances:
    """The design's covariance of the rows' influences, with `k` bandwidths.

    A row's influence on an arm's mean of g(e) is g(e) - E g - E[g'(e) X'] (E XX')⁻¹ X e. Each arm's
    map forms it from the columns of `ArmSums.scores`. The map's rows are those columns. Its own
    columns are the influences on the means, on the coefficients, and on the kernel's means were
    the coefficients known.
    """
    # An error δ in the coefficients lowers the residuals by Xδ, in both arms.
    moved_maps, _, bread = fit.sensitivity
    # (means, coefficients): the derivatives of the arms' differences.
    gradient = arms[1].gradient @ moved_maps[1] - arms[0].gradient @ moved_maps[0]
    n_means = len(gradient)
    maps = []
    for sign, sums, arm_map, weight in zip((-1, 1), arms, fit.maps, fit.arm_weight, strict=True):
        through_fit = -arm_map @ bread @ gradient.T
        # The kernel's scores are centred already, and the features' are not.
        centring = np.r_[np.zeros(k), -sign * sums.feature_means / weight]
        to_means = np.vstack([sign * np.eye(n_means), through_fit, centring])
        to_coefficients = np.zeros((len(to_means), len(fit.kept)))
        to_coefficients[n_means:-1] = arm_map @ bread
        maps.append(np.hstack([to_means, to_coefficients, np.eye(len(to_means), k)]))
    joint = design_covariance([sums.scores for sums in arms], maps, design_counts)
    return _Covariances(
        means=joint[:n_means, :n_means],
        coefficients=joint[n_means:-k, n_means:-k],
        known_slopes=np.diag(joint)[-k:],
    )


def _second_order(
    arms: Sequence[ArmSums], fit: Fit, coefficient_covariance: Floats
) -> _SecondOrder:
    """The bias that the slopes' errors give the differences, and the variance they overstate.

    As a function of the slopes, a mean of the kernel has Hessian 2 E[k''] Cov(X). Let H be the
    difference between the arms' Hessians, and Σ the coefficients' covariance. The
    second-order term has mean tr(HΣ) / 2 and variance tr(HΣHΣ) / 2. A gradient taken at the fitted
    slopes counts that variance twice, which on skewed outcomes makes the test conservative even
    at a few thousand rows.
    """
    maps, grams, _ = fit.sensitivity

    def hessian_times_covariance(arm: int) -> Floats:
        """(bandwidths, coefficients, coefficients)."""
        arm_map = maps[arm]
        curved = arms[arm].curved_grams
        if curved is not None:
            # Exposure goes with the residual, so the covariance is taken under the weights k''.
            curved = curved - curved[:, :, :1] * curved[:, :1] / curved[:, :1, :1]
            return 2 * arm_map.T @ curved @ arm_map @ coefficient_covariance
        gram = grams[arm] / fit.arm_weight[arm]
        regressor_covariance = arm_map.T @ (gram - np.outer(gram[0], gram[0])) @ arm_map
        curvature = 2 * arms[arm].second_derivative[:, None, None]
        return curvature * (regressor_covariance @ coefficient_covariance)

    hessian_gaps = hessian_times_covariance(1) - hessian_times_covariance(0)
    return _SecondOrder(
        bias=arms[1].leverage_bias - arms[0].leverage_bias + np.einsum("kii->k", hessian_gaps) / 2,
        excess_variance=np.einsum("kij,lji->kl", hessian_gaps, hessian_gaps) / 2,
    )
