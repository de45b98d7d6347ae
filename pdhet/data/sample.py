"""One outcome, one treatment arm and the control arm, as clean arrays."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pdhet.arrays import Bools, Floats, Ints
from pdhet.data.design import Design, unequal_shares
from pdhet.data.terms import Terms


@dataclass(frozen=True, eq=False)
class Rows:
    """Some rows of a sample: all that the methods built on sums get to see at once."""

    y: Floats
    treated: Bools
    covariates: Floats
    controls: Floats
    #: Sampling weight times the inverse of the chance of the row's own arm.
    weight: Floats | None
    stratum: Ints | None
    cluster: Ints | None
    #: Each row's frequency weight, where sampling weights are whole numbers.
    copies: Floats | None = None
    #: How much of the effect each row has, where that is not its arm.
    exposure: Floats | None = None
    #: Rows by candidate moderators.
    moderators: Floats | None = None

    def take(self, rows: Ints) -> "Rows":
        def taken(part: Any) -> Any:
            # Plain indexing would turn a column-major array into a row-major one.
            return part.T.take(rows, axis=-1).T if part.flags.f_contiguous else part[rows]

        parts = (getattr(self, part.name) for part in fields(self))
        return RowBlock(*(None if part is None else taken(part) for part in parts))  # type: ignore[arg-type]

    def shared(self, key: Any, compute: Callable[[], Floats]) -> Floats:
        """Compute what several sums need. Only a block caches it, as a whole sample lives long."""
        return compute()


class RowBlock(Rows):
    """Rows taken for one step of a pass."""

    @cached_property
    def _shared(self) -> dict[Any, Floats]:
        return {}

    def shared(self, key: Any, compute: Callable[[], Floats]) -> Floats:
        if key not in self._shared:
            self._shared[key] = compute()
            self._shared[key].flags.writeable = False
        return self._shared[key]


@dataclass(frozen=True, eq=False)
class DesignCounts:
    """What a method built on sums must know of the design beyond its rows."""

    #: Units by stratum and arm.
    counts: Ints
    #: Each cluster's stratum; None without clusters.
    cluster_stratum: Ints | None = None

    @cached_property
    def shares(self) -> Floats:
        """Each stratum's chance of treatment."""
        return self.counts[:, 1] / self.counts.sum(axis=1)

    def chances(self, rows: Rows) -> Floats:
        """Each row's chance of treatment; without strata, one value that broadcasts."""
        return self.shares[:1] if rows.stratum is None else self.shares[rows.stratum]

    @cached_property
    def _has_unequal_shares(self) -> bool:
        return unequal_shares(self.counts) is not None

    def sampling_weights(self, rows: Rows) -> Floats:
        """The rows' weights without the inverse chance of their arm."""
        if rows.weight is None:
            return np.ones(len(rows.y))
        if not self._has_unequal_shares:
            return rows.weight
        return rows.weight * np.where(rows.treated, self.chances(rows), 1 - self.chances(rows))


class Columns(NamedTuple):
    """One outcome's part of a joint test's sample."""

    covariates: Floats
    controls: Floats
    terms: Terms


