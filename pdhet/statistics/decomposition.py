"""Bounds on the effect variance that covariates leave, after Ding, Feller and Miratrix (2019).

A row's two potential residuals are never seen together, so the variance A of their difference is
only bounded. With q₁ and q₀ the quantile functions of the arms' residuals,

    ∫ [q₁(u) - q₀(u)]² du  ≤  A  ≤  ∫ [q₁(u) - q₀(1 - u)]² du.
"""

from typing import NamedTuple

import numpy as np

from pdhet.arrays import Floats
from pdhet.data.sample import Sample
from pdhet.estimation.regression import Fit, independent_columns, row_weights


class Variances(NamedTuple):
    """The variance of the effect: the part that the covariates explain, and the rest."""

    #: The variance of the fitted effect.
    explained: float
    #: The unexplained variance if the two potential residuals have the same ranks.
    least: float
    #: The unexplained variance if they are uncorrelated.
    uncorrelated: float
    #: The unexplained variance if they have opposite ranks.
    most: float


class _Law(NamedTuple):
    """A discrete distribution, whose weights need not sum to one."""

    values: Floats
    weights: Floats
    #: The number of rows that it was estimated from.
    n_rows: float

    @property
    def variance(self) -> float:
        deviations = self.values - np.average(self.values, weights=self.weights)
        return float(
            np.average(deviations**2, weights=self.weights) * self.n_rows / (self.n_rows - 1)
        )

    def reversed(self) -> "_Law":
        return _Law(self.values[::-1], self.weights[::-1], self.n_rows)


def effect_variances(sample: Sample, fit: Fit) -> Variances:
    """The decomposition under full take-up, from the interacted regression."""
    control, treated = (_residual_law(sample, fit, arm) for arm in (0, 1))
    effects = _Law(fit.effect_at(sample.covariates), sample.sampling_weights, sample.count())
    return _bounds(effects.variance, control, treated)


def _residual_law(sample: Sample, fit: Fit, arm: int) -> _Law:
    """One arm's residuals, sorted."""
    in_arm = sample.treated == arm
    rows = sample.rows.take(np.flatnonzero(in_arm))
    residuals = fit.residuals(rows, arm)
    order = np.argsort(residuals)
    return _Law(residuals[order], row_weights(rows)[order], sample.count(in_arm))


def complier_variances(sample: Sample, effects: Floats, residuals: Floats) -> Variances:
    """The decomposition among compliers, from each row's residual and fitted effect of a unit dose.

    Always-takers are alike in both arms. So the takers' distribution among the offered, less that
    among the rest, is the treated compliers' times the first stage. The same difference over those
    who do not take up gives the untreated compliers'.
    """
    # A sum with these weights is the offered arm's mean less the other arm's.
    signed_weights = row_weights(sample.rows).copy()
    for arm, sign in enumerate((-1, 1)):
        in_arm = sample.treated == arm
        signed_weights[in_arm] *= sign / signed_weights[in_arm].sum()
    untreated = _complier_law(sample, residuals, signed_weights, 0)
    treated = _complier_law(sample, residuals, signed_weights, sample.full_dose)
    shares = signed_weights * sample.received / (signed_weights @ sample.received)
    effects = effects * sample.full_dose
    explained = float(shares @ (effects - shares @ effects) ** 2)
    return _bounds(max(explained, 0.0), untreated, treated)


def _complier_law(sample: Sample, residuals: Floats, signed_weights: Floats, takeup: float) -> _Law:
    """The sorted residuals of the compliers who have this take-up."""
    has_takeup = sample.received == takeup
    rows = np.flatnonzero(has_takeup)
    rows = rows[np.argsort(residuals[rows])]
    cumulative = np.clip(np.cumsum(signed_weights[rows]) / signed_weights[rows].sum(), 0, 1)
    # A difference of distribution functions need not rise: take the middle of its envelopes.
    upper = np.maximum.accumulate(cumulative)
    lower = np.minimum.accumulate(cumulative[::-1])[::-1]
    return _Law(residuals[rows], np.diff((upper + lower) / 2, prepend=0), sample.count(has_takeup))


def _bounds(explained: float, control: _Law, treated: _Law) -> Variances:
    """The bounds on A, from each arm's sorted residuals. One row tells nothing of a spread."""
    if min(control.n_rows, treated.n_rows) < 2:
        return Variances(explained, np.nan, np.nan, np.nan)
    return Variances(
        explained,
        least=_mean_square_gap(treated, control),
        uncorrelated=control.variance + treated.variance,
        most=_mean_square_gap(treated, control.reversed()),
    )


def _mean_square_gap(a: _Law, b: _Law) -> float:
    """∫ (a(u) - b(u))² du for step functions that hold each value for its share of the weight."""
    step_ends = [np.cumsum(law.weights) / law.weights.sum() for law in (a, b)]
    # Both functions are constant between two edges.
    edges = np.r_[0, np.union1d(*step_ends)]
    middles = (edges[:-1] + edges[1:]) / 2
    i, j = (np.minimum(ends.searchsorted(middles), len(ends) - 1) for ends in step_ends)
    return float(np.diff(edges) @ (a.values[i] - b.values[j]) ** 2)


def noise_in_slopes(sample: Sample, covariance: Floats) -> float:
    """What the slopes' errors add to the variance of the fitted effect: tr(Cov(X) V).

    `covariance` is that of the effect's coefficients, constant first, and V is the slopes' block.
    """
    if sample.covariates.shape[1] == 0:
        return 0.0
    x_covariance = np.atleast_2d(np.cov(sample.covariates, rowvar=False, aweights=sample.weights))
    return float((x_covariance * covariance[1:, 1:]).sum())


def wald_statistic(slopes: Floats, covariance: Floats) -> float:
    """b′V⁻¹b for slopes b with covariance V, or NaN if there are none or V is singular."""
    if len(slopes) == 0 or len(independent_columns(covariance)) < len(slopes):
        return np.nan
    # Solving with the correlations keeps the covariates' units from costing precision.
    errors = np.sqrt(np.diag(covariance))
    z = slopes / errors
    return float(z @ np.linalg.solve(covariance / np.outer(errors, errors), z))


class VarianceCurve(NamedTuple):
    """One combination of the effect's coefficients, and its variance under every null.

    Under the null that the combination equals estimate - d, the estimate's variance is
    a + 2bd + cd². That gives both its test and its confidence interval.
    """

    estimate: float
    a: float
    b: float
    c: float

    @property
    def variance_at_zero(self) -> float:
        """Under the null that the combination is zero, d is the estimate itself."""
        return self.a + 2 * self.b * self.estimate + self.c * self.estimate**2

    @property
    def statistic(self) -> float:
        """χ² for that null."""
        variance = self.variance_at_zero
        return float(self.estimate**2 / variance) if variance > 0 else np.nan
