"""The call and the sample that `placebo` and `power` start from, and what they record of it."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from pdhet.data.sample import Sample
from pdhet.errors import UntestableError
from pdhet.inference.route import Route, require_route, route_of_test
from pdhet.notes import Note
from pdhet.pipeline.call import Call, check_call
from pdhet.pipeline.driver import Case, only_case, require_pandas
from pdhet.pipeline.recording import provenance, reported_design
from pdhet.plan import Plan

#: The draws of each simulated test, unless the user says otherwise. Size does not depend on it.
SIMULATED_RESAMPLES = 199


def set_up_simulation(
    formula: str,
    data: Any,
    options: Mapping[str, Any],
    n_resamples: int | None,
    name: str,
    halved: bool = False,
) -> tuple[Call, Case]:
    """`name` is the public call's. It is `halved` if only the control arm will be simulated."""
    require_pandas(data, name)
    if n_resamples is not None:
        options = {**options, "n_resamples": n_resamples}
    call = check_call(formula, data, options)
    require_route(call.null, "simulation", name)
    case = only_case(data, call, name)
    route = route_of_sample(case.sample, call)
    # The control arm alone may be few enough rows, which its first simulation will tell.
    if not route.ways and not halved:
        raise UntestableError(route.refusal).about(case.contrast.outcome)
    # A large sample keeps the default, under which "auto" picks what the real test would.
    if not call.options.n_resamples_given and not route.lets_data_choose:
        call = replace(call, options=replace(call.options, n_resamples=SIMULATED_RESAMPLES))
    return call, case


def route_of_sample(sample: Sample, call: Call) -> Route:
    return route_of_test(call.options, call.null, sample.size, sample.design.counts)


@contextmanager
def naming(outcome: Any) -> Iterator[None]:
    """Have a refusal name its outcome."""
    try:
        yield
    except UntestableError as error:
        raise error.about(outcome) from None


def simulation_fields(case: Case, call: Call, plan: Plan, notes: list[Note]) -> dict[str, Any]:
    """The fields that the results of `placebo` and `power` share."""
    contrast = replace(case.contrast, notes=case.contrast.notes + notes)
    options = call.options
    asked = {
        name: getattr(options, name) for name in ("recipe", "inference", "n_resamples", "seed")
    }
    asked["learner"] = options.learner_name
    asked["n_analysed"] = case.sample.size
    asked["n_dropped"] = contrast.n_dropped
    if options.inference == "auto" and not route_of_sample(case.sample, call).lets_data_choose:
        asked["inference"] = "permutation"
    return {
        "outcome": contrast.outcome,
        "method": options.method,
        "null": ", ".join(call.null.wording.names),
        "_setting": reported_design(contrast, call),
        **provenance(contrast, call, plan, **asked),
    }