@dataclass(frozen=True, eq=False)
class Sample:
    #: One value a row, or one column an outcome in a joint test.
    y: Floats
    covariates: Floats
    controls: Floats
    weights: Floats | None
    design: Design
    #: The treatment received, when the design's is only an offer. Zero means none.
    takeup: Floats | None = None
    copies: Floats | None = None
    #: The outcome is recorded only between these.
    bounds: tuple[float, float] = (-np.inf, np.inf)
    terms: Terms = field(default_factory=Terms)
    #: In a joint test with baselines, each outcome's covariates and controls. The sample's own are
    #: then those of all its outcomes.
    columns_by_outcome: tuple[Columns, ...] = ()

    def count(self, rows: Bools | slice = slice(None)) -> float:
        """The number of rows with their copies, which sets a variance's degrees of freedom."""
        return len(self.y[rows]) if self.copies is None else float(self.copies[rows].sum())

    @property
    def size(self) -> int:
        return len(self.y)

    @property
    def sampling_weights(self) -> Floats:
        return np.ones(self.size) if self.weights is None else self.weights

    @property
    def received(self) -> Floats:
        return self.treated.astype(float) if self.takeup is None else self.takeup

    @property
    def has_partial_takeup(self) -> bool:
        """Whether take-up varies within an arm."""
        takeup = self.takeup
        return takeup is not None and any(np.ptp(takeup[self.treated == arm]) for arm in (0, 1))

    @cached_property
    def full_dose(self) -> float:
        """The take-up furthest from none. It is negative if the offer lowers the user's codes."""
        return float(self.received[np.abs(self.received).argmax()]) or 1.0

    @property
    def has_binary_takeup(self) -> bool:
        return bool(np.isin(self.received, (0, self.full_dose)).all())

    def take(self, rows: Bools | Ints, design: Design) -> "Sample":
        """These rows under another design, without their take-up or their copies."""
        weights = None if self.weights is None else self.weights[rows]
        return Sample(
            self.y[rows],
            self.covariates[rows],
            self.controls[rows],
            weights,
            design,
            bounds=self.bounds,
            terms=self.terms,
        )

    def restricted(self, rows: Bools) -> tuple["Sample", Bools]:
        """These rows with their design's chances, and which units have any of them."""
        design = self.design
        units = design.to_units(rows.astype(int)) > 0

        def taken(values: Any, kept: Bools) -> Any:
            return None if values is None else values[kept]

        def renumbered(codes: Ints | None, kept: Bools) -> Ints | None:
            return None if codes is None else np.unique(codes[kept], return_inverse=True)[1]

        terms = self.terms
        terms = terms.in_strata(terms.strata_labels, np.unique(design.stratum_codes[units]))
        stratum = renumbered(design.stratum, units)
        unit = renumbered(design.unit, rows)
        design = Design(design.treated[units], stratum, unit, taken(design.share, units))
        takeup = taken(self.takeup, rows)
        return replace(self.take(rows, design), takeup=takeup, terms=terms), units

    @property
    def by_outcome(self) -> list["Sample"]:
        if self.y.ndim == 1:
            return [self]
        if not self.columns_by_outcome:
            return [replace(self, y=y) for y in self.y.T]
        return [
            replace(self, y=y, columns_by_outcome=(), **columns._asdict())
            for y, columns in zip(self.y.T, self.columns_by_outcome, strict=True)
        ]

    @cached_property
    def treated(self) -> Bools:
        return self.design.to_rows(self.design.treated)

    @cached_property
    def arm_weights(self) -> tuple[Floats, Floats] | None:
        """Each row's weight were it a control and were it treated; None when all are equal."""
        if self.design.share is None:
            return None if self.weights is None else (self.weights, self.weights)
        share = self.design.to_rows(self.design.share)
        weights = 1.0 if self.weights is None else self.weights
        return weights / (1 - share), weights / share

    @cached_property
    def rows(self) -> Rows:
        design = self.design
        by_arm = self.arm_weights
        weight = None if by_arm is None else np.where(self.treated, by_arm[1], by_arm[0])
        stratum = None if design.stratum is None else design.to_rows(design.stratum)
        return Rows(
            self.y,
            self.treated,
            self.covariates,
            self.controls,
            weight,
            stratum,
            design.unit if design.has_clusters else None,
            self.copies,
        )

    @property
    def design_counts(self) -> DesignCounts:
        design = self.design
        if not design.has_clusters:
            return DesignCounts(design.counts)
        return DesignCounts(design.counts, design.stratum_codes)


def from_no_takeup(takeup: Floats, offered: Bools) -> Floats:
    """Take-up measured from the end of its range that the offer moves people away from.

    That makes every later step the same however take-up is coded: 1 and 2, centred or reversed.
    """
    raised = takeup[offered].mean() >= takeup[~offered].mean()
    return takeup - (takeup.min() if raised else takeup.max())
