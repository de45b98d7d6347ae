"""Two-stage least squares: the offer is the instrument for the treatment received."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pdhet.arrays import Floats
from pdhet.compute.passes import run
from pdhet.data.sample import Sample
from pdhet.errors import UntestableError
from pdhet.estimation.instrumented_fit import check_first_stage
from pdhet.estimation.regression import Fit, fit_regression, row_weights
from pdhet.estimation.standard_errors import average_effect_se, effect_covariance
from pdhet.notes import Note, warning
from pdhet.thresholds import WEAK_F


class ComplierEffect(NamedTuple):
    effect: float
    se: float
    first_stage: float
    first_stage_f: float

    @property
    def notes(self) -> list[Note]:
        weak = warning(
            "weak_first_stage",
            "The first stage is weak (F = {f:.2g}, under {least}), so the compliers' effect and "
            "its standard error are unreliable, and the test is weak too.",
            f=self.first_stage_f,
            least=WEAK_F,
        )
        return [weak] * bool(self.first_stage_f < WEAK_F)


class TwoStage(NamedTuple):
    #: The effect of take-up at the covariates' mean, then its slopes.
    effect: Floats
    covariance: Floats
    residuals: Floats


def first_stage_f(effect: Any, error: Any) -> Floats:
    """Infinite where the offer decides take-up."""
    is_exact = (error <= 1e-9 * np.abs(effect)) & (effect != 0)
    with np.errstate(all="ignore"):
        return np.where(is_exact, np.inf, np.divide(effect, error) ** 2)


def _offers_effect(sample: Sample, y: Floats) -> tuple[float, float]:
    sample = replace(sample, y=y)
    fit = run(fit_regression(sample.covariates.shape[1]), sample.rows)
    return float(fit.effect[0]), run(average_effect_se(fit, sample.design_counts), sample.rows)


def complier_effect(sample: Sample, fit: Fit) -> ComplierEffect:
    """The offer's adjusted effect on the outcome, over that on take-up."""
    takeup = sample.received
    first_stage, error = _offers_effect(sample, takeup) if np.ptp(takeup) else (0.0, 0.0)
    if abs(first_stage) <= 1e-9 * np.ptp(takeup):
        raise UntestableError("the offer has no effect on take-up, so there are no compliers")
    effect = float(fit.effect[0] / first_stage)
    se = _offers_effect(sample, sample.y - effect * takeup)[1] / abs(first_stage)
    return ComplierEffect(effect, se, first_stage, float(first_stage_f(first_stage, error)))


def two_stage(sample: Sample, fit: Fit) -> TwoStage:
    """The outcome on (1, X, controls, T, T·X), with `fit`'s regressors as the instruments."""
    rows = sample.rows
    weighted = fit.regressors(rows, rows.treated).T * row_weights(rows)
    regressors = fit.regressors(rows, sample.received)
    first_stage = fit.inverse_gram @ weighted @ regressors
    check_first_stage(first_stage)
    y = rows.y - fit.levels.mean()
    coefficients = np.linalg.solve(first_stage, fit.inverse_gram @ (weighted @ y))
    residuals = y - regressors @ coefficients
    net = replace(fit, levels=np.zeros(2), coefficients=np.zeros(len(coefficients)))
    to_effect = np.linalg.solve(first_stage.T, fit.effect_map.T).T
    covariance = run(
        effect_covariance(net, sample.design_counts, to_effect), replace(rows, y=residuals)
    )
    return TwoStage(fit.effect_map @ coefficients, covariance, residuals)
