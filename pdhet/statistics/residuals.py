"""The set-up shared by the tests on residuals' characteristic functions."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pdhet.arrays import Floats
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
    """The data as the null has them, ready to be drawn again."""

    schedule: Schedule
    refit: Refit
    #: Whether a refit does more than centre each arm.
    has_slopes: bool
    residuals: Floats
    #: For each outcome, the typical distance between two residuals.
    distances: list[float]
    #: For each outcome; empty under the kernel learner.
    models: list[NullModel]
    plan: Plan


class Bandwidth(NamedTuple):
    reported: float | tuple[float, ...]
    #: The kernel's. A joint test rescales each outcome instead, and this is 1.
    width: float
    warnings: list[Note]


def linear_null(
    sample: Sample, fits: list[Fit], options: Options, make_model: ModelMaker
) -> NullData:
    robust = options.robust
    models = [
        make_model(one, fit, options) for one, fit in zip(sample.by_outcome, fits, strict=True)
    ]
    schedules, distances = [model.schedule() for model in models], []
    for model, schedule in zip(models, schedules, strict=True):
        y, residuals = model.sample.y, (schedule.control + schedule.treated) / 2
        # The published bandwidth is judged against the outcome itself.
        judged = y if model.is_fitted and not robust else residuals
        distance = residual_bandwidth(judged, sample.treated, y, model.is_fitted and robust)
        distances.append(model.bandwidth_factor * distance)
    has_slopes = any(model.has_slopes for model in models)
    if sample.y.ndim == 1:
        return NullData(
            schedules[0], models[0].refit, has_slopes, residuals, distances, models, models[0].plan
        )
    refit = JointRefit([model.refit for model in models])
    return NullData(
        stack_schedules(schedules),
        refit,
        has_slopes,
        residuals,
        distances,
        models,
        Plan(by_outcome=tuple(model.plan for model in models)),
    )


def kernel_null(sample: Sample, fit: Fit, robust: bool) -> NullData:
    refit, observed = KernelRefit(sample), Batch(sample.design.treated[None])
    y = sample.y - np.where(sample.treated, fit.levels[1], fit.levels[0])
    effect = (refit.fitted(y, observed, 1) - refit.fitted(y, observed, 0))[0]
    lattice = find_lattice(sample.rows) if robust else None
    if lattice is not None:
        gap = fit.levels[1] - fit.levels[0]
        effect = lattice.round(effect + gap) - gap
    control = y - sample.treated * effect
    schedule = Schedule(control, control + effect)
    residuals = refit.residuals(schedule, observed)[0]
    distance = residual_bandwidth(residuals, sample.treated, sample.y, True)
    plan = Alignment(effect, "kernel regression", lattice).plan
    plan |= Plan(adjustment="all", refit="kernel regression")
    return NullData(schedule, refit, True, residuals, [distance], [], plan)


def cross_fitted(sample: Sample, options: Options) -> tuple[Sample, list[Fit], list[Note]]:
    """Refitting a regressor in every draw would take thousands of fits: permute its residuals."""
    with watching_global_generator(options.learner):
        regressor = outcome_regressor(sample, options.learner, options.seed)
        residuals = cross_fitted_residuals(sample, regressor, options.seed)
        notes = regressor.notes(options.seed)
    sample = replace(sample, y=residuals, covariates=sample.covariates[:, :0])
    return sample, [run(fit_regression(0), sample.rows)], notes


def choose_bandwidth(distances: list[float], options: Options) -> Bandwidth:
    widths, warnings = distances, []
    if options.bandwidth is not None or not options.robust:
        widths = [options.bandwidth or 1.0] * len(distances)
    if options.bandwidth is None and not options.robust:
        warnings = [text for distance in distances for text in scale_warning(distance)][:1]
    if len(widths) == 1:
        return Bandwidth(widths[0], widths[0], warnings)
    return Bandwidth(tuple(widths), 1.0, warnings)


def learner_warnings(sample: Sample, residuals: Floats) -> list[Note]:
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
    effect = np.nan
    if options.learner_kind == "ols":
        effect = float(np.average(null.models[0].effect, weights=sample.weights))
    return ResidualQuantiles(arm_sketches(null.residuals, sample.rows), effect)


class ResidualStatistic(TestStatistic):
    """`sample` and `fits` are what is left to test: less any learner's fit or needless columns."""

    def __init__(
        self, sample: Sample, fits: list[Fit], options: Options, model: ModelMaker = NullModel
    ) -> None:
        given = sample
        learner_notes: list[Note] = []
        if options.learner_kind == "regressor":
            sample, fits, learner_notes = cross_fitted(sample, options)
        if options.learner_kind == "kernel":
            null = kernel_null(sample, fits[0], options.robust)
        else:
            null = linear_null(sample, fits, options, model)
        if len(null.models) == 1:
            sample, fits = null.models[0].sample, [null.models[0].fit]
        super().__init__(sample, fits, options)
        bandwidth = choose_bandwidth(null.distances, options)
        if sample.y.ndim > 1:
            widths = np.array(bandwidth.reported)
            null = null._replace(schedule=null.schedule.map(lambda y: y / widths))
        self.null, self.bandwidth, self.width = null, bandwidth.reported, bandwidth.width
        if options.learner_kind != "ols":
            self.notes += learner_notes + learner_warnings(given, null.residuals)
        self.notes += bandwidth.warnings
        if sample.y.ndim == 1:
            self.residual_quantiles = partial(_residual_quantiles, null, sample, options)
        self.notes += [note for each in null.models for note in each.notes]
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
        return self.null.schedule if effect is None else self.null.models[0].schedule(effect)
