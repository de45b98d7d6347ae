"""One outcome, one treatment arm and the control arm, as clean arrays."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pdhet.arrays import Bools, Floats, Ints
from pdhet.data.design import Design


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

    def take(self, rows: Ints) -> "Rows":
        return Rows(*(None if part is None else part[rows] for part in vars(self).values()))  # type: ignore[arg-type]


@dataclass(frozen=True, eq=False)
class Layout:
    """What a method built on sums must know of the design beyond its rows."""

    #: Units by stratum and arm.
    counts: Ints
    #: Each cluster's stratum; None without clusters.
    cluster_stratum: Ints | None = None


@dataclass(frozen=True, eq=False)
class Sample:
    #: One value a row, or one column an outcome in a joint test.
    y: Floats
    covariates: Floats
    controls: Floats
    weights: Floats | None
    design: Design

    @property
    def size(self) -> int:
        return len(self.y)

    @property
    def by_outcome(self) -> list["Sample"]:
        return [self] if self.y.ndim == 1 else [replace(self, y=y) for y in self.y.T]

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
        design, by_arm = self.design, self.arm_weights
        weight = None if by_arm is None else np.where(self.treated, by_arm[1], by_arm[0])
        stratum = None if design.stratum is None else design.to_rows(design.stratum)
        return Rows(
            self.y, self.treated, self.covariates, self.controls, weight, stratum, design.unit
        )

    @property
    def layout(self) -> Layout:
        design = self.design
        if design.unit is None:
            return Layout(design.counts)
        return Layout(design.counts, design.stratum_codes)
