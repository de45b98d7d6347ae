"""The scores of `scores.py` with their covariance under the design, from passes of sums."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pdhet.analyses.moderators.binned_terms import BinnedTerm
from pdhet.analyses.moderators.clipped_residuals import imprecision
from pdhet.analyses.moderators.summed_groups import ScaleOf
from pdhet.arrays import Floats, Ints
from pdhet.compute.order_statistics import Tally, joined_tally, sampled_if_huge, thinned_tally
from pdhet.compute.passes import Algorithm, Keyed, Pass, add, through
from pdhet.data.sample import DesignCounts, RowBlock, Rows
from pdhet.estimation.design_variance import design_covariance, score_sums
from pdhet.estimation.regression import Fit, fit_regression, row_weights
from pdhet.plan import Plan
from pdhet.thresholds import CLIP_WINDOWS, UNBALANCED_MODERATOR, UNEQUAL_ARM_VARIANCE


class SummedScores(NamedTuple):
    #: Each feature's score over its standard error, term after term.
    z: Floats
    #: Their correlations, as (features, features).
    correlations: Floats
    #: For each term, whether the arms differ in it by far more than chance.
    unbalanced: list[bool]
    plan: Plan


class _Clipping(NamedTuple):
    """ψ is the residual clipped between `low` and `high`, less `centre`. By default it is as is."""

    #: The quantiles that those ends are at.
    window: tuple[float, float] | None = None
    low: float = -np.inf
    high: float = np.inf
    centre: float = 0.0


class _Sums(NamedTuple):
    """Sums over rows. The arrays have a value for each of `_columns`, here called f.

    A row has the sampling weight w and the chance of treatment p. Its ψ falls at the rate g as the
    constant effect grows.
    """

    #: Σ w (D - p) ψ f
    scores: Floats
    #: Σ w (D - p) g f
    slopes: Floats
    #: Σ w (D - p) f
    weighted_imbalance: Floats
    #: Σ (D - p) f
    imbalance: Floats
    #: Σ w g
    sensitivity: float
    #: Σ w
    weight: float


def _columns(terms: Sequence[BinnedTerm], rows: Rows) -> Floats:
    """Every feature, and then whether each term is known, as (features + terms, rows)."""

    def compute() -> Floats:
        features = [term.features.table.T.take(term.bins(rows), axis=1) for term in terms]
        is_known = [term.bins(rows) < len(term.cuts) for term in terms]
        return np.vstack([*features, *is_known])

    return rows.shared("features", compute)


def _predictors(terms: Sequence[BinnedTerm], rows: Rows) -> Floats:
    """The controls, `_columns` and the numeric terms less their medians, as (predictors, rows)."""
    assert rows.moderators is not None
    numbers = [
        np.nan_to_num(rows.moderators[:, term.place] - term.centre)
        for term in terms
        if term.centre is not None
    ]
    return np.vstack([rows.controls.T, _columns(terms, rows), *numbers])


def common_slopes(fit: Fit) -> Floats:
    """The slopes that both arms share, in a fit that has controls and no covariates."""
    return (fit.maps[0] @ fit.coefficients)[1:]


def moderation_scores(
    scale_of: ScaleOf,
    effect: float,
    terms: Sequence[BinnedTerm],
    counts: DesignCounts,
    may_clip: bool,
) -> Algorithm[SummedScores]:
    """Each feature's studentized score, with the outcome aligned on the constant `effect`.

    A feature f has the score Σ w (D - p) ψ (f - c) over the rows that have its term, in the
    notation of `_Sums`. Its centre c is that of `_centring`, and its variance is Neyman's.
    """
    residuals, arm_rows = yield from _fit_outcome(scale_of, effect, terms, counts)
    clipping = _Clipping()
    if may_clip:
        tallies = yield from _tallies(residuals, arm_rows)
        clipping = _best_clipping(tallies, arm_rows)

    def block(rows: Rows, arm: int) -> tuple[_Sums, Any, Any]:
        columns = _columns(terms, rows)
        unclipped = residuals(rows)
        clipped = np.clip(unclipped, clipping.low, clipping.high)
        sensitivity = (clipped == unclipped) * scale_of(rows).sensitivity(effect)
        weights = counts.sampling_weights(rows)
        centred_treatment = arm - counts.chances(rows)
        contrast = weights * centred_treatment
        scores = columns * (contrast * (clipped - clipping.centre))
        imbalance = columns * centred_treatment
        sums = _Sums(
            scores=scores.sum(axis=1),
            slopes=columns @ (contrast * sensitivity),
            weighted_imbalance=columns @ contrast,
            imbalance=imbalance.sum(axis=1),
            sensitivity=weights @ sensitivity,
            weight=weights.sum(),
        )
        return (
            sums,
            score_sums(scores.T, rows, arm, counts),
            score_sums(imbalance.T, rows, arm, counts),
        )

    arms = yield Pass(block)
    arm_sums, score_parts, imbalance_parts = zip(*arms, strict=True)
    sums = add(*arm_sums)

    feature_term = np.repeat(np.arange(len(terms)), [len(term.features.weights) for term in terms])
    centring = _centring(sums, feature_term)
    covariance = design_covariance(score_parts, [centring] * 2, counts)
    errors = np.sqrt(np.maximum(np.diag(covariance), 0))
    # A feature with no variance gets a score of zero.
    errors[errors <= 1e-9 * errors.max()] = np.inf

    identity = np.eye(len(sums.imbalance))
    by_chance = np.diag(design_covariance(imbalance_parts, [identity] * 2, counts))
    is_unbalanced = sums.imbalance**2 > UNBALANCED_MODERATOR**2 * by_chance + 1e-6 * sum(arm_rows)
    column_term = np.r_[feature_term, np.arange(len(terms))]
    window = clipping.window
    return SummedScores(
        z=sums.scores @ centring / errors,
        correlations=covariance / np.outer(errors, errors),
        unbalanced=(np.bincount(column_term, is_unbalanced) > 0).tolist(),
        plan=Plan(clipping="none" if window is None else "residuals", clip_quantiles=window),
    )


def _centring(sums: _Sums, feature_term: Ints) -> Floats:
    """The map from `_columns` to the centred features, as (features + terms, features).

    A feature f becomes f - c k, where k says whether its term is known. With ḡ the weighted mean
    of g, c = Σ w (D - p) (g - ḡ) f / Σ w (D - p) (g - ḡ) k. Centred like this, no score moves with
    an error in the constant effect. `feature_term` gives each feature's term.
    """
    n_features = len(feature_term)
    slopes = sums.slopes - sums.weighted_imbalance * (sums.sensitivity / sums.weight)
    known_column = n_features + feature_term
    known_slopes = slopes[known_column]
    centres = slopes[:n_features] / np.where(known_slopes != 0, known_slopes, np.inf)
    centring = np.eye(len(slopes), n_features)
    centring[known_column, np.arange(n_features)] = -centres
    return centring


def _fit_outcome(
    scale_of: ScaleOf, effect: float, terms: Sequence[BinnedTerm], counts: DesignCounts
) -> Algorithm[tuple[Callable[[Rows], Floats], tuple[int, int]]]:
    """Fit the aligned outcome on the `_predictors` by least squares, and then on the strata.

    Returns the function that gives a block's residuals, and the number of rows in each arm.
    """

    def with_predictors(rows: Rows) -> Rows:
        return RowBlock(
            y=scale_of(rows).aligned(effect),
            treated=rows.treated,
            covariates=rows.covariates,
            controls=_predictors(terms, rows).T,
            weight=rows.weight,
            stratum=rows.stratum,
            cluster=rows.cluster,
        )

    fit = yield from through(with_predictors, fit_regression(0))
    slopes = common_slopes(fit)

    def residuals(levels: Floats, rows: Rows) -> Floats:
        level = levels if len(levels) == 1 else levels[rows.stratum]
        return scale_of(rows).aligned(effect) - slopes @ _predictors(terms, rows) - level

    # One level for both arms, as theirs would take up some of an error in the effect.
    levels = np.array([np.average(fit.levels, weights=fit.arm_weight) - fit.centre @ slopes])
    if len(counts.counts) > 1:
        stratum_means = yield from _stratum_means(partial(residuals, levels))
        levels = levels + stratum_means
    return partial(residuals, levels), fit.arm_rows


def _stratum_means(residuals: Callable[[Rows], Floats]) -> Algorithm[Floats]:
    def block(rows: Rows, arm: int) -> Keyed:
        assert rows.stratum is not None
        weights = row_weights(rows)
        return Keyed.of(rows.stratum, np.column_stack([weights * residuals(rows), weights]))

    control, treated = yield Pass(block)
    totals, masses = (control + treated).sums.T
    return totals / masses


def _tallies(
    residuals: Callable[[Rows], Floats], arm_rows: tuple[int, int]
) -> Algorithm[list[Tally]]:
    """Each arm's thinned tally of the residuals."""

    def block(rows: Rows, arm: int) -> list[Tally]:
        return [thinned_tally([sampled_if_huge(residuals(rows), rows.weight, arm_rows[arm])])]

    arms = yield Pass(block, lambda parts: [thinned_tally(parts)])
    return [thinned_tally(parts) for parts in arms]


