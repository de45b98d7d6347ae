"""The stretch of aligned outcomes in which the arms differ most."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pdhet.arrays import Floats
from pdhet.statistics.ranks.smoothed import SmoothedRanks


class Window(NamedTuple):
    treated_have_more: bool
    #: Its ends, as shares of all the rows,
    shares: tuple[float, float]
    #: and as untreated outcomes, unless the rows were ranked by their residuals.
    outcomes: tuple[float, float] | None

    def mapped(self, change: Callable[[Floats], Floats]) -> "Window":
        if self.outcomes is None:
            return self
        low, high = change(np.array(self.outcomes)).tolist()
        return self._replace(outcomes=(low, high))


def widest_gap(ranks: SmoothedRanks, shift: float, origin: float | None) -> Window:
    """The run of bins with the largest z for its share of treated.

    An aligned value plus `origin` is an untreated outcome.
    """
    n, total = np.sum([(group.rows[-1], group.contrast[-1]) for group in ranks.groups], axis=0)
    cuts = ranks.cuts(shift)
    shares = np.r_[0, ranks.table.boundaries / n, 1]
    below = np.r_[0, ranks.contrasts(cuts, shift), total] - total * shares
    first, last = np.triu_indices(len(shares), 1)
    inside, gaps = shares[last] - shares[first], below[last] - below[first]
    # The rest of the rows have the same z, with the other sign: name the smaller part.
    best = np.argmax((inside <= 0.5) * gaps**2 / np.maximum(inside * (1 - inside), 1e-300))
    ends, outcomes = [first[best], last[best]], None
    if origin is not None:
        outcomes = tuple((origin + np.r_[cuts[0], cuts, cuts[-1]][ends]).tolist())
    return Window(bool(gaps[best] > 0), tuple(shares[ends].tolist()), outcomes)
