"""Score tests on the effect's coefficients, with variances estimated under each null.

The sandwich estimate from an unrestricted fit is zero for a category with one row in each arm, and
too small with many covariates. The restricted fit's residuals still contain the contrast being
tested, so a few rows can never make a large statistic.
"""

from functools import cached_property

import numpy as np

from pdhet.analyses.decompose.hat_blocks import HatBlocks, hat_blocks
from pdhet.arrays import Floats
from pdhet.compute.groups import membership
from pdhet.compute.passes import row_blocks
from pdhet.data.sample import Sample
from pdhet.estimation.leverage import hc2_factor
from pdhet.estimation.regression import Fit, independent_columns, row_weights
from pdhet.statistics.decomposition import VarianceCurve


def _regression_table(sample: Sample, fit: Fit, levels: Floats) -> Floats:
    """(rows, columns): the regressors, any with take-up for D, and last y less its arm's level."""
    rows = sample.rows
    width = len(fit.kept)
    n_regressors = width if sample.takeup is None else 2 * width
    table = np.empty((sample.size, n_regressors + 1))
    fit.regressors(rows, rows.treated, out=table[:, :width])
    if sample.takeup is not None:
        fit.regressors(rows, sample.takeup, out=table[:, width:-1])
    table[:, -1] = rows.y - levels[rows.treated.astype(int)]
    return table


def _absorb_strata(table: Floats, sample: Sample, weights: Floats) -> Floats:
    """Take each stratum's means from the table and scale its rows by √weight, in place.

    Returns each row's entry in its stratum's dummy, weighted alike and scaled to unit length.
    """
    stratum = sample.design.to_rows(sample.design.stratum_codes)
    shares = weights / np.bincount(stratum, weights)[stratum]
    means = membership(stratum).multiply(shares).tocsc() @ table
    for block in row_blocks(len(table)):
        table[block] = (table[block] - means[stratum[block]]) * np.sqrt(weights[block, None])
    return np.sqrt(shares)


def _cholesky_qr(table: Floats, kept: list[int], gram: Floats) -> tuple[Floats, Floats]:
    """Q, as (rows, kept), and R for the table's `kept` columns, whose cross-products are `gram`.

    Cholesky's factor gives them by matrix products alone, and a second round mends its rounding.
    """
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
    """Tests in the interacted regression with stratum fixed effects, using CR2 covariances.

    The regression is held in an orthonormal basis of its regressors, where a null is a set of
    axes, and the restricted fit is the full one without them.
    """

    def __init__(self, sample: Sample, fit: Fit) -> None:
        self.unit = sample.design.unit
        weights = row_weights(sample.rows)
        width = len(fit.kept)
        # With take-up the arm is no regressor, so both arms must lose the same level.
        levels = fit.levels if sample.takeup is None else np.full(2, fit.levels.mean())
        # The table is the largest array of a call, so it is filled and demeaned in place.
        table = _regression_table(sample, fit, levels)
        self.stratum_dummy = _absorb_strata(table, sample, weights)

        gram = table[:, :width].T @ table[:, :width]
        is_absorbed = np.diag(gram) < 1e-11 * weights.sum()
        gram[is_absorbed] = 0
        gram[:, is_absorbed] = 0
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
        self.leverage = self.stratum_dummy**2 + np.einsum("ij,ij->i", self.basis, self.basis)

    def statistic(self, contrasts: Floats) -> float:
        """χ² for the null that these combinations of the effect's coefficients are all zero.

        `contrasts` is (combinations, coefficients). With b the estimates and u a unit's scores
        under the null, the statistic is b' (Σ u u')⁻¹ b. A unit's score sums, over its rows, the
        tested columns times the adjusted residuals. The statistic is NaN if the units are too few
        to estimate that covariance.
        """
        directions = contrasts @ self.to_effect
        if len(independent_columns(directions @ directions.T)) < len(directions):
            return np.nan
        axes, triangle = np.linalg.qr(directions.T)
        estimate = np.linalg.solve(triangle.T, contrasts @ self.effect)
        tested = self.basis @ axes
        # The restricted fit's residuals are the full fit's, plus what the tested axes explain.
        residuals = self.residuals + self.regressors @ (axes @ estimate)
        scores = self._by_unit(tested * self._leverage_adjusted(residuals[None], tested).T)
        covariance = scores.T @ scores
        if len(independent_columns(covariance)) < len(covariance):
            return np.nan
        return float(estimate @ np.linalg.solve(covariance, estimate))

    def variance_curve(self, contrast: Floats) -> VarianceCurve:
        """The variance that `statistic` would give one combination, under every null at once.

        The restricted residuals are linear in the null's distance d from the estimate. So a unit's
        score is u + dv, and the variance Σ (u + dv)² is a quadratic in d.
        """
        direction = contrast @ self.to_effect
        length = np.linalg.norm(direction)
        if length == 0:
            return VarianceCurve(np.nan, np.nan, np.nan, np.nan)
        axes = direction[:, None] / length
        tested = self.basis @ axes
        regressor = tested if self.regressors is self.basis else self.regressors @ axes
        residuals = np.stack([self.residuals * length, regressor[:, 0]])
        u, v = self._by_unit(tested * self._leverage_adjusted(residuals, tested).T).T
        return VarianceCurve(contrast @ self.effect, float(u @ u), float(u @ v), float(v @ v))

    def _leverage_adjusted(self, residuals: Floats, tested: Floats) -> Floats:
        """Each unit's residuals times (I - H)^(-1/2), with H its block of the hat matrix.

        The hat matrix is the restricted fit's, which lacks the columns `tested`. `residuals` is
        (sets, rows), and each set is adjusted alike.
        """
        if self.unit is None:
            return residuals * hc2_factor(self.leverage - np.einsum("ij,ij->i", tested, tested))
        adjusted = np.empty(residuals.shape)
        for blocks in self._hat_blocks:
            adjusted[:, blocks.rows] = blocks.adjusted(residuals, tested)
        return adjusted

    @cached_property
    def _hat_blocks(self) -> list[HatBlocks]:
        assert self.unit is not None
        return hat_blocks(self.stratum_dummy, self.basis, self.unit)

    def _by_unit(self, scores: Floats) -> Floats:
        """Scores of rows, as (rows, columns), summed over each unit."""
        return scores if self.unit is None else membership(self.unit) @ scores

    def effective_units(self, contrast: Floats) -> float:
        """The effective number of units behind a combination of the coefficients.

        It is (Σ v)² / Σ v², where v is a unit's part of the variance under homoskedastic errors.
        """
        squares = (self.basis @ (contrast @ self.to_effect)) ** 2
        by_unit = squares if self.unit is None else np.bincount(self.unit, squares)
        return float(by_unit.sum() ** 2 / (by_unit @ by_unit))
