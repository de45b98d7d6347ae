"""Tests on a pandas frame: group the outcomes by their rows, and let each group share its draws."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pdhet.arrays import Floats
from pdhet.compute.passes import run
from pdhet.compute.workers import Workers
from pdhet.data.experiment import Experiment, Subset
from pdhet.data.sample import Sample
from pdhet.errors import UntestableError
from pdhet.estimation.regression import row_weights
from pdhet.estimation.residual_quantiles import residual_quantiles
from pdhet.inference.engine import fit_sample, permute, set_up
from pdhet.inference.pvalues import Inference
from pdhet.options import Options
from pdhet.pipeline.recording import Comparison, open_comparisons
from pdhet.statistics.base import TestStatistic
from pdhet.statistics.residuals import ResidualStatistic

#: Rows times outcomes held in prepared form at once.
_ROWS_AT_ONCE = 200_000

BINARY_NOTE = (
    "The outcome takes two values, so any non-zero average effect already implies that effects "
    "vary."
)


def compare_in_memory(
    experiment: Experiment, options: Options, workers: Workers, joint: bool
) -> list[Comparison]:
    """One finished comparison for each outcome (or for all jointly) and each arm, in that order."""
    model = experiment.model
    outcomes = list(zip((y.label for y in model.outcomes), experiment.data.outcomes, strict=True))
    names = tuple(y.text for y in model.outcomes) if joint else ()
    if joint:
        outcomes = [(" + ".join(names), np.column_stack(experiment.data.outcomes))]
    arm_rows = np.bincount(experiment.arm)
    comparisons: list[Comparison] = []
    groups: dict[tuple[int, bytes], list[tuple[Comparison, Floats]]] = {}
    for label, y in outcomes:
        rows = np.packbits(observed(y)).tobytes()
        for comparison in open_comparisons(
            label, experiment.arms, arm_rows, experiment.n_rows, experiment.remarks
        ):
            comparison.joint = names
            comparisons.append(comparison)
            groups.setdefault((comparison.arm, rows), []).append((comparison, y))
    for (arm, _), members in groups.items():
        try:
            subset = experiment.subset(arm, observed(members[0][1]))
        except UntestableError as error:
            for comparison, _ in members:
                comparison.refuse(error)
            continue
        _test_group(members, subset, experiment, options, workers)
    return comparisons


def observed(y: Floats) -> Floats:
    return ~np.isnan(y) if y.ndim == 1 else np.asarray(~np.isnan(y).any(axis=1))


def _test_group(
    members: list[tuple[Comparison, Floats]],
    subset: Subset,
    experiment: Experiment,
    options: Options,
    workers: Workers,
) -> None:
    names = experiment.covariates.names + experiment.controls.names
    for chunk in _chunks(members, int(subset.rows.sum()), options):
        waiting: list[tuple[Comparison, TestStatistic]] = []
        for comparison, y in chunk:
            comparison.notes += subset.notes
            comparison.warnings += subset.warnings
            try:
                step = _start(comparison, subset.sample(y), names, options, workers)
            except UntestableError as error:
                comparison.refuse(error)
                continue
            if isinstance(step, Inference):
                comparison.inferred = step
            else:
                waiting.append((comparison, step))
        inferences = permute([test for _, test in waiting], workers) if waiting else []
        for (comparison, _), inferred in zip(waiting, inferences, strict=True):
            if isinstance(inferred, Inference):
                comparison.inferred = inferred
            else:
                comparison.refuse(inferred)


def _chunks(
    members: list[tuple[Comparison, Floats]], n_rows: int, options: Options
) -> Iterator[list[tuple[Comparison, Floats]]]:
    dense = options.theta != 2 or options.learner_kind == "kernel"
    size = max(1, _ROWS_AT_ONCE // (n_rows + dense * n_rows**2 // 50))
    return (members[start : start + size] for start in range(0, len(members), size))


def _start(
    comparison: Comparison, sample: Sample, names: list[str], options: Options, workers: Workers
) -> TestStatistic | Inference:
    n_treated = int(np.count_nonzero(sample.treated))
    comparison.layout, comparison.arm_rows = sample.layout, (sample.size - n_treated, n_treated)
    fits = fit_sample(sample, workers)
    if sample.y.ndim == 1:
        run(comparison.describe(fits[0], sample.layout, names), sample.rows, workers)
        comparison.effective_sizes = _effective_sizes(sample)
        if ((sample.y == sample.y.min()) | (sample.y == sample.y.max())).all():
            comparison.notes.append(BINARY_NOTE)
    step = set_up(sample, fits, options, workers)
    if isinstance(step, ResidualStatistic) and options.learner_kind != "ols":
        # Plots show the residuals that were tested.
        net = replace(sample, y=step.null.residuals, covariates=sample.covariates[:, :0])
        comparison.quantiles = run(residual_quantiles(fit_sample(net)[0]), net.rows)
    return step


def _effective_sizes(sample: Sample) -> tuple[float, float]:
    """Kish's effective number of units in each arm."""
    weights = sample.design.to_units(row_weights(sample.rows))
    control, treated = weights[~sample.design.treated], weights[sample.design.treated]
    return control.sum() ** 2 / (control @ control), treated.sum() ** 2 / (treated @ treated)
