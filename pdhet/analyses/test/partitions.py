"""Tests on a Dask frame."""

from typing import Any

from pdhet.compute.passes import Algorithm, together
from pdhet.errors import UntestableError
from pdhet.estimation.regression import Fit
from pdhet.large.summed_test import SummedTest
from pdhet.pipeline.call import Call
from pdhet.pipeline.contrast import Contrast
from pdhet.pipeline.partitions import drive_partitions, partitioned


def compare_in_partitions(frame: Any, call: Call) -> tuple[list[Contrast], int]:
    """The tested contrasts, and the rows that are in no subgroup."""

    def test(contrast: Contrast, fit: Fit, names: list[str]) -> Algorithm[None]:
        assert contrast.design_counts is not None
        summed = SummedTest.on_partitions(call.options, sum(fit.arm_rows))
        _, inferred = yield from together(
            contrast.describe(fit, names, for_plots=True),
            summed.of(call.null, fit, contrast.design_counts),
        )
        if inferred is None:
            raise UntestableError("each arm is all zero or has no zero")
        contrast.estimates = contrast.estimates._replace(ratio=inferred.ratio)
        if call.null.wording.scale:
            contrast.residual_quantiles = None
        contrast.finish_test(inferred)

    with partitioned(frame, call) as data:
        return drive_partitions(data, call, test)
