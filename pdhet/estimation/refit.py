"""Residuals refitted in each arm of every draw."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from operator import itemgetter

import numpy as np

from pdhet.arrays import Floats
from pdhet.compute.normal_equations import solve_normal_equations
from pdhet.data.draws import Batch
from pdhet.data.sample import Sample
from pdhet.data.schedule import Refit, Schedule, row_arms, row_masses
from pdhet.estimation.regression import independent_columns

_MAX_STORED_PRODUCTS = 12_000_000
_upper_triangle = cache(np.triu_indices)


def orthonormal_basis(columns: Floats) -> Floats:
    """A basis of (1, columns) whose vectors have mean square one."""
    n = len(columns)
    if columns.shape[1] == 0:
        return np.ones((n, 1))
    centred = columns - columns.mean(axis=0)
    spread = np.abs(centred).max(axis=0, initial=0)
    varies = spread > 1e-13 * np.abs(columns).max(axis=0, initial=0)
    if not varies.any():
        return np.ones((n, 1))
    table = np.column_stack([np.ones(n), centred[:, varies] / spread[varies]])
    return np.linalg.qr(table[:, independent_columns(table.T @ table)])[0] * np.sqrt(n)


def weighted_least_squares(table: Floats, y: Floats, weights: Floats | None) -> Floats:
    """The coefficients on `table`'s columns, which are independent and of similar size."""
    weighted = table.T if weights is None else table.T * weights
    return solve_normal_equations(weighted @ table, weighted @ y)


class LinearRefit:
    """Least squares on (1, columns), with one product for the normal equations of a whole batch."""

    def __init__(self, sample: Sample, columns: Floats, spread: Floats | None = None) -> None:
        """`spread` is each row's relative sd, for weighted least squares."""
        self.sample, self.basis, self.spread = sample, orthonormal_basis(columns), spread
        self.rank = self.basis.shape[1]
        # Outcomes with the same rows share one array of covariates, and so each batch's inverses.
        self._columns = columns
        self._products: Floats | None = None

    def masses(self, batch: Batch, arm: int) -> Floats:
        """Draws by rows: each row's weight in the arm's regression."""
        masses, spread = row_masses(self.sample, batch, arm), self.spread
        if spread is None:
            return masses
        return batch.shared(("precise", id(spread), arm), lambda: masses / spread**2)

    def gram(self, masses: Floats) -> Floats:
        """B' diag(masses) B for the basis B: draws by basis vectors by basis vectors."""
        i, j = _upper_triangle(self.rank)
        if len(i) * self.sample.size > _MAX_STORED_PRODUCTS:
            return np.stack([(self.basis.T * mass) @ self.basis for mass in masses])
        if self._products is None:
            self._products = self.basis[:, i] * self.basis[:, j]
        gram = np.empty((len(masses), self.rank, self.rank))
        gram[:, i, j] = gram[:, j, i] = masses @ self._products
        return gram

    def inverse_gram(self, batch: Batch, arm: int) -> Floats:
        def invert() -> Floats:
            gram = self.gram(self.masses(batch, arm))
            # The ridge matters only for columns that the arm lacks, so it changes no residual.
            return np.linalg.inv(gram + 1e-11 * gram[:, :1, :1] * np.eye(self.rank))

        return batch.shared((id(self._columns), id(self.spread), arm), invert)

    def coefficients(self, y: Floats, batch: Batch, arm: int) -> Floats:
        """The arm's fit: draws by basis vectors. `y` is a vector over rows, or draws by rows."""
        masses = self.masses(batch, arm)
        moments = masses @ (self.basis * y[:, None]) if y.ndim == 1 else (masses * y) @ self.basis
        if self.rank == 1:
            return moments / batch.shared(("total", arm), lambda: masses.sum(axis=1))[:, None]
        return (self.inverse_gram(batch, arm) @ moments[:, :, None])[:, :, 0]

    def residuals(self, schedule: Schedule, batch: Batch) -> Floats:
        """Draws by rows: each row's outcome in its arm, minus that arm's fitted value."""
        targets = schedule.scores or schedule
        control, treated = (self.coefficients(y, batch, arm) for arm, y in enumerate(targets))
        residuals = np.dot(control - treated, self.basis.T)
        if schedule.treated is not schedule.control:
            residuals += schedule.treated - schedule.control
        residuals *= row_arms(self.sample, batch)
        residuals -= np.dot(control, self.basis.T)
        residuals += schedule.control
        return residuals


@dataclass(frozen=True)
class JointRefit:
    """Several outcomes on a last axis, each with its own refit."""

    refits: Sequence[Refit]

    def residuals(self, schedule: Schedule, batch: Batch) -> Floats:
        columns = (
            refit.residuals(schedule.map(itemgetter((..., j))), batch)
            for j, refit in enumerate(self.refits)
        )
        return np.stack(list(columns), axis=-1)
