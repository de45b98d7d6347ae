"""The set-up shared by the tests on residuals' characteristic functions."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pdhet.arrays import Bools, Floats
from pdhet.compute.order_statistics import largest_tie
from pdhet.compute.passes import run
from pdhet.data.draws import Batch
from pdhet.data.sample import Sample
from pdhet.data.schedule import Refit, Schedule, stack_schedules
from pdhet.estimation.alignment import Alignment, Lattice, find_lattice
from pdhet.estimation.learners import KernelRefit, cross_fitted_residuals, outcome_regressor
from pdhet.estimation.null_model import NullModel
from pdhet.estimation.refit import JointRefit
from pdhet.estimation.regression import Fit, fit_regression
from pdhet.estimation.regressor import watching_global_generator
from pdhet.estimation.residual_quantiles import ResidualQuantiles, arm_sketches
from pdhet.estimation.robust import is_bimodal
from pdhet.kernels.bandwidth import residual_bandwidth, scale_warning
from pdhet.notes import Note, warning
from pdhet.options import Options
from pdhet.plan import Plan
from pdhet.statistics.base import ModelMaker, TestStatistic
from pdhet.thresholds import MAX_TIES


class NullData(NamedTuple):
    """Every row's outcome in both arms under the null, and how to get a draw's residuals."""

    schedule: Schedule
    refit: Refit
    #: Whether a refit does more than centre each arm.
    has_slopes: bool
    #: One for each row. In a joint test they are the last outcome's, and are not used.
    residuals: Floats
    #: For each outcome, the bandwidth that the data suggest.
    distances: list[float]
    #: For each outcome; empty under the kernel learner.
    models: list[NullModel]
    plan: Plan


class Bandwidth(NamedTuple):
    #: One for each outcome in a joint test.
    reported: float | tuple[float, ...]
    #: The kernel's. A joint test rescales each outcome instead, and this is 1.
    width: float
    warnings: list[Note]


def linear_null(
    sample: Sample, fits: list[Fit], options: Options, make_model: ModelMaker
) -> NullData:
    """The null for an effect and a refit that are linear in the covariates, outcome by outcome."""
    models = [
        make_model(outcome, fit, options)
        for outcome, fit in zip(sample.by_outcome, fits, strict=True)
    ]
    schedules = [model.schedule() for model in models]
    distances = []
    for model, schedule in zip(models, schedules, strict=True):
        residuals = (schedule.control + schedule.treated) / 2
        distances.append(_suggested_bandwidth(model, residuals, sample.treated, options.robust))
    has_slopes = any(model.has_slopes for model in models)
    if sample.y.ndim == 1:
        (model,) = models
        return NullData(
            schedules[0], model.refit, has_slopes, residuals, distances, models, model.plan
        )
    refit = JointRefit([model.refit for model in models])
    plan = Plan(by_outcome=tuple(model.plan for model in models))
    return NullData(
        stack_schedules(schedules), refit, has_slopes, residuals, distances, models, plan
    )


def _suggested_bandwidth(
    model: NullModel, residuals: Floats, treated: Bools, robust: bool
) -> float:
    """The median distance between two residuals of one arm, times the null's factor."""
    y = model.sample.y
    if model.is_fitted and not robust:
        # The paper's bandwidth of 1 is compared with the scale of the outcome itself.
        distance = residual_bandwidth(y, treated, y, fitted=False)
    else:
        distance = residual_bandwidth(residuals, treated, y, fitted=model.is_fitted)
    return model.bandwidth_factor * distance


def kernel_null(sample: Sample, fit: Fit, robust: bool) -> NullData:
    """The null under `learner="kernel"`: the effect is the gap between two kernel regressions.

    Each arm's level is taken off first, so `effect` here is net of the gap between the levels.
    """
    refit = KernelRefit(sample)
    observed = Batch(sample.design.treated[None])
    y = sample.y - np.where(sample.treated, fit.levels[1], fit.levels[0])
    effect = (refit.fitted(y, observed, 1) - refit.fitted(y, observed, 0))[0]
    lattice = find_lattice(sample.rows) if robust else None
    if lattice is not None:
        gap = fit.levels[1] - fit.levels[0]
        effect = lattice.round(effect + gap) - gap
    control = y - sample.treated * effect
    schedule = Schedule(control, control + effect)
    residuals = refit.residuals(schedule, observed)[0]
    distance = residual_bandwidth(residuals, sample.treated, sample.y, fitted=True)
    plan = Alignment(effect, "kernel regression", lattice).plan
    plan |= Plan(adjustment="all", refit="kernel regression")
    return NullData(
        schedule,
        refit,
        has_slopes=True,
        residuals=residuals,
        distances=[distance],
        models=[],
        plan=plan,
    )


