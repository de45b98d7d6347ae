"""A small, fixed-size picture of each arm's residuals, kept on results for plotting."""

from typing import Any, NamedTuple

import numpy as np

from pdhet.arrays import Floats
from pdhet.compute.passes import Algorithm, Keyed, Pass
from pdhet.data.sample import Rows
from pdhet.estimation.regression import Fit, row_weights

N_QUANTILES = 200
LEVELS = (np.arange(N_QUANTILES) + 0.5) / N_QUANTILES


def _quantiles(parts: list[tuple[Floats, Floats]], levels: Floats) -> tuple[Floats, Floats]:
    values, weights = (np.concatenate(column) for column in zip(*parts, strict=True))
    if (weights == weights[0]).all():
        values = np.sort(values)
    else:
        order = np.argsort(values)
        values, weights = values[order], weights[order]
    cumulative = np.cumsum(weights)
    quantiles = values[cumulative.searchsorted(levels * cumulative[-1])]
    return quantiles, np.full(len(levels), cumulative[-1] / len(levels))


def residual_quantiles(fit: Fit) -> Algorithm[Floats]:
    """Arms by `LEVELS`. Past some thousands of rows, merged from the quantiles of blocks."""

    def block(rows: Rows, arm: int) -> Any:
        return shrink([(fit.residuals(rows, arm), row_weights(rows))])

    def shrink(parts: Any) -> Any:
        if sum(len(values) for values, _ in parts) <= 1000:
            return parts
        return [_quantiles(parts, (np.arange(1000) + 0.5) / 1000)]

    return np.array([_quantiles(parts, LEVELS)[0] for parts in (yield Pass(block, shrink))])


class Picture(NamedTuple):
    """Each arm's quantiles once the effect under the null is removed, and that effect's mean."""

    quantiles: Floats
    effect: float


def arm_quantiles(values: Floats, rows: Rows) -> Floats:
    """Arms by `LEVELS`, of values in memory."""
    weights = row_weights(rows)
    arms = (~rows.treated, rows.treated)
    return np.array([_quantiles([(values[arm], weights[arm])], LEVELS)[0] for arm in arms])


def effective_sizes(fit: Fit, quantiles: Floats) -> Algorithm[tuple[float, float]]:
    """For each arm, the independent rows of equal weight that would tell its ranks as well."""
    cuts = quantiles[:, N_QUANTILES // 10 :: N_QUANTILES // 5]

    def block(rows: Rows, arm: int) -> Any:
        w = row_weights(rows) / fit.arm_weight[arm]
        below = np.column_stack([fit.residuals(rows, arm)[:, None] <= cuts[arm], np.ones(len(w))])
        sums = None if rows.cluster is None else Keyed.of(rows.cluster, below * w[:, None])
        return w @ w, sums

    sizes = []
    for squares, by_cluster in (yield Pass(block)):
        if by_cluster is not None:
            shares, weights = by_cluster.sums.sum(axis=0)[:-1], by_cluster.sums[:, -1:]
            variance = ((by_cluster.sums[:, :-1] - weights * shares) ** 2).sum()
            squares = max(squares, variance / max(shares @ (1 - shares), 1e-9))
        sizes.append(float(1 / squares))
    return sizes[0], sizes[1]
