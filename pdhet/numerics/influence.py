"""L and D with the covariance of their influence, in three passes of sums over rows.

The first pass finds the scale of the residuals. The second reduces each arm's residuals to masses
on a few points in every occupied cell of a grid, which reproduce smooth sums to about 1e-11. The
third accumulates each row's influence, that through the fitted coefficients included.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pdhet.arrays import Floats, Ints
from pdhet.data.sample import Layout, Rows
from pdhet.errors import UntestableError
from pdhet.numerics.bandwidth import rounding_noise, tally_bandwidth
from pdhet.numerics.features import EXACT, Precision, local_features, whole_part
from pdhet.numerics.pairs import Tally, tally, thin
from pdhet.numerics.passes import Algorithm, Keyed, Pass
from pdhet.numerics.regression import Fit, row_weights
from pdhet.numerics.smoothers import smooth
from pdhet.numerics.variance import design_covariance, score_sums

MAX_CELLS = 50_000
_CELLS_PER_BANDWIDTH = 8
_ORDER = 7
#: Chebyshev points of a cell that runs from -1 to 1, and the map from values there to a polynomial.
_POINTS = np.polynomial.chebyshev.chebpts1(_ORDER)
_TO_POLYNOMIAL = np.linalg.inv(np.vander(_POINTS, increasing=True))
#: D's null law needs far less precision than D itself, unless the kernel is nearly flat.
_ROUGH = Precision(0.5, 6)
_MAX_SHAPE_FEATURES = 64


@dataclass(frozen=True)
class Profile:
    """What the residuals look like."""

    bandwidth: float
    sd: float
    #: The fewest rows of an arm that are off its most common outcome.
    off_mode: float
    #: The largest share of an arm that is at its most common outcome.
    modal_share: float
    two_valued: bool
    #: The largest share of an arm's sum of squares that one row holds.
    dominance: float


@dataclass(frozen=True)
class Influence:
    L: float
    D: float
    #: At each bandwidth, treated minus control mean of the kernel over distinct rows.
    difference: Floats
    #: Of those differences, then of the differences in mean features whose squares sum to D.
    covariance: Floats
    #: The part of D's null mean that lies in features too rare to be among those.
    remainder: float


def _residuals(fit: Fit, rows: Rows, arm: int) -> Floats:
    return fit.residuals(rows, arm, fit.base(rows))


def describe_residuals(fit: Fit) -> Algorithm[Profile]:
    def collect(rows: Rows, arm: int) -> Any:
        residuals = _residuals(fit, rows, arm)
        squares, deviations = residuals**2, rows.y - fit.levels[arm]
        return (
            [residuals],
            [rows.y],
            [squares.max()],
            np.array([squares.sum(), deviations @ deviations]),
        )

    def shrink(sums: Any) -> Any:
        residuals, outcomes = ([thin(tally(np.concatenate(parts)))] for parts in sums[:2])
        return residuals, outcomes, [max(sums[2])], sums[3]

    residuals, outcomes, dominance, sum_of_squares = [], [], 0.0, 0.0
    for arm, (fitted, raw, largest, (squares, total)) in enumerate((yield Pass(collect, shrink))):
        noise = rounding_noise(fit.levels[arm], np.sqrt(total / fit.arm_rows[arm]))
        residuals.append(_merged(fitted, noise if len(fit.kept) > 2 else 0.0))
        outcomes.append(_merged(raw).weights)
        sum_of_squares += squares
        dominance = max(dominance, max(largest) / squares if squares else 0.0)
    return Profile(
        tally_bandwidth(residuals),
        np.sqrt(sum_of_squares / sum(fit.arm_rows)),
        min(counts.sum() - counts.max() for counts in outcomes),
        max(counts.max() / counts.sum() for counts in outcomes),
        all(len(counts) <= 2 for counts in outcomes),
        dominance,
    )


def _merged(parts: list[Tally], noise: float = 0.0) -> Tally:
    values, weights = (np.concatenate(column) for column in zip(*parts, strict=True))
    return thin(tally(values, weights, noise))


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
    fit: Fit, layout: Layout, bandwidth: float, scales: Sequence[float], shape: bool, flat: bool
) -> Algorithm[Influence]:
    """L is taken at `bandwidth` times each of `scales`, the first of which is 1.

    `shape` asks for D's law too, and `flat` says that the bandwidth dwarfs the residuals.
    """
    precision = EXACT if flat else _ROUGH

    def reduce(rows: Rows, arm: int) -> Any:
        cells, powers = _locate(_residuals(fit, rows, arm) / bandwidth)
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
        return score_sums(scores, rows, arm, layout), slopes, w @ features, missed

    sums = yield Pass(accumulate)
    # Residuals fall by regressors times the error in the coefficients, in both arms.
    sensitivity = sums[1][1] @ fit.maps[1] - sums[0][1] @ fit.maps[0]
    maps = []
    for arm, sign in enumerate((-1, 1)):
        through_fit = -fit.maps[arm] @ fit.inverse_gram @ sensitivity.T
        centring = np.r_[np.zeros(len(scales)), -sign * sums[arm][2] / weight[arm]]
        maps.append(np.vstack([sign * np.eye(len(centring)), through_fit, centring]))
    covariance = design_covariance([arm[0] for arm in sums], maps, layout)
    remainder = max(sums[0][3] + sums[1][3], 0) if shape else 0.0
    return Influence(within[1] - within[0], distance, means[1] - means[0], covariance, remainder)
