"""The outcome at the covariates' mean, by each arm's own slopes."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pdhet.arrays import Floats
from pdhet.compute.groups import demean
from pdhet.compute.order_statistics import median, tally, thin
from pdhet.compute.passes import run
from pdhet.data.sample import Sample
from pdhet.estimation.adjustment import distinct_rows, plain_fit
from pdhet.estimation.atoms import Atom, shared_atom
from pdhet.estimation.refit import orthonormal_basis, weighted_least_squares
from pdhet.estimation.regression import (
    Fit,
    arm_contrast,
    independent_columns,
    row_weights,
)
from pdhet.estimation.robust import has_heavy_tails, refit_spread, robust_fit, robust_sd
from pdhet.plan import Estimator
from pdhet.thresholds import LOOSE_CLIP, MAX_SLOPE_ERROR


def weighted_atom(sample: Sample, fit: Fit) -> Atom | None:
    """A value that much of each arm's sampling weight is at."""
    weights = sample.sampling_weights if sample.copies is None else sample.copies
    arms = [thin(tally(sample.y[arm], weights[arm])) for arm in (~sample.treated, sample.treated)]
    return run(shared_atom(fit, arms, by_weight=sample.weights is not None), sample.rows)


class Unexplained(NamedTuple):
    """The outcome at the covariates' weighted mean, by each arm's own slopes."""

    y: Floats
    #: Each row's part of the effect that those slopes remove.
    removed: Floats
    n_slopes: int = 0
    #: What the slopes' errors add to the standard error of a quantile effect.
    slope_error: float = 0.0
    estimator: Estimator | None = None

    def error(self, sample: Sample) -> float:
        """What the slopes' errors and that of the covariates' mean add to a quantile effect's.

        For the mean, the rows of a cluster are taken to be all alike.
        """
        weights = sample.sampling_weights
        of_mean = np.linalg.norm(weights * self.removed) / weights.sum()
        return float(
            np.hypot(of_mean * np.sqrt(sample.size / sample.design.size), self.slope_error)
        )

    def unshrunk(self, sample: Sample) -> Floats:
        """Fitting shrinks the smaller arm's residuals more, which must not pass for an effect."""
        y = self.y.copy()
        for arm in (~sample.treated, sample.treated) if self.n_slopes else ():
            centre, rows = median(y[arm], sample.sampling_weights[arm]), sample.count(arm)
            y[arm] = centre + (y[arm] - centre) * np.sqrt((rows - 1) / (rows - 1 - self.n_slopes))
        return y


def at_mean_covariates(sample: Sample) -> Unexplained:
    """Beside a shared atom, only the columns along which it leaves the effect free are fitted."""
    sample, columns = replace(sample, controls=sample.controls[:, :0]), sample.covariates
    if columns.shape[1] and (atom := weighted_atom(sample, plain_fit(sample))) is not None:
        columns = atom.reduced(sample.rows).covariates
    if columns.shape[1] == 0:
        return Unexplained(sample.y, np.zeros(sample.size))
    found = _fit_arms(sample, columns)
    if (stratum := sample.rows.stratum) is None:
        return found
    # Strata's levels are noise to the slopes but not to the draws, so fit again without them.
    weights = row_weights(sample.rows)
    residuals = demean(found.y[:, None], sample.treated.astype(int), weights)
    levels = (residuals - demean(residuals, stratum, weights))[:, 0]
    found = _fit_arms(replace(sample, y=sample.y - levels), columns)
    return found._replace(y=found.y + levels)