def cross_fitted(sample: Sample, options: Options) -> tuple[Sample, list[Fit], list[Note]]:
    """The sample with a regressor's cross-fitted residuals for its outcome, its fit, and notes.

    Refitting the regressor in every draw would take thousands of fits. Its residuals are tested in
    the outcome's place, without covariates.
    """
    with watching_global_generator(options.learner):
        regressor = outcome_regressor(sample, options.learner, options.seed)
        residuals = cross_fitted_residuals(sample, regressor, options.seed)
        notes = regressor.notes(options.seed)
    sample = replace(sample, y=residuals, covariates=sample.covariates[:, :0])
    return sample, [run(fit_regression(0), sample.rows)], notes


def choose_bandwidth(distances: list[float], options: Options) -> Bandwidth:
    """The user's bandwidth if there is one, and else the data's, or the paper's 1."""
    warnings: list[Note] = []
    if options.bandwidth is not None:
        widths = [options.bandwidth] * len(distances)
    elif options.robust:
        widths = distances
    else:
        widths = [1.0] * len(distances)
        # One warning is enough for all the outcomes of a joint test.
        warnings = [note for distance in distances for note in scale_warning(distance)][:1]
    if len(widths) == 1:
        return Bandwidth(widths[0], widths[0], warnings)
    return Bandwidth(tuple(widths), 1.0, warnings)


def learner_warnings(sample: Sample, residuals: Floats) -> list[Note]:
    """A warning if the outcome has ties or modes, which a flexible learner's errors would blur."""
    if largest_tie(sample.y, sample.treated) > MAX_TIES:
        return [
            warning(
                "learner_ties",
                "Over a quarter of the outcomes share one value. A flexible learner breaks those "
                "ties and the test can then reject too often¶; learner='ols' keeps them.",
            )
        ]
    if is_bimodal(residuals):
        return [
            warning(
                "learner_modes",
                "The residuals have two modes, which a flexible learner's errors blur, and the "
                "test can then reject too often¶; learner='ols' allows for them.",
            )
        ]
    return []


def _residual_quantiles(null: NullData, sample: Sample, options: Options) -> ResidualQuantiles:
    """Each arm's residual quantiles, and the mean effect that was removed unless by a learner."""
    effect = np.nan
    if options.learner_kind == "ols":
        effect = float(np.average(null.models[0].effect, weights=sample.weights))
    return ResidualQuantiles(arm_sketches(null.residuals, sample.rows), effect)


class ResidualStatistic(TestStatistic):
    """A statistic of each draw's refitted residuals. This fits the null and chooses the bandwidth.

    The attributes `sample` and `fits` are what is left to test. They lack a regressor's fit, and
    any columns that a shared atom makes needless.
    """

    def __init__(
        self, sample: Sample, fits: list[Fit], options: Options, model: ModelMaker = NullModel
    ) -> None:
        original_sample = sample
        learner_notes: list[Note] = []
        if options.learner_kind == "regressor":
            sample, fits, learner_notes = cross_fitted(sample, options)
        if options.learner_kind == "kernel":
            null = kernel_null(sample, fits[0], options.robust)
        else:
            null = linear_null(sample, fits, options, model)
        if len(null.models) == 1:
            sample = null.models[0].sample
            fits = [null.models[0].fit]
        super().__init__(sample, fits, options)

        bandwidth = choose_bandwidth(null.distances, options)
        if sample.y.ndim > 1:
            widths = np.array(bandwidth.reported)
            null = null._replace(schedule=null.schedule.map(lambda y: y / widths))
        else:
            self.residual_quantiles = partial(_residual_quantiles, null, sample, options)
        self.null = null
        self.bandwidth = bandwidth.reported
        self.width = bandwidth.width

        if options.learner_kind != "ols":
            self.notes += learner_notes + learner_warnings(original_sample, null.residuals)
        self.notes += bandwidth.warnings
        for outcome_model in null.models:
            self.notes += outcome_model.notes
        self.plan = null.plan
        if options.learner_kind == "regressor":
            self.plan |= Plan(adjustment="all", pooled_fit="cross-fitting")

    def aligned_effect(self) -> Floats:
        return self.null.models[0].effect

    def least_squares_effect(self) -> tuple[Floats, Floats]:
        return self.null.models[0].least_squares_effect()

    def lattice(self) -> Lattice | None:
        return self.null.models[0].lattice()

    def schedule_at(self, effect: Floats | None) -> Schedule:
        """Both outcomes of every row under a candidate effect, or under the estimated one."""
        return self.null.schedule if effect is None else self.null.models[0].schedule(effect)
