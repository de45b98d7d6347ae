"""L and D with the covariance of their influence, in two passes of sums over rows.

The first reduces each arm's residuals to masses on a few points in every occupied cell of a grid,
which reproduce smooth sums to about 1e-11. The second accumulates each row's influence, that
through the fitted coefficients included.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pdhet.arrays import Floats, Ints
from pdhet.compute.passes import Algorithm, Keyed, Pass
from pdhet.data.sample import Layout, Rows
from pdhet.errors import UntestableError
from pdhet.estimation.design_variance import design_covariance, score_sums
from pdhet.estimation.regression import Fit, row_weights
from pdhet.estimation.residual_summary import ResidualSummary
from pdhet.kernels.features import EXACT, Precision, local_features, whole_part
from pdhet.kernels.smoothers import smooth

MAX_CELLS = 50_000
_CELLS_PER_BANDWIDTH = 8
_ORDER = 7
#: Chebyshev points of a cell that runs from -1 to 1, and the map from values there to a polynomial.
_POINTS = np.polynomial.chebyshev.chebpts1(_ORDER)
_TO_POLYNOMIAL = np.linalg.inv(np.vander(_POINTS, increasing=True))
_TWICE_DIFFERENTIATED = np.arange(2, _ORDER) * np.arange(1, _ORDER - 1)
#: D's null law needs far less precision than D itself, unless the kernel is nearly flat.
_ROUGH = Precision(0.5, 6)
_MAX_SHAPE_FEATURES = 64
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


def _locate(x: Floats) -> tuple[Ints, Floats]:
    """Each point's cell, and the powers of its position there."""
    cells, fraction = whole_part(x * _CELLS_PER_BANDWIDTH)
    position, powers = 2 * fraction - 1, np.ones((_ORDER, len(x)))
    for k in range(1, _ORDER):
        np.multiply(powers[k - 1], position, out=powers[k])
    return cells, powers.T


def _shape_nodes(points: Floats, masses: Floats, precision: Precision) -> Floats:
    """Where the features that carry D are centred: the most populated nodes."""
    start, values = local_features(points, precision)
    nodes = (start[:, None] + np.arange(values.shape[1])).ravel()
    load = Keyed.of(nodes, (masses[:, None] * values**2).reshape(-1, 1))
    loads = load.sums[:, 0]
    # A threshold and not a count, so that nodes of equal load stay or go together.
    floor = np.sort(loads)[-_MAX_SHAPE_FEATURES] if len(loads) > _MAX_SHAPE_FEATURES else 0
    return (
        load.keys[loads > max(floor * 1.001, (1e-18 if precision is EXACT else 1e-7) * loads.max())]
        * precision.step
    )


