"""Bounds on the effect variance that covariates leave, after Ding, Feller and Miratrix (2019)."""

from typing import NamedTuple

import numpy as np

from pdhet.arrays import Floats
from pdhet.data.sample import Sample
from pdhet.estimation.regression import Fit, independent_columns, row_weights


class Variances(NamedTuple):
    explained: float
    #: Unexplained, if the two potential residuals have the same ranks,
    least: float
    #: are uncorrelated,
    uncorrelated: float
    #: or have opposite ranks.
    most: float


class _Law(NamedTuple):
    values: Floats
    weights: Floats
    #: The rows behind it.
    n_rows: float

    @property
    def variance(self) -> float:
        deviations = self.values - np.average(self.values, weights=self.weights)
        return float(
            np.average(deviations**2, weights=self.weights) * self.n_rows / (self.n_rows - 1)
        )


def _mean_square_gap(a: Floats, wa: Floats, b: Floats, wb: Floats) -> float:
    """∫ (a(u) - b(u))² du for step functions that hold each value for its share of the weight."""
    ends = [np.cumsum(w) / w.sum() for w in (wa, wb)]
    edges = np.r_[0, np.union1d(*ends)]
    middles = (edges[:-1] + edges[1:]) / 2
    i, j = (np.minimum(end.searchsorted(middles), len(end) - 1) for end in ends)
    return float(np.diff(edges) @ (a[i] - b[j]) ** 2)


def effect_variances(sample: Sample, fit: Fit) -> Variances:
    arms = []
    for arm in (0, 1):
        rows = sample.rows.take(np.flatnonzero(sample.treated == arm))
        residuals = fit.residuals(rows, arm)
        order = np.argsort(residuals)
        arms.append(
            _Law(residuals[order], row_weights(rows)[order], sample.count(sample.treated == arm))
        )
    effects = _Law(fit.effect_at(sample.covariates), sample.sampling_weights, sample.count())
    return _bounds(effects.variance, *arms)


def noise_in_slopes(sample: Sample, covariance: Floats) -> float:
    """What the slopes' errors add to the variance of the fitted effect: tr(Cov(X) V)."""
    if sample.covariates.shape[1] == 0:
        return 0.0
    spread = np.atleast_2d(np.cov(sample.covariates, rowvar=False, aweights=sample.weights))
    return float((spread * covariance[1:, 1:]).sum())


def complier_variances(sample: Sample, effects: Floats, residuals: Floats) -> Variances:
    """Takers' law among the offered less that among the rest is the treated compliers', times π."""
    signed = row_weights(sample.rows).copy()
    for arm, sign in enumerate((-1, 1)):
        signed[sample.treated == arm] *= sign / signed[sample.treated == arm].sum()
    arms = []
    for takeup in (0, sample.full_dose):
        rows = np.flatnonzero(sample.received == takeup)
        rows = rows[np.argsort(residuals[rows])]
        cumulative = np.clip(np.cumsum(signed[rows]) / signed[rows].sum(), 0, 1)
        # A difference of distribution functions need not rise: take the middle of its envelopes.
        rising = np.maximum.accumulate(cumulative) + np.minimum.accumulate(cumulative[::-1])[::-1]
        arms.append(
            _Law(
                residuals[rows],
                np.diff(rising / 2, prepend=0),
                sample.count(sample.received == takeup),
            )
        )
    shares = signed * sample.received / (signed @ sample.received)
    effects = effects * sample.full_dose
    return _bounds(max(float(shares @ (effects - shares @ effects) ** 2), 0.0), *arms)


def _bounds(explained: float, *arms: _Law) -> Variances:
    """Each arm is its sorted residuals and their weights."""
    (control, w0, _), (treated, w1, _) = arms
    return Variances(
        explained,
        _mean_square_gap(treated, w1, control, w0),
        arms[0].variance + arms[1].variance,
        _mean_square_gap(treated, w1, control[::-1], w0[::-1]),
    )


def wald_statistic(slopes: Floats, covariance: Floats) -> float:
    """b′V⁻¹b, or NaN where V is singular."""
    if not 0 < len(independent_columns(covariance)) == len(slopes):
        return np.nan
    scale = np.sqrt(np.diag(covariance))
    z = slopes / scale
    return float(z @ np.linalg.solve(covariance / np.outer(scale, scale), z))
