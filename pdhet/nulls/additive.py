"""The default null: the treatment adds the same amount for everyone, Y(1) = Y(0) + τ(X)."""

from typing import get_args

from pdhet.data.sample import Sample
from pdhet.estimation.regression import Fit
from pdhet.nulls.base import Null, NullRoute


class Additive(Null):
    """Every route was built for this null, and takes the sample as it is."""

    routes = frozenset(get_args(NullRoute))

    def linearized(self, sample: Sample, fit: Fit) -> None:
        return None

    def effect_scale(self, sample: Sample) -> None:
        return None

    def effect_scale_on_dask(self) -> None:
        return None