def influence(
    fit: Fit,
    layout: Layout,
    summary: ResidualSummary,
    bandwidth: float,
    scales: Sequence[float],
    shape: bool,
) -> Algorithm[Influence]:
    """L is taken at `bandwidth` times each of `scales`, the first being 1. `shape` adds D."""
    precision = EXACT if bandwidth > 2 * summary.sd else _ROUGH

    def reduce(rows: Rows, arm: int) -> Any:
        cells, powers = _locate(fit.residuals(rows, arm) / bandwidth)
        w = row_weights(rows)
        return Keyed.of(cells, powers * w[:, None]), w @ w

    reduced = yield Pass(reduce)
    cells = np.union1d(reduced[0][0].keys, reduced[1][0].keys)
    if len(cells) > MAX_CELLS:
        raise UntestableError(
            f"its residuals occupy more than {MAX_CELLS:,} cells of the kernel's grid, the limit "
            "of inference='asymptotic'; raise bandwidth= or leave it to the data"
        )
    points = ((cells[:, None] + (_POINTS + 1) / 2) / _CELLS_PER_BANDWIDTH).ravel()
    by_cell = np.zeros((2, len(cells), _ORDER))
    for arm, (moments, _) in enumerate(reduced):
        by_cell[arm, cells.searchsorted(moments.keys)] = moments.sums @ _TO_POLYNOMIAL
    masses = by_cell.reshape(2, -1)
    smoothed = np.stack(
        [smooth(points[None] / s, masses[:, None], 2)[:, 0] for s in scales], axis=2
    )
    weight, own = np.array(fit.arm_weight), np.array([arm[1] for arm in reduced])
    pair_sums, pairs = np.einsum("ap,apk->ak", masses, smoothed), weight**2 - own
    means = (pair_sums - own[:, None]) / pairs[:, None]
    within = pair_sums[:, 0] / weight**2
    distance = within.sum() - 2 * masses[1] @ smoothed[0, :, 0] / weight.prod()
    polynomials = _TO_POLYNOMIAL @ smoothed.reshape(2, len(cells), _ORDER, -1)
    nodes = (
        _shape_nodes(points, (masses.T / weight).sum(axis=1), precision) if shape else np.zeros(0)
    )

    hats = [arm_map @ fit.inverse_gram @ arm_map.T for arm_map in fit.maps]

    def accumulate(rows: Rows, arm: int) -> Any:
        base, w = fit.base(rows), row_weights(rows)
        x = fit.residuals(rows, arm, base) / bandwidth
        cell, powers = _locate(x)
        local = polynomials[arm][np.minimum(cells.searchsorted(cell), len(cells) - 1)]
        value = np.einsum("ik,ikh->ih", powers, local)
        slope = np.einsum("ik,ikh->ih", powers[:, :-1] * np.arange(1, _ORDER), local[:, 1:])
        spread = 2 * (value - w[:, None] - np.outer(weight[arm] - w, means[arm])) / pairs[arm]
        features = x[:, None] - nodes
        features *= features
        np.minimum(features, 100, out=features)
        features *= -2
        np.exp(features, out=features)
        features *= precision.height / weight[arm]
        weighted = base * w[:, None]
        scaled = weighted * x[:, None]
        slopes = np.vstack(
            [
                slope.T @ weighted * (4 * _CELLS_PER_BANDWIDTH / pairs[arm]),
                -4 * (features.T @ scaled - nodes[:, None] * (features.T @ weighted)),
            ]
        )
        missed = w**2 @ (weight[arm] ** -2 - np.einsum("ij,ij->i", features, features))
        scores = np.hstack([spread, features, base * x[:, None], base[:, :1]]) * w[:, None]
        bend = np.einsum("ik,ikh->ih", powers[:, :-2] * _TWICE_DIFFERENTIATED, local[:, 2:])
        curvature = w @ bend * (2 * _CELLS_PER_BANDWIDTH) ** 2 + 2 * (w @ w) / np.square(scales)
        # How far a row's own residual pulls the slopes along its own covariates.
        pull = np.einsum("ij,ij->i", weighted[:, 1:] @ hats[arm][1:], scaled)
        drift = -4 * _CELLS_PER_BANDWIDTH * (pull @ slope)
        second = curvature / pairs[arm], drift / pairs[arm], weighted.T @ base / weight[arm]
        return score_sums(scores, rows, arm, layout), slopes, w @ features, missed, second

    sums = yield Pass(accumulate)
    # Residuals fall by regressors times the error in the coefficients, in both arms.
    sensitivity = sums[1][1] @ fit.maps[1] - sums[0][1] @ fit.maps[0]
    maps = []
    for arm, sign in enumerate((-1, 1)):
        through_fit = -fit.maps[arm] @ fit.inverse_gram @ sensitivity.T
        centring = np.r_[np.zeros(len(scales)), -sign * sums[arm][2] / weight[arm]]
        to_influence = np.vstack([sign * np.eye(len(centring)), through_fit, centring])
        to_coefficients = np.zeros((len(to_influence), len(fit.kept)))
        to_coefficients[len(centring) : -1] = fit.maps[arm] @ fit.inverse_gram
        unfitted = np.eye(len(to_influence), len(scales))
        maps.append(np.hstack([to_influence, to_coefficients, unfitted]))
    covariance = design_covariance([arm[0] for arm in sums], maps, layout)
    k, last = len(scales), len(sensitivity)
    bias, excess = _second_order(fit, [arm[4] for arm in sums], covariance[last:-k, last:-k])
    blur = float((np.diag(excess) / np.maximum(np.diag(covariance)[-k:], 1e-300)).max())
    covariance = covariance[:last, :last]
    share = float((np.diag(excess) / np.maximum(np.diag(covariance)[:k], 1e-300)).max())
    # Around a heavy tie the second-order term is far from normal, and the excess pays for that.
    if summary.modal_share <= _HEAVY_TIE:
        covariance[:k, :k] -= excess * _LARGEST_CORRECTION / max(share, _LARGEST_CORRECTION)
    remainder = max(sums[0][3] + sums[1][3], 0) if shape else 0.0
    return Influence(
        within[1] - within[0], distance, means[1] - means[0] - bias, covariance, remainder, blur
    )


def _second_order(fit: Fit, arms: list[Any], errors: Floats) -> tuple[Floats, Floats]:
    """The bias that the slopes' errors give the differences, and the variance they overstate.

    A mean of the kernel bends with the slopes, with Hessian H = 2 E[k''] Cov(X). Its gradient at
    the fitted slopes therefore counts that term's variance, tr(HΣHΣ) / 2, twice. On skewed
    outcomes that makes the test conservative even at a few thousand rows.
    """
    bends, bias = 0, 0
    for sign, arm_map, (curvature, drift, gram) in zip((-1, 1), fit.maps, arms, strict=True):
        spread = arm_map.T @ (gram - np.outer(gram[0], gram[0])) @ arm_map
        bends = bends + 2 * sign * curvature[:, None, None] * (spread @ errors)
        bias = bias + sign * drift
    return bias + np.einsum("kii->k", bends) / 2, np.einsum("kij,lji->kl", bends, bends) / 2
