"""Values that far more of an arm's rows have than the values around them, as at a cap."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from pdhet.arrays import Floats
from pdhet.compute.order_statistics import Tally, thinned_tally
from pdhet.compute.passes import Algorithm, Pass
from pdhet.data.sample import Rows
from pdhet.thresholds import ATOM_DOMINANCE, ATOM_ROWS, MIN_HEAP, PILE_LEVEL, PILE_NEIGHBOURS

#: A pile of one row in a hundred is all but sure to show as a tie among this many.
_PROBED_ROWS = 1000


def find_piles(arm_rows: Sequence[int]) -> Algorithm[dict[float, float]]:
    """Each pile's value and the larger of its shares of the two arms, the largest first."""

    def block(rows: Rows, arm: int) -> list[tuple[Floats, None]] | None:
        stride = len(rows.y) // _PROBED_ROWS
        # A large block that shows no ties is not worth sorting.
        if stride > 4 and np.diff(np.sort(rows.y[::stride])).all():
            return None
        return [(rows.y, None)]

    arms = yield Pass(block, lambda parts: [thinned_tally(parts)])
    shares: Counter[float] = Counter()
    for parts, n_rows in zip(arms, arm_rows, strict=True):
        if parts is not None:
            shares |= Counter(_piles_in_arm(parts[0], n_rows))
    return dict(shares.most_common())


def _piles_in_arm(outcomes: Tally, n_rows: int) -> dict[float, float]:
    """A pile towers over the two values beside it, and chance does not explain that.

    A value's repeats are its rows but the first. Were k neighbouring values equally likely, each
    one's part of all their repeats would be about binomial with chance 1 / k.
    """
    from scipy.special import bdtrc

    values, rows = outcomes
    padded = np.pad(rows, 1)
    towers = rows >= ATOM_DOMINANCE * np.maximum(padded[:-2], padded[2:])
    places = np.flatnonzero(towers & (rows >= max(ATOM_ROWS, MIN_HEAP * n_rows)))
    repeats = rows.astype(int) - 1
    cumulative = np.r_[0, np.cumsum(repeats)]
    starts = np.maximum(places - PILE_NEIGHBOURS, 0)
    stops = np.minimum(places + PILE_NEIGHBOURS + 1, len(rows))
    nearby_repeats = cumulative[stops] - cumulative[starts]
    tails = bdtrc(repeats[places] - 1, nearby_repeats, 1 / (stops - starts))
    places = places[tails * np.count_nonzero(repeats) <= PILE_LEVEL]
    return dict(zip((values[places] + 0.0).tolist(), (rows[places] / n_rows).tolist(), strict=True))
