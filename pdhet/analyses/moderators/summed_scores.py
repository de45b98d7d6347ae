"""The scores of `moderation.py` with their covariance under the design, from passes of sums."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pdhet.analyses.moderators.binned_terms import BinnedTerm
from pdhet.analyses.moderators.clipped_residuals import imprecision
from pdhet.arrays import Floats
from pdhet.compute.order_statistics import Tally, joined_tally, merged_tally, sparing
from pdhet.compute.passes import Algorithm, Keyed, Pass, through
from pdhet.data.sample import DesignCounts, RowBlock, Rows
from pdhet.estimation.design_variance import design_covariance, score_sums
from pdhet.estimation.effect_scales import Difference
from pdhet.estimation.regression import Fit, fit_regression, row_weights
from pdhet.plan import Plan
from pdhet.thresholds import CLIP_WINDOWS, UNBALANCED_MODERATOR, UNEQUAL_ARM_SPREAD


class Scores(NamedTuple):
    #: Each feature's score over its standard error, and their correlations.
    z: Floats
    correlations: Floats
    #: For each term, whether the arms differ in it by far more than chance.
    unbalanced: list[bool]
    plan: Plan


def _features(terms: Sequence[BinnedTerm], rows: Rows) -> Floats:
    """Every feature, and then whether each term is known, by rows."""

    def compute() -> Floats:
        values = [term.features.table.T.take(term.bins(rows), axis=1) for term in terms]
        return np.vstack([*values, *(term.bins(rows) < len(term.cuts) for term in terms)])

    return rows.shared("features", compute)


def _predictors(terms: Sequence[BinnedTerm], rows: Rows) -> Floats:
    """The controls, the features and the numbers as they are, by rows."""
    assert rows.moderators is not None
    numbers = (rows.moderators[:, t.place] - t.centre for t in terms if t.centre is not None)
    return np.vstack([rows.controls.T, _features(terms, rows), *map(np.nan_to_num, numbers)])


def common_slopes(fit: Fit) -> Floats:
    """Of a fit with controls alone, on its centred columns."""
    return (fit.maps[0] @ fit.coefficients)[1:]


def moderation_scores(
    scale_of: Callable[[Rows], Difference],
    effect: float,
    terms: Sequence[BinnedTerm],
    counts: DesignCounts,
    may_clip: bool,
) -> Algorithm[Scores]:
    def with_predictors(rows: Rows) -> Rows:
        design = rows.weight, rows.stratum, rows.cluster
        aligned, columns = scale_of(rows).aligned(effect), _predictors(terms, rows).T
        return RowBlock(aligned, rows.treated, rows.covariates, columns, *design)

    fit = yield from through(with_predictors, fit_regression(0))
    slopes = common_slopes(fit)
    # One level for both arms, as theirs would take up some of an error in the effect.
    levels = np.array([np.average(fit.levels, weights=fit.arm_weight) - fit.centre @ slopes])

    def residuals(rows: Rows) -> Floats:
        own = levels if len(levels) == 1 else levels[rows.stratum]
        return scale_of(rows).aligned(effect) - slopes @ _predictors(terms, rows) - own

    if len(counts.counts) > 1:
        levels = levels + (yield from _stratum_means(residuals))
    window, ends, centre = None, (-np.inf, np.inf), 0.0
    if may_clip:
        window, ends, centre = _clipping(
            (yield from _tallies(residuals, fit.arm_rows)), fit.arm_rows
        )

    def block(rows: Rows, arm: int) -> Any:
        values, raw, chance = _features(terms, rows), residuals(rows), counts.chances(rows)
        clipped, sampled = np.clip(raw, *ends), counts.sampling_weights(rows)
        moves = (clipped == raw) * scale_of(rows).sensitivity(effect)
        weights = sampled * (arm - chance)
        slope = weights * moves
        scores, balance = values * (weights * (clipped - centre)), values * (arm - chance)
        return (
            np.stack([scores.sum(axis=1), values @ slope, values @ weights, balance.sum(axis=1)]),
            np.array([sampled @ moves, sampled.sum()]),
            score_sums(scores.T, rows, arm, counts),
            score_sums(balance.T, rows, arm, counts),
        )

    totals, mean_slope, score_parts, balance_parts = zip(*(yield Pass(block)), strict=True)
    scores, slope, imbalance, balance = totals[0] + totals[1]
    slope = slope - imbalance * np.divide(*(mean_slope[0] + mean_slope[1]))
    # Centred like this, no score moves with an error in the constant effect.
    owner = np.repeat(np.arange(len(terms)), [len(term.features.weights) for term in terms])
    known, centring = len(owner) + owner, np.eye(len(scores), len(owner))
    centring[known, np.arange(len(owner))] = -slope[: len(owner)] / np.where(
        slope[known], slope[known], np.inf
    )
    covariance = design_covariance(score_parts, [centring] * 2, counts)
    errors = np.sqrt(np.maximum(np.diag(covariance), 0))
    errors[errors <= 1e-9 * errors.max()] = np.inf
    chance_gaps = np.diag(design_covariance(balance_parts, [np.eye(len(balance))] * 2, counts))
    is_off = balance**2 > UNBALANCED_MODERATOR**2 * chance_gaps + 1e-6 * sum(fit.arm_rows)
    return Scores(
        scores @ centring / errors,
        covariance / np.outer(errors, errors),
        (np.bincount(np.r_[owner, np.arange(len(terms))], is_off) > 0).tolist(),
        Plan(clipping="none" if window is None else "residuals", clip_quantiles=window),
    )


def _stratum_means(residuals: Callable[[Rows], Floats]) -> Algorithm[Floats]:
    def block(rows: Rows, arm: int) -> Keyed:
        assert rows.stratum is not None
        weights = row_weights(rows)
        return Keyed.of(rows.stratum, np.column_stack([weights * residuals(rows), weights]))

    control, treated = yield Pass(block)
    return np.divide(*(control + treated).sums.T)


def _tallies(values: Callable[[Rows], Floats], arm_rows: tuple[int, int]) -> Algorithm[list[Tally]]:
    def block(rows: Rows, arm: int) -> Any:
        return [merged_tally([sparing(values(rows), rows.weight, arm_rows[arm])])]

    return [merged_tally(own) for own in (yield Pass(block, lambda parts: [merged_tally(parts)]))]


def _clipping(arms: list[Tally], arm_rows: tuple[int, int]) -> tuple[Any, Any, float]:
    """The most precise window, its ends and the clipped mean. None if the spreads differ."""
    values, weights = joined_tally(arms)
    ends = values[np.cumsum(weights).searchsorted(np.multiply(CLIP_WINDOWS, weights.sum()))]
    best = int(np.argmin([imprecision(values, low, high, weights) for low, high in ends]))
    centre, size = np.average(values.clip(*ends[best]), weights=weights), np.ptp(ends[best]) or 1
    gap, variance = 0.0, 0.0
    for sign, (values, weights), n_rows in zip((-1, 1), arms, arm_rows, strict=True):
        squares = ((values.clip(*ends[best]) - centre) / size) ** 2
        mean = np.average(squares, weights=weights)
        gap += sign * mean
        variance += np.average((squares - mean) ** 2, weights=weights) / n_rows
    if gap**2 >= UNEQUAL_ARM_SPREAD**2 * variance:
        return None, (-np.inf, np.inf), 0.0
    return CLIP_WINDOWS[best], ends[best], float(centre)
