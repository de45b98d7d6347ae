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
    """A ridge that takes products of the columns that go most with the aligned outcome."""
    return QuadraticRidge(scores, weights, sample.design.unit, np.abs(aligned @ scores))


class EffectLearner:
    """Predicts each row's effect by a regression of the transformed outcome

        ψ = (D - p) e / (p (1 - p)).

    Here p is the chance of treatment, and e the outcome less the average effect times D - p, and
    less its own out-of-fold prediction. Given the covariates, the mean of ψ is the effect less the
    average effect. Rows are weighted by p (1 - p), since ψ's variance goes with its inverse.

    `learner` is the user's regressor, or None for the quadratic ridge. `unit_fold` has the folds
    for e. `clusters` lets a learner that makes folds of its own keep each cluster whole.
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
        #: The ridges are fitted in these units, which keeps fourth powers in range.
        self.outcome_scale = float(np.abs(aligned).max()) or 1.0
        scores = bounded_scores(np.column_stack([sample.covariates, sample.controls]))
        #: The residuals e. Their fit is out of fold, or it would take up some of a row's effect.
        self.residuals = self.outcome_scale * self._unexplained(
            aligned / self.outcome_scale, scores, unit_fold
        )
        variance = chance * (1 - chance)
        self.target = (sample.treated - chance) / variance * self.residuals
        self.weights = weights * variance / np.mean(weights * variance)
        self.target -= np.average(self.target, weights=self.weights)
        self.has_weights = bool(np.ptp(self.weights) >= 1e-9)
        self.regressor: Regressor | None = None
        if learner is None:
            covariate_scores = scores[:, : sample.covariates.shape[1]]
            self.ridge = _ridge(sample, covariate_scores, self.weights, aligned)
            self.noise = self.ridge.noise(self.target / self.outcome_scale)
        else:
            unequal_weights = self.weights if self.has_weights else None
            task = Task(sample.covariates, self.target, _TARGET, unequal_weights, clusters)
            self.regressor = Regressor.adapted(learner, task, seed)

    def _unexplained(self, aligned: Floats, scores: Floats, unit_fold: Ints) -> Floats:
        """The outcome less its out-of-fold predictions: by the ridge, and then by its stratum."""
        sample = self.sample
        weights = sample.sampling_weights
        ridge = _ridge(sample, scores, weights, aligned)
        residuals = aligned - ridge.out_of_fold(aligned, ridge.noise(aligned), unit_fold)
        stratum = sample.rows.stratum
        if stratum is not None:
            levels = _level_elsewhere(residuals, weights, stratum, sample.design.to_rows(unit_fold))
            # A small stratum's mean is mostly noise, so it is shrunk by the residuals' slope on it.
            share = (weights * levels) @ residuals / ((weights * levels) @ levels or 1)
            residuals -= np.clip(share, 0, 1) * levels
        return residuals - np.average(residuals, weights=weights)

    @property
    def uses_weights(self) -> bool | None:
        """Whether the fit used the weights; None if they are all equal."""
        if not self.has_weights:
            return None
        return self.regressor is None or self.regressor.is_weighted

    def notes(self) -> list[Note]:
        return [] if self.regressor is None else self.regressor.notes(self.seed)

    def predictions(self, unit_fold: Ints, seed: int) -> Floats:
        """Each row's effect less the average effect, as predicted from the other folds."""
        regressor = self.regressor
        if regressor is None:
            scaled = self.target / self.outcome_scale
            return self.outcome_scale * self.ridge.out_of_fold(scaled, self.noise, unit_fold)
        fold = self.sample.design.to_rows(unit_fold)

        def predict(k: int) -> Floats:
            train = np.flatnonzero(fold != k)
            test = np.flatnonzero(fold == k)
            return regressor.predictions(train, test, seed + k)

        predictions = np.empty(len(fold))
        for k, predicted in enumerate(current_workers().map(predict, range(fold.max() + 1))):
            predictions[fold == k] = predicted
        return predictions


def _level_elsewhere(values: Floats, weights: Floats, stratum: Ints, fold: Ints) -> Floats:
    """The mean of each row's stratum in the other folds; zero if it is in no other."""
    _, cell = np.unique(stratum * (fold.max() + 1) + fold, return_inverse=True)

    def sum_elsewhere(terms: Floats | None) -> Floats:
        return np.bincount(stratum, terms)[stratum] - np.bincount(cell, terms)[cell]

    n_rows = sum_elsewhere(None)
    totals = sum_elsewhere(weights * values)
    return np.divide(totals, sum_elsewhere(weights), out=np.zeros(len(values)), where=n_rows > 0)
