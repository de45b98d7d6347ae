"""Whether the arms differ in something by more than the design's chance allows."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pdhet.arrays import Bools, Floats, Ints
from pdhet.notes import Note, warning
from pdhet.thresholds import UNBALANCED_MODERATOR

#: So many of the user's own assignments tell a variance well enough.
_GIVEN_DRAWS = 200


class StratumSums(NamedTuple):
    """Each stratum's and arm's sums of some values that every unit of assignment has."""

    #: Units, as strata by arms.
    counts: Ints
    #: The sums of the values and of their squares, as strata by arms by columns.
    totals: Floats
    squares: Floats


def gap_scores(sums: StratumSums) -> Floats:
    """Each column's gap between the arms, in standard errors under the design.

    The gap is Σ (D - p)(u - ū), where p and ū are the treated share and the mean of the unit's
    stratum. Over reassignments its variance is Σ p (1 - p)(u - ū)² m / (m - 1), in strata of m
    units (Mantel 1963). With a small arm and a rare value the gap is far from normal, so
    Σ (D - p)² (u - ū)², which has the same limit, takes that variance's place if it is larger.
    """
    usable = sums.counts.min(axis=1) > 0
    counts = sums.counts[usable, :, None]
    totals = sums.totals[usable]
    squares = sums.squares[usable]
    units = counts.sum(axis=1, keepdims=True)
    share = counts[:, 1:] / units
    mean = totals.sum(axis=1, keepdims=True) / units
    deviations = squares - 2 * mean * totals + counts * mean**2
    centred_treatment = np.concatenate([-share, 1 - share], axis=1)
    gap = (centred_treatment * totals).sum(axis=(0, 1))
    over_draws = (share * (1 - share) * units / (units - 1) * deviations).sum(axis=(0, 1))
    as_assigned = (centred_treatment**2 * deviations).sum(axis=(0, 1))
    return _scores(gap, np.maximum(over_draws, as_assigned), squares.sum(axis=(0, 1)))


def gap_scores_in_draws(values: Floats, treated: Bools, draws: Bools) -> Floats:
    """`gap_scores` under the user's own assignments, for centred values, units by columns."""
    chances = (draws.sum(axis=0) + treated) / (len(draws) + 1)
    centred_treatment = treated - chances
    gaps = np.array([(draw - chances) @ values for draw in draws[:_GIVEN_DRAWS]])
    gap = centred_treatment @ values
    # Few draws tell the variance badly, so the experiment's own assignment counts as one more.
    over_draws = ((gaps**2).sum(axis=0) + gap**2) / (len(gaps) + 1)
    as_assigned = centred_treatment**2 @ values**2
    return _scores(gap, np.maximum(over_draws, as_assigned), (values**2).sum(axis=0))


def _scores(gap: Floats, variance: Floats, squares: Floats) -> Floats:
    """The gaps in standard errors; zero for a column whose variance is only rounding error."""
    return gap / np.sqrt(np.where(variance > 1e-10 * squares, variance, np.inf))


def imbalance_notes(scores: Floats, terms: Mapping[str, list[int]]) -> list[Note]:
    """A warning on unbalanced terms. `terms` has each term's places among the `scores`."""
    is_off = np.abs(scores) > UNBALANCED_MODERATOR
    unbalanced = [term for term, places in terms.items() if is_off[places].any()]
    if not unbalanced:
        return []
    template = (
        "The arms differ in {terms} by far more than chance.¶ Covariates and controls must be "
        "fixed before treatment, and the design must be given in strata= and cluster=, or the "
        "results mean nothing."
    )
    return [warning("unbalanced_terms", template, terms=unbalanced)]
