"""How treatment was assigned."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pdhet.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Design:
    """One entry per unit of assignment: a cluster, or a row when there are no clusters."""

    treated: Bools
    stratum: Ints | None = None
    #: Each row's unit; None when row i is unit i. Units of one row each can be in another order
    #: than the rows, as in one wave of a panel, so `to_rows` and `to_units` are the only bridges.
    unit: Ints | None = None
    #: Each unit's chance of treatment; None when it is the same for all.
    share: Floats | None = None
    #: Each unit's place among the `n_keys` units of the whole comparison, so that outcomes with
    #: different missing rows see the same random keys. None when this design has them all.
    key: Ints | None = None
    n_keys: int | None = None
    #: Comparisons of different arms draw from independent streams.
    stream: int = 0
    #: The user's own re-randomizations, draws by units.
    given: Bools | None = None

    @property
    def size(self) -> int:
        return len(self.treated)

    @property
    def has_clusters(self) -> bool:
        """Whether some unit has several rows."""
        return self.unit is not None and len(self.unit) > self.size

    @property
    def stratum_codes(self) -> Ints:
        """Each unit's stratum, where a design without strata is a single one."""
        return np.zeros(self.size, int) if self.stratum is None else self.stratum

    @property
    def chances(self) -> Floats:
        """Each unit's chance of treatment."""
        return np.full(self.size, self.treated.mean()) if self.share is None else self.share

    @cached_property
    def by_stratum(self) -> Ints:
        """The units in their strata's order."""
        return np.argsort(self.stratum_codes, kind="stable")

    @cached_property
    def counts(self) -> Ints:
        """Units by stratum and arm."""
        return count_cells(self.treated, self.stratum)

    @cached_property
    def n_assignments(self) -> float:
        """How many distinct assignments the design allows; infinity if it is sure to pass 2⁶⁴."""
        if self.given is not None:
            return len({row.tobytes() for row in np.vstack([self.given, self.treated])})
        if self.counts.min(axis=1).sum() > 64:
            return math.inf
        return math.prod(math.comb(int(n0 + n1), int(n1)) for n0, n1 in self.counts)

    def to_rows(self, values: Floats) -> Floats:
        """Spread values from units (the last axis) to rows."""
        return values if self.unit is None else values.take(self.unit, axis=-1)

    def to_units(self, values: Floats) -> Floats:
        """Sum values over each unit's rows (the last axis)."""
        if self.unit is None:
            return values
        order, starts = self._row_groups
        return np.add.reduceat(values.take(order, axis=-1), starts, axis=-1)

    @cached_property
    def _row_groups(self) -> tuple[Ints, Ints]:
        assert self.unit is not None
        order = np.argsort(self.unit, kind="stable")
        return order, np.searchsorted(self.unit[order], np.arange(self.size))


def count_cells(treated: Bools, stratum: Ints | None, n_strata: int = 0) -> Ints:
    """The number of units: strata by arms."""
    if stratum is None:
        n_treated = np.count_nonzero(treated)
        return np.array([[len(treated) - n_treated, n_treated]])
    n_strata = n_strata or int(stratum.max(initial=0)) + 1
    return np.bincount(2 * stratum + treated, minlength=2 * n_strata).reshape(-1, 2)


def unequal_shares(counts: Ints) -> Floats | None:
    """Each stratum's treated share, or None when they are all the same."""
    shares = counts[:, 1] / counts.sum(axis=1)
    return shares if np.ptp(shares) > 1e-12 else None
