"""The compliers' effect by two-stage least squares, with the offer as instrument for take-up."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pdhet.arrays import Floats
from pdhet.compute.passes import row_blocks, run
from pdhet.data.sample import Sample
from pdhet.errors import UntestableError
from pdhet.estimation.instrumented_fit import fit_instrumented
from pdhet.estimation.regression import Fit, fit_regression
from pdhet.estimation.standard_errors import average_effect_se, effect_covariance
from pdhet.notes import Note, warning
from pdhet.thresholds import WEAK_F


class ComplierEffect(NamedTuple):
    """The compliers' average effect, and the strength of the first stage behind it."""

    effect: float
    se: float
    #: The offer's average effect on take-up.
    first_stage: float
    first_stage_f: float

    @property
    def notes(self) -> list[Note]:
        if self.first_stage_f < WEAK_F:
            return [warning("weak_first_stage", _WEAK, f=self.first_stage_f, least=WEAK_F)]
        return []


_WEAK = (
    "The first stage is weak (F = {f:.2g}, under {least}), so the compliers' effect and "
    "its standard error are unreliable, and the test is weak too."
)


class TwoStage(NamedTuple):
    #: The effect of take-up at the covariates' mean, then its slopes.
    effect: Floats
    #: The covariance of `effect` under the design.
    covariance: Floats
    #: One value a row.
    residuals: Floats


def first_stage_f(effect: Floats | float, error: Floats | float) -> Floats:
    """F = (effect / error)² for the offer's effect on take-up; infinite if the offer decides it."""
    is_exact = (error <= 1e-9 * np.abs(effect)) & (effect != 0)
    with np.errstate(all="ignore"):
        return np.where(is_exact, np.inf, np.divide(effect, error) ** 2)


def complier_effect(sample: Sample, fit: Fit) -> ComplierEffect:
    """The ratio τ = (the offer's effect on Y) / (its effect on take-up T), both adjusted.

    By the delta method, its standard error is that of the offer's effect on Y - τT, over the size
    of the denominator. `fit` is the least squares fit of Y.
    """
    takeup = sample.received
    first_stage = first_stage_se = 0.0
    if np.ptp(takeup) > 0:
        first_stage, first_stage_se = effect_of_offer(sample, takeup)
    if abs(first_stage) <= 1e-9 * np.ptp(takeup):
        raise UntestableError("the offer has no effect on take-up, so there are no compliers")
    effect = float(fit.effect[0] / first_stage)
    _, aligned_se = effect_of_offer(sample, sample.y - effect * takeup)
    return ComplierEffect(
        effect=effect,
        se=aligned_se / abs(first_stage),
        first_stage=first_stage,
        first_stage_f=float(first_stage_f(first_stage, first_stage_se)),
    )


def effect_of_offer(sample: Sample, y: Floats) -> tuple[float, float]:
    """The offer's regression-adjusted average effect on `y`, and its standard error."""
    sample = replace(sample, y=y)
    fit = run(fit_regression(sample.covariates.shape[1]), sample.rows)
    return float(fit.effect[0]), run(average_effect_se(fit, sample.design_counts), sample.rows)


def two_stage(sample: Sample, fit: Fit) -> TwoStage:
    """`fit_instrumented` on a sample in memory, with take-up T as each row's exposure.

    That regresses the outcome on (1, X, controls, T, T·X), with `fit`'s regressors as instruments.
    """
    rows = replace(sample.rows, exposure=sample.received)
    instrumented = run(fit_instrumented(fit), rows)
    covariance = run(effect_covariance(instrumented, sample.design_counts), rows)
    # Block by block, so that the regressors of all the rows are never held at once.
    residuals = np.empty(sample.size)
    for block in row_blocks(sample.size):
        members = np.arange(*block.indices(sample.size))
        # Both arms have the same equation for their residuals.
        residuals[block] = instrumented.residuals(rows.take(members), arm=0)
    return TwoStage(instrumented.effect, covariance, residuals)
