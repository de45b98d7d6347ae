"""Repeated cross-fitting of a learner, and the groups that its predictions sort."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pdhet.analyses.sorted_groups.characteristics import Characteristics, read_characteristics
from pdhet.analyses.sorted_groups.effect_learner import EffectLearner
from pdhet.analyses.sorted_groups.folds import deal_folds
from pdhet.analyses.sorted_groups.gain_margins import gain_margins
from pdhet.analyses.sorted_groups.sorted_effects import (
    SortedEffects,
    SplitSums,
    pooled_estimates,
    sort_within_folds,
    split_sums,
)
from pdhet.arrays import Floats
from pdhet.compute.groups import membership
from pdhet.compute.workers import Workers
from pdhet.data.sample import Sample
from pdhet.errors import UntestableError
from pdhet.estimation.regression import row_weights
from pdhet.estimation.regressor import watching_global_generator
from pdhet.notes import Note, caveat, info
from pdhet.pipeline.call import Call
from pdhet.pipeline.driver import Case
from pdhet.pipeline.recording import member_fields
from pdhet.plan import Plan
from pdhet.results.sorted_groups import SortedGroups
from pdhet.results.sorted_groups.predictions import prediction_fields
from pdhet.thresholds import MAX_PRODUCT_COLUMNS, MAX_SPLIT_TIES, MIN_UNITS_PER_GROUP, SORTING_FOLDS


class Procedure(NamedTuple):
    """The arguments of `sorted_groups` that say how to predict and to sort."""

    #: None for the quadratic ridge.
    learner: Any
    n_groups: int
    n_repeats: int
    alpha: float
    cost: float
    #: The frame's index, if its rows' predictions are to be kept.
    frame_index: pd.Index | None


class _Split(NamedTuple):
    """What is kept of one split into folds."""

    sums: SplitSums
    #: (groups, columns): each group's sums of the two arrays of `_mean_terms`.
    totals: Floats
    masses: Floats
    #: The number of rows in each group.
    rows: Floats
    #: As in `Sorting`.
    tied: float


def sort_by_prediction(case: Case, call: Call, asked: Procedure, pool: Workers) -> SortedGroups:
    """Predict the effect out of fold, sort the rows into groups, and pool over repeated splits.

    See "Sorted groups" in docs/mathematics.md.
    """
    sample = case.sample
    design = sample.design
    notes = case.contrast.notes
    ate = case.contrast.estimates.ate
    weights = sample.sampling_weights
    _check_units(sample, asked.n_groups)
    characteristics = read_characteristics(case.experiment, case.rows)
    totals, masses = _mean_terms(sample, characteristics)

    def generator(repeat: int) -> np.random.Generator:
        return np.random.default_rng([call.options.seed, design.stream, repeat])

    # The outcome's own prediction is made once, on folds from the stream after the last repeat's.
    outcome_folds = deal_folds(design, SORTING_FOLDS, generator(asked.n_repeats))
    if asked.learner is None:
        sample = replace(sample, covariates=characteristics.with_every_category(sample.covariates))
    clusters = None if call.model.cluster is None else design.to_rows(np.arange(design.size))
    learner = EffectLearner(sample, ate, asked.learner, outcome_folds, clusters, call.options.seed)
    scale = learner.outcome_scale

    def split(repeat: int) -> tuple[_Split, Floats]:
        rng = generator(repeat)
        folds = deal_folds(design, SORTING_FOLDS, rng)
        predictions = learner.predictions(folds, int(rng.integers(2**31))) / scale
        sorting = sort_within_folds(
            predictions, design.to_rows(folds), weights, asked.n_groups, rng.random(sample.size)
        )
        members = membership(sorting.group, asked.n_groups)
        sums = split_sums(sample, learner.residuals / scale, sorting, asked.n_groups)
        kept = _Split(sums, members @ totals, members @ masses, members.sum(axis=1), sorting.tied)
        return kept, predictions

    splits = []
    mean_predictions = np.zeros(sample.size)
    with watching_global_generator(asked.learner):
        for kept, predictions in pool.map(split, range(asked.n_repeats), 1):
            splits.append(kept)
            mean_predictions += predictions / asked.n_repeats
        notes += learner.notes()
    effects = pooled_estimates([split.sums for split in splits], SORTING_FOLDS)
    tied = float(np.mean([split.tied for split in splits]))
    notes += _sorting_notes(effects, tied, characteristics)
    is_wide = asked.learner is None and sample.covariates.shape[1] > MAX_PRODUCT_COLUMNS
    plan = Plan(
        weighted_learner=learner.uses_weights,
        product_columns=MAX_PRODUCT_COLUMNS if is_wide else None,
    )
    of_rows = {}
    if asked.frame_index is not None:
        tie_breaks = generator(asked.n_repeats + 1).random(sample.size)
        one_fold = np.zeros(sample.size, int)
        sorting = sort_within_folds(mean_predictions, one_fold, weights, asked.n_groups, tie_breaks)
        places = np.flatnonzero(case.experiment.data.kept)[case.rows]
        predicted = ate + scale * mean_predictions
        of_rows = prediction_fields(asked.frame_index, places, predicted, sorting.group)
    return SortedGroups(
        **member_fields(
            case.contrast, call, plan, n_folds=SORTING_FOLDS, n_repeats=asked.n_repeats
        ),
        learner="ridge" if asked.learner is None else type(asked.learner).__name__,
        pvalue=_slope_pvalue(effects),
        alpha=asked.alpha,
        n_repeats=asked.n_repeats,
        seed=call.options.seed,
        cost=asked.cost,
        _estimates=_estimates_table(effects, scale, ate, asked.alpha),
        _rows=_group_sizes(splits),
        _means=_group_means(splits),
        _described=tuple(characteristics.names),
        _gain_margins=scale * gain_margins(effects.group_covariance, effects.df[1:-1], asked.alpha),
        **of_rows,
    )


def _mean_terms(sample: Sample, characteristics: Characteristics) -> tuple[Floats, Floats]:
    """Weighted values and their weights, as (rows, columns). A group's means are their sums' ratio.

    The first column is the controls' outcome, and the others are the characteristics. A row that
    lacks a column's value has no weight there.
    """
    masses = np.c_[row_weights(sample.rows) * ~sample.treated, ~np.isnan(characteristics.values)]
    masses[:, 1:] *= sample.sampling_weights[:, None]
    return masses * np.c_[sample.y, np.nan_to_num(characteristics.values)], masses


def _group_means(splits: list[_Split]) -> Floats:
    totals = np.mean([split.totals for split in splits], axis=0)
    masses = np.mean([split.masses for split in splits], axis=0)
    return np.divide(totals, masses, out=np.full(totals.shape, np.nan), where=masses > 0)


def _group_sizes(splits: list[_Split]) -> Floats:
    """Each group's mean number of rows, rounded so that they still add up to the sample."""
    rows = np.mean([split.rows for split in splits], axis=0)
    return np.diff(np.rint(np.r_[0, np.cumsum(rows)]))


