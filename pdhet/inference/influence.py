"""L and D with the covariance of their influence, in two passes of sums over rows.

The first tabulates each arm's kernel sums as smooth functions. The second accumulates each row's
influence, that through the fitted coefficients included.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pdhet.arrays import Floats
from pdhet.compute.passes import Algorithm, Pass
from pdhet.data.sample import Layout, Rows
from pdhet.estimation.design_variance import design_covariance, score_sums
from pdhet.estimation.regression import Fit, row_weights
from pdhet.estimation.residual_summary import ResidualSummary
from pdhet.kernels.features import EXACT, Precision
from pdhet.kernels.tabulation import KernelTable, ShapeFeatures, tabulate_kernel

#: D's null law needs far less precision than D itself, unless the kernel is nearly flat.
_ROUGH = Precision(0.5, 6)
#: The largest share of a variance that the second-order correction may remove.
_LARGEST_CORRECTION = 0.3
_HEAVY_TIE = 0.25


@dataclass(frozen=True)
class Influence:
    L: float
    D: float
    #: At each bandwidth, treated minus control mean of the kernel over distinct rows, less the
    #: bias that fitting slopes gives it.
    difference: Floats
    #: Of those differences, then of the differences in mean features whose squares sum to D.
    covariance: Floats
    #: The part of D's null mean that lies in features too rare to be among those.
    remainder: float
    #: The variance that the slopes' errors add to a difference at second order, over the variance
    #: that it would have were the slopes known; the largest of the bandwidths.
    blur: float


class _ArmSums(NamedTuple):
    """One arm's sums over its rows. "The means" are the kernel's and then the features'."""

    #: For `design_covariance`: the means' scores, the regression's, and the weights.
    scores: Any
    #: The means' derivatives as residuals move along each column of (1, X, controls).
    gradient: Floats
    feature_means: Floats
    remainder: float
    #: The mean of the kernel's second derivative, at each bandwidth.
    curvature: Floats
    #: The bias from each row's own pull on the slopes, at each bandwidth.
    drift: Floats
    #: The mean of the outer products of (1, X, controls).
    gram: Floats


class _Covariances(NamedTuple):
    means: Floats
    coefficients: Floats
    #: The kernel means' variances, were the coefficients known.
    unfitted: Floats


class _SecondOrder(NamedTuple):
    bias: Floats
    excess_variance: Floats


def influence(
    fit: Fit,
    layout: Layout,
    summary: ResidualSummary,
    bandwidth: float,
    scales: Sequence[float],
    shape: bool,
) -> Algorithm[Influence]:
    """L is taken at `bandwidth` times each of `scales`, the first being 1. `shape` adds D."""

    def in_bandwidths(rows: Rows, arm: int) -> tuple[Floats, Floats]:
        return fit.residuals(rows, arm) / bandwidth, row_weights(rows)

    table = yield from tabulate_kernel(in_bandwidths, np.array(fit.arm_weight), scales)
    features = table.shape_features(EXACT if bandwidth > 2 * summary.sd else _ROUGH, shape)
    arms = yield Pass(
        lambda rows, arm: _arm_sums(rows, arm, fit, layout, bandwidth, table, features)
    )
    covariances = _covariances(arms, fit, layout, len(scales))
    bias, excess = _second_order(arms, fit, covariances.coefficients)
    k, covariance = len(scales), covariances.means
    # Around a heavy tie the second-order term is far from normal, and the excess pays for that.
    if summary.modal_share <= _HEAVY_TIE:
        share = _largest_ratio(np.diag(excess), np.diag(covariance)[:k])
        covariance[:k, :k] -= excess * _LARGEST_CORRECTION / max(share, _LARGEST_CORRECTION)
    return Influence(
        L=table.L,
        D=table.D,
        difference=table.means[1] - table.means[0] - bias,
        covariance=covariance,
        remainder=max(arms[0].remainder + arms[1].remainder, 0) if shape else 0.0,
        blur=_largest_ratio(np.diag(excess), covariances.unfitted),
    )


def _largest_ratio(tops: Floats, bottoms: Floats) -> float:
    return float((tops / np.maximum(bottoms, 1e-300)).max())


