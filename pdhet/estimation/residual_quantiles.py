"""Each arm's residual quantiles, in a small form that results keep for plotting.

A sketch cuts the sorted residuals into slices of about equal weight, and holds each one's mean and
share of the weight.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pdhet.arrays import Floats
from pdhet.compute.order_statistics import Tally, sparing, tally
from pdhet.compute.passes import Algorithm, Keyed, Pass
from pdhet.data.sample import Rows
from pdhet.estimation.regression import Fit, row_weights

#: The number of slices in a result's sketch, and in those that are merged to make it.
_RESULT_SLICES, _BLOCK_SLICES = 200, 1000


class ResidualQuantiles(NamedTuple):
    """Each arm's sketch once the effect under the null is removed, and that effect's mean."""

    #: Arms by (values, shares) by slices.
    sketches: Floats
    effect: float


def _sketch(parts: Sequence[tuple[Floats, Floats | None]], size: int) -> Tally:
    """About `size` slices of these (values, weights). A heavy tie gets a slice to itself."""
    values = np.concatenate([part[0] for part in parts])
    given = [weights for _, weights in parts if weights is not None]
    values, weights = tally(values, np.concatenate(given) if given else None)
    if len(values) <= size:
        return Tally(values, weights)
    heavy = weights > weights.sum() / size
    before = np.cumsum(weights * ~heavy) - weights * ~heavy
    slices = np.floor(before * (size / before[-1]))
    starts = np.flatnonzero(np.r_[True, (np.diff(slices) > 0) | heavy[1:] | heavy[:-1]])
    masses = np.add.reduceat(weights, starts)
    return Tally(np.add.reduceat(values * weights, starts) / masses, masses)


def _stacked(arms: Sequence[Tally]) -> Floats:
    """Arms by (values, shares) by slices. The shorter arm is padded with empty slices."""
    length = max(len(arm.values) for arm in arms)
    return np.array(
        [
            [
                np.pad(values, (0, length - len(values)), "edge"),
                np.pad(weights / weights.sum(), (0, length - len(values))),
            ]
            for values, weights in arms
        ]
    )


def residual_sketches(fit: Fit) -> Algorithm[Floats]:
    """Both arms' sketches of the fit's residuals, in one pass."""

    def block(rows: Rows, arm: int) -> Any:
        return [
            _sketch(
                [sparing(fit.residuals(rows, arm), rows.weight, fit.arm_rows[arm])], _BLOCK_SLICES
            )
        ]

    arms = yield Pass(block, lambda parts: [_sketch(parts, _BLOCK_SLICES)])
    return _stacked([_sketch(parts, _RESULT_SLICES) for parts in arms])


def arm_sketches(values: Floats, rows: Rows) -> Floats:
    """Both arms' sketches of values that are in memory."""
    arms, w = (~rows.treated, rows.treated), rows.weight
    return tally_sketches([(values[a], None if w is None else w[a]) for a in arms])


def tally_sketches(arms: Sequence[tuple[Floats, Floats | None]]) -> Floats:
    """From each arm's values and weights."""
    return _stacked([_sketch([arm], _RESULT_SLICES) for arm in arms])


def quantiles(sketch: Floats, levels: Floats) -> Floats:
    """The quantiles at `levels`, from one arm's sketch."""
    values, shares = sketch
    return values[np.minimum(np.cumsum(shares).searchsorted(levels), len(values) - 1)]


def effective_sizes(fit: Fit, sketches: Floats) -> Algorithm[tuple[float, float]]:
    """Each arm's effective sample size for its distribution function F, given weights and clusters.

    It is Σ F(1 - F) / Σ Var(F) over five quantiles, and at most Kish's.
    """
    cuts = [quantiles(sketch, np.linspace(0.1, 0.9, 5)) for sketch in sketches]

    def block(rows: Rows, arm: int) -> Any:
        w = row_weights(rows) / fit.arm_weight[arm]
        below = np.column_stack([fit.residuals(rows, arm)[:, None] <= cuts[arm], np.ones(len(w))])
        sums = None if rows.cluster is None else Keyed.of(rows.cluster, below * w[:, None])
        return w @ below, (w * w) @ below, sums

    sizes = []
    for totals, squares, by_cluster in (yield Pass(block)):
        shares, squared_weights = totals[:-1], squares[-1]
        if by_cluster is None:
            variance = squares[:-1] @ (1 - 2 * shares) + squared_weights * (shares @ shares)
        else:
            variance = ((by_cluster.sums[:, :-1] - by_cluster.sums[:, -1:] * shares) ** 2).sum()
        sizes.append(float(1 / max(squared_weights, variance / max(shares @ (1 - shares), 1e-9))))
    return sizes[0], sizes[1]
