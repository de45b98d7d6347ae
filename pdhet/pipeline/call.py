"""The arguments that the public calls share, sorted out and checked."""

import sys
from collections.abc import Mapping, Sized
from dataclasses import dataclass, replace
from typing import Any

from pdhet.caller import CallerNames
from pdhet.data.other_frames import column_labels
from pdhet.errors import HetError
from pdhet.formulas.binding import ColumnNames
from pdhet.formulas.model import Model, bind_model, check_roles
from pdhet.inference.multiple import check_adjustment
from pdhet.keywords import defaults
from pdhet.nulls.base import Null
from pdhet.nulls.table import asked_nulls, null_of, null_settings
from pdhet.options import Options
from pdhet.pipeline.arguments import DesignArguments, FamilyArguments, MethodArguments
from pdhet.pipeline.checks import check_options, check_workers, one_of

_DEFAULTS = defaults(FamilyArguments)
_MODEL = (
    "outcomes",
    "takeup",
    "by",
    *(n for n in DesignArguments.__annotations__ if n != "context"),
)
_OPTIONS = (*MethodArguments.__annotations__, "n_resamples", "rng")


@dataclass(frozen=True)
class Call:
    model: Model
    options: Options
    null: Null
    assignments: Any
    n_jobs: int | None
    progress: bool | None
    adjust: str | None
    #: Whether the outcomes came as a list, which asks for a collection however few they are.
    listed: bool
    #: The outcomes of a joint test.
    joint: tuple[str, ...]

    @property
    def models(self) -> list[Model]:
        """The models that read the frame. Outcomes with different baselines are read apart."""
        return [self.model.jointly] if self.joint else self.model.by_baseline

    @property
    def remedy(self) -> str:
        """What would make a slow call faster and leave it valid."""
        ways = []
        if self.options.n_resamples > 199 and self.assignments is None:
            ways.append("n_resamples=199 is as valid, with a coarser p-value.")
        if self.options.theta != 2:
            ways.append("The default theta is far faster.")
        return " ".join(ways)


def is_dask(data: Any) -> bool:
    module = sys.modules.get("dask.dataframe")
    return module is not None and isinstance(data, module.DataFrame)


def check_call(formula: str, data: Any, arguments: Mapping[str, Any], joint: bool = False) -> Call:
    """`arguments` holds only what the user passed."""
    n_resamples_given = "n_resamples" in arguments
    arguments = {**_DEFAULTS, **arguments}
    if is_dask(data):
        columns = ColumnNames(data.columns)
    else:
        columns = ColumnNames(column_labels(data), len(data))
    assignments = arguments["assignments"]
    n_jobs = arguments["n_jobs"]
    progress = arguments["progress"]
    context = arguments["context"]
    check_workers(n_jobs, progress)
    if context is not None and not isinstance(context, Mapping):
        raise HetError(f"context must map names to values, not be a {type(context).__name__}.")
    model = bind_model(
        formula,
        columns,
        CallerNames() if context is None else context,
        **{name: arguments[name] for name in _MODEL},
    )
    if joint:
        check_roles(model.jointly)
    elif len(model.by_baseline) == 1:
        (model,) = model.by_baseline
    asked = {"assignments": assignments is not None, "joint": joint, "dask": is_dask(data)}
    settings = null_settings(arguments, model)
    asked |= {null.feature: True for null in asked_nulls(settings)}
    asked["two nulls"] = len(settings) > 1
    options = check_options(
        model,
        {name for name, wanted in asked.items() if wanted},
        **{name: arguments[name] for name in _OPTIONS},
    )
    options = replace(
        options,
        n_resamples_given=n_resamples_given,
        on_dask=is_dask(data),
        frame_rows=0 if is_dask(data) else len(data),
    )
    if (
        n_resamples_given
        and isinstance(assignments, Sized)
        and options.n_resamples != len(assignments)
    ):
        raise HetError(
            f"n_resamples={options.n_resamples} but assignments= has {len(assignments)} draws, "
            "all of which are used. Leave n_resamples out."
        )
    adjust = check_adjustment(arguments["adjust"])
    return Call(
        model,
        options,
        null_of(settings),
        assignments,
        n_jobs,
        progress,
        adjust,
        arguments["outcomes"] is not None,
        tuple(outcome.text for outcome in model.outcomes) if joint else (),
    )


def check_estimate_call(formula: str, data: Any, arguments: Mapping[str, Any]) -> Call:
    """For `effects` and `moderators`, whose `inference` says only where their draws come from."""
    choices = ("auto", "permutation", "asymptotic")
    inference = one_of(arguments.get("inference", "auto"), "inference", choices)
    call = check_call(formula, data, {**arguments, "inference": "auto"})
    if call.assignments is not None:
        if inference == "asymptotic":
            raise HetError("inference='asymptotic' does not work with assignments=.")
        inference = "permutation"
    if inference == "permutation" and is_dask(data):
        raise HetError("On a Dask frame no rows can be drawn. Use inference='auto'.")
    return replace(call, options=replace(call.options, inference=inference))
