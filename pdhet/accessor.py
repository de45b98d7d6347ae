"""`df.het`, on pandas and on Dask. It only forwards."""

from typing import Any

import pandas as pd

from pdhet.api.decomposition import decompose
from pdhet.api.testing import heterogeneity_test, joint_test
from pdhet.distributed.registration import when_dask_loads
from pdhet.results.decomposition import Decomposition
from pdhet.results.diagnostics import PlaceboResult, PowerResult
from pdhet.simulate.own_data import placebo, power


class HetAccessor:
    """Tests for treatment effect heterogeneity on this frame."""

    def __init__(self, frame: Any) -> None:
        self._frame = frame

    def test(self, formula: str, **options: Any) -> Any:
        return heterogeneity_test(formula, self._frame, **options)

    def joint_test(self, formula: str, **options: Any) -> Any:
        return joint_test(formula, self._frame, **options)

    def decompose(self, formula: str, **options: Any) -> Decomposition:
        return decompose(formula, self._frame, **options)

    def placebo(self, formula: str, **options: Any) -> PlaceboResult:
        return placebo(formula, self._frame, **options)

    def power(self, formula: str, **options: Any) -> PowerResult:
        return power(formula, self._frame, **options)

    test.__doc__ = heterogeneity_test.__doc__


def register() -> None:
    pd.api.extensions.register_dataframe_accessor("het")(HetAccessor)
    when_dask_loads(
        lambda module: module.extensions.register_dataframe_accessor("het")(HetAccessor)
    )
