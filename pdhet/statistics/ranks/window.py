"""The stretch of aligned outcomes in which the arms differ most."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pdhet.arrays import Floats
from pdhet.statistics.ranks.smoothed import SmoothedRanks


class Window(NamedTuple):
    """A stretch of aligned outcomes that holds more of one arm than chance would put there."""

    treated_have_more: bool
    #: Its ends, as shares of all the rows.
    shares: tuple[float, float]
    #: Its ends as untreated outcomes, or None if the rows were ranked by their residuals.
    outcomes: tuple[float, float] | None

    def mapped(self, change: Callable[[Floats], Floats]) -> "Window":
        """The window with its outcomes on another scale, such as back from logs."""
        if self.outcomes is None:
            return self
        low, high = change(np.array(self.outcomes)).tolist()
        return self._replace(outcomes=(low, high))


def widest_gap(ranks: SmoothedRanks, shift: float, origin: float | None) -> Window:
    """The run of bins whose share of treated has the largest |z|.

    For a run with the share s of the rows, z is proportional to g / √(s (1 - s)), where g is its
    Σ (D - chance) less s times that of all rows. An aligned value plus `origin` is an untreated
    outcome; without an origin, the window is given in shares alone.
    """
    by_group = [(group.rows[-1], group.contrast[-1]) for group in ranks.groups]
    n_rows, total_contrast = np.sum(by_group, axis=0)
    cuts = ranks.cuts(shift)
    shares = np.r_[0, ranks.table.boundaries / n_rows, 1]
    excess_below = np.r_[0, ranks.contrasts(cuts, shift), total_contrast] - total_contrast * shares
    first, last = np.triu_indices(len(shares), 1)
    inside = shares[last] - shares[first]
    gaps = excess_below[last] - excess_below[first]
    # The rest of the rows have the same z, with the other sign: name the smaller part.
    best = np.argmax((inside <= 0.5) * gaps**2 / np.maximum(inside * (1 - inside), 1e-300))
    ends = [first[best], last[best]]
    outcomes = None
    if origin is not None:
        outcomes = tuple((origin + np.r_[cuts[0], cuts, cuts[-1]][ends]).tolist())
    return Window(bool(gaps[best] > 0), tuple(shares[ends].tolist()), outcomes)
