"""The covariance of the fitted effect, and the average effect's standard error, by design."""

import numpy as np

from pdhet.arrays import Floats
from pdhet.compute.passes import Algorithm, Keyed, Pass, together
from pdhet.data.sample import DesignCounts, Rows
from pdhet.estimation.design_variance import (
    ScoreSums,
    design_covariance,
    is_singleton,
    score_sums,
    singleton_factor,
)
from pdhet.estimation.leverage import cr2_scores, hc2_factor
from pdhet.estimation.regression import Fit, row_weights

MAX_CLUSTER_GRAM_ENTRIES = 50_000_000


def _scores(fit: Fit, rows: Rows, arm: int) -> Floats:
    """Rows by base columns: w·e·x, for a row's weight w, residual e and base x."""
    return fit.base(rows) * (row_weights(rows) * fit.residuals(rows, arm))[:, None]


def effect_covariance(fit: Fit, design_counts: DesignCounts) -> Algorithm[Floats]:
    """The sandwich covariance of `fit.effect`: the average effect, then its slopes.

    It is E B' V B E', where V is Neyman's covariance of the total score Σ w e z under the design,
    B is the fit's bread, and E is its `effect_map`.
    """
    sums = yield Pass(
        lambda rows, arm: score_sums(_scores(fit, rows, arm), rows, arm, design_counts)
    )
    to_effect = fit.sensitivity.bread @ fit.effect_map.T
    return design_covariance(sums, [arm_map @ to_effect for arm_map in fit.maps], design_counts)


def average_effect_se(fit: Fit, design_counts: DesignCounts) -> Algorithm[float]:
    """The standard error of the average effect.

    With strata it is Neyman's blocked (or paired) estimate. Without them it is HC2, or CR2 if
    there are clusters.
    """
    if len(design_counts.counts) > 1:
        covariance, correction = yield from together(
            effect_covariance(fit, design_counts),
            _degrees_of_freedom_correction(fit, design_counts),
        )
        variance = covariance[0, 0] * correction
    elif design_counts.cluster_stratum is None:
        by_arm = yield Pass(lambda rows, arm: _hc2_variance(fit, rows, arm))
        variance = sum(by_arm)
    else:
        variance = yield from _cr2_variance(fit, design_counts)
    return float(np.sqrt(max(variance, 0)))


def _degrees_of_freedom_correction(fit: Fit, design_counts: DesignCounts) -> Algorithm[float]:
    """The true variance over the blocked estimate's expectation, if errors have variance 1 / w.

    With the average effect written as Σ a y, the true variance is Σ a² / w. Fitted columns shrink
    the residuals, which lowers the estimate by the trace of Neyman's covariance of Σ a z, for
    whitened regressors z. So a column counts only as far as the strata do not absorb it, and
    dummies for the strata change nothing.
    """
    if not fit.has_slopes:
        return 1.0
    counts = design_counts.counts
    contrast = fit.inverse_gram @ fit.effect_map[0]
    whiten = np.linalg.cholesky((fit.inverse_gram + fit.inverse_gram.T) / 2)
    # The singleton strata's factor already makes up for their fitted mean.
    inflation = np.where(is_singleton(counts), singleton_factor(counts), 1)

    def block(rows: Rows, arm: int) -> tuple[Floats, ScoreSums]:
        base = fit.base(rows)
        weights = row_weights(rows)
        influence = base @ (fit.maps[arm] @ contrast) * weights
        variances = influence**2 / weights
        totals = np.array([variances.sum(), variances @ inflation[rows.stratum]])
        return totals, score_sums(base * influence[:, None], rows, arm, design_counts)

    totals, sums = zip(*(yield Pass(block)), strict=True)
    true_variance, before_fitting = totals[0] + totals[1]
    to_whitened = [arm_map @ whiten for arm_map in fit.maps]
    lost_to_fitting = np.trace(design_covariance(sums, to_whitened, design_counts))
    expected = max(before_fitting - lost_to_fitting, true_variance / counts.sum())
    return float(true_variance / expected)


def _hc2_variance(fit: Fit, rows: Rows, arm: int) -> float:
    """A block's Σ ψ² / (1 - h), for rows with influence ψ on the average effect and leverage h."""
    base = fit.base(rows).T
    weights = row_weights(rows)
    to_coefficients = fit.maps[arm] @ fit.inverse_gram
    leverage = np.einsum("ji,ji->i", to_coefficients @ fit.maps[arm].T @ base, base) * weights
    influence = to_coefficients @ fit.effect_map[0] @ base * weights * fit.residuals(rows, arm)
    influence *= hc2_factor(leverage)
    return float(influence @ influence)


def _cr2_variance(fit: Fit, design_counts: DesignCounts) -> Algorithm[float]:
    """The average effect's CR2 variance: Σ (c' (I - G)^(-1/2) s)² over the clusters.

    In coordinates z that make the whole design orthonormal, a cluster has the score s = Σ w e z
    and the Gram matrix G = Σ w z z', and c picks out the average effect.
    """
    width = 1 + len(fit.centre)
    if design_counts.counts.sum() * width**2 > MAX_CLUSTER_GRAM_ENTRIES:
        # So many clusters that none has leverage to speak of, and too many to hold a matrix each.
        covariance = yield from effect_covariance(fit, design_counts)
        return covariance[0, 0]

    arms = yield Pass(lambda rows, arm: _cluster_scores_and_grams(fit, rows, arm))
    variance = 0.0
    for arm_map, clusters in zip(fit.maps, arms, strict=True):
        to_coefficients = arm_map @ fit.inverse_gram
        # `root` takes the base x to coordinates z in which the hat matrix is zz'.
        eigenvalues, eigenvectors = np.linalg.eigh(to_coefficients @ arm_map.T)
        spanned = eigenvalues > 1e-14 * eigenvalues.max()
        root = eigenvectors[:, spanned] * np.sqrt(eigenvalues[spanned])
        contrast = (to_coefficients @ fit.effect_map[0]) @ (root / eigenvalues[spanned])
        grams = clusters.sums[:, width:].reshape(-1, width, width)
        scores = cr2_scores(clusters.sums[:, :width] @ root, grams, root)
        variance += ((scores @ contrast) ** 2).sum()
    return variance


def _cluster_scores_and_grams(fit: Fit, rows: Rows, arm: int) -> Keyed:
    """For each cluster, Σ w e x and then the flattened Σ w x x', where x is the base."""
    assert rows.cluster is not None
    base = fit.base(rows)
    weighted_columns = (base.T * row_weights(rows))[:, :, None]
    grams = [Keyed.of(rows.cluster, base * column).sums for column in weighted_columns]
    scores = Keyed.of(rows.cluster, _scores(fit, rows, arm))
    return Keyed(scores.keys, np.hstack([scores.sums, *grams]))
