"""Rank scores for outcomes that tie, or that rounding or fitted slopes have blurred.

Each row is spread over a bell about its value, and gets its average score over that spread.
"""

from functools import reduce

import numpy as np

from pdhet.arrays import Bools, Floats
from pdhet.statistics.rank_scores import RankScores, rank_statistic

#: The bell is a B-spline of order five, as a density that is constant between knots a third of a
#: step apart. Copies of it one step apart add up smoothly. A triangle leaves ripples that 20,000
#: rounded outcomes can show.
_HEIGHTS = reduce(np.convolve, [np.ones(3)] * 5)
_KNOTS = (np.arange(len(_HEIGHTS) + 1) - len(_HEIGHTS) / 2) / 3
#: Its standard deviation, in steps.
BELL_SD = float(np.sqrt(5 * 2 / 3 + 1 / 12) / 3)
_VALUES_AT_ONCE = 4096
#: The first grid's points on each side, and how often it is then narrowed fourfold.
_GRID, _NARROWINGS = 10, 3


class SmoothedRanks:
    def __init__(
        self, y: Floats, treated: Bools, chances: Floats, width: float, table: RankScores
    ) -> None:
        """`chances` is each row's chance of treatment, and `width` is the bell's step."""
        self.y, self.treated, self.width, self.table = y, treated, width, table
        knots, changes, self.landmarks = [], [], []
        steps = np.diff(_HEIGHTS, prepend=0, append=0)
        for arm in (~treated, treated):
            values, place, counts = np.unique(y[arm], return_inverse=True, return_counts=True)
            masses = np.stack([counts, np.bincount(place, (treated - chances)[arm])])
            own = np.add.outer(values, width * _KNOTS).ravel()
            order = np.argsort(own)
            knots.append(own[order])
            changes.append(np.multiply.outer(masses, steps).reshape(2, -1)[:, order])
            self.landmarks.append(values[[0, int(counts.argmax()), -1]])
        self._knots, self._changes = knots, np.hstack(changes)

    def _cumulated(self, shift: float) -> tuple[Floats, Floats]:
        """The knots, and up to each one the number of rows and the sum of D - chance."""
        knots = np.concatenate([self._knots[0], self._knots[1] - shift])
        order = np.argsort(knots, kind="stable")
        knots, densities = knots[order], self._changes[:, order[:-1]].cumsum(axis=1)
        # Between rows, rounding leaves a trace of a density that a long gap would magnify.
        lengths = np.diff(knots) * (densities[0] > 0) * 3 / (self.width * _HEIGHTS.sum())
        totals = np.zeros((2, len(knots)))
        np.cumsum(densities * lengths, axis=1, out=totals[:, 1:])
        return knots, totals

    def sums(self, shift: float) -> Floats:
        """Σ (D - chance) × score, once `shift` is taken from the treated."""
        rows, contrast = self._cumulated(shift)[1]
        below = np.interp(self.table.boundaries, rows, contrast)
        return below @ self.table.jumps + contrast[-1] * self.table.scores[-1]

    def scores(self, shift: float) -> Floats:
        """Rows by degrees."""
        knots, (rows, _) = self._cumulated(shift)
        cuts = np.interp(self.table.boundaries, rows, knots)
        values, place = np.unique(self.y - shift * self.treated, return_inverse=True)
        shares, parts = np.r_[0, _HEIGHTS.cumsum()] / _HEIGHTS.sum(), []
        for some in np.array_split(values, 1 + len(values) // _VALUES_AT_ONCE):
            below = np.interp((cuts - some[:, None]) / self.width, _KNOTS, shares)
            parts.append(below @ self.table.jumps + self.table.scores[-1])
        return np.concatenate(parts)[place]

    def least_shift(self, reach: float, likely: list[float]) -> float:
        """The best of a narrowing grid, of `likely`, and of the shifts that match the arms' ends.

        At an atom or a sharp edge the minimum is a needle that no grid would hit.
        """

        def best(shifts: Floats) -> float:
            return float(shifts[rank_statistic(np.array([self.sums(s) for s in shifts])).argmin()])

        spacing, (control, treated) = reach / _GRID, self.landmarks
        shift = best(np.r_[likely, treated - control, spacing * np.arange(-_GRID, _GRID + 1)])
        for _ in range(_NARROWINGS):
            spacing /= 4
            shift = best(shift + spacing * np.array([0, -1, 1, -2, 2, -3, 3]))
        return shift
