"""The least rank statistic over every constant effect, found exactly on an outcome without ties.

A shift is a candidate effect, which is taken from the treated's outcomes. As it grows, the treated
sink through the controls. The sums of scores change only when one of them crosses a boundary
between bins of ranks, so those crossings are all that is tried.
"""

from typing import NamedTuple

import numpy as np

from pdhet.arrays import Floats, Ints
from pdhet.statistics.ranks.scores import RankScores, chi_squares, rank_statistic

_CROSSINGS_AT_ONCE = 20_000


class RankedStratum(NamedTuple):
    """One stratum's sorted outcomes in each arm, and the scores of its ranks."""

    control: Floats
    treated: Floats
    table: RankScores

    def below(self, shift: float) -> Ints:
        """How many treated are below each boundary once `shift` is taken from their outcomes."""
        ranks = np.arange(len(self.treated)) + self.control.searchsorted(self.treated - shift)
        return ranks.searchsorted(self.table.boundaries)

    def sums(self, shift: float) -> Floats:
        """The treated's sum of each score: the top bin's, and a jump for each boundary above."""
        return self.below(shift) @ self.table.jumps + len(self.treated) * self.table.scores[-1]

    def crossings(self, low: float, high: float) -> tuple[Floats, Ints]:
        """Each shift from `low` to `high` at which a row crosses a boundary, and that boundary."""
        below_at_first = self.below(low)
        counts = self.below(high) - below_at_first
        boundary = np.repeat(np.arange(len(counts)), counts)
        # At each boundary the treated cross in order, from the first who was not yet below it.
        place = np.arange(counts.sum()) + (below_at_first - np.cumsum(counts) + counts)[boundary]
        # The treated row at `place` joins the m lowest when it passes control m - 1 - place.
        passed = self.table.boundaries[boundary] - 1 - place
        return self.treated[place] - self.control[passed], boundary


def least_by_sweep(strata: list[RankedStratum], step: float) -> tuple[float, Floats]:
    """The shift with the least statistic, and the sums of scores there.

    `step` is about the effect's standard error. It sets only the search's pace.
    """
    from scipy.special import chdtri

    best_shift = 0.0
    best_sums = _sums(strata, best_shift)
    least = float(rank_statistic(best_sums))
    low, high = _search_range(strata, step, least)
    shifts, crossed = _ordered_crossings(strata, low, high)
    jumps = np.concatenate([stratum.table.jumps for stratum in strata])
    sums_so_far = _sums(strata, low)
    for start in range(0, len(crossed), _CROSSINGS_AT_ONCE):
        # The sums after each crossing, as (crossings, degrees).
        path = sums_so_far + jumps[crossed[start : start + _CROSSINGS_AT_ONCE]].cumsum(axis=0)
        sums_so_far = path[-1]
        # Tail probabilities are slow, and one large chi-square already rules a shift out.
        squares, degrees = chi_squares(path)
        too_large = chdtri(degrees, 10**-least / len(degrees))
        candidates = np.flatnonzero((squares < too_large).all(axis=1))
        statistics = rank_statistic(path[candidates])
        if len(candidates) and statistics.min() < least:
            best = candidates[statistics.argmin()]
            least = float(statistics.min())
            # These sums hold from this crossing to the next.
            best_shift = float(shifts[start + best : start + best + 2].mean())
            best_sums = path[best]
    return best_shift, best_sums


def _sums(strata: list[RankedStratum], shift: float) -> Floats:
    return np.sum([stratum.sums(shift) for stratum in strata], axis=0)


def _search_range(strata: list[RankedStratum], step: float, least: float) -> tuple[float, float]:
    """Two shifts outside which no statistic is below `least`.

    The first sum falls as the shift grows. Once it alone gives a statistic of `least`, so does
    every shift further out. Nothing changes after the arms have passed each other.
    """
    arms = [arm for stratum in strata for arm in (stratum.control, stratum.treated)]
    furthest = 2 * np.ptp(np.concatenate(arms))

    def end(side: int) -> float:
        distance = step
        while distance < furthest:
            first_alone = _sums(strata, side * distance)
            first_alone[1:] = 0
            if side * first_alone[0] < 0 and rank_statistic(first_alone) >= least:
                break
            distance *= 1.5
        return side * distance

    return end(-1), end(1)


def _ordered_crossings(strata: list[RankedStratum], low: float, high: float) -> tuple[Floats, Ints]:
    """All the strata's crossings in order: their shifts, followed by `high`, and their boundaries.

    Boundaries are numbered through the strata, one after another.
    """
    shifts = []
    crossed = []
    first_boundary = 0
    for stratum in strata:
        stratum_shifts, boundaries = stratum.crossings(low, high)
        shifts.append(stratum_shifts)
        crossed.append(boundaries + first_boundary)
        first_boundary += len(stratum.table.boundaries)
    all_shifts = np.concatenate(shifts)
    order = np.argsort(all_shifts)
    return np.r_[all_shifts[order], high], np.concatenate(crossed)[order]
