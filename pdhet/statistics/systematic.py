"""Score tests on the effect's coefficients, with variances estimated under each null.

The sandwich of an unrestricted fit has no variance for a category with one row in each arm, and
too little for many covariates. Residuals of the restricted fit hold the contrast being tested, so
a few rows can never make a large statistic.
"""

import numpy as np

from pdhet.arrays import Floats
from pdhet.compute.groups import demean, membership
from pdhet.data.sample import Sample
from pdhet.estimation.leverage import cr2_adjusted, hc2_factor
from pdhet.estimation.regression import Fit, independent_columns, row_weights


class ScoreTests:
    """In the interacted regression with a level for each stratum, leverage-adjusted as CR2 is."""

    def __init__(self, sample: Sample, fit: Fit) -> None:
        rows, self.unit = sample.rows, sample.design.unit
        weights, width = row_weights(rows), len(fit.kept)
        columns, levels = [fit.regressors(rows, rows.treated)], fit.levels
        if sample.takeup is not None:
            columns, levels = (
                [*columns, fit.regressors(rows, sample.takeup)],
                0 * levels + levels.mean(),
            )
        table = np.column_stack([*columns, rows.y - levels[rows.treated.astype(int)]])
        stratum = sample.design.to_rows(sample.design.stratum_codes)
        table = demean(table, stratum, weights) * np.sqrt(weights)[:, None]
        #: Each row's entry in the unit vector of its stratum's level.
        self.level = np.sqrt(weights / np.bincount(stratum, weights)[stratum])
        gram = table[:, :width].T @ table[:, :width]
        absorbed = np.diag(gram) < 1e-11 * weights.sum()
        gram[absorbed] = gram[:, absorbed] = 0
        kept = independent_columns(gram)
        self.basis, triangle = np.linalg.qr(table[:, kept])
        #: What the effect multiplies; `basis` is its fit on the offer, when the two differ.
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

        It is NaN if the units are too few to tell their covariance.
        """
        directions = contrasts @ self.to_effect
        if len(independent_columns(directions @ directions.T)) < len(directions):
            return np.nan
        axes, triangle = np.linalg.qr(directions.T)
        estimate, tested = np.linalg.solve(triangle.T, contrasts @ self.effect), self.basis @ axes
        restricted = self._adjusted(
            self.residuals + self.regressors @ (axes @ estimate), tested, axes
        )
        scores = tested * restricted[:, None]
        scores = scores if self.unit is None else membership(self.unit) @ scores
        covariance = scores.T @ scores
        if len(independent_columns(covariance)) < len(covariance):
            return np.nan
        return float(estimate @ np.linalg.solve(covariance, estimate))

    def variance_curve(self, contrast: Floats) -> Floats:
        """A combination's estimate, and the variance under the null that it lies d below that.

        The variance is a + 2bd + cd², so the last three entries give tests and intervals alike.
        """
        direction = contrast @ self.to_effect
        length = np.linalg.norm(direction)
        if length == 0:
            return np.full(4, np.nan)
        axes = direction[:, None] / length
        tested, sums = self.basis @ axes, []
        for residuals in (self.residuals * length, self.regressors @ axes[:, 0]):
            scores = tested[:, 0] * self._adjusted(residuals, tested, axes)
            sums.append(scores if self.unit is None else np.bincount(self.unit, scores))
        return np.array(
            [contrast @ self.effect, sums[0] @ sums[0], sums[0] @ sums[1], sums[1] @ sums[1]]
        )

    def _adjusted(self, residuals: Floats, tested: Floats, axes: Floats) -> Floats:
        """Each unit's residuals times (I - H)^(-1/2), with H its block of the restricted hat."""
        if self.unit is None:
            return residuals * hc2_factor(self.leverage - np.einsum("ij,ij->i", tested, tested))
        fitted = np.column_stack([self.level, self.basis - tested @ axes.T])
        order, sizes = np.argsort(self.unit, kind="stable"), np.bincount(self.unit)
        adjusted = np.empty(len(residuals))
        for size in np.unique(sizes):
            rows = order[np.repeat(sizes == size, sizes)].reshape(-1, size)
            vectors, singular_values, _ = np.linalg.svd(fitted[rows], full_matrices=False)
            adjusted[rows] = cr2_adjusted(residuals[rows], vectors, singular_values**2)
        return adjusted

    def effective_units(self, contrast: Floats) -> float:
        """How many equally informative units a combination of the coefficients rests on."""
        squares = (self.basis @ (contrast @ self.to_effect)) ** 2
        squares = squares if self.unit is None else np.bincount(self.unit, squares)
        return float(squares.sum() ** 2 / (squares @ squares))
