"""One outcome and one treated arm at a time, for the calls other than the tests."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

from pdhet.arrays import Bools
from pdhet.caller import warn
from pdhet.compute.passes import run
from pdhet.compute.workers import Workers, workers
from pdhet.data.experiment import Experiment
from pdhet.data.sample import Sample
from pdhet.errors import HetError, UntestableError
from pdhet.estimation.descriptives import describe_outcome
from pdhet.estimation.regression import Fit, fit_sample
from pdhet.estimation.two_stage import complier_effect
from pdhet.notes import Note, warnings_among
from pdhet.pipeline.call import Call, is_dask
from pdhet.pipeline.caveats import dominance_note
from pdhet.pipeline.frames import observed
from pdhet.pipeline.recording import reported_design
from pdhet.results.collection import Collection, Member
from pdhet.results.reported_design import ReportedDesign

R = TypeVar("R", bound=Member)


class Single(NamedTuple):
    outcome: Any
    treatment: Any
    control: Any
    n_dropped: int
    sample: Sample
    fit: Fit
    #: Of the columns of the covariates, then of the controls.
    names: list[str]
    notes: list[Note]
    experiment: Experiment
    #: Which of the experiment's complete rows the sample has.
    rows: Bools

    @property
    def setting(self) -> ReportedDesign:
        own_assignments = self.sample.design.given is not None
        arms = self.experiment.arms.levels
        return reported_design(
            self.experiment.model, self.sample.design_counts, own_assignments, arms
        )


def require_pandas(data: Any, name: str) -> None:
    if is_dask(data):
        raise HetError(f"{name} needs a pandas DataFrame: call .compute(), on a sample if need be.")


@contextmanager
def naming(outcome: Any) -> Iterator[None]:
    try:
        yield
    except UntestableError as error:
        raise error.about(outcome) from None


def single_sample(data: Any, call: Call, name: str) -> Single:
    model = call.model
    if len(model.outcomes) > 1:
        raise HetError(f"{name} takes one outcome at a time; loop over them.")
    experiment = Experiment(data, model, call.assignments)
    if len(experiment.arms.levels) > 2:
        control, arm = experiment.arms.levels[:2]
        raise HetError(
            f"{name} compares two arms. Keep the control and one other first, as in "
            f"df[df[{model.treatment.label!r}].isin({[control, arm]})]."
        )
    for note in warnings_among(experiment.notes):
        warn(str(note))
    with naming(model.outcomes[0].label):
        return _single(experiment, 0, 1)


def _single(experiment: Experiment, place: int, arm: int) -> Single:
    y, levels = experiment.data.outcomes[place], experiment.arms.levels
    subset = experiment.subset(arm, observed(y))
    sample = subset.sample(y)
    (fit,) = fit_sample(sample)
    weak = [] if sample.takeup is None else complier_effect(sample, fit).notes
    for note in weak:
        warn(str(note))
    notes = experiment.notes + weak + subset.notes
    notes += experiment.covariate_cost(arm, place, observed(y), experiment.subgroups[0])
    notes += dominance_note(run(describe_outcome(fit), sample.rows), min(fit.arm_rows))
    other_arms = int(((experiment.arm != 0) & (experiment.arm != arm)).sum())
    return Single(
        outcome=experiment.model.outcomes[place].label,
        treatment=levels[arm],
        control=levels[0],
        n_dropped=experiment.n_rows - other_arms - sample.size,
        sample=sample,
        fit=fit,
        names=experiment.covariates.names + experiment.controls.names,
        notes=notes,
        experiment=experiment,
        rows=subset.rows,
    )


def for_each(data: Any, call: Call, analyse: Callable[[Single, Workers], R]) -> R | Collection[R]:
    """One result, or a collection in which a comparison that cannot be made spares the others."""
    experiment = Experiment(data, call.model, call.assignments)
    for note in warnings_among(experiment.notes):
        warn(str(note))
    outcomes, arms = call.model.outcomes, experiment.arms.levels
    results, refusals = [], []
    with workers(call.n_jobs, call.progress, len(outcomes) * (len(arms) - 1), call.remedy) as pool:
        for place, outcome in enumerate(outcomes):
            for arm in range(1, len(arms)):
                try:
                    results.append(analyse(_single(experiment, place, arm), pool))
                except UntestableError as error:
                    refusals.append((outcome.label, arms[arm], str(error)))
    if not results:
        raise UntestableError(refusals[0][2]).about(refusals[0][0])
    alone = len(outcomes) == 1 and len(arms) == 2 and not call.listed
    return results[0] if alone else Collection(tuple(results), tuple(refusals))
