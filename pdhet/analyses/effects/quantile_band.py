"""Quantile effects, with a band that holds at all the quantiles at once.

The arms' errors in rank lie within an ellipse. With k the critical value, s an arm's standard error
in rank and sin δ their correlation, the limits at level u are the extremes over φ of
Q₁(u ± k s₁ sin(φ - δ)) - Q₀(u ∓ k s₀ cos φ). They are differences of order statistics and need no
density, so they suit ties, jumps and tails alike.
"""

import numpy as np

from pdhet.analyses.effects.rank_errors import RankErrors, correlations, effective_sizes
from pdhet.arrays import Bools, Floats
from pdhet.data.sample import Sample
from pdhet.estimation.regression import row_weights
from pdhet.statistics.base import BatchStatistic
from pdhet.statistics.multipliers import Multiply, binned, by_rows, critical_value
from pdhet.thresholds import RARE_SHARE

LEVELS = np.arange(2, 39) / 40
_ANGLES = 13


class QuantileBand:
    def __init__(self, sample: Sample, y: Floats) -> None:
        self.design, weights = sample.design, row_weights(sample.rows)
        above_floor = np.average(y > y.min(), weights=sample.weights)
        #: Where nine rows in ten are at the floor, the usual levels would show nothing else.
        self.levels = 1 - (1 - LEVELS) * 2 * above_floor if 0 < above_floor < RARE_SHARE else LEVELS
        # Ties go by unit in a fixed shuffle, so that a cluster's tied rows stay together.
        order, ranks, shares = np.argsort(y), *np.empty((2, sample.size))
        if not np.diff(y[order]).all():
            shuffled = self.design.to_rows(np.random.default_rng(0).permutation(self.design.size))
            order = np.lexsort([shuffled, y])
        #: For each arm, its sorted outcomes and their cumulative shares of its weight.
        self.arms = []
        for arm in (0, 1):
            rows = order[sample.treated[order] == arm]
            shares[rows] = weights[rows] / weights[rows].sum()
            ends = np.cumsum(shares[rows])
            ranks[rows] = ends - shares[rows] / 2
            self.arms.append((y[rows], ends))
        self.width = len(self.levels) + 1
        cells = self.levels.searchsorted(ranks) + self.width * sample.treated
        self.by_arm = binned(self.design, cells, 2 * self.width, shares)
        self.sizes, self.correlations = self._precision(y, shares, sample.treated)

    def _precision(self, y: Floats, shares: Floats, treated: Bools) -> tuple[Floats, Floats]:
        """Effective sample sizes, arms by levels, and the arms' correlation at each level."""
        design = self.design
        sizes = np.empty((2, len(self.levels)))
        errors = []
        for arm, n_units in enumerate(design.counts.sum(axis=0)):
            in_arm = shares * (treated == arm)
            sizes[arm] = 1 / (in_arm @ in_arm)
            rows_are_alike = not design.has_clusters and np.ptp(shares[treated == arm]) == 0
            if rows_are_alike and design.stratum is None:
                continue
            errors.append(RankErrors.of(design, y, in_arm, self._quantiles(arm, self.levels)))
            if not rows_are_alike:
                sizes[arm] = effective_sizes(errors[-1], n_units, in_arm @ in_arm)
        if design.stratum is None:
            return sizes, np.zeros(len(self.levels))
        return sizes, correlations(errors[0], errors[1], design)

    def statistic(self) -> BatchStatistic:
        design = self.design
        return BatchStatistic(lambda batch: self.values(by_rows(design, batch)), design.size)

    def values(self, multiply: Multiply) -> Floats:
        """For each draw and level, a multiplier draw of both arms' summed errors in rank."""
        sums = multiply(self.by_arm).reshape(2, self.width, -1).sum(axis=0).cumsum(axis=0)
        return (sums[:-1] - self.levels[:, None] * sums[-1]).T

    def _quantiles(self, arm: int, levels: Floats) -> Floats:
        values, ends = self.arms[arm]
        return values[np.minimum(ends.searchsorted(levels - 1e-12), len(values) - 1)]

    def table(self, values: Floats, alpha: float, extra_error: float = 0.0) -> Floats:
        """Rows of (level, effect, lower, upper), at the levels that the arms' sizes can bound.

        `values` are those of `statistic`. `extra_error` is a further standard error, which widens
        both sides in quadrature.
        """
        from scipy.special import ndtr, stdtrit

        errors = values[1:] / np.maximum(np.sqrt(np.mean(values[1:] ** 2, axis=0)), 1e-300)
        critical = critical_value(np.abs(errors).max(axis=1), alpha)
        if self.design.has_clusters and np.isfinite(critical):
            critical = stdtrit(self.design.counts.sum() - 2, ndtr(critical))
        rank_margins = (
            critical * np.sqrt(self.levels * (1 - self.levels) / self.sizes) + 0.5 / self.sizes
        )
        bounded = (rank_margins < np.minimum(self.levels, 1 - self.levels)).all(axis=0)
        levels, rank_margins = self.levels[bounded], rank_margins[:, bounded]
        lag = np.arcsin(self.correlations[bounded])
        angles = np.linspace(0, 1, _ANGLES)[:, None] * (np.pi / 2 + lag)
        steps = rank_margins[0] * np.cos(angles), rank_margins[1] * np.sin(angles - lag)
        low, middle, high = (
            self._quantiles(1, levels + side * steps[1])
            - self._quantiles(0, levels - side * steps[0])
            for side in (-1, 0, 1)
        )
        effects, extra = middle[0], np.nan_to_num(critical) * extra_error
        below = np.hypot(effects - low.min(axis=0), extra)
        above = np.hypot(high.max(axis=0) - effects, extra)
        return np.column_stack([levels, effects, effects - below, effects + above])