def _arm_sums(
    rows: Rows,
    arm: int,
    fit: Fit,
    layout: Layout,
    bandwidth: float,
    table: KernelTable,
    shape: ShapeFeatures,
) -> _ArmSums:
    base, w = fit.base(rows), row_weights(rows)
    weight, pairs = table.weight[arm], table.pairs[arm]
    x = fit.residuals(rows, arm, base) / bandwidth
    kernel, features = table.at(x, arm), shape.at(x, 1 / weight)
    spread = 2 * (kernel.value - w[:, None] - np.outer(table.means[arm], weight - w).T) / pairs
    scores, weighted = np.vstack([spread.T, features.T, base.T * x, base.T[:1]]).T, base
    if rows.weight is not None:
        scores, weighted = scores * w[:, None], base * w[:, None]
    scaled = weighted * x[:, None]
    by_scaled, by_weighted = np.hsplit(features.T @ np.vstack([scaled.T, weighted.T]).T, 2)
    feature_gradient = -4 * (by_scaled - shape.nodes[:, None] * by_weighted)
    hat = fit.maps[arm] @ fit.inverse_gram @ fit.maps[arm].T
    own_pull = np.einsum("ji,ij->i", hat[1:].T @ weighted.T[1:], scaled)
    return _ArmSums(
        scores=score_sums(scores, rows, arm, layout),
        gradient=np.vstack([kernel.slope.T @ weighted * (2 / pairs), feature_gradient]),
        feature_means=by_weighted[:, 0],
        remainder=w**2 @ (weight**-2 - np.einsum("ij,ij->i", features, features)),
        curvature=(w @ kernel.bend + 2 * (w @ w) / np.square(table.scales)) / pairs,
        drift=-2 * (own_pull @ kernel.slope) / pairs,
        gram=weighted.T @ base / weight,
    )


def _covariances(arms: Sequence[_ArmSums], fit: Fit, layout: Layout, k: int) -> _Covariances:
    # Residuals fall by regressors times the error in the coefficients, in both arms.
    sensitivity = arms[1].gradient @ fit.maps[1] - arms[0].gradient @ fit.maps[0]
    n_means, maps = len(sensitivity), []
    for sign, sums, arm_map, weight in zip((-1, 1), arms, fit.maps, fit.arm_weight, strict=True):
        through_fit = -arm_map @ fit.inverse_gram @ sensitivity.T
        centring = np.r_[np.zeros(k), -sign * sums.feature_means / weight]
        to_means = np.vstack([sign * np.eye(n_means), through_fit, centring])
        to_coefficients = np.zeros((len(to_means), len(fit.kept)))
        to_coefficients[n_means:-1] = arm_map @ fit.inverse_gram
        maps.append(np.hstack([to_means, to_coefficients, np.eye(len(to_means), k)]))
    joint = design_covariance([sums.scores for sums in arms], maps, layout)
    return _Covariances(
        means=joint[:n_means, :n_means],
        coefficients=joint[n_means:-k, n_means:-k],
        unfitted=np.diag(joint)[-k:],
    )


def _second_order(arms: Sequence[_ArmSums], fit: Fit, errors: Floats) -> _SecondOrder:
    """The bias that the slopes' errors give the differences, and the variance they overstate.

    A mean of the kernel bends with the slopes, with Hessian H = 2 E[k''] Cov(X). Its gradient at
    the fitted slopes therefore counts that term's variance, tr(HΣHΣ) / 2, twice. On skewed
    outcomes that makes the test conservative even at a few thousand rows.
    """

    def hessian_times_errors(arm: int) -> Floats:
        gram, arm_map = arms[arm].gram, fit.maps[arm]
        spread = arm_map.T @ (gram - np.outer(gram[0], gram[0])) @ arm_map
        return 2 * arms[arm].curvature[:, None, None] * (spread @ errors)

    bends = hessian_times_errors(1) - hessian_times_errors(0)
    return _SecondOrder(
        bias=arms[1].drift - arms[0].drift + np.einsum("kii->k", bends) / 2,
        excess_variance=np.einsum("kij,lji->kl", bends, bends) / 2,
    )
