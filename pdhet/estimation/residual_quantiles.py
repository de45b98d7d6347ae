"""A small, fixed-size picture of each arm's residuals, kept on results for plotting."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pdhet.arrays import Floats
from pdhet.compute.order_statistics import Tally, sparing, tally
from pdhet.compute.passes import Algorithm, Keyed, Pass
from pdhet.data.sample import Rows
from pdhet.estimation.regression import Fit, row_weights

#: Slices of an arm that a result keeps, and that a block of rows passes on.
_KEPT, _PASSED = 200, 1000


class ResidualQuantiles(NamedTuple):
    """Each arm once the effect under the null is removed, and that effect's mean."""

    #: Arms by (values, shares) by slices.
    sketches: Floats
    effect: float


def _sketch(parts: Sequence[tuple[Floats, Floats | None]], size: int) -> Tally:
    """The means of about `size` slices. A heap is a slice of its own, so that it hides nothing."""
    values = np.concatenate([part[0] for part in parts])
    given = [weights for _, weights in parts if weights is not None]
    values, weights = tally(values, np.concatenate(given) if given else None)
    if len(values) <= size:
        return Tally(values, weights)
    heap = weights > weights.sum() / size
    before = np.cumsum(weights * ~heap) - weights * ~heap
    slices = np.floor(before * (size / before[-1]))
    starts = np.flatnonzero(np.r_[True, (np.diff(slices) > 0) | heap[1:] | heap[:-1]])
    masses = np.add.reduceat(weights, starts)
    return Tally(np.add.reduceat(values * weights, starts) / masses, masses)


def _stacked(arms: Sequence[Tally]) -> Floats:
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
    def block(rows: Rows, arm: int) -> Any:
        return [
            _sketch([sparing(fit.residuals(rows, arm), rows.weight, fit.arm_rows[arm])], _PASSED)
        ]

    arms = yield Pass(block, lambda parts: [_sketch(parts, _PASSED)])
    return _stacked([_sketch(parts, _KEPT) for parts in arms])


def arm_sketches(values: Floats, rows: Rows) -> Floats:
    """The same of values in memory."""
    arms, w = (~rows.treated, rows.treated), rows.weight
    return _stacked([_sketch([(values[a], None if w is None else w[a])], _KEPT) for a in arms])


def quantiles(sketch: Floats, levels: Floats) -> Floats:
    values, shares = sketch
    return values[np.minimum(np.cumsum(shares).searchsorted(levels), len(values) - 1)]


def effective_sizes(fit: Fit, sketches: Floats) -> Algorithm[tuple[float, float]]:
    """For each arm, the independent rows of equal weight that would tell its ranks as well."""
    cuts = [quantiles(sketch, np.linspace(0.1, 0.9, 5)) for sketch in sketches]

    def block(rows: Rows, arm: int) -> Any:
        w = row_weights(rows) / fit.arm_weight[arm]
        below = np.column_stack([fit.residuals(rows, arm)[:, None] <= cuts[arm], np.ones(len(w))])
        sums = None if rows.cluster is None else Keyed.of(rows.cluster, below * w[:, None])
        return w @ below, (w * w) @ below, sums

    sizes = []
    for totals, squares, by_cluster in (yield Pass(block)):
        shares, kish = totals[:-1], squares[-1]
        if by_cluster is None:
            variance = squares[:-1] @ (1 - 2 * shares) + kish * (shares @ shares)
        else:
            variance = ((by_cluster.sums[:, :-1] - by_cluster.sums[:, -1:] * shares) ** 2).sum()
        sizes.append(float(1 / max(kish, variance / max(shares @ (1 - shares), 1e-9))))
    return sizes[0], sizes[1]
