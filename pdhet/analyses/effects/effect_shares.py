"""Confidence limits for the shares of people whose effect is above, and below, a threshold.

By Makarov's bound, P(τ > c) is at least the largest gap F₀(y - c) - F₁(y). A margin that holds at
every y at once is taken off inside that maximum.
"""

from typing import NamedTuple

import numpy as np

from pdhet.arrays import Floats, Ints
from pdhet.compute.rounding import shifted_with_ties
from pdhet.data.sample import Sample
from pdhet.estimation.regression import row_weights
from pdhet.statistics.base import BatchStatistic
from pdhet.statistics.multipliers import Multiply, binned, by_rows, critical_value
from pdhet.thresholds import SHARE_VARIANCE_FLOOR

_MAX_CUTS = 150
#: Among the bins of `_bins`, those at the cuts and those just below them.
_AT_CUTS = slice(1, -1, 2)
_BELOW_CUTS = slice(0, -1, 2)


class Shares(NamedTuple):
    """Intervals for the shares of people whose effect is above, and below, the threshold."""

    positive: tuple[float, float]
    negative: tuple[float, float]


class Gap(NamedTuple):
    """F(leading arm) - F(other arm) at each cut y, whose maximum is a lower bound on a share.

    The leading arm's F is P(Y ≤ y). The other's is that too if `other_with_ties`, else P(Y < y).
    """

    leading: int
    other_with_ties: bool


#: Each is named for the share that it bounds, by where the effect lies against the threshold.
ABOVE = Gap(leading=0, other_with_ties=True)
BELOW = Gap(leading=1, other_with_ties=True)
AT_OR_BELOW = Gap(leading=1, other_with_ties=False)
AT_OR_ABOVE = Gap(leading=0, other_with_ties=False)
#: In the order of the columns of `ShareBounds.values`.
_GAPS = (ABOVE, BELOW, AT_OR_BELOW, AT_OR_ABOVE)


