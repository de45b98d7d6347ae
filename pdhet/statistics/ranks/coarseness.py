"""How coarsely an outcome was recorded. Rounding and heaps do not move with the effect."""

from typing import NamedTuple

import numpy as np

from pdhet.compute.order_statistics import Tally
from pdhet.estimation.alignment import lattice_of
from pdhet.estimation.atoms import atom_candidate
from pdhet.thresholds import HEAP_DEGREE, MIN_HEAP, RANK_DEGREES, ROWS_PER_RANK_DEGREE


class Coarseness(NamedTuple):
    """Shares leave out an atom that the arms share, such as no profit: an effect would move it."""

    #: Of the even grid that the outcome is on, or zero.
    step: float
    #: The largest share of an arm at one point of that grid.
    commonest: float
    #: The largest share of an arm at an inner value, beyond twice that of its neighbours.
    heap: float
    smaller_arm: float
    #: The share of a tie that the search for the effect could not put together again.
    split_tie: float = 0.0

    @classmethod
    def of(cls, arms: list[Tally]) -> "Coarseness":
        has_ties = any(arm.weights.max() > 1 for arm in arms)
        lattice = lattice_of([arm.values for arm in arms]) if has_ties else None
        step = 0.0 if lattice is None else abs(float(lattice.step))
        atom = atom_candidate(arms)
        shared = list(zip(arms, (np.nan, np.nan) if atom is None else atom[0], strict=True))
        commonest = max(
            arm.weights[arm.values != value].max(initial=0) / arm.weights.sum()
            for arm, value in shared
        )
        heap = max(_largest_heap(arm, step, value) for arm, value in shared)
        is_a_grid = step > 0 and any(len(arm.values) > 2 for arm in arms)
        smaller_arm = min(float(arm.weights.sum()) for arm in arms)
        return cls(step, float(commonest) * is_a_grid, heap * (heap >= MIN_HEAP), smaller_arm)

    @property
    def unresolved(self) -> float:
        """The share of rows that no polynomial may tell from their neighbours."""
        return max(self.heap, self.split_tie)

    @property
    def rank_degree(self) -> int | None:
        """The highest polynomial that the smaller arm can carry, and that resolves no heap."""
        most_by_rows = max(self.smaller_arm / ROWS_PER_RANK_DEGREE, RANK_DEGREES[0])
        allowed = (
            k for k in RANK_DEGREES if k <= most_by_rows and k * self.unresolved <= HEAP_DEGREE
        )
        return max(allowed, default=None)


def _largest_heap(arm: Tally, step: float, atom: float) -> float:
    counts = arm.weights
    adjacent = np.diff(arm.values) < 1.5 * step
    neighbours = np.maximum(counts[:-2] * adjacent[:-1], counts[2:] * adjacent[1:])
    # Less what chance alone puts on one value.
    excess = counts[1:-1] - 2 * neighbours - 2 * np.sqrt(counts[1:-1])
    return float(excess[arm.values[1:-1] != atom].max(initial=0) / counts.sum())
