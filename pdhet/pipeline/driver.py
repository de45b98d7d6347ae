"""The one loop over a pandas frame's outcomes, subgroups and arms, which every call runs."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from pdhet.arrays import Bools
from pdhet.compute.passes import run
from pdhet.compute.workers import Workers, workers
from pdhet.data.attrition import attrition_notes
from pdhet.data.experiment import Experiment, Subset
from pdhet.data.sample import Sample
from pdhet.errors import HetError, UntestableError
from pdhet.estimation.descriptives import describe_outcome
from pdhet.estimation.regression import Fit, check_each_term, fit_sample, is_too_wide
from pdhet.notes import caveat
from pdhet.nulls.base import Outcome
from pdhet.pipeline.call import Call, is_dask
from pdhet.pipeline.caveats import dominance_note
from pdhet.pipeline.contrast import Contrast, each_contrast, is_alone, issue_warnings
from pdhet.pipeline.design_checks import SubsetChecks
from pdhet.pipeline.experiments import Experiments
from pdhet.pipeline.recording import name_other_causes
from pdhet.results.collection import Collection
from pdhet.results.member import Member

R = TypeVar("R", bound=Member)

#: Rows times outcomes held in prepared form at once.
_ROWS_AT_ONCE = 200_000
_UNADJUSTED = (
    "The covariates are too many for a regression in each arm, so the average effect is not "
    "adjusted for them."
)


class Case(NamedTuple):
    """A contrast with its data."""

    contrast: Contrast
    sample: Sample
    #: One for each outcome.
    fits: list[Fit]
    experiment: Experiment
    #: Which of the experiment's complete rows the sample has.
    rows: Bools

    @property
    def fit(self) -> Fit:
        return self.fits[0]

    def keyed_by_frame(self) -> "Case":
        """The case with draws that it shares with outcomes whose baselines lack other rows."""
        design = self.experiment.keyed_by_frame(self.sample.design, self.rows)
        return self._replace(sample=replace(self.sample, design=design))


def drive(
    experiments: Experiments,
    call: Call,
    analyse: Callable[[list[Case], Workers], None],
    for_plots: bool = False,
    has_learner: bool = False,
) -> list[Contrast]:
    """Every contrast, analysed or refused.

    `analyse` gets contrasts that have the same rows together, so that they can share their draws.
    If it `has_learner`, the regression leaves out covariates that are too many for it.
    """
    first = experiments.first
    n_outcomes = 1 if call.joint else len(call.model.outcomes)
    n_contrasts = n_outcomes * len(first.subgroups) * (len(first.arms.levels) - 1)
    contrasts = []
    with workers(call.n_jobs, call.progress, n_contrasts, call.remedy) as pool:
        for experiment in experiments:
            of_experiment = _contrasts(experiment, call)
            contrasts += of_experiment
            for group in _with_same_rows(of_experiment, experiment):
                for cases in _prepared(group, experiment, call, pool, for_plots, has_learner):
                    analyse(cases, pool)
    return contrasts


def _contrasts(experiment: Experiment, call: Call) -> list[Contrast]:
    subgroups = [(group, experiment.arm_rows(group)) for group in experiment.subgroups]
    arms = experiment.arms
    contrasts = list(each_contrast(call, experiment.model, arms, subgroups, experiment.notes))
    for contrast in contrasts:
        contrast.attrition = experiment.attrition(contrast.arm, contrast.place, contrast.subgroup)
    return contrasts


def _with_same_rows(contrasts: list[Contrast], experiment: Experiment) -> list[list[Contrast]]:
    groups: dict[Any, list[Contrast]] = {}
    for contrast in contrasts:
        rows = np.packbits(experiment.observed(contrast.place)).tobytes()
        groups.setdefault((id(contrast.subgroup), contrast.arm, rows), []).append(contrast)
    return list(groups.values())


def _prepared(
    group: list[Contrast],
    experiment: Experiment,
    call: Call,
    pool: Workers,
    for_plots: bool,
    has_learner: bool,
) -> Iterator[list[Case]]:
    """The group's contrasts that can be fitted, a few at a time."""
    first = group[0]
    try:
        subset = experiment.subset(first.arm, experiment.observed(first.place), first.subgroup)
    except UntestableError as error:
        for contrast in group:
            contrast.refuse(error)
        return
    checks = SubsetChecks(subset, experiment)
    n_rows = int(subset.rows.sum())
    memory_in_rows = n_rows
    if call.options.theta != 2 or call.options.learner_kind == "kernel":
        # These hold a matrix of all the pairs of rows.
        memory_in_rows += n_rows**2 // 50
    size = max(1, _ROWS_AT_ONCE // memory_in_rows)
    for start in range(0, len(group), size):
        cases = []
        for contrast in group[start : start + size]:
            with refusing(contrast):
                case = _case(
                    contrast, subset, checks, experiment, call, pool, for_plots, has_learner
                )
                cases.append(case)
        yield cases


def _case(
    contrast: Contrast,
    subset: Subset,
    checks: SubsetChecks,
    experiment: Experiment,
    call: Call,
    pool: Workers,
    for_plots: bool,
    has_learner: bool,
) -> Case:
    """Prepare the contrast's sample, fit its regression, check its design and describe it."""
    contrast.notes += attrition_notes(contrast.attrition) + subset.notes
    contrast.notes += experiment.covariate_cost(contrast.arm, contrast.place, contrast.subgroup)
    outcome = Outcome(contrast.outcome, experiment.outcome(contrast.place))
    sample, notes = call.null.prepared(subset.sample(outcome.values), outcome)
    n_treated = int(np.count_nonzero(sample.treated))
    contrast.notes += notes
    contrast.design_counts = sample.design_counts
    contrast.arm_rows = sample.size - n_treated, n_treated
    contrast.bounds = sample.bounds
    contrast.filled_places = experiment.filled_places[: len(sample.by_outcome)]
    regressed = sample
    names = experiment.covariates.names + experiment.controls.names
    try:
        fits = _fit_each(sample, pool)
    except UntestableError:
        if not (has_learner and is_too_wide(sample)):
            raise
        check_each_term(sample, experiment.covariates.terms.values())
        regressed = replace(sample, covariates=sample.covariates[:, :0])
        names = experiment.controls.names
        fits = fit_sample(regressed, pool)
        # The fit has no slopes on the dummies for gaps, either.
        contrast.filled_places = [{}]
        contrast.notes.append(caveat("unadjusted_average", _UNADJUSTED))
    contrast.notes += checks.notes(sample.y)
    if call.joint:
        contrast.descriptives = [
            run(describe_outcome(fit), one.rows, pool)
            for one, fit in zip(sample.by_outcome, fits, strict=True)
        ]
    else:
        run(contrast.describe(fits[0], names, for_plots), regressed.rows, pool)
        contrast.estimates = call.null.estimates(regressed, fits[0], contrast.estimates)
        contrast.notes += contrast.estimates.notes
        if call.null.wording.scale:
            # These are of the outcome itself, which is not what this null is tested on.
            contrast.residual_quantiles = None
    return Case(contrast, sample, fits, experiment, subset.rows)


def _fit_each(sample: Sample, pool: Workers) -> list[Fit]:
    """Each outcome's regression, on its own columns."""
    if not sample.columns_by_outcome:
        return fit_sample(sample, pool)
    if (np.ptp(sample.y, axis=0) == 0).any():
        raise UntestableError("one of them is constant")
    return [fit for outcome in sample.by_outcome for fit in fit_sample(outcome, pool)]


@contextmanager
def refusing(contrast: Contrast) -> Iterator[None]:
    """A contrast that cannot be analysed spares the others."""
    try:
        yield
    except UntestableError as error:
        contrast.refuse(error)


def require_pandas(data: Any, name: str) -> None:
    if is_dask(data):
        raise HetError(f"{name} needs a pandas DataFrame: call .compute(), on a sample if need be.")


def for_each(
    data: Any, call: Call, analyse: Callable[[Case, Workers], R], has_learner: bool = False
) -> R | Collection[R]:
    """For a call that takes one contrast at a time: its result, or a collection of them."""
    return collected(_one_by_one(Experiments(data, call), call, analyse, has_learner), call)


def collected(contrasts: list[Contrast], call: Call) -> Any:
    """The one result, or a collection of the results and the refusals."""
    for contrast in contrasts:
        name_other_causes(contrast, call)
    results = tuple(contrast.result for contrast in contrasts if contrast.result is not None)
    if not results:
        first = contrasts[0]
        assert first.refusal is not None
        raise first.refusal.about(first.outcome)
    if is_alone(contrasts, call):
        return results[0]
    refused = [contrast for contrast in contrasts if contrast.refusal is not None]
    return Collection(
        results,
        tuple(
            (contrast.outcome, contrast.treatment, str(contrast.refusal)) for contrast in refused
        ),
        tuple(contrast.subgroup.name for contrast in refused),
    )


def only_case(data: Any, call: Call, name: str) -> Case:
    """For a call that takes one outcome and two arms."""
    model = call.model
    if len(model.outcomes) > 1:
        raise HetError(f"{name} takes one outcome at a time; loop over them.")
    experiments = Experiments(data, call)
    levels = experiments.first.arms.levels
    if len(levels) > 2:
        control, arm = levels[:2]
        raise HetError(
            f"{name} compares two arms. Keep the control and one other first, as in "
            f"df[df[{model.treatment.label!r}].isin({[control, arm]})]."
        )
    quiet = replace(call, listed=False, progress=False)
    cases: list[Case] = []
    _one_by_one(experiments, quiet, lambda case, _: cases.append(case))
    return cases[0]


def _one_by_one(
    experiments: Experiments,
    call: Call,
    analyse: Callable[[Case, Workers], Member | None],
    has_learner: bool = False,
) -> list[Contrast]:
    """Drive an analysis that takes one case at a time, and issue its warnings."""

    def each(cases: list[Case], pool: Workers) -> None:
        for case in cases:
            contrast = case.contrast
            contrast.notes += dominance_note(contrast.descriptives[0], min(contrast.arm_rows))
            with refusing(contrast):
                contrast.result = analyse(case, pool)

    contrasts = drive(experiments, call, each, has_learner=has_learner)
    issue_warnings(contrasts, call)
    return contrasts
