"""The effect's slope on out-of-fold predictions, and its mean in the groups that they sort."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pdhet.arrays import Floats, Ints
from pdhet.data.sample import Sample
from pdhet.estimation.design_variance import dependence_factor, unit_covariance


class Sorting(NamedTuple):
    """Of one split into folds."""

    #: Each row's prediction, less its fold's mean.
    predictions: Floats
    group: Ints
    #: The share of rows whose prediction is also that of a row in another group of their fold.
    tied: float


def sort_within_folds(
    predictions: Floats, fold: Ints, weights: Floats, n_groups: int, tie_breaks: Floats
) -> Sorting:
    """Groups of equal weight in each fold, so that no fold's own level sorts it."""
    masses = np.bincount(fold, weights)
    centred = predictions - (np.bincount(fold, weights * predictions) / masses)[fold]
    # Predictions that differ only by rounding are equal.
    rounded = np.rint(centred / (np.abs(predictions).max() or 1) * 1e10)
    order = np.lexsort([tie_breaks, rounded, fold])
    middles = np.cumsum(weights[order]) - weights[order] / 2
    shares = (middles - (np.cumsum(masses) - masses)[fold[order]]) / masses[fold[order]]
    in_order = np.clip((shares * n_groups).astype(int), 0, n_groups - 1)
    group = np.empty(len(fold), int)
    group[order] = in_order
    is_new = (np.diff(rounded[order]) != 0) | (np.diff(fold[order]) != 0)
    tie = np.r_[0, np.cumsum(is_new)]
    is_split = np.bincount(tie[1:], ~is_new & (np.diff(in_order) != 0)) > 0
    return Sorting(centred * (rounded != 0), group, float(is_split[tie].mean()))


class Estimates(NamedTuple):
    """The slope, each group's effect less the average effect, and last the gap."""

    values: Floats
    errors: Floats
    df: Floats


class SplitSums(NamedTuple):
    """Of one split, for the slope and each group, whose estimate is `moments / information`."""

    moments: Floats
    information: Floats
    #: The estimates' covariance under the design, times their information on both sides.
    covariance: Floats
    #: The effective number of units in each.
    units: Floats


def split_sums(sample: Sample, residuals: Floats, sorting: Sorting, n_groups: int) -> SplitSums:
    """Regressions of the residuals on (D - p) times the prediction, or times a group's dummy.

    The weights are 1 / (p (1 - p)). A unit's score is divided by one less its leverage, as in the
    jackknife.
    """
    design = sample.design
    chance = design.to_rows(design.chances)
    surprise = sample.treated - chance
    weights = sample.sampling_weights * surprise / (chance * (1 - chance))
    columns = np.vstack([sorting.predictions, sorting.group == np.arange(n_groups)[:, None]])
    moments = design.to_units(columns * (weights * residuals))
    information = design.to_units(columns**2 * (weights * surprise))
    totals = information.sum(axis=1, keepdims=True)
    leverage = information / np.where(totals > 0, totals, 1)
    scores = moments - leverage * moments.sum(axis=1, keepdims=True)
    scores /= np.maximum(1 - leverage, 1e-6)
    covariance = unit_covariance(scores.T, design)
    effective = 1 / np.maximum((leverage**2).sum(axis=1), 1 / design.size)
    return SplitSums(moments.sum(axis=1), totals[:, 0], covariance, effective)


def pooled_estimates(splits: Sequence[SplitSums], n_folds: int) -> Estimates:
    """NaN for the slope of constant predictions, and for a group that no split fills."""
    moments, information, covariance, units = (
        np.mean(p, axis=0) for p in zip(*splits, strict=True)
    )
    contrasts = np.eye(len(moments))
    contrasts = np.vstack([contrasts, contrasts[-1] - contrasts[1]])
    is_empty = np.abs(contrasts) @ (information <= 0) > 0
    contrasts /= np.where(information > 0, information, 1)
    variances = np.maximum(((contrasts @ covariance) * contrasts).sum(axis=1), 0)
    errors = np.sqrt(dependence_factor(n_folds, len(splits)) * variances)
    df = np.maximum(np.r_[units, units[1] + units[-1] - 1] - 1, 1)
    values = contrasts @ moments
    return Estimates(np.where(is_empty, np.nan, values), np.where(is_empty, np.nan, errors), df)
