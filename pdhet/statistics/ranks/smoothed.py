"""Rank scores for outcomes that tie, or that rounding or fitted slopes have blurred.

Each row is smeared over a bell about its value, and gets its average score under that bell. The
bell's `width` is the length of one of its steps, in the outcome's units. A row's contrast is
D - chance: its arm less its chance of treatment.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from pdhet.arrays import Floats
from pdhet.statistics.ranks.scores import RankScores, rank_shares, rank_statistic
from pdhet.thresholds import VISIBLE_BLUR

#: The bell is a B-spline of order five, as a density that is constant between knots a third of a
#: step apart. Copies of it one step apart add up smoothly. A triangle leaves ripples that 20,000
#: rounded outcomes can show.
_HEIGHTS = reduce(np.convolve, [np.ones(3)] * 5)
_KNOTS = (np.arange(len(_HEIGHTS) + 1) - len(_HEIGHTS) / 2) / 3
#: Its standard deviation, in steps.
BELL_SD = float(np.sqrt(5 * 2 / 3 + 1 / 12) / 3)
#: The bell's least width, in robust sds. It keeps together ties that rounding would split.
NARROWEST = 1e-7
#: The largest residual, in robust sds, beside which that width can still be told from zero.
FURTHEST = 1e6
_VALUES_AT_ONCE = 256
#: The search keeps a group's knots at this many of its quantiles.
_SEARCH_QUANTILES = 512
#: The search's first grid has this many points on each side of its centre.
_GRID = 10
#: How often that grid is then narrowed fourfold.
_NARROWINGS = 3
_MOST_DOUBLINGS = 12
#: A fraction of a row that is still more than the rounding error in a count of rows.
_SLIVER = 1e-6


class Cumulated(NamedTuple):
    """A group's smeared rows, as two cumulative sums that are linear between sorted knots.

    `rows` is the number of rows up to each knot, and `contrast` is the sum of their contrasts.
    """

    knots: Floats
    rows: Floats
    contrast: Floats

    @classmethod
    def of(cls, values: Floats, masses: Floats, width: float) -> "Cumulated":
        """From `masses` of shape (2, values): the rows at each value, and then their contrast."""
        knots = np.add.outer(width * _KNOTS, values).ravel()
        order = np.argsort(knots, kind="stable")
        knots = knots[order]
        # Each value's bell changes the two densities at each of its knots.
        changes = np.diff(_HEIGHTS, prepend=0, append=0)[:, None] * masses[:, None]
        densities = changes.reshape(2, -1)[:, order[:-1]].cumsum(axis=1)
        # Between rows, rounding leaves a trace of a density that a long gap would magnify. So a
        # stretch without rows gets no length. The last factor gives each bell an area of one.
        lengths = np.diff(knots) * (densities[0] > 0) * 3 / (width * _HEIGHTS.sum())
        totals = np.zeros((2, len(knots)))
        np.cumsum(densities * lengths, axis=1, out=totals[:, 1:])
        return cls(knots, *totals)

    @classmethod
    def of_rows(cls, y: Floats, contrasts: Floats, width: float) -> "Cumulated":
        """From each row's value and contrast."""
        values, place, counts = np.unique(y, return_inverse=True, return_counts=True)
        return cls.of(values, np.stack([counts, np.bincount(place, contrasts)]), width)

    @classmethod
    def of_outline(cls, values: Floats, at: Floats, between: Floats, width: float) -> "Cumulated":
        """From the masses `at` sorted values, and those that lie evenly `between` each two.

        They are (2, values) and (2, values - 1), with rows and then contrasts.
        """
        # The average over the bell's pieces below is too coarse for a stretch shorter than one of
        # them, so such a stretch's mass is moved to its two ends.
        to_each_end = between * (np.diff(values) < width / 3) / 2
        at = at + np.pad(to_each_end, [(0, 0), (0, 1)]) + np.pad(to_each_end, [(0, 0), (1, 0)])
        between_below = np.pad(between - 2 * to_each_end, [(0, 0), (1, 0)]).cumsum(axis=1)
        points = cls.of(values, at, width)
        # Each knot less the middle of each of the bell's pieces, as (pieces, knots).
        offsets = points.knots - width * (_KNOTS[:-1, None] + 1 / 6)
        rows, contrast = (
            _HEIGHTS / _HEIGHTS.sum() @ np.interp(offsets, values, below) for below in between_below
        )
        return cls(points.knots, points.rows + rows, points.contrast + contrast)

    def thinned(self) -> "Cumulated":
        """A copy with few knots. It keeps both sides of each quantile, so an atom stays sharp."""
        above = self.rows.searchsorted(self.rows[-1] * rank_shares(_SEARCH_QUANTILES))
        kept = np.unique(np.clip(np.r_[above - 1, above], 0, len(self.knots) - 1))
        return Cumulated(*(part[kept] for part in self))


