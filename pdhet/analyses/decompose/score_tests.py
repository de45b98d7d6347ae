"""Score tests on the effect's coefficients, with variances estimated under each null.

The sandwich estimate from an unrestricted fit is zero for a category with one row in each arm, and
too small with many covariates. The restricted fit's residuals still contain the contrast being
tested, so a few rows can never make a large statistic.
"""

import numpy as np

from pdhet.arrays import Floats
from pdhet.compute.groups import membership
from pdhet.compute.passes import row_blocks
from pdhet.data.sample import Sample
from pdhet.estimation.leverage import cr2_adjusted, hc2_factor
from pdhet.estimation.regression import Fit, independent_columns, row_weights


def _cholesky_qr(table: Floats, kept: list[int], gram: Floats) -> tuple[Floats, Floats]:
    """The QR factors of those columns, by products alone. A second round mends the rounding."""
    from scipy.linalg import solve_triangular

    first = np.linalg.cholesky(gram)
    to_basis = np.zeros((len(kept), table.shape[1]))
    to_basis[:, kept] = solve_triangular(first, np.eye(len(kept)), lower=True)
    rough = to_basis @ table.T
    second = np.linalg.cholesky(rough @ rough.T)
    mend = np.linalg.inv(second)
    for block in row_blocks(len(table)):
        rough[:, block] = mend @ rough[:, block]
    return rough.T, (first @ second).T


class ScoreTests:
    """Tests in the interacted regression with stratum fixed effects, using CR2 covariances."""

    def __init__(self, sample: Sample, fit: Fit) -> None:
        rows, self.unit = sample.rows, sample.design.unit
        weights, width = row_weights(rows), len(fit.kept)
        # The table is the largest array of a call, so it is filled and demeaned in place.
        table = np.empty((sample.size, width * (1 if sample.takeup is None else 2) + 1))
        fit.regressors(rows, rows.treated, out=table[:, :width])
        levels = fit.levels
        if sample.takeup is not None:
            fit.regressors(rows, sample.takeup, out=table[:, width:-1])
            levels = np.full(2, levels.mean())
        table[:, -1] = rows.y - levels[rows.treated.astype(int)]
        stratum = sample.design.to_rows(sample.design.stratum_codes)
        shares = weights / np.bincount(stratum, weights)[stratum]
        means = membership(stratum).multiply(shares).tocsc() @ table
        for block in row_blocks(len(table)):
            table[block] = (table[block] - means[stratum[block]]) * np.sqrt(weights[block, None])
        #: Each row's entry in its stratum's dummy, weighted and scaled to unit length.
        self.level = np.sqrt(shares)
        gram = table[:, :width].T @ table[:, :width]
        absorbed = np.diag(gram) < 1e-11 * weights.sum()
        gram[absorbed] = gram[:, absorbed] = 0
        kept = independent_columns(gram)
        self.basis, triangle = _cholesky_qr(table, kept, gram[np.ix_(kept, kept)])
        #: The regressors in these coordinates. With partial take-up, `basis` is their instruments.
        self.regressors = self.basis
        if sample.takeup is not None:
            received = table[:, width:-1][:, kept]
            triangle = self.basis.T @ received
            self.regressors = np.linalg.solve(triangle.T, received.T).T
        #: From coordinates in `basis` to the effect's intercept, at the mean, and slopes.
        self.to_effect = np.linalg.solve(triangle.T, fit.effect_map[:, kept].T).T
        coordinates = self.basis.T @ table[:, -1]
        self.residuals = table[:, -1] - self.regressors @ coordinates
        self.effect = self.to_effect @ coordinates
        self.effect[0] += levels[1] - levels[0]
        self.leverage = self.level**2 + np.einsum("ij,ij->i", self.basis, self.basis)

    def statistic(self, contrasts: Floats) -> float:
        """χ² for the null that these combinations of the effect's coefficients are all zero.

        It is NaN if the units are too few to estimate their covariance.
        """
        directions = contrasts @ self.to_effect
        if len(independent_columns(directions @ directions.T)) < len(directions):
            return np.nan
        axes, triangle = np.linalg.qr(directions.T)
        estimate, tested = np.linalg.solve(triangle.T, contrasts @ self.effect), self.basis @ axes
        restricted = self._leverage_adjusted(
            self.residuals + self.regressors @ (axes @ estimate), tested, axes
        )
        scores = tested * restricted[:, None]
        scores = scores if self.unit is None else membership(self.unit) @ scores
        covariance = scores.T @ scores
        if len(independent_columns(covariance)) < len(covariance):
            return np.nan
        return float(estimate @ np.linalg.solve(covariance, estimate))

    def variance_curve(self, contrast: Floats) -> Floats:
        """(estimate, a, b, c) for one combination of the effect's coefficients.

        Under the null that the combination equals estimate - d, the estimate's variance is
        a + 2bd + cd². That gives both its test and its confidence interval.
        """
        direction = contrast @ self.to_effect
        length = np.linalg.norm(direction)
        if length == 0:
            return np.full(4, np.nan)
        axes = direction[:, None] / length
        tested, sums = self.basis @ axes, []
        moved = tested if self.regressors is self.basis else self.regressors @ axes
        for residuals in (self.residuals * length, moved[:, 0]):
            scores = tested[:, 0] * self._leverage_adjusted(residuals, tested, axes)
            sums.append(scores if self.unit is None else np.bincount(self.unit, scores))
        return np.array(
            [contrast @ self.effect, sums[0] @ sums[0], sums[0] @ sums[1], sums[1] @ sums[1]]
        )

    def _leverage_adjusted(self, residuals: Floats, tested: Floats, axes: Floats) -> Floats:
        """Each unit's residuals times (I - H)^(-1/2), with H its block of the hat matrix.

        That is the restricted fit's, which lacks the columns `tested`, or `basis @ axes`.
        """
        if self.unit is None:
            return residuals * hc2_factor(self.leverage - np.einsum("ij,ij->i", tested, tested))
        fitted = np.column_stack([self.level, self.basis - tested @ axes.T])
        order, sizes = np.argsort(self.unit, kind="stable"), np.bincount(self.unit)
        adjusted = np.empty(len(residuals))
        # Clusters of the same size are decomposed in one batch.
        for size in np.unique(sizes):
            rows = order[np.repeat(sizes == size, sizes)].reshape(-1, size)
            vectors, singular_values, _ = np.linalg.svd(fitted[rows], full_matrices=False)
            adjusted[rows] = cr2_adjusted(residuals[rows], vectors, singular_values**2)
        return adjusted

    def effective_units(self, contrast: Floats) -> float:
        """The effective number of units behind a combination of the coefficients.

        It is (Σ v)² / Σ v², where v is a unit's part of the variance under homoskedastic errors.
        """
        squares = (self.basis @ (contrast @ self.to_effect)) ** 2
        by_unit = squares if self.unit is None else np.bincount(self.unit, squares)
        return float(by_unit.sum() ** 2 / (by_unit @ by_unit))
