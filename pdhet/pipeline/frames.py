"""Tests on a pandas frame: group the outcomes by their rows, and let each group share its draws."""

from collections.abc import Iterator

import numpy as np

from pdhet.arrays import Floats
from pdhet.compute.passes import run
from pdhet.compute.workers import Workers
from pdhet.data.experiment import Experiment, Subset
from pdhet.data.sample import Sample
from pdhet.errors import UntestableError
from pdhet.estimation.descriptives import describe_outcome
from pdhet.estimation.regression import Fit, fit_sample
from pdhet.estimation.two_stage import complier_effect
from pdhet.inference.engine import permute, set_up
from pdhet.inference.pvalues import Inference
from pdhet.notes import warning
from pdhet.options import Options
from pdhet.pipeline.recording import Comparison, open_comparisons
from pdhet.statistics.base import TestStatistic
from pdhet.statistics.proportional import fit_logs, logs_of_positives, without_residue
from pdhet.thresholds import WEAK_F

#: Rows times outcomes held in prepared form at once.
_ROWS_AT_ONCE = 200_000


def compare_in_memory(
    experiment: Experiment, options: Options, workers: Workers, joint: bool
) -> list[Comparison]:
    """A finished comparison for each outcome (or all jointly), subgroup and arm, in that order."""
    model = experiment.model
    outcomes = list(zip((y.label for y in model.outcomes), experiment.data.outcomes, strict=True))
    names = tuple(y.text for y in model.outcomes) if joint else ()
    if joint:
        outcomes = [(" + ".join(names), np.column_stack(experiment.data.outcomes))]
    n_ungrouped = experiment.n_rows - sum(subgroup.n_rows for subgroup in experiment.subgroups)
    comparisons: list[Comparison] = []
    groups: dict[tuple[int, int, bytes], list[tuple[Comparison, Floats]]] = {}
    for column, (label, y) in enumerate(outcomes):
        rows = np.packbits(observed(y)).tobytes()
        for place, subgroup in enumerate(experiment.subgroups):
            arm = experiment.arm
            if subgroup.rows is not None:
                arm = arm[subgroup.rows[experiment.data.kept]]
            arm_rows = np.bincount(arm, minlength=len(experiment.arms.levels))
            for comparison in open_comparisons(
                label, experiment.arms, arm_rows, subgroup.n_rows, experiment.notes
            ):
                comparison.joint, comparison.subgroup = names, subgroup.name
                comparison.n_ungrouped = n_ungrouped
                comparison.notes += experiment.covariate_cost(
                    comparison.arm, None if joint else column, observed(y), subgroup
                )
                comparisons.append(comparison)
                groups.setdefault((place, comparison.arm, rows), []).append((comparison, y))
    for (place, code, _), members in groups.items():
        try:
            subset = experiment.subset(code, observed(members[0][1]), experiment.subgroups[place])
        except UntestableError as error:
            for comparison, _ in members:
                comparison.refuse(error)
            continue
        _test_group(members, subset, experiment, options, workers)
        for comparison, _ in members if place else ():
            _pair_with_other_draws(comparison.inferred, place)
    return comparisons


def _pair_with_other_draws(inferred: Inference | None, subgroup: int) -> None:
    """Subgroups draw from one seed, as in a loop. In another order their draws are independent."""
    if inferred is not None and inferred.extremity is not None and inferred.draws_source != "given":
        draws = inferred.extremity[1:]
        draws[:] = draws[np.random.default_rng(subgroup).permutation(len(draws))]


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
            try:
                step = _start(comparison, subset.sample(y), names, options, workers)
            except UntestableError as error:
                comparison.refuse(error)
                continue
            if isinstance(step, Inference):
                comparison.finish(step)
            else:
                waiting.append((comparison, step))
        inferences = permute([test for _, test in waiting], workers) if waiting else []
        for (comparison, _), inferred in zip(waiting, inferences, strict=True):
            if isinstance(inferred, Inference):
                comparison.finish(inferred)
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
    if options.proportional:
        sample, caveats = without_residue(sample)
        comparison.notes += caveats
    n_treated = int(np.count_nonzero(sample.treated))
    comparison.design_counts, comparison.arm_rows = (
        sample.design_counts,
        (sample.size - n_treated, n_treated),
    )
    fits = fit_sample(sample, workers)
    if sample.y.ndim == 1:
        run(comparison.describe(fits[0], sample.design_counts, names), sample.rows, workers)
        if sample.takeup is not None:
            _describe_compliers(comparison, sample, fits[0])
        if options.proportional:
            _describe_ratio(comparison, sample)
    else:
        comparison.joint_descriptives = {
            name: run(describe_outcome(fit), one.rows, workers)
            for name, one, fit in zip(comparison.joint, sample.by_outcome, fits, strict=True)
        }
    return set_up(sample, fits, options, workers)


def _describe_compliers(comparison: Comparison, sample: Sample, fit: Fit) -> None:
    found = complier_effect(sample, fit)
    comparison.ate, comparison.ate_se = found.effect, found.se
    comparison.first_stage = found.first_stage
    # A complier's dose changes by at least the smallest step between two doses.
    comparison.smallest_dose = float(np.diff(np.unique(sample.received)).min())
    comparison.notes += found.notes


def _describe_ratio(comparison: Comparison, sample: Sample) -> None:
    """The geometric mean of the factors among the positive rows."""
    logs, _ = logs_of_positives(sample)
    try:
        fit = fit_logs(logs)
        effect = fit.effect[0]
        if logs.takeup is not None:
            compliers = complier_effect(logs, fit)
            effect = compliers.effect
            if logs.size < sample.size and compliers.first_stage_f < WEAK_F:
                template = (
                    "Among the positive outcomes the first stage is weak (F = {f:.2g}, under "
                    "{least}), so the ratio is unreliable."
                )
                comparison.notes.append(
                    warning("weak_ratio", template, f=compliers.first_stage_f, least=WEAK_F)
                )
    except UntestableError:
        comparison.residual_quantiles = None
    else:
        with np.errstate(over="ignore"):
            comparison.ratio = float(np.exp(effect))