class SmoothedRanks(NamedTuple):
    """The pooled ranks of some groups of rows, at any candidate effect.

    A candidate `shift` moves each group down by its exposure times the shift.
    """

    groups: Sequence[Cumulated]
    exposures: Sequence[float]
    width: float
    table: RankScores

    def cuts(self, shift: float) -> Floats:
        """The aligned outcome at each boundary between two bins of ranks."""
        moved_knots = [
            group.knots - shift * exposure
            for group, exposure in zip(self.groups, self.exposures, strict=True)
        ]
        knots = np.sort(np.concatenate(moved_knots), kind="stable")
        rows = sum(
            np.interp(knots, moved, group.rows)
            for group, moved in zip(self.groups, moved_knots, strict=True)
        )
        # A boundary in a gap between rows goes to its middle, not to the end that rounding picks.
        ends = np.interp(self.table.boundaries + _SLIVER * np.array([[-1], [1]]), rows, knots)
        return ends.mean(axis=0)

    def contrasts(self, cuts: Floats, shift: float) -> Floats:
        """Σ (D - chance) below each cut."""
        below = np.zeros(len(cuts))
        for group, exposure in zip(self.groups, self.exposures, strict=True):
            below += np.interp(cuts + shift * exposure, group.knots, group.contrast)
        return below

    def sums(self, shift: float) -> Floats:
        """Σ (D - chance) × score over all rows, for each degree."""
        total = sum(group.contrast[-1] for group in self.groups)
        below = self.contrasts(self.cuts(shift), shift)
        return below @ self.table.jumps + total * self.table.scores[-1]

    def scores(self, aligned: Floats, cuts: Floats) -> Floats:
        """Each aligned value's average scores under its bell, as (values, degrees)."""
        values, place = np.unique(aligned, return_inverse=True)
        bell_cdf = np.r_[0, _HEIGHTS.cumsum()] / _HEIGHTS.sum()
        reach = self.width * _KNOTS[-1]
        parts = []
        for block in np.array_split(values, 1 + len(values) // _VALUES_AT_ONCE):
            # Only these cuts fall inside any of the block's bells.
            first, last = cuts.searchsorted([block[0] - reach, block[-1] + reach])
            below = np.interp((cuts[first:last] - block[:, None]) / self.width, _KNOTS, bell_cdf)
            parts.append(below @ self.table.jumps[first:last] + self.table.scores[last])
        return np.concatenate(parts)[place]

    def slopes(self, aligned: Floats, cuts: Floats) -> Floats:
        """The derivative of `scores` in the value, as a difference over one step of the bell."""
        above, below = (self.scores(aligned + side * self.width / 2, cuts) for side in (1, -1))
        return (above - below) / self.width

    def thinned(self) -> "SmoothedRanks":
        return self._replace(groups=[group.thinned() for group in self.groups])


def widened_bell(
    arm_at: Callable[[float], Cumulated],
    arm_rows: tuple[int, int],
    table: RankScores,
    width: float,
    error: float,
) -> float:
    """The bell's width, doubled until ranks could not tell an arm from itself with noise added.

    That noise has the sd `error`. The larger the sample and the sharper its edges, the less of it
    they can bear. `arm_at` gives one arm's rows under a bell of some width.
    """
    if not error:
        return width
    chance = arm_rows[1] / sum(arm_rows)

    def as_arm(arm: int, bell_width: float) -> Cumulated:
        """Those rows, scaled to this arm's size and given its contrast."""
        cumulated = arm_at(bell_width)
        rows = cumulated.rows * arm_rows[arm] / cumulated.rows[-1]
        return Cumulated(cumulated.knots, rows, (arm - chance) * rows)

    for _ in range(_MOST_DOUBLINGS):
        # A wider bell stands for the noise, since their variances add.
        noisy_width = float(np.hypot(width, error / BELL_SD))
        arms = [as_arm(0, width), as_arm(1, noisy_width)]
        sums = SmoothedRanks(arms, [0, 0], width, table).sums(0)
        if sums @ sums <= VISIBLE_BLUR:
            break
        width *= 2
    return width


def landmarks(values: Floats, counts: Floats) -> Floats:
    """A group's least, commonest and largest value."""
    return values[[0, int(counts.argmax()), -1]]


def least_shift(
    sums: Callable[[float], Floats], centre: float, reach: float, likely: Floats
) -> float:
    """The shift with the least rank statistic, given the `sums` of scores as a function of it.

    The search starts from a grid over centre ± reach, and narrows about the best point. It also
    tries the `likely` shifts, because at an atom or a sharp edge the minimum is a needle that no
    grid would hit.
    """

    def best(shifts: Floats) -> float:
        return float(shifts[rank_statistic(np.array([sums(s) for s in shifts])).argmin()])

    spacing = reach / _GRID
    shift = best(np.r_[likely, centre + spacing * np.arange(-_GRID, _GRID + 1)])
    for _ in range(_NARROWINGS):
        spacing /= 4
        shift = best(shift + spacing * np.array([0, -1, 1, -2, 2, -3, 3]))
    return shift