def _best_clipping(arms: list[Tally], arm_rows: tuple[int, int]) -> _Clipping:
    """The most precise of the `CLIP_WINDOWS`, from each arm's tally of the residuals.

    As in `clipped_residuals`, nothing is clipped if the arms' mean squares of ψ would differ by
    `UNEQUAL_ARM_VARIANCE` standard errors.
    """
    values, weights = joined_tally(arms)
    ends = values[np.cumsum(weights).searchsorted(np.multiply(CLIP_WINDOWS, weights.sum()))]
    best = int(np.argmin([imprecision(values, low, high, weights) for low, high in ends]))
    low, high = ends[best]
    centre = np.average(values.clip(low, high), weights=weights)

    width = (high - low) or 1
    gap = 0.0
    gap_variance = 0.0
    for sign, arm, n_rows in zip((-1, 1), arms, arm_rows, strict=True):
        squares = ((arm.values.clip(low, high) - centre) / width) ** 2
        mean = np.average(squares, weights=arm.weights)
        gap += sign * mean
        gap_variance += np.average((squares - mean) ** 2, weights=arm.weights) / n_rows
    if gap**2 >= UNEQUAL_ARM_VARIANCE**2 * gap_variance:
        return _Clipping()
    return _Clipping(CLIP_WINDOWS[best], low, high, float(centre))