class ShareBounds:
    """Makarov's bounds, with margins calibrated by multiplier draws.

    The `threshold` is taken off the treated rows' `y`, so that the arms are compared at the same
    cuts. `fitted` is taken off in both arms, which leaves each person's effect as it is.
    """

    def __init__(
        self, sample: Sample, y: Floats, threshold: float, fitted: Floats | None = None
    ) -> None:
        self.design = sample.design
        treated = sample.treated
        y = shifted_with_ties(y, threshold * treated)
        bins, n_cuts = _bins(y if fitted is None else y - fitted)
        self.n_bins = 2 * n_cuts + 1

        weights = row_weights(sample.rows)
        shares = weights / np.bincount(treated, weights)[treated.astype(int)]
        cells = bins + self.n_bins * treated
        #: (arms, bins): the distribution function just below each cut, and at it, in turn.
        self.cdf = np.bincount(cells, shares, 2 * self.n_bins).reshape(2, -1).cumsum(axis=1)
        #: Sparse (arms × bins, units): each unit's share of its arm's weight in each bin.
        self.by_arm = binned(self.design, cells, 2 * self.n_bins, shares)
        #: Each arm's share of the variance of a gap.
        self.variance_shares = np.bincount(treated, shares**2) / (shares @ shares)

        # The randomization test of no effect pools the arms.
        chance = self.design.to_rows(self.design.chances)
        sampled = sample.sampling_weights
        self.pooled_cdf = np.bincount(bins, sampled, self.n_bins).cumsum() / sampled.sum()
        #: Sparse (bins, units).
        self.pooled = binned(
            self.design, bins, self.n_bins, sampled / np.sqrt(chance * (1 - chance))
        )

    def _relative_error(self, leading: Floats, other: Floats, gap: Gap) -> Floats:
        """The gap's standard error at each cut, up to a constant, given the two arms' F there."""
        share = self.variance_shares[gap.leading]
        variance = share * leading * (1 - leading) + (1 - share) * other * (1 - other)
        return np.sqrt(variance + SHARE_VARIANCE_FLOOR)

    def statistic(self) -> BatchStatistic:
        cost = self.design.size + 4 * self.n_bins
        return BatchStatistic(lambda batch: self.values(by_rows(self.design, batch)), cost)

    def values(self, multiply: Multiply) -> Floats:
        """Maxima over the cuts, as (draws, 6).

        The first four columns are the scaled errors of `_GAPS`. The last two are the randomization
        test's statistics for `ABOVE` and `BELOW`, under the null of no effect.
        """
        return np.column_stack([*self._largest_errors(multiply), *self._test_statistics(multiply)])

    def _largest_errors(self, multiply: Multiply) -> list[Floats]:
        """For each of `_GAPS`, each draw's largest error in it, over its `_relative_error`."""
        # The errors in each arm's F, as (arms, bins, draws).
        errors = multiply(self.by_arm).reshape(2, self.n_bins, -1).cumsum(axis=1)
        errors -= self.cdf[:, :, None] * errors[:, -1:]
        largest = []
        for gap in _GAPS:
            precision = 1 / self._relative_error(*_at_cuts(self.cdf, gap), gap)[:, None]
            # The arms' sums are added, as a multiplier stands for the sign of its unit's arm.
            sign = 1 if gap.leading == 0 else -1
            largest.append((np.add(*_at_cuts(errors, gap)) * precision * sign).max(axis=0))
        return largest

    def _test_statistics(self, multiply: Multiply) -> tuple[Floats, Floats]:
        """Each draw's largest F₀ - F₁ and largest F₁ - F₀, scaled by the pooled √(F (1 - F))."""
        sums = multiply(self.pooled).cumsum(axis=0)
        cdf = self.pooled_cdf[_AT_CUTS, None]
        gaps = sums[_AT_CUTS] - cdf * sums[-1]
        gaps /= np.sqrt(cdf * (1 - cdf) + SHARE_VARIANCE_FLOOR)
        return -gaps.min(axis=0), gaps.max(axis=0)

    def lower_limit(self, values: Floats, gap: Gap, alpha: float) -> float:
        """The lower confidence limit for the share that `gap` bounds, from `statistic`'s values.

        It is the largest gap(y) - k √v(y) over the cuts. The critical value k is that of the draws'
        largest error, and v is the variance at the limit itself, as in a score interval.
        """
        column = _GAPS.index(gap)
        critical = critical_value(values[1:, column], alpha)
        if not np.isfinite(critical):
            return 0.0
        # A share above zero needs the randomization test of no effect to reject, which is exact.
        if gap.other_with_ties:
            statistics = values[:, len(_GAPS) + column]
            observed = statistics[0]
            if observed <= critical_value(statistics[1:], alpha) + 1e-9 * abs(observed):
                return 0.0
        critical *= self._small_sample_factor(alpha)
        leading, other = _at_cuts(self.cdf, gap)
        share = self.variance_shares[gap.leading]
        margin = np.zeros(len(leading))
        # The margin is a fixed point. Each arm's F gives way in proportion to its variance.
        for _ in range(6):
            leading_at_limit = np.clip(leading - share * margin, 0, 1)
            other_at_limit = np.clip(other + (1 - share) * margin, 0, 1)
            margin = critical * self._relative_error(leading_at_limit, other_at_limit, gap)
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
        return Shares(
            positive=self._interval(values, ABOVE, AT_OR_BELOW, alpha),
            negative=self._interval(values, BELOW, AT_OR_ABOVE, alpha),
        )

    def _interval(
        self, values: Floats, share: Gap, complement: Gap, alpha: float
    ) -> tuple[float, float]:
        """From the lower limit of a share to one less the lower limit of its complement.

        The share can be near only one of two distant bounds, so each end gets all of `alpha`. Where
        the bounds nearly meet, either end can miss, and each gets half (Imbens and Manski).
        """

        def at_level(level: float) -> tuple[float, float]:
            low = self.lower_limit(values, share, level)
            return low, 1 - self.lower_limit(values, complement, level)

        low, high = at_level(alpha)
        between_bounds = 1 - self._bound(complement) - self._bound(share)
        if between_bounds < (high - low) / 3:
            return at_level(alpha / 2)
        return low, high

    def _bound(self, gap: Gap) -> float:
        """Makarov's bound in the sample, with no margin."""
        leading, other = _at_cuts(self.cdf, gap)
        return (leading - other).max()


def _at_cuts(arms: Floats, gap: Gap) -> tuple[Floats, Floats]:
    """The leading and the other arm's entries at each cut, from an array (arms, bins, ...)."""
    other_bins = _AT_CUTS if gap.other_with_ties else _BELOW_CUTS
    return arms[gap.leading, _AT_CUTS], arms[1 - gap.leading, other_bins]


def _bins(y: Floats) -> tuple[Ints, int]:
    """Each row's bin, and the number of cuts.

    Bin 2j + 1 holds the rows at cut j, and bin 2j those between it and the cut before. With many
    distinct values, half of the cuts are evenly spaced over the rows and half over the values.
    """
    ordered = np.sort(y)
    cuts = ordered[np.r_[True, ordered[1:] > ordered[:-1]]]
    if len(cuts) > _MAX_CUTS:
        steps = np.linspace(0, 1, _MAX_CUTS // 2)
        row_places = (steps * (len(y) - 1)).astype(int)
        value_places = ((steps + 0.5 / len(steps)) * (len(cuts) - 1)).astype(int)
        cuts = np.union1d(ordered[row_places], cuts.take(value_places, mode="clip"))
    place = cuts.searchsorted(y)
    return 2 * place + (cuts[place] == y), len(cuts)
