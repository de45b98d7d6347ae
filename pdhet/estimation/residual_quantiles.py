"""Each arm's residual quantiles, in a small form that results keep for plotting.

A sketch cuts the sorted residuals into slices of about equal weight, and holds each one's mean and
share of the weight.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pdhet.arrays import Floats
from pdhet.compute.order_statistics import Tally, sampled_if_huge, tally
from pdhet.compute.passes import Algorithm, Keyed, Pass
from pdhet.data.sample import Rows
from pdhet.estimation.regression import Fit, row_weights

#: The number of slices in a result's sketch,
_RESULT_SLICES = 200
#: and in the blocks' sketches that are merged to make it.
_BLOCK_SLICES = 1000


class ResidualQuantiles(NamedTuple):
    """Each arm's sketch once the effect under the null is removed, and that effect's mean."""

    #: Arms by (values, shares) by slices.
    sketches: Floats
    effect: float


def _sketch(parts: Sequence[tuple[Floats, Floats | None]], size: int) -> Tally:
    """About `size` slices of these (values, weights). A heavy tie gets a slice to itself."""
    values = np.concatenate([part_values for part_values, _ in parts])
    part_weights = [weights for _, weights in parts if weights is not None]
    values, weights = tally(values, np.concatenate(part_weights) if part_weights else None)
    if len(values) <= size:
        return Tally(values, weights)
    is_heavy = weights > weights.sum() / size
    # The other values share the slices, by how much of their weight lies below each of them.
    light_weight_below = np.cumsum(weights * ~is_heavy) - weights * ~is_heavy
    slices = np.floor(light_weight_below * (size / light_weight_below[-1]))
    starts = np.flatnonzero(np.r_[True, (np.diff(slices) > 0) | is_heavy[1:] | is_heavy[:-1]])
    masses = np.add.reduceat(weights, starts)
    return Tally(np.add.reduceat(values * weights, starts) / masses, masses)


def _stacked(arms: Sequence[Tally]) -> Floats:
    """Arms by (values, shares) by slices. The shorter arm is padded with empty slices."""
    length = max(len(arm.values) for arm in arms)
    padded = []
    for values, weights in arms:
        padding = (0, length - len(values))
        padded.append([np.pad(values, padding, "edge"), np.pad(weights / weights.sum(), padding)])
    return np.array(padded)


def residual_sketches(fit: Fit) -> Algorithm[Floats]:
    """Both arms' sketches of the fit's residuals, in one pass."""

    def block(rows: Rows, arm: int) -> list[Tally]:
        thinned = sampled_if_huge(fit.residuals(rows, arm), rows.weight, fit.arm_rows[arm])
        return [_sketch([thinned], _BLOCK_SLICES)]

    arms = yield Pass(block, lambda parts: [_sketch(parts, _BLOCK_SLICES)])
    return _stacked([_sketch(parts, _RESULT_SLICES) for parts in arms])


def arm_sketches(values: Floats, rows: Rows) -> Floats:
    """Both arms' sketches of values that are in memory."""
    arms = [
        (values[in_arm], None if rows.weight is None else rows.weight[in_arm])
        for in_arm in (~rows.treated, rows.treated)
    ]
    return tally_sketches(arms)


def tally_sketches(arms: Sequence[tuple[Floats, Floats | None]]) -> Floats:
    """Both arms' sketches, from each arm's values and their weights."""
    return _stacked([_sketch([arm], _RESULT_SLICES) for arm in arms])


def quantiles(sketch: Floats, levels: Floats) -> Floats:
    """The quantiles at `levels`, from one arm's sketch."""
    values, shares = sketch
    return values[np.minimum(np.cumsum(shares).searchsorted(levels), len(values) - 1)]


def effective_sizes(fit: Fit, sketches: Floats) -> Algorithm[tuple[float, float]]:
    """Each arm's effective sample size for its distribution function F, given weights and clusters.

    It is Σ F(1 - F) / Σ Var(F) over five quantiles, and at most Kish's (Σ w)² / Σ w².
    """
    cuts = [quantiles(sketch, np.linspace(0.1, 0.9, 5)) for sketch in sketches]

    def block(rows: Rows, arm: int) -> _SharesBelow:
        shares = row_weights(rows) / fit.arm_weight[arm]
        is_below = fit.residuals(rows, arm)[:, None] <= cuts[arm]
        indicators = np.column_stack([is_below, np.ones(len(shares))])
        by_cluster = None
        if rows.cluster is not None:
            by_cluster = Keyed.of(rows.cluster, indicators * shares[:, None])
        return _SharesBelow(shares @ indicators, (shares * shares) @ indicators, by_cluster)

    control, treated = yield Pass(block)
    return control.effective_size(), treated.effective_size()


class _SharesBelow(NamedTuple):
    """Sums of rows' shares s of their arm: over the rows up to each cut, and lastly over all."""

    #: Σ s, which is F at each cut.
    totals: Floats
    #: Σ s².
    squares: Floats
    #: Each cluster's Σ s, if there are clusters.
    by_cluster: Keyed | None

    def effective_size(self) -> float:
        """Var(F) is estimated by the sum over units of (Σ s (I - F))², where I marks rows below."""
        cdf = self.totals[:-1]
        squared_shares = self.squares[-1]
        if self.by_cluster is None:
            variance = self.squares[:-1] @ (1 - 2 * cdf) + squared_shares * (cdf @ cdf)
        else:
            sums = self.by_cluster.sums
            variance = ((sums[:, :-1] - sums[:, -1:] * cdf) ** 2).sum()
        return float(1 / max(squared_shares, variance / max(cdf @ (1 - cdf), 1e-9)))
