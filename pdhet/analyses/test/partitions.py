"""Tests on a Dask frame."""

from typing import Any

from pdhet.compute.passes import Algorithm, together
from pdhet.compute.workers import Workers
from pdhet.errors import UntestableError
from pdhet.estimation.regression import Fit
from pdhet.inference.route import route_of_test
from pdhet.large.summed_test import SummedTest
from pdhet.pipeline.call import Call
from pdhet.pipeline.contrast import Contrast
from pdhet.pipeline.partitions import drive_partitions, partitioned


def compare_in_partitions(frame: Any, call: Call) -> tuple[list[Contrast], int]:
    """The tested contrasts, and the rows that are in no subgroup."""

    def test(contrast: Contrast, fit: Fit, names: list[str]) -> Algorithm[None]:
        counts = contrast.design_counts
        assert counts is not None
        route = route_of_test(call.options, call.null, sum(fit.arm_rows), counts.counts)
        summed = SummedTest(call.options, route, Workers(), contrast.terms)
        _, inferred = yield from together(
            contrast.describe(fit, names, for_plots=True),
            summed.as_they_are(call.null, fit, counts),
        )
        if inferred is None:
            raise UntestableError(route.refusal)
        contrast.estimates = contrast.estimates._replace(ratio=inferred.ratio)
        if call.null.wording.scale:
            contrast.residual_quantiles = None
        contrast.finish_test(inferred)

    with partitioned(frame, call) as data:
        return drive_partitions(data, call, test)