def _has_constant_predictions(effects: SortedEffects) -> bool:
    return bool(np.isnan(effects.values[0]) or effects.errors[0] == 0)


def _slope_pvalue(effects: SortedEffects) -> float:
    """The one-sided t test that the effect rises with its prediction."""
    from scipy.special import stdtr

    if _has_constant_predictions(effects):
        return 1.0
    return float(max(stdtr(effects.df[0], -effects.values[0] / effects.errors[0]), 1e-300))


def _estimates_table(effects: SortedEffects, scale: float, ate: float, alpha: float) -> Floats:
    """A row for each estimate, in the outcome's units: its value, error and interval's ends."""
    from scipy.special import stdtrit

    # The slope has no units, and only the groups' own effects have lost the average effect.
    units = np.r_[1, np.full(len(effects.values) - 1, scale)]
    values = effects.values * units
    values[1:-1] += ate
    errors = effects.errors * units
    margins = stdtrit(effects.df, 1 - alpha / 2) * errors
    return np.column_stack([values, errors, values - margins, values + margins])


def _sorting_notes(
    effects: SortedEffects, tied: float, characteristics: Characteristics
) -> list[Note]:
    notes = []
    if _has_constant_predictions(effects):
        notes.append(caveat("constant_predictions", _CONSTANT))
    elif tied > MAX_SPLIT_TIES:
        notes.append(caveat("tied_predictions", _TIED, share=tied))
    if np.isnan(effects.values[1:]).any():
        template = "A few rows hold so much of the weight that some groups are empty."
        notes.append(caveat("empty_groups", template))
    if characteristics.left_out:
        template = "The groups' characteristics leave out {terms}, which is not one number a row."
        notes.append(info("undescribed_terms", template, terms=characteristics.left_out))
    return notes


_CONSTANT = "The learner predicted the same effect for everyone, so the groups are random."
_TIED = (
    "Predictions tie, so chance decided between two groups for {share:.0%} of the rows. Those "
    "groups are alike by construction."
)


def _check_units(sample: Sample, n_groups: int) -> None:
    """Refuse a sample whose strata's smaller arms cannot fill every fold and every group."""
    design = sample.design
    needed = MIN_UNITS_PER_GROUP * max(n_groups, SORTING_FOLDS)
    available = design.counts.min(axis=1).sum()
    if available >= needed:
        return
    units = "rows" if design.unit is None else "clusters"
    holders = "arms of the strata have" if len(design.counts) > 1 else "arm has"
    advice = "fewer groups, or moderators" if n_groups > SORTING_FOLDS else "moderators"
    raise UntestableError(
        f"{SORTING_FOLDS} folds and {n_groups} groups need {needed:,} {units} in each arm, and "
        f"the smaller {holders} {available:,}; use {advice}"
    )
