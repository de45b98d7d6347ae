"""Rank scores for outcomes that tie, or that rounding or fitted slopes have blurred.

Each row is spread over a bell about its value, and gets its average score over that spread.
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
#: In robust sds, the bell's least width, which keeps ties that rounding would split, and
#: the largest residual beside which that width can still be told from zero.
NARROWEST, FURTHEST = 1e-7, 1e6
_VALUES_AT_ONCE = 256
#: The search keeps a group's knots at this many of its quantiles.
_SEARCH_QUANTILES = 512
#: The first grid's points on each side, and how often it is then narrowed fourfold.
_GRID, _NARROWINGS = 10, 3
_MOST_DOUBLINGS = 12
#: Of a row: more than the rounding in a count of rows.
_SLIVER = 1e-6


class Cumulated(NamedTuple):
    """A group's rows up to each knot, and their sum of D - chance. Both are linear in between."""

    knots: Floats
    rows: Floats
    contrast: Floats

    @classmethod
    def of(cls, values: Floats, masses: Floats, width: float) -> "Cumulated":
        """`masses` has the rows at each value, and then their sum of D - chance."""
        knots = np.add.outer(width * _KNOTS, values).ravel()
        order = np.argsort(knots, kind="stable")
        changes = np.diff(_HEIGHTS, prepend=0, append=0)[:, None] * masses[:, None]
        knots, densities = knots[order], changes.reshape(2, -1)[:, order[:-1]].cumsum(axis=1)
        # Between rows, rounding leaves a trace of a density that a long gap would magnify.
        lengths = np.diff(knots) * (densities[0] > 0) * 3 / (width * _HEIGHTS.sum())
        totals = np.zeros((2, len(knots)))
        np.cumsum(densities * lengths, axis=1, out=totals[:, 1:])
        return cls(knots, *totals)

    @classmethod
    def of_rows(cls, y: Floats, contrasts: Floats, width: float) -> "Cumulated":
        values, place, counts = np.unique(y, return_inverse=True, return_counts=True)
        return cls.of(values, np.stack([counts, np.bincount(place, contrasts)]), width)

    @classmethod
    def of_outline(cls, values: Floats, at: Floats, between: Floats, width: float) -> "Cumulated":
        """From the masses `at` sorted values, and those spread evenly `between` each two."""
        # The sum over the bell's steps below is too coarse for a stretch shorter than one of them.
        to_each_end = between * (np.diff(values) < width / 3) / 2
        at = at + np.pad(to_each_end, [(0, 0), (0, 1)]) + np.pad(to_each_end, [(0, 0), (1, 0)])
        below = np.pad(between - 2 * to_each_end, [(0, 0), (1, 0)]).cumsum(axis=1)
        knots, *totals = cls.of(values, at, width)
        steps = knots - width * (_KNOTS[:-1, None] + 1 / 6)
        spread = (_HEIGHTS / _HEIGHTS.sum() @ np.interp(steps, values, own) for own in below)
        return cls(knots, *(a + b for a, b in zip(totals, spread, strict=True)))

    def thinned(self) -> "Cumulated":
        """The knots on either side of each quantile, so that an atom stays sharp."""
        above = self.rows.searchsorted(self.rows[-1] * rank_shares(_SEARCH_QUANTILES))
        kept = np.unique(np.clip(np.r_[above - 1, above], 0, len(self.knots) - 1))
        return Cumulated(*(part[kept] for part in self))


class SmoothedRanks(NamedTuple):
    """A candidate effect moves each group down by its exposure times that shift."""

    groups: Sequence[Cumulated]
    exposures: Sequence[float]
    width: float
    table: RankScores

    def cuts(self, shift: float) -> Floats:
        """The aligned outcome at each boundary between two bins of ranks."""
        moved = [
            g.knots - shift * dose for g, dose in zip(self.groups, self.exposures, strict=True)
        ]
        knots = np.sort(np.concatenate(moved), kind="stable")
        rows = sum(np.interp(knots, at, g.rows) for g, at in zip(self.groups, moved, strict=True))
        # A boundary in a gap between rows goes to its middle, not to the end that rounding picks.
        ends = np.interp(self.table.boundaries + _SLIVER * np.array([[-1], [1]]), rows, knots)
        return ends.mean(axis=0)

    def contrasts(self, cuts: Floats, shift: float) -> Floats:
        """Σ (D - chance) below each cut."""
        pairs = zip(self.groups, self.exposures, strict=True)
        return sum(np.interp(cuts + shift * dose, g.knots, g.contrast) for g, dose in pairs)  # type: ignore[return-value]

    def sums(self, shift: float) -> Floats:
        """Σ (D - chance) × score."""
        total = sum(group.contrast[-1] for group in self.groups)
        below = self.contrasts(self.cuts(shift), shift)
        return below @ self.table.jumps + total * self.table.scores[-1]

    def scores(self, aligned: Floats, cuts: Floats) -> Floats:
        """Values by degrees."""
        values, place = np.unique(aligned, return_inverse=True)
        shares, parts = np.r_[0, _HEIGHTS.cumsum()] / _HEIGHTS.sum(), []
        reach = self.width * _KNOTS[-1]
        for some in np.array_split(values, 1 + len(values) // _VALUES_AT_ONCE):
            # Only these cuts fall inside any of their bells.
            first, last = cuts.searchsorted([some[0] - reach, some[-1] + reach])
            below = np.interp((cuts[first:last] - some[:, None]) / self.width, _KNOTS, shares)
            parts.append(below @ self.table.jumps[first:last] + self.table.scores[last])
        return np.concatenate(parts)[place]

    def slopes(self, aligned: Floats, cuts: Floats) -> Floats:
        """How fast those scores change with the value, over one step of the bell."""
        above, below = (self.scores(aligned + side * self.width / 2, cuts) for side in (1, -1))
        return (above - below) / self.width

    def thinned(self) -> "SmoothedRanks":
        return self._replace(groups=[group.thinned() for group in self.groups])


def wide_enough(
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
    share = arm_rows[1] / sum(arm_rows)
    for _ in range(_MOST_DOUBLINGS if error else 0):
        copies = []
        for arm, own in enumerate((width, float(np.hypot(width, error / BELL_SD)))):
            knots, rows, _contrast = arm_at(own)
            rows = rows * arm_rows[arm] / rows[-1]
            copies.append(Cumulated(knots, rows, (arm - share) * rows))
        sums = SmoothedRanks(copies, [0, 0], width, table).sums(0)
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
    """The best of a narrowing grid and of the `likely` shifts.

    At an atom or a sharp edge the minimum is a needle that no grid would hit.
    """

    def best(shifts: Floats) -> float:
        return float(shifts[rank_statistic(np.array([sums(s) for s in shifts])).argmin()])

    spacing = reach / _GRID
    shift = best(np.r_[likely, centre + spacing * np.arange(-_GRID, _GRID + 1)])
    for _ in range(_NARROWINGS):
        spacing /= 4
        shift = best(shift + spacing * np.array([0, -1, 1, -2, 2, -3, 3]))
    return shift
