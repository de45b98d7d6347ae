"""Repeated cross-fitting of a learner, and the groups that its predictions sort."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pdhet.analyses.sorted_groups.characteristics import read_characteristics
from pdhet.analyses.sorted_groups.effect_learner import EffectLearner
from pdhet.analyses.sorted_groups.folds import deal_folds
from pdhet.analyses.sorted_groups.sorted_effects import (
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
from pdhet.notes import caveat, info
from pdhet.pipeline.call import Call
from pdhet.pipeline.driver import Case
from pdhet.pipeline.recording import member_fields
from pdhet.plan import Plan
from pdhet.results.sorted_groups import SortedGroups
from pdhet.thresholds import MAX_PRODUCT_COLUMNS, MAX_SPLIT_TIES, MIN_UNITS_PER_GROUP, SORTING_FOLDS


class Procedure(NamedTuple):
    #: None for the quadratic ridge.
    learner: Any
    n_groups: int
    n_repeats: int
    alpha: float


def sort_by_prediction(case: Case, call: Call, asked: Procedure, pool: Workers) -> SortedGroups:
    from scipy.special import stdtr, stdtrit

    sample, notes, ate = case.sample, case.contrast.notes, case.contrast.estimates.ate
    design, weights = sample.design, sample.sampling_weights
    _check_units(sample, asked.n_groups)
    people = read_characteristics(case.experiment, case.rows)
    # A group's mean is one sum over another: of the controls' outcome, and of each covariate.
    masses = np.c_[row_weights(sample.rows) * ~sample.treated, ~np.isnan(people.values)]
    masses[:, 1:] *= weights[:, None]
    totals = masses * np.c_[sample.y, np.nan_to_num(people.values)]

    def generator(repeat: int) -> np.random.Generator:
        return np.random.default_rng([call.options.seed, design.stream, repeat])

    folds = deal_folds(design, SORTING_FOLDS, generator(asked.n_repeats))
    if asked.learner is None:
        sample = replace(sample, covariates=people.with_every_category(sample.covariates))
    clusters = None if call.model.cluster is None else design.to_rows(np.arange(design.size))
    learner = EffectLearner(sample, ate, asked.learner, folds, clusters, call.options.seed)

    def split(repeat: int) -> tuple[SplitSums, Floats, Floats, Floats, float]:
        rng = generator(repeat)
        folds = deal_folds(design, SORTING_FOLDS, rng)
        predictions = learner.predictions(folds, int(rng.integers(2**31))) / learner.unit_size
        sorting = sort_within_folds(
            predictions, design.to_rows(folds), weights, asked.n_groups, rng.random(sample.size)
        )
        members = membership(sorting.group, asked.n_groups)
        sums = split_sums(sample, learner.residuals / learner.unit_size, sorting, asked.n_groups)
        return sums, members @ totals, members @ masses, members.sum(axis=1), sorting.tied

    with watching_global_generator(asked.learner):
        splits, *of_groups = zip(*pool.map(split, range(asked.n_repeats), 1), strict=True)
        notes += learner.notes()
    total, mass, rows, tied = (np.mean(own, axis=0) for own in of_groups)
    means = np.divide(total, mass, out=np.full(total.shape, np.nan), where=mass > 0)
    values, errors, df = pooled_estimates(splits, SORTING_FOLDS)
    found_nothing = np.isnan(values[0]) or errors[0] == 0
    pvalue = 1.0 if found_nothing else max(stdtr(df[0], -values[0] / errors[0]), 1e-300)
    units = np.r_[1, np.full(asked.n_groups + 1, learner.unit_size)]
    values, errors = values * units, errors * units
    values[1:-1] += ate
    margins = stdtrit(df, 1 - asked.alpha / 2) * errors

    if found_nothing:
        notes.append(caveat("constant_predictions", _CONSTANT))
    elif tied > MAX_SPLIT_TIES:
        notes.append(caveat("tied_predictions", _TIED, share=tied))
    if np.isnan(values[1:]).any():
        template = "A few rows hold so much of the weight that some groups are empty."
        notes.append(caveat("empty_groups", template))
    if people.left_out:
        template = "The groups' characteristics leave out {terms}, which is not one number a row."
        notes.append(info("undescribed_terms", template, terms=people.left_out))
    is_wide = asked.learner is None and sample.covariates.shape[1] > MAX_PRODUCT_COLUMNS
    plan = Plan(
        weighted_learner=learner.uses_weights,
        product_columns=MAX_PRODUCT_COLUMNS if is_wide else None,
    )
    return SortedGroups(
        **member_fields(
            case.contrast, call, plan, n_folds=SORTING_FOLDS, n_repeats=asked.n_repeats
        ),
        learner="ridge" if asked.learner is None else type(asked.learner).__name__,
        pvalue=float(pvalue),
        alpha=asked.alpha,
        n_repeats=asked.n_repeats,
        seed=call.options.seed,
        _estimates=np.column_stack([values, errors, values - margins, values + margins]),
        _rows=np.diff(np.rint(np.r_[0, np.cumsum(rows)])),
        _means=means,
        _described=tuple(people.names),
    )


_CONSTANT = "The learner predicted the same effect for everyone, so the groups are random."
_TIED = (
    "Predictions tie, so chance decided between two groups for {share:.0%} of the rows. Those "
    "groups are alike by construction."
)


def _check_units(sample: Sample, n_groups: int) -> None:
    design = sample.design
    needed, found = MIN_UNITS_PER_GROUP * max(n_groups, SORTING_FOLDS), design.counts.min(axis=1)
    if found.sum() < needed:
        raise UntestableError(
            f"{SORTING_FOLDS} folds and {n_groups} groups need {needed:,} "
            f"{'rows' if design.unit is None else 'clusters'} in each arm, and the smaller arm"
            f"{'s of the strata have' if len(found) > 1 else ' has'} {found.sum():,}; use "
            + ("fewer groups, or " if n_groups > SORTING_FOLDS else "")
            + "moderators"
        )
