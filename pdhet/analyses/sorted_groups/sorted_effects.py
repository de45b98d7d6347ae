"""The effect's slope on out-of-fold predictions, and its mean in the groups that they sort."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pdhet.arrays import Floats, Ints
from pdhet.data.sample import Sample
from pdhet.estimation.design_variance import dependence_factor, unit_covariance


class Sorting(NamedTuple):
    """The rows' groups under one split into folds."""

    #: Each row's prediction, less its fold's mean.
    predictions: Floats
    group: Ints
    #: The share of rows whose prediction is also that of a row in another group of their fold.
    tied: float


def sort_within_folds(
    predictions: Floats, fold: Ints, weights: Floats, n_groups: int, tie_breaks: Floats
) -> Sorting:
    """Sort each fold's rows by their prediction into groups of equal weight.

    Sorting within folds keeps a fold's own level from deciding its rows' groups. Every array has
    an entry for each row, and `tie_breaks` orders those whose predictions are equal.
    """
    fold_weights = np.bincount(fold, weights)
    centred = predictions - (np.bincount(fold, weights * predictions) / fold_weights)[fold]
    # Predictions that differ only by rounding are equal.
    rounded = np.rint(centred / (np.abs(predictions).max() or 1) * 1e10)
    order = np.lexsort([tie_breaks, rounded, fold])

    # A row's group follows from the share of its fold's weight that lies below the row's middle.
    middles = np.cumsum(weights[order]) - weights[order] / 2
    fold_starts = np.cumsum(fold_weights) - fold_weights
    shares = (middles - fold_starts[fold[order]]) / fold_weights[fold[order]]
    sorted_group = np.clip((shares * n_groups).astype(int), 0, n_groups - 1)
    group = np.empty(len(fold), int)
    group[order] = sorted_group

    # A run of equal predictions is split if the group changes inside it.
    starts_run = (np.diff(rounded[order]) != 0) | (np.diff(fold[order]) != 0)
    run = np.r_[0, np.cumsum(starts_run)]
    is_split = np.bincount(run[1:], ~starts_run & (np.diff(sorted_group) != 0)) > 0
    return Sorting(centred * (rounded != 0), group, float(is_split[run].mean()))


class SortedEffects(NamedTuple):
    """The slope, each group's effect less the average, and last the top group less the bottom."""

    values: Floats
    #: Their standard errors.
    errors: Floats
    df: Floats
    #: Of the groups' effects alone.
    group_covariance: Floats


class SplitSums(NamedTuple):
    """One split's sums for the slope and each group. An estimate is `moments / information`."""

    moments: Floats
    information: Floats
    #: The estimates' covariance under the design, times their information on both sides.
    covariance: Floats
    #: The effective number of units in each.
    units: Floats


def split_sums(sample: Sample, residuals: Floats, sorting: Sorting, n_groups: int) -> SplitSums:
    """Regressions of the residuals on (D - p) times the prediction, or times a group's dummy.

    With p the chance of treatment, the weights are 1 / (p (1 - p)). So a column x of predictions
    or dummies has the moment Σ x (D - p) e / (p (1 - p)), and the information
    Σ x² (D - p)² / (p (1 - p)). For the variance, a unit's score is divided by one less its
    leverage, as in the jackknife. These are the best linear predictor and the sorted groups of
    Chernozhukov, Demirer, Duflo and Fernández-Val (2018).
    """
    design = sample.design
    chance = design.to_rows(design.chances)
    centred_treatment = sample.treated - chance
    weights = sample.sampling_weights * centred_treatment / (chance * (1 - chance))
    # (1 + groups, rows), and from here on (1 + groups, units).
    columns = np.vstack([sorting.predictions, sorting.group == np.arange(n_groups)[:, None]])
    moments = design.to_units(columns * (weights * residuals))
    information = design.to_units(columns**2 * (weights * centred_treatment))
    totals = information.sum(axis=1, keepdims=True)
    leverage = information / np.where(totals > 0, totals, 1)
    scores = moments - leverage * moments.sum(axis=1, keepdims=True)
    scores /= np.maximum(1 - leverage, 1e-6)
    covariance = unit_covariance(scores.T, design)
    effective = 1 / np.maximum((leverage**2).sum(axis=1), 1 / design.size)
    return SplitSums(moments.sum(axis=1), totals[:, 0], covariance, effective)


def pooled_estimates(splits: Sequence[SplitSums], n_folds: int) -> SortedEffects:
    """The estimates from the splits' mean sums, with errors that allow for dependent folds.

    They are NaN for the slope of constant predictions, and for a group that no split fills.
    """
    moments, information, covariance, units = (
        np.mean(by_split, axis=0) for by_split in zip(*splits, strict=True)
    )
    contrasts = np.eye(len(moments))
    top_less_bottom = contrasts[-1] - contrasts[1]
    contrasts = np.vstack([contrasts, top_less_bottom])
    is_empty = np.abs(contrasts) @ (information <= 0) > 0
    contrasts /= np.where(information > 0, information, 1)
    values = contrasts @ moments
    covariance = dependence_factor(n_folds, len(splits)) * contrasts @ covariance @ contrasts.T
    errors = np.sqrt(np.maximum(np.diag(covariance), 0))
    # Each group's mean costs one degree of freedom, so the gap between two groups costs two.
    df = np.maximum(np.r_[units, units[1] + units[-1] - 1] - 1, 1)
    values[is_empty] = np.nan
    errors[is_empty] = np.nan
    return SortedEffects(values, errors, df, covariance[1:-1, 1:-1])
