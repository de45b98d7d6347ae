"""The outcome at the covariates' mean, by each arm's own slopes."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pdhet.arrays import Bools, Floats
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
from pdhet.estimation.robust import has_heavy_tails, refit_relative_sd, robust_fit, robust_sd
from pdhet.plan import Estimator
from pdhet.thresholds import LOOSE_CLIP, MAX_SLOPE_ERROR


def weighted_atom(sample: Sample, fit: Fit) -> Atom | None:
    """A value that much of each arm's sampling weight is at, if there is one."""
    weights = sample.sampling_weights if sample.copies is None else sample.copies
    arms = [thin(tally(sample.y[arm], weights[arm])) for arm in (~sample.treated, sample.treated)]
    return run(shared_atom(fit, arms, by_weight=sample.weights is not None), sample.rows)


class Unexplained(NamedTuple):
    """The outcome at the covariates' weighted mean, by each arm's own slopes."""

    #: y - (x - x̄)'β for each row, with the slopes β of its arm.
    y: Floats
    #: (x - x̄)'(β₁ - β₀): each row's part of the effect that those slopes remove.
    removed: Floats
    #: The number of slopes in each arm.
    n_slopes: int = 0
    #: What the slopes' errors add to the standard error of a quantile effect.
    slope_error: float = 0.0
    estimator: Estimator | None = None

    def error(self, sample: Sample) -> float:
        """The standard error that the slopes and the covariates' mean add to a quantile effect.

        For the mean, the rows of a cluster are taken to be all alike.
        """
        weights = sample.sampling_weights
        mean_error = np.linalg.norm(weights * self.removed) / weights.sum()
        rows_per_unit = sample.size / sample.design.size
        return float(np.hypot(mean_error * np.sqrt(rows_per_unit), self.slope_error))

    def unshrunk(self, sample: Sample) -> Floats:
        """`y`, stretched about each arm's median by √((n - 1) / (n - 1 - k)) for n rows, k slopes.

        Fitting shrinks the smaller arm's residuals more, which must not pass for an effect.
        """
        y = self.y.copy()
        if not self.n_slopes:
            return y
        for arm in (~sample.treated, sample.treated):
            centre = median(y[arm], sample.sampling_weights[arm])
            n_rows = sample.count(arm)
            stretch = np.sqrt((n_rows - 1) / (n_rows - 1 - self.n_slopes))
            y[arm] = centre + (y[arm] - centre) * stretch
        return y


def at_mean_covariates(sample: Sample) -> Unexplained:
    """Move the outcome to the covariates' mean, by the slopes of `_arm_slopes`.

    Beside a shared atom, only the columns along which it leaves the effect free are fitted.
    """
    sample = replace(sample, controls=sample.controls[:, :0])
    columns = sample.covariates
    if columns.shape[1]:
        atom = weighted_atom(sample, plain_fit(sample))
        if atom is not None:
            columns = atom.reduced(sample.rows).covariates
    if columns.shape[1] == 0:
        return Unexplained(sample.y, np.zeros(sample.size))
    unexplained = _fit_arms(sample, columns)
    stratum = sample.rows.stratum
    if stratum is None:
        return unexplained
    # Strata's levels are noise to the slopes but not to the draws, so fit again without them.
    weights = row_weights(sample.rows)
    residuals = demean(unexplained.y[:, None], sample.treated.astype(int), weights)
    levels = (residuals - demean(residuals, stratum, weights))[:, 0]
    unexplained = _fit_arms(replace(sample, y=sample.y - levels), columns)
    return unexplained._replace(y=unexplained.y + levels)


class LeastSquaresParts(NamedTuple):
    unexplained: Unexplained
    #: Each row's fit on the covariates and controls, by the mean of the two arms' slopes.
    common_fit: Floats


def by_least_squares(sample: Sample, fit: Fit, covariance: Floats) -> LeastSquaresParts | None:
    """For a large sample, `at_mean_covariates` and one fit for both arms, from `fit`'s own slopes.

    `covariance` is that of `fit.effect`. The result is None where a robust fit is needed: if the
    slopes' errors would move a quantile too far or, with controls alone, if the tails are heavy.
    """
    base = fit.base(sample.rows)
    k = fit.n_covariates
    average_effect = fit.effect[0]
    control_slopes, treated_slopes = ((arm_map @ fit.coefficients)[1:] for arm_map in fit.maps)
    common_fit = base[:, 1:] @ (control_slopes + treated_slopes) / 2
    if not k:
        if has_heavy_tails(sample.y - common_fit - average_effect * sample.treated, sample.weights):
            return None
        return LeastSquaresParts(Unexplained(sample.y, np.zeros(sample.size)), common_fit)

    covariates = base[:, 1 : 1 + k]
    removed = covariates @ (treated_slopes - control_slopes)[:k]
    y = sample.y - covariates @ control_slopes[:k] - sample.treated * removed
    aligned = y - average_effect * sample.treated
    slope_error = _error_in_tenths(
        aligned, covariates, row_weights(sample.rows), covariance[1:, 1:]
    )
    mean_error = robust_sd(aligned - median(aligned)) * np.linalg.norm(arm_contrast(sample))
    if slope_error > MAX_SLOPE_ERROR * mean_error:
        return None
    n_slopes = k - sum(column < k for column in fit.redundant)
    unexplained = Unexplained(y, removed, n_slopes, slope_error, "least squares")
    return LeastSquaresParts(unexplained, common_fit)


