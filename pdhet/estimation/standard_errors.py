"""The covariance of the fitted effect, and the average effect's standard error, by design."""

from typing import Any

import numpy as np

from pdhet.arrays import Floats
from pdhet.compute.passes import Algorithm, Keyed, Pass, together
from pdhet.data.sample import DesignCounts, Rows
from pdhet.estimation.design_variance import (
    design_covariance,
    is_singleton,
    score_sums,
    singleton_factor,
)
from pdhet.estimation.leverage import cr2_adjusted, hc2_factor
from pdhet.estimation.regression import Fit, row_weights

MAX_CLUSTER_GRAM_ENTRIES = 50_000_000


def _scores(fit: Fit, rows: Rows, arm: int) -> tuple[Floats, Floats]:
    """x = (1, X, controls) and the regression's scores w·e·x, both rows by columns."""
    base = fit.base(rows)
    return base, base * (row_weights(rows) * fit.residuals(rows, arm))[:, None]


def effect_covariance(
    fit: Fit, design_counts: DesignCounts, effect_map: Floats | None = None
) -> Algorithm[Floats]:
    """The design's sandwich covariance of `fit.effect`, or of another map of the coefficients."""
    sums = yield Pass(
        lambda rows, arm: score_sums(_scores(fit, rows, arm)[1], rows, arm, design_counts)
    )
    to_effect = fit.sensitivity.bread @ (fit.effect_map if effect_map is None else effect_map).T
    return design_covariance(sums, [arm_map @ to_effect for arm_map in fit.maps], design_counts)


def average_effect_se(fit: Fit, design_counts: DesignCounts) -> Algorithm[float]:
    """HC2; CR2 with clusters; with strata, the blocked (or paired) Neyman estimate."""
    if len(design_counts.counts) > 1:
        covariance, correction = yield from together(
            effect_covariance(fit, design_counts),
            _degrees_of_freedom_correction(fit, design_counts),
        )
        variance = covariance[0, 0] * correction
    elif design_counts.cluster_stratum is None:
        variance = sum((yield Pass(lambda rows, arm: _hc2(fit, rows, arm))))
    else:
        variance = yield from _cr2(fit, design_counts)
    return float(np.sqrt(max(variance, 0)))


def _degrees_of_freedom_correction(fit: Fit, design_counts: DesignCounts) -> Algorithm[float]:
    """The true variance over the blocked estimate's expectation, under homoskedastic errors.

    Fitted columns shrink the residuals, and so the estimate. A column counts only as far as the
    strata do not absorb it, so dummies for the strata change nothing.
    """
    if not fit.has_slopes:
        return 1.0
    contrast = fit.inverse_gram @ fit.effect_map[0]
    whiten = np.linalg.cholesky((fit.inverse_gram + fit.inverse_gram.T) / 2)
    # The singleton strata's factor already makes up for their fitted mean.
    inflation = np.where(
        is_singleton(design_counts.counts), singleton_factor(design_counts.counts), 1
    )

    def block(rows: Rows, arm: int) -> Any:
        base, w = fit.base(rows), row_weights(rows)
        influence = base @ (fit.maps[arm] @ contrast) * w
        squares = influence**2 / w
        totals = np.array([squares.sum(), squares @ inflation[rows.stratum]])
        return totals, score_sums(base * influence[:, None], rows, arm, design_counts)

    totals, sums = zip(*(yield Pass(block)), strict=True)
    true_variance, before_fitting = totals[0] + totals[1]
    absorbed = np.trace(
        design_covariance(sums, [arm_map @ whiten for arm_map in fit.maps], design_counts)
    )
    expected = max(before_fitting - absorbed, true_variance / design_counts.counts.sum())
    return float(true_variance / expected)


def _hc2(fit: Fit, rows: Rows, arm: int) -> float:
    """A block's Σ ψ² / (1 - h), for rows with influence ψ on the average effect and leverage h."""
    base, w, solved = fit.base(rows).T, row_weights(rows), fit.maps[arm] @ fit.inverse_gram
    leverage = np.einsum("ji,ji->i", solved @ fit.maps[arm].T @ base, base) * w
    influence = solved @ fit.effect_map[0] @ base * w * fit.residuals(rows, arm)
    influence *= hc2_factor(leverage)
    return float(influence @ influence)


def _cr2(fit: Fit, design_counts: DesignCounts) -> Algorithm[float]:
    """The average effect's CR2 variance, from each cluster's scores and Gram matrix."""
    width = len(fit.centre) + 1
    if design_counts.counts.sum() * width**2 > MAX_CLUSTER_GRAM_ENTRIES:
        # So many clusters that none has leverage to speak of, and too many to hold a matrix each.
        return (yield from effect_covariance(fit, design_counts))[0, 0]

    def by_cluster(rows: Rows, arm: int) -> Any:
        assert rows.cluster is not None
        base, scores = _scores(fit, rows, arm)
        columns = (base.T * row_weights(rows))[:, :, None]
        grams = [Keyed.of(rows.cluster, base * column).sums for column in columns]
        sums = Keyed.of(rows.cluster, scores)
        return Keyed(sums.keys, np.hstack([sums.sums, *grams]))

    variance = 0.0
    for arm_map, clusters in zip(fit.maps, (yield Pass(by_cluster)), strict=True):
        solved = arm_map @ fit.inverse_gram
        # `root` takes x to coordinates z in which the hat matrix is zz'.
        values, vectors = np.linalg.eigh(solved @ arm_map.T)
        spanned = values > 1e-14 * values.max()
        root = vectors[:, spanned] * np.sqrt(values[spanned])
        contrast = (solved @ fit.effect_map[0]) @ (root / values[spanned])
        grams = clusters.sums[:, width:].reshape(-1, width, width)
        leverages, axes = np.linalg.eigh(root.T @ grams @ root)
        scores = cr2_adjusted(clusters.sums[:, :width] @ root, axes, leverages)
        variance += ((scores @ contrast) ** 2).sum()
    return variance
