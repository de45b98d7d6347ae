"""Out-of-fold predictions of each row's effect, from a transformed outcome."""

from typing import Any

import numpy as np

from pdhet.arrays import Floats, Ints
from pdhet.data.sample import Sample
from pdhet.estimation.learners import fit_and_predict, takes_weights
from pdhet.estimation.quadratic_ridge import QuadraticRidge, bounded_scores


def _ridge(sample: Sample, scores: Floats, weights: Floats, aligned: Floats) -> QuadraticRidge:
    return QuadraticRidge(scores, weights, sample.design.unit, np.abs(aligned @ scores))


class EffectLearner:
    """With e the outcome less the average effect and a prediction, ψ = (D - p) e / (p (1 - p)).

    Given the covariates, its mean is the effect less the average effect, so any regression of ψ
    predicts that. `learner` is None for the quadratic ridge.
    """

    def __init__(self, sample: Sample, ate: float, learner: Any, unit_fold: Ints) -> None:
        self.sample, self.learner, weights = sample, learner, sample.sampling_weights
        chance = sample.design.to_rows(sample.design.chances)
        aligned = sample.y - ate * (sample.treated - chance)
        aligned -= np.average(aligned, weights=weights)
        # Fitting in sds keeps the fourth powers of any units in range.
        self.unit_size = float(np.abs(aligned).max()) or 1.0
        scores = bounded_scores(np.column_stack([sample.covariates, sample.controls]))
        #: The residuals e. Their fit is out of fold, or it would take up some of a row's effect.
        self.residuals = self.unit_size * self._unexplained(
            aligned / self.unit_size, scores, unit_fold
        )
        variance = chance * (1 - chance)
        self.target = (sample.treated - chance) / variance * self.residuals
        self.weights = weights * variance / np.mean(weights * variance)
        self.target -= np.average(self.target, weights=self.weights)
        if learner is None:
            own = scores[:, : sample.covariates.shape[1]]
            self.ridge = _ridge(sample, own, self.weights, aligned)
            self.noise = self.ridge.noise(self.target / self.unit_size)

    def _unexplained(self, aligned: Floats, scores: Floats, unit_fold: Ints) -> Floats:
        sample, weights = self.sample, self.sample.sampling_weights
        ridge = _ridge(sample, scores, weights, aligned)
        residuals = aligned - ridge.out_of_fold(aligned, ridge.noise(aligned), unit_fold)
        if (stratum := sample.rows.stratum) is not None:
            levels = _level_elsewhere(residuals, weights, stratum, sample.design.to_rows(unit_fold))
            share = (weights * levels) @ residuals / ((weights * levels) @ levels or 1)
            residuals -= np.clip(share, 0, 1) * levels
        return residuals - np.average(residuals, weights=weights)

    @property
    def uses_weights(self) -> bool | None:
        """None if all the weights are equal."""
        if np.ptp(self.weights) < 1e-9:
            return None
        return self.learner is None or takes_weights(self.learner)

    def predictions(self, unit_fold: Ints, seed: int) -> Floats:
        if self.learner is None:
            scaled = self.target / self.unit_size
            return self.unit_size * self.ridge.out_of_fold(scaled, self.noise, unit_fold)
        fold, x = self.sample.design.to_rows(unit_fold), self.sample.covariates
        predictions, weights = np.empty(len(fold)), self.weights if self.uses_weights else None
        for k in range(fold.max() + 1):
            train, test = np.flatnonzero(fold != k), np.flatnonzero(fold == k)
            predictions[test] = fit_and_predict(
                self.learner, x, self.target, train, test, seed + k, weights
            )
        return predictions


def _level_elsewhere(values: Floats, weights: Floats, stratum: Ints, fold: Ints) -> Floats:
    """The mean of each row's stratum in the other folds; zero if it is in no other."""
    cell = np.unique(stratum * (fold.max() + 1) + fold, return_inverse=True)[1]
    total, mass, rows = (
        np.bincount(stratum, own)[stratum] - np.bincount(cell, own)[cell]
        for own in (weights * values, weights, None)
    )
    return np.divide(total, mass, out=np.zeros(len(values)), where=rows > 0)
