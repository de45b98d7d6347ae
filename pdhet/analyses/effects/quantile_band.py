"""Quantile effects, with a band that holds at all the quantiles at once.

The arms' errors in rank lie within an ellipse. With k the critical value, s an arm's standard error
in rank and sin δ their correlation, the limits at level u are the extremes over φ of
Q₁(u ± k s₁ sin(φ - δ)) - Q₀(u ∓ k s₀ cos φ). They are differences of order statistics and need no
density, so they suit ties, jumps and tails alike.
"""

from typing import NamedTuple

import numpy as np

from pdhet.analyses.effects.rank_errors import RankErrors, correlations, effective_sizes
from pdhet.arrays import Bools, Floats, Ints
from pdhet.data.design import Design
from pdhet.data.sample import Sample
from pdhet.estimation.regression import row_weights
from pdhet.statistics.base import BatchStatistic
from pdhet.statistics.multipliers import Multiply, binned, by_rows, critical_value
from pdhet.thresholds import RARE_SHARE

LEVELS = np.arange(2, 39) / 40
#: The number of values of φ that are tried.
_ANGLES = 13


class _SortedArm(NamedTuple):
    outcomes: Floats
    #: The share of the arm's weight up to and including each row.
    cdf: Floats

    def quantiles(self, levels: Floats) -> Floats:
        places = self.cdf.searchsorted(levels - 1e-12)
        return self.outcomes[np.minimum(places, len(self.outcomes) - 1)]


class QuantileBand:
    """The quantile effects on `y`, and the draws that calibrate their band."""

    def __init__(self, sample: Sample, y: Floats) -> None:
        self.design = sample.design
        self.levels = _levels(y, sample.weights)
        weights = row_weights(sample.rows)
        order = _order_with_shuffled_ties(y, self.design)
        # Each row's share of its arm's weight, and its mid-rank in that arm.
        shares = np.empty(sample.size)
        ranks = np.empty(sample.size)
        self.arms: list[_SortedArm] = []
        for arm in (0, 1):
            rows = order[sample.treated[order] == arm]
            shares[rows] = weights[rows] / weights[rows].sum()
            cdf = np.cumsum(shares[rows])
            ranks[rows] = cdf - shares[rows] / 2
            self.arms.append(_SortedArm(y[rows], cdf))
        self.n_bins = len(self.levels) + 1
        cells = self.levels.searchsorted(ranks) + self.n_bins * sample.treated
        #: Sparse (arms × bins, units): each unit's share of its arm's weight between two levels.
        self.by_arm = binned(self.design, cells, 2 * self.n_bins, shares)
        self.sizes, self.correlations = self._precision(y, shares, sample.treated)

    def _precision(self, y: Floats, shares: Floats, treated: Bools) -> tuple[Floats, Floats]:
        """Effective sample sizes as (arms, levels), and the arms' correlation at each level.

        Without clusters or unequal weights a size is the arm's rows, and without strata the
        correlation is zero.
        """
        design = self.design
        sizes = np.empty((2, len(self.levels)))
        errors = []
        for arm, n_units in enumerate(design.counts.sum(axis=0)):
            arm_shares = shares * (treated == arm)
            independent_variance = arm_shares @ arm_shares
            sizes[arm] = 1 / independent_variance
            rows_are_alike = not design.has_clusters and np.ptp(shares[treated == arm]) == 0
            if rows_are_alike and design.stratum is None:
                continue
            arm_errors = RankErrors.of(design, y, arm_shares, self.arms[arm].quantiles(self.levels))
            errors.append(arm_errors)
            if not rows_are_alike:
                sizes[arm] = effective_sizes(arm_errors, n_units, independent_variance)
        if design.stratum is None:
            return sizes, np.zeros(len(self.levels))
        control_errors, treated_errors = errors
        return sizes, correlations(control_errors, treated_errors, design)

    def statistic(self) -> BatchStatistic:
        design = self.design
        return BatchStatistic(lambda batch: self.values(by_rows(design, batch)), design.size)

    def values(self, multiply: Multiply) -> Floats:
        """Multiplier draws of both arms' summed errors in rank, as (draws, levels).

        At level u, that is the sum over rows of multiplier · share · (1[rank ≤ u] - u).
        """
        sums = multiply(self.by_arm).reshape(2, self.n_bins, -1).sum(axis=0).cumsum(axis=0)
        return (sums[:-1] - self.levels[:, None] * sums[-1]).T

    def _critical_value(self, values: Floats, alpha: float) -> float:
        """k, from the draws' largest studentized error. With clusters it is put on Student's t."""
        from scipy.special import ndtr, stdtrit

        draws = values[1:]
        studentized = draws / np.maximum(np.sqrt(np.mean(draws**2, axis=0)), 1e-300)
        critical = critical_value(np.abs(studentized).max(axis=1), alpha)
        if self.design.has_clusters and np.isfinite(critical):
            return stdtrit(self.design.counts.sum() - 2, ndtr(critical))
        return critical

    def table(self, values: Floats, alpha: float, extra_error: float = 0.0) -> Floats:
        """Rows of (level, effect, lower, upper), at the levels that the arms' sizes can bound.

        `values` are those of `statistic`. `extra_error` is a further standard error, which widens
        both sides in quadrature.
        """
        critical = self._critical_value(values, alpha)
        # k s and half a row for continuity, as (arms, levels).
        rank_margins = (
            critical * np.sqrt(self.levels * (1 - self.levels) / self.sizes) + 0.5 / self.sizes
        )
        is_bounded = (rank_margins < np.minimum(self.levels, 1 - self.levels)).all(axis=0)
        levels = self.levels[is_bounded]
        control_margins, treated_margins = rank_margins[:, is_bounded]

        # δ by level. Then φ and the points on the ellipse, as (angles, levels).
        lag = np.arcsin(self.correlations[is_bounded])
        angles = np.linspace(0, 1, _ANGLES)[:, None] * (np.pi / 2 + lag)
        control_steps = control_margins * np.cos(angles)
        treated_steps = treated_margins * np.sin(angles - lag)

        control, treated = self.arms
        effects = treated.quantiles(levels) - control.quantiles(levels)
        lows = treated.quantiles(levels - treated_steps) - control.quantiles(levels + control_steps)
        highs = treated.quantiles(levels + treated_steps) - control.quantiles(
            levels - control_steps
        )
        extra_margin = np.nan_to_num(critical) * extra_error
        below = np.hypot(effects - lows.min(axis=0), extra_margin)
        above = np.hypot(highs.max(axis=0) - effects, extra_margin)
        return np.column_stack([levels, effects, effects - below, effects + above])


def _levels(y: Floats, weights: Floats | None) -> Floats:
    """`LEVELS`, unless nearly all rows are at the floor, where these would show nothing else.

    They are then squeezed into the top, over twice the share of rows that is above the floor.
    """
    above_floor = np.average(y > y.min(), weights=weights)
    if 0 < above_floor < RARE_SHARE:
        return 1 - (1 - LEVELS) * 2 * above_floor
    return LEVELS


def _order_with_shuffled_ties(y: Floats, design: Design) -> Ints:
    """Sort `y`. Ties go by unit in a fixed shuffle, so that a cluster's tied rows stay together."""
    order = np.argsort(y)
    if np.diff(y[order]).all():
        return order
    shuffled = design.to_rows(np.random.default_rng(0).permutation(design.size))
    return np.lexsort([shuffled, y])
