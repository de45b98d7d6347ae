"""Confidence limits for the shares of people whose effect is above, and below, a threshold.

By Makarov's bound, P(τ > c) is at least the largest gap F₀(y - c) - F₁(y). A margin that holds at
every y at once is taken off inside that maximum.
"""

from typing import NamedTuple

import numpy as np

from pdhet.arrays import Floats
from pdhet.compute.rounding import shifted_with_ties
from pdhet.data.sample import Sample
from pdhet.estimation.regression import row_weights
from pdhet.statistics.base import BatchStatistic
from pdhet.statistics.multipliers import Multiply, binned, by_rows, critical_value
from pdhet.thresholds import SHARE_VARIANCE_FLOOR

_MAX_CUTS = 150


class Shares(NamedTuple):
    positive: tuple[float, float]
    negative: tuple[float, float]


class _Gap(NamedTuple):
    """F(leading arm) - F(other arm) at each cut y.

    The leading arm's F is P(Y ≤ y). The other's is that too if `other_with_ties`, else P(Y < y).
    """

    leading: int
    other_with_ties: bool


#: Lower bounds on the shares above, below, at or below, and at or above the threshold.
_GAPS = (_Gap(0, True), _Gap(1, True), _Gap(1, False), _Gap(0, False))


class ShareBounds:
    """Makarov's bounds, with margins calibrated by multiplier draws."""

    def __init__(
        self, sample: Sample, y: Floats, threshold: float, fitted: Floats | None = None
    ) -> None:
        """`fitted` is subtracted in both arms, which leaves each person's effect as it is."""
        self.design, treated = sample.design, sample.treated
        y = shifted_with_ties(y, threshold * treated)
        bins, n_cuts = _bins(y if fitted is None else y - fitted)
        self.width, weights = 2 * n_cuts + 1, row_weights(sample.rows)
        shares = weights / np.bincount(treated, weights)[treated.astype(int)]
        cells = bins + self.width * treated
        #: Arms by bins: the distribution function just below each cut, and at it, in turn.
        self.cdf = np.bincount(cells, shares, 2 * self.width).reshape(2, -1).cumsum(axis=1)
        self.by_arm = binned(self.design, cells, 2 * self.width, shares)
        #: Each arm's share of the variance of a gap.
        self.variance_shares = np.bincount(treated, shares**2) / (shares @ shares)
        chance = self.design.to_rows(self.design.chances)
        sampled = sample.sampling_weights
        self.pooled_cdf = np.bincount(bins, sampled, self.width).cumsum() / sampled.sum()
        self.pooled = binned(
            self.design, bins, self.width, sampled / np.sqrt(chance * (1 - chance))
        )

    def _at_cuts(self, arms: Floats, gap: _Gap) -> tuple[Floats, Floats]:
        """The two arms' entries at each cut, which run along the second axis."""
        other = slice(int(gap.other_with_ties), -1, 2)
        return arms[gap.leading, 1:-1:2], arms[1 - gap.leading, other]

    def _scale(self, leading: Floats, other: Floats, gap: _Gap) -> Floats:
        """The gap's standard error, up to a constant, given the two distribution functions."""
        own = self.variance_shares[gap.leading]
        return np.sqrt(
            own * leading * (1 - leading) + (1 - own) * other * (1 - other) + SHARE_VARIANCE_FLOOR
        )

    def statistic(self) -> BatchStatistic:
        cost = self.design.size + 4 * self.width
        return BatchStatistic(lambda batch: self.values(by_rows(self.design, batch)), cost)

    def values(self, multiply: Multiply) -> Floats:
        """Six columns for each draw, each a maximum over the cuts.

        The first four are the scaled errors of `_GAPS`. The last two are the randomization test's
        statistics for the first two gaps, under the null of no effect.
        """
        scales = [1 / self._scale(*self._at_cuts(self.cdf, gap), gap)[:, None] for gap in _GAPS]
        errors = multiply(self.by_arm).reshape(2, self.width, -1).cumsum(axis=1)
        errors -= self.cdf[:, :, None] * errors[:, -1:]
        largest = [
            (np.add(*self._at_cuts(errors, gap)) * scale * (1 - 2 * gap.leading)).max(axis=0)
            for gap, scale in zip(_GAPS, scales, strict=True)
        ]
        sums, pooled = multiply(self.pooled).cumsum(axis=0), self.pooled_cdf[1:-1:2, None]
        gaps = sums[1:-1:2] - pooled * sums[-1]
        gaps /= np.sqrt(pooled * (1 - pooled) + SHARE_VARIANCE_FLOOR)
        return np.column_stack([*largest, -gaps.min(axis=0), gaps.max(axis=0)])

    def lower_limit(self, values: Floats, gap_index: int, alpha: float) -> float:
        """The lower confidence limit for the share that `_GAPS[gap_index]` bounds."""
        gap, critical = _GAPS[gap_index], critical_value(values[1:, gap_index], alpha)
        if not np.isfinite(critical):
            return 0.0
        # A share above zero needs the randomization test of no effect to reject, which is exact.
        if gap.other_with_ties:
            exact = values[:, len(_GAPS) + gap_index]
            if exact[0] <= critical_value(exact[1:], alpha) + 1e-9 * abs(exact[0]):
                return 0.0
        leading, other = self._at_cuts(self.cdf, gap)
        own, margin = self.variance_shares[gap.leading], np.zeros(len(leading))
        critical *= self._small_sample_factor(alpha)
        for _ in range(6):
            # The variance is that at the limit itself, as in a score interval.
            moved = np.clip([leading - own * margin, other + (1 - own) * margin], 0, 1)
            margin = critical * self._scale(moved[0], moved[1], gap)
        return float(np.clip((leading - other - margin).max(), 0, 1))

    def _small_sample_factor(self, alpha: float) -> float:
        """A t correction for clusters. Without them, the variance follows from F itself."""
        from scipy.special import ndtri, stdtrit

        if not self.design.has_clusters:
            return 1.0
        units = self.design.counts.sum(axis=0).min()
        return float(stdtrit(units - 1, alpha) / ndtri(alpha) * np.sqrt(units / (units - 1)))

    def limits(self, values: Floats, alpha: float) -> Shares:
        """Intervals for both shares, from the values of `statistic`."""

        def interval(lower: int, upper: int) -> tuple[float, float]:
            def at(level: float) -> tuple[float, float]:
                complement = self.lower_limit(values, upper, level)
                return self.lower_limit(values, lower, level), 1 - complement

            low, high = at(alpha)
            least, most = (
                np.subtract(*self._at_cuts(self.cdf, _GAPS[k])).max() for k in (lower, upper)
            )
            # Where the bounds nearly meet, either end can miss (Imbens and Manski).
            nearly_meet = 1 - most - least < (high - low) / 3
            return at(alpha / 2) if nearly_meet else (low, high)

        return Shares(interval(0, 2), interval(1, 3))


def _bins(y: Floats) -> tuple[Floats, int]:
    """Each row's bin, and the number of cuts.

    Bin 2j + 1 holds the rows at cut j, and bin 2j those between it and the cut before. With many
    distinct values, half of the cuts are evenly spaced over the rows and half over the values.
    """
    ordered = np.sort(y)
    cuts = ordered[np.r_[True, ordered[1:] > ordered[:-1]]]
    if len(cuts) > _MAX_CUTS:
        steps = np.linspace(0, 1, _MAX_CUTS // 2)
        by_values = ((steps + 0.5 / len(steps)) * (len(cuts) - 1)).astype(int)
        cuts = np.union1d(
            ordered[(steps * (len(y) - 1)).astype(int)], cuts.take(by_values, mode="clip")
        )
    place = cuts.searchsorted(y)
    return 2 * place + (cuts[place] == y), len(cuts)