def _error_in_tenths(
    aligned: Floats, covariates: Floats, weights: Floats, slope_covariance: Floats
) -> float:
    """The largest standard error that the effect's slopes give to a quantile effect.

    Their errors move a quantile as far as the rows near it are from the covariates' mean. With m
    the mean of the centred `covariates` (rows, k) in a tenth of the outcome and V the slopes'
    covariance (k, k), this is the largest √(m'Vm).
    """
    tenth = np.quantile(aligned, np.arange(1, 10) / 10).searchsorted(aligned)
    sums = np.column_stack([np.bincount(tenth, weights * column) for column in covariates.T])
    means = sums / np.maximum(np.bincount(tenth, weights), 1e-300)[:, None]
    variances = ((means @ slope_covariance) * means).sum(axis=1)
    return float(np.sqrt(max(variances.max(), 0)))


class _ArmSlopes(NamedTuple):
    """The treated arm's coefficients are `mean + half_gap`, and the controls' `mean - half_gap`."""

    mean: Floats
    half_gap: Floats
    estimator: Estimator
    #: Each row's relative sd, if the fit was weighted by precision.
    relative_sd: Floats | None


def _fit_arms(sample: Sample, columns: Floats) -> Unexplained:
    """Take off each arm's own slopes on `columns` (rows, k). Equal rows are fitted once."""
    distinct, place, weights = distinct_rows(sample, columns)
    basis = orthonormal_basis(columns[distinct])
    slopes = _arm_slopes(sample.y[distinct], sample.treated[distinct], basis, weights)
    centred = basis[place] - np.average(basis[place], axis=0, weights=sample.weights)
    fitted = centred @ slopes.mean + np.where(sample.treated, 1, -1) * (centred @ slopes.half_gap)
    y = sample.y - fitted
    slope_error = 0.0
    if slopes.relative_sd is not None:
        slope_error = _weighted_slope_error(sample, y, basis[place], slopes.relative_sd[place])
    removed = 2 * centred @ slopes.half_gap
    return Unexplained(y, removed, basis.shape[1] - 1, slope_error, slopes.estimator)


def _weighted_slope_error(sample: Sample, y: Floats, basis: Floats, relative_sd: Floats) -> float:
    """The standard error that precision-weighted slopes give to the middle quantiles' effects.

    Rows with a small sd set those quantiles, and the slopes must carry them to the covariates'
    mean. With d that distance in the `basis` (rows, columns) and V the sum of the arms' sandwich
    covariances, this is √(d'Vd).
    """
    weights = row_weights(sample.rows)
    precisions = weights / relative_sd**2
    mean_of_quiet_rows = np.average(basis, axis=0, weights=weights / relative_sd)
    distance = np.average(basis, axis=0, weights=weights) - mean_of_quiet_rows
    influence = np.zeros(sample.size)
    for arm in (~sample.treated, sample.treated):
        weighted = basis[arm].T * precisions[arm]
        direction = np.linalg.lstsq(weighted @ basis[arm], distance, rcond=None)[0]
        residuals = y[arm] - np.average(y[arm], weights=precisions[arm])
        influence[arm] = direction @ weighted * residuals
    return float(np.linalg.norm(sample.design.to_units(influence)))


def _arm_slopes(y: Floats, treated: Bools, basis: Floats, weights: Floats) -> _ArmSlopes:
    """Fit `y` on `basis` (rows, columns), with coefficients of its own in each arm.

    The fit is by least squares, unless tails or modes make a robust one far more precise. If the
    rows' sds then vary with the basis, it is by least squares weighted by their precision.
    """
    treated_median = median(y[treated], weights[treated])
    control_median = median(y[~treated], weights[~treated])
    y = y - np.where(treated, treated_median, control_median)
    regressors = np.hstack([basis, basis * np.where(treated, 1, -1)[:, None]])
    all_coefficients = np.zeros(regressors.shape[1])
    kept = independent_columns(regressors.T @ regressors)
    regressors = regressors[:, kept]

    coefficients = weighted_least_squares(regressors, y, weights)
    estimator: Estimator = "least squares"
    relative_sd = None
    robust = robust_fit(regressors, y, weights, threshold=LOOSE_CLIP)
    if robust.estimator != "Huber" or has_heavy_tails(y - regressors @ coefficients, weights):
        coefficients, estimator = robust
        relative_sd = refit_relative_sd(y - regressors @ coefficients, basis)
        if relative_sd is not None:
            coefficients = weighted_least_squares(regressors, y, weights / relative_sd**2)
            estimator = "precision-weighted least squares"
    all_coefficients[kept] = coefficients
    mean, half_gap = all_coefficients.reshape(2, -1)
    return _ArmSlopes(mean, half_gap, estimator, relative_sd)
