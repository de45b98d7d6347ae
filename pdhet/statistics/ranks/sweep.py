"""The least rank statistic over every constant effect, found exactly on an outcome without ties.

As a candidate effect grows, the treated sink through the controls. The sums of scores change only
when one of them crosses a boundary between bins of ranks, so those crossings are all that is tried.
"""

from typing import NamedTuple

import numpy as np

from pdhet.arrays import Floats, Ints
from pdhet.statistics.ranks.scores import RankScores, chi_squares, rank_statistic

_CROSSINGS_AT_ONCE = 20_000


class RankedStratum(NamedTuple):
    #: Each arm's sorted outcomes.
    control: Floats
    treated: Floats
    table: RankScores

    def below(self, shift: float) -> Ints:
        """How many treated are below each boundary once `shift` is taken from their outcomes."""
        ranks = np.arange(len(self.treated)) + self.control.searchsorted(self.treated - shift)
        return ranks.searchsorted(self.table.boundaries)

    def sums(self, shift: float) -> Floats:
        return self.below(shift) @ self.table.jumps + len(self.treated) * self.table.scores[-1]

    def crossings(self, low: float, high: float) -> tuple[Floats, Ints]:
        """The shifts between these at which a boundary is crossed, and which boundary."""
        first = self.below(low)
        counts = self.below(high) - first
        boundary = np.repeat(np.arange(len(counts)), counts)
        place = np.arange(counts.sum()) + (first - np.cumsum(counts) + counts)[boundary]
        # The treated row at `place` joins the m lowest when it passes control m - 1 - place.
        passed = self.table.boundaries[boundary] - 1 - place
        return self.treated[place] - self.control[passed], boundary


def least_by_sweep(strata: list[RankedStratum], step: float) -> tuple[float, Floats]:
    """The shift of the least statistic, and the sums there. `step` sets only the search's pace."""
    from scipy.special import chdtri

    def sums_at(shift: float) -> Floats:
        return np.sum([stratum.sums(shift) for stratum in strata], axis=0)

    shift, sums = 0.0, sums_at(0.0)
    least = float(rank_statistic(sums))
    reach = 2 * np.ptp(np.concatenate([arm for stratum in strata for arm in stratum[:2]]))

    def end(side: int) -> float:
        """The first sum falls with the shift, so past here it alone exceeds the least statistic."""
        distance = step
        while distance < reach:
            first_alone = sums_at(side * distance) * (np.arange(len(sums)) == 0)
            if side * first_alone[0] < 0 and rank_statistic(first_alone) >= least:
                break
            distance *= 1.5
        return side * distance

    low, high = end(-1), end(1)
    found = [stratum.crossings(low, high) for stratum in strata]
    jumps = np.concatenate([stratum.table.jumps for stratum in strata])
    starts = np.cumsum([0, *(len(stratum.table.boundaries) for stratum in strata[:-1])])
    shifts = np.concatenate([own for own, _ in found])
    order = np.argsort(shifts)
    crossed = np.concatenate([own + start for (_, own), start in zip(found, starts, strict=True)])
    shifts, crossed, running = np.r_[shifts[order], high], crossed[order], sums_at(low)
    for start in range(0, len(crossed), _CROSSINGS_AT_ONCE):
        path = running + jumps[crossed[start : start + _CROSSINGS_AT_ONCE]].cumsum(axis=0)
        running, (squares, degrees) = path[-1], chi_squares(path)
        # Tail probabilities are slow, and one large chi-square already rules a shift out.
        hopeful = np.flatnonzero((squares < chdtri(degrees, 10**-least / len(degrees))).all(axis=1))
        statistics = rank_statistic(path[hopeful])
        if len(hopeful) and statistics.min() < least:
            best, least = hopeful[statistics.argmin()], float(statistics.min())
            shift, sums = float(shifts[start + best : start + best + 2].mean()), path[best]
    return shift, sums