def by_least_squares(
    sample: Sample, fit: Fit, covariance: Floats
) -> tuple[Unexplained, Floats] | None:
    """For a large sample: `at_mean_covariates`, and one fit for both arms, from `fit` itself.

    `covariance` is that of `fit.effect`. Errors in the slopes move a quantile as far as the rows
    near it are from the covariates' mean. None if that is too far, or if tails are too heavy for
    a fit on the controls.
    """
    base, k = fit.base(sample.rows), fit.n_covariates
    control, treated = ((own @ fit.coefficients)[1:] for own in fit.maps)
    common = base[:, 1:] @ (control + treated) / 2
    if not k:
        if has_heavy_tails(sample.y - common - fit.effect[0] * sample.treated, sample.weights):
            return None
        return Unexplained(sample.y, np.zeros(sample.size)), common
    covariates, weights = base[:, 1 : 1 + k], row_weights(sample.rows)
    removed = covariates @ (treated - control)[:k]
    y = sample.y - covariates @ control[:k] - sample.treated * removed
    aligned = y - fit.effect[0] * sample.treated
    tenth = np.quantile(aligned, np.arange(1, 10) / 10).searchsorted(aligned)
    sums = np.column_stack([np.bincount(tenth, weights * column) for column in covariates.T])
    means = sums / np.maximum(np.bincount(tenth, weights), 1e-300)[:, None]
    error = float(np.sqrt(max(((means @ covariance[1:, 1:]) * means).sum(axis=1).max(), 0)))
    of_mean = robust_sd(aligned - median(aligned)) * np.linalg.norm(arm_contrast(sample))
    if error > MAX_SLOPE_ERROR * of_mean:
        return None
    return Unexplained(
        y, removed, k - sum(j < k for j in fit.redundant), error, "least squares"
    ), common


def _fit_arms(sample: Sample, columns: Floats) -> Unexplained:
    first, place, weights = distinct_rows(sample, columns)
    basis, treated = orthonormal_basis(columns[first]), sample.treated[first]
    (common, half_gap), estimator, spread = _arm_slopes(sample.y[first], treated, basis, weights)
    centred = basis[place] - np.average(basis[place], axis=0, weights=sample.weights)
    fitted = centred @ common + np.where(sample.treated, 1, -1) * (centred @ half_gap)
    y = sample.y - fitted
    error = 0.0 if spread is None else _slope_error(sample, y, basis[place], spread[place])
    return Unexplained(y, 2 * centred @ half_gap, basis.shape[1] - 1, error, estimator)


def _slope_error(sample: Sample, y: Floats, basis: Floats, spread: Floats) -> float:
    """Quiet rows set the middle quantiles, and the slopes must carry them to the covariates' mean.

    This is the sandwich error of the weighted fit over that distance, in both arms together.
    """
    weights, influence = row_weights(sample.rows), np.zeros(sample.size)
    quiet, mean = (np.average(basis, axis=0, weights=w) for w in (weights / spread, weights))
    for arm in (~sample.treated, sample.treated):
        weighted = basis[arm].T * (weights / spread**2)[arm]
        direction = np.linalg.lstsq(weighted @ basis[arm], mean - quiet, rcond=None)[0]
        residuals = y[arm] - np.average(y[arm], weights=(weights / spread**2)[arm])
        influence[arm] = direction @ weighted * residuals
    return float(np.linalg.norm(sample.design.to_units(influence)))


def _arm_slopes(
    y: Floats, treated: Floats, basis: Floats, weights: Floats
) -> tuple[Floats, Estimator, Floats | None]:
    """The arms' mean coefficients and half their gap, their estimator, and any rows' spreads.

    By least squares, unless tails or modes make a robust or a weighted fit far more precise.
    """
    y = y - np.where(treated, *(median(y[arm], weights[arm]) for arm in (treated, ~treated)))
    table = np.hstack([basis, basis * np.where(treated, 1, -1)[:, None]])
    kept = independent_columns(table.T @ table)
    table, coefficients = table[:, kept], np.zeros(table.shape[1])
    found = weighted_least_squares(table, y, weights)
    robust, spread = robust_fit(table, y, weights, threshold=LOOSE_CLIP), None
    estimator: Estimator = "least squares"
    if robust.estimator != "Huber" or has_heavy_tails(y - table @ found, weights):
        found, estimator = robust
        if (spread := refit_spread(y - table @ found, basis)) is not None:
            found = weighted_least_squares(table, y, weights / spread**2)
            estimator = "precision-weighted least squares"
    coefficients[kept] = found
    return coefficients.reshape(2, -1), estimator, spread
