"""Least squares within each arm of every draw.

The observed residuals come from a fit in each arm, so each draw's must too. A batch of draws is
fitted at once, on an orthonormal basis B of the regressors.
"""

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

#: The products of all pairs of basis vectors are kept if they take no more numbers than this.
_MAX_STORED_PRODUCTS = 12_000_000
_upper_triangle = cache(np.triu_indices)


def orthonormal_basis(columns: Floats) -> Floats:
    """Rows by basis vectors: an orthogonal basis of (1, columns), each with mean square one."""
    n = len(columns)
    if columns.shape[1] == 0:
        return np.ones((n, 1))
    centred = columns - columns.mean(axis=0)
    extent = np.abs(centred).max(axis=0, initial=0)
    varies = extent > 1e-13 * np.abs(columns).max(axis=0, initial=0)
    if not varies.any():
        return np.ones((n, 1))
    table = np.column_stack([np.ones(n), centred[:, varies] / extent[varies]])
    return np.linalg.qr(table[:, independent_columns(table.T @ table)])[0] * np.sqrt(n)


def weighted_least_squares(table: Floats, y: Floats, weights: Floats | None) -> Floats:
    """(X'WX)⁻¹ X'Wy for the `table` X, whose columns must be independent and of similar size."""
    weighted = table.T if weights is None else table.T * weights
    return solve_normal_equations(weighted @ table, weighted @ y)


class LinearRefit:
    """Least squares on (1, columns), with one product for the normal equations of a whole batch."""

    def __init__(self, sample: Sample, columns: Floats, relative_sd: Floats | None = None) -> None:
        """`relative_sd` is each row's relative sd, for weighted least squares."""
        self.sample = sample
        self.basis = orthonormal_basis(columns)
        self.relative_sd = relative_sd
        self.rank = self.basis.shape[1]
        # Outcomes with the same rows share one array of covariates, and so each batch's inverses.
        self._columns = columns
        self._products: Floats | None = None

    def masses(self, batch: Batch, arm: int) -> Floats:
        """Draws by rows: each row's weight in the arm's regression."""
        masses = row_masses(self.sample, batch, arm)
        relative_sd = self.relative_sd
        if relative_sd is None:
            return masses
        return batch.shared(("precise", id(relative_sd), arm), lambda: masses / relative_sd**2)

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
        """The inverse of the arm's `gram` in each draw, computed once a batch."""

        def invert() -> Floats:
            gram = self.gram(self.masses(batch, arm))
            # The ridge matters only for columns that the arm lacks, so it changes no residual.
            return np.linalg.inv(gram + 1e-11 * gram[:, :1, :1] * np.eye(self.rank))

        return batch.shared((id(self._columns), id(self.relative_sd), arm), invert)

    def coefficients(self, y: Floats, batch: Batch, arm: int) -> Floats:
        """Draws by basis vectors: (B'MB)⁻¹ B'My, for the arm's masses M in each draw.

        `y` is a vector over rows, or draws by rows.
        """
        masses = self.masses(batch, arm)
        moments = masses @ (self.basis * y[:, None]) if y.ndim == 1 else (masses * y) @ self.basis
        if self.rank == 1:
            # The basis is the constant alone, so the fit is a weighted mean.
            return moments / batch.shared(("total", arm), lambda: masses.sum(axis=1))[:, None]
        return (self.inverse_gram(batch, arm) @ moments[:, :, None])[:, :, 0]

    def residuals(self, schedule: Schedule, batch: Batch) -> Floats:
        """Draws by rows: each row's outcome in its arm, minus that arm's fitted value.

        That is y₀ - Bβ₀ + D [(y₁ - y₀) - B(β₁ - β₀)], built up in place. If the schedule has
        scores, each β is fitted to them and not to the outcomes.
        """
        targets = schedule.scores or schedule
        control_fit = self.coefficients(targets.control, batch, 0)
        treated_fit = self.coefficients(targets.treated, batch, 1)
        residuals = np.dot(control_fit - treated_fit, self.basis.T)
        if schedule.treated is not schedule.control:
            residuals += schedule.treated - schedule.control
        residuals *= row_arms(self.sample, batch)
        residuals -= np.dot(control_fit, self.basis.T)
        residuals += schedule.control
        return residuals


@dataclass(frozen=True)
class JointRefit:
    """Several outcomes on a last axis, each with its own refit."""

    refits: Sequence[Refit]

    def residuals(self, schedule: Schedule, batch: Batch) -> Floats:
        """Draws by rows by outcomes."""
        by_outcome = [
            refit.residuals(schedule.map(itemgetter((..., outcome))), batch)
            for outcome, refit in enumerate(self.refits)
        ]
        return np.stack(by_outcome, axis=-1)
