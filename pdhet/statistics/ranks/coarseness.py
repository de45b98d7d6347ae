"""How coarsely an outcome was recorded. Rounding and heaps do not move with the effect."""

from typing import NamedTuple

import numpy as np

from pdhet.compute.order_statistics import Tally, tally
from pdhet.data.sample import Sample
from pdhet.estimation.alignment import lattice_of
from pdhet.estimation.atoms import atom_candidate
from pdhet.thresholds import HEAP_DEGREE, MIN_HEAP, RANK_DEGREES, ROWS_PER_RANK_DEGREE


class Coarseness(NamedTuple):
    """An outcome's grid and heaps, which limit how fine a difference ranks may look for.

    The shares leave out an atom that both arms have, such as no profit, since an effect moves it.
    """

    #: The step of the even grid that the outcome is on, or zero if there is none.
    step: float
    #: The largest share of an arm at one point of that grid.
    commonest: float
    #: The largest share of an arm at an inner value, beyond twice that of its neighbours.
    heap: float
    #: The number of rows in the smaller arm.
    smaller_arm: float
    #: The share of a tie that the search for the effect could not put together again.
    split_tie: float = 0.0

    @classmethod
    def of(cls, arms: list[Tally]) -> "Coarseness":
        """From the tallies of the controls' outcomes and of the treated's."""
        has_ties = any(arm.weights.max() > 1 for arm in arms)
        lattice = lattice_of([arm.values for arm in arms]) if has_ties else None
        step = 0.0 if lattice is None else abs(float(lattice.step))
        atoms = (np.nan, np.nan)
        candidate = atom_candidate(arms)
        if candidate is not None:
            atoms, _is_at_an_end = candidate
        arms_and_atoms = list(zip(arms, atoms, strict=True))

        commonest = 0.0
        if step > 0 and any(len(arm.values) > 2 for arm in arms):
            commonest = max(_largest_share(arm, atom) for arm, atom in arms_and_atoms)
        heap = max(_largest_heap(arm, step, atom) for arm, atom in arms_and_atoms)
        if heap < MIN_HEAP:
            heap = 0.0
        smaller_arm = min(float(arm.weights.sum()) for arm in arms)
        return cls(step, commonest, heap, smaller_arm)

    @property
    def unresolved(self) -> float:
        """The largest share of rows whose place the test must not be fine enough to see."""
        return max(self.heap, self.split_tie)

    @property
    def rank_degree(self) -> int | None:
        """The highest degree of polynomial to use, or None if even the lowest would see a heap.

        Past the lowest, a degree also needs enough rows in the smaller arm.
        """
        most_by_rows = max(self.smaller_arm / ROWS_PER_RANK_DEGREE, RANK_DEGREES[0])
        allowed = (
            k for k in RANK_DEGREES if k <= most_by_rows and k * self.unresolved <= HEAP_DEGREE
        )
        return max(allowed, default=None)


def sample_coarseness(sample: Sample) -> Coarseness:
    """The coarseness of a sample's outcome, with any tie that partial take-up would split."""
    coarseness = Coarseness.of([tally(sample.y[sample.treated == arm]) for arm in (False, True)])
    if not sample.has_partial_takeup or (sample.has_binary_takeup and not sample.covariates.size):
        return coarseness
    # Errors in the compliers' slopes, or in the effect of a dose, scatter the takers' ties.
    untreated_counts = tally(sample.y[sample.received == 0]).weights
    return coarseness._replace(split_tie=(untreated_counts.max() - 1) / untreated_counts.sum())


def _largest_share(arm: Tally, atom: float) -> float:
    """The largest share of the arm at any one value but the atom."""
    return float(arm.weights[arm.values != atom].max(initial=0) / arm.weights.sum())


def _largest_heap(arm: Tally, step: float, atom: float) -> float:
    """The largest excess count at an inner value other than the atom, as a share of the arm.

    The excess of a count c is c - 2 c′ - 2 √c. Here c′ is the larger count one step of the grid
    away, and 2 √c allows for what chance alone puts on one value.
    """
    counts = arm.weights
    adjacent = np.diff(arm.values) < 1.5 * step
    neighbours = np.maximum(counts[:-2] * adjacent[:-1], counts[2:] * adjacent[1:])
    excess = counts[1:-1] - 2 * neighbours - 2 * np.sqrt(counts[1:-1])
    return float(excess[arm.values[1:-1] != atom].max(initial=0) / counts.sum())
