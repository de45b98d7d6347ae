"""`df.het`, on pandas and on Dask. It only forwards."""

import inspect
from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec, TypeVar

import pandas as pd

from pdhet.api.decompose import decompose
from pdhet.api.effects import effects
from pdhet.api.heterogeneity_test import heterogeneity_test
from pdhet.api.joint_test import joint_test
from pdhet.api.moderators import moderators
from pdhet.api.placebo import placebo
from pdhet.api.power import power
from pdhet.api.report import report
from pdhet.api.sorted_groups import sorted_groups
from pdhet.distributed.registration import when_dask_loads

P = ParamSpec("P")
R = TypeVar("R")


def _method(
    function: Callable[Concatenate[str, Any, P], R], name: str = ""
) -> Callable[Concatenate["HetAccessor", str, P], R]:
    """The function with the accessor's frame as `data`, and its this signature and docstring."""

    def method(self: "HetAccessor", formula: str, *args: P.args, **options: P.kwargs) -> R:
        return function(formula, self._frame, *args, **options)

    signature = inspect.signature(function)
    formula, _, *keywords = signature.parameters.values()
    this = inspect.Parameter("self", inspect.Parameter.POSITIONAL_OR_KEYWORD)
    method.__signature__ = signature.replace(parameters=[this, formula, *keywords])  # type: ignore[attr-defined]
    method.__name__ = name or function.__name__
    method.__qualname__ = f"HetAccessor.{method.__name__}"
    method.__doc__ = function.__doc__
    return method


class HetAccessor:
    """Tests for treatment effect heterogeneity on this frame."""

    def __init__(self, frame: Any) -> None:
        self._frame = frame

    report = _method(report)
    test = _method(heterogeneity_test, "test")
    joint_test = _method(joint_test)
    decompose = _method(decompose)
    effects = _method(effects)
    moderators = _method(moderators)
    sorted_groups = _method(sorted_groups)
    placebo = _method(placebo)
    power = _method(power)


def register() -> None:
    pd.api.extensions.register_dataframe_accessor("het")(HetAccessor)
    when_dask_loads(
        lambda module: module.extensions.register_dataframe_accessor("het")(HetAccessor)
    )
