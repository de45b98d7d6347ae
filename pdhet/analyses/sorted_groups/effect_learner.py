"""Out-of-fold predictions of each row's effect, from a transformed outcome."""

from typing import Any

import numpy as np

from pdhet.analyses.sorted_groups.quadratic_ridge import QuadraticRidge, bounded_scores
from pdhet.arrays import Floats, Ints
from pdhet.compute.workers import current_workers
from pdhet.data.sample import Sample
from pdhet.estimation.regressor import Regressor, Task
from pdhet.notes import Note

_TARGET = "a noisy measure of each row's effect, continuous and of both signs whatever the outcome"


def _ridge(sample: Sample, scores: Floats, weights: Floats, aligned: Floats) -> QuadraticRidge:
    return QuadraticRidge(scores, weights, sample.design.unit, np.abs(aligned @ scores))


class EffectLearner:
    """With e the outcome less the average effect and a prediction, ψ = (D - p) e / (p (1 - p)).

    Given the covariates, its mean is the effect less the average effect, so any regression of ψ
    predicts that. `learner` is None for the quadratic ridge. `clusters` are for its own folds.
    """

    def __init__(
        self,
        sample: Sample,
        ate: float,
        learner: Any,
        unit_fold: Ints,
        clusters: Ints | None,
        seed: int,
    ) -> None:
        self.sample = sample
        self.seed = seed
        weights = sample.sampling_weights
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
        self.has_weights = bool(np.ptp(self.weights) >= 1e-9)
        self.regressor: Regressor | None = None
        if learner is None:
            own = scores[:, : sample.covariates.shape[1]]
            self.ridge = _ridge(sample, own, self.weights, aligned)
            self.noise = self.ridge.noise(self.target / self.unit_size)
        else:
            unequal_weights = self.weights if self.has_weights else None
            task = Task(sample.covariates, self.target, _TARGET, unequal_weights, clusters)
            self.regressor = Regressor.adapted(learner, task, seed)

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
        if not self.has_weights:
            return None
        return self.regressor is None or self.regressor.is_weighted

    def notes(self) -> list[Note]:
        return [] if self.regressor is None else self.regressor.notes(self.seed)

    def predictions(self, unit_fold: Ints, seed: int) -> Floats:
        regressor = self.regressor
        if regressor is None:
            scaled = self.target / self.unit_size
            return self.unit_size * self.ridge.out_of_fold(scaled, self.noise, unit_fold)
        fold = self.sample.design.to_rows(unit_fold)

        def predict(k: int) -> Floats:
            train, test = np.flatnonzero(fold != k), np.flatnonzero(fold == k)
            return regressor.predictions(train, test, seed + k)

        predictions = np.empty(len(fold))
        for k, predicted in enumerate(current_workers().map(predict, range(fold.max() + 1))):
            predictions[fold == k] = predicted
        return predictions


def _level_elsewhere(values: Floats, weights: Floats, stratum: Ints, fold: Ints) -> Floats:
    """The mean of each row's stratum in the other folds; zero if it is in no other."""
    cell = np.unique(stratum * (fold.max() + 1) + fold, return_inverse=True)[1]
    total, mass, rows = (
        np.bincount(stratum, own)[stratum] - np.bincount(cell, own)[cell]
        for own in (weights * values, weights, None)
    )
    return np.divide(total, mass, out=np.zeros(len(values)), where=rows > 0)
