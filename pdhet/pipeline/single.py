"""The one sample that `decompose`, `placebo` and `power` work on."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from pdhet.caller import warn
from pdhet.data.experiment import Experiment
from pdhet.data.sample import Sample
from pdhet.errors import HetError, UntestableError
from pdhet.estimation.regression import Fit, fit_sample
from pdhet.estimation.two_stage import complier_effect
from pdhet.pipeline.call import Call, is_dask
from pdhet.pipeline.frames import observed


class Single(NamedTuple):
    outcome: Any
    sample: Sample
    fit: Fit
    #: Of the columns of the covariates, then of the controls.
    names: list[str]
    notes: list[str]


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
    outcome, y = model.outcomes[0].label, experiment.data.outcomes[0]
    with naming(outcome):
        subset = experiment.subset(1, observed(y))
        sample = subset.sample(y)
        (fit,) = fit_sample(sample)
        weak = [] if sample.takeup is None else complier_effect(sample, fit).warnings
    names = experiment.covariates.names + experiment.controls.names
    notes, caveats, warnings = experiment.remarks
    warnings = warnings + weak
    for warning in warnings:
        warn(warning)
    notes = warnings + notes + caveats + subset.notes + subset.warnings
    return Single(outcome, sample, fit, names, list(dict.fromkeys(notes)))
