"""The bandwidth taken from the data."""

from collections.abc import Sequence

import numpy as np

from pdhet.arrays import Bools, Floats
from pdhet.compute.order_statistics import Tally, median_distance, tally, thin
from pdhet.errors import UntestableError
from pdhet.notes import Note, warning


def residual_bandwidth(residuals: Floats, treated: Bools, y: Floats, fitted: bool) -> float:
    """The median non-zero distance between residuals of the same arm.

    `fitted` says that the residuals carry the rounding error of a regression on `y`.
    """
    noise = rounding_noise(float(np.abs(y).mean()), float(y.std())) if fitted else 0.0
    return tally_bandwidth(
        [thin(tally(residuals[arm], noise=noise)) for arm in (~treated, treated)]
    )


def rounding_noise(level: float, sd: float) -> float:
    """The rounding error in the residuals of an outcome with this typical `level` and `sd`."""
    return 4e-15 * abs(level) + 1e-12 * sd


def tally_bandwidth(arms: Sequence[Tally]) -> float:
    """`residual_bandwidth` from each arm's tallied residuals."""
    bandwidth = median_distance(arms)
    if bandwidth == 0:
        raise UntestableError(
            "the treatment and covariates determine it exactly, so nothing is left to compare"
        )
    return bandwidth


def check_resolution(bandwidth: float, sd: float, fourth_order: bool) -> None:
    """Refuse a kernel so flat that rounding would decide the test.

    `sd` is the outcome's. L shrinks with the square of sd / bandwidth. D and L's variance
    shrink with its fourth power, and `fourth_order` says whether the test needs either.
    """
    limit = 500 if fourth_order else 1e6
    if bandwidth > limit * sd:
        raise UntestableError(
            f"a bandwidth of {bandwidth:g} is past the limit of {limit:,.0f} times its spread "
            f"({sd:.3g}), where rounding decides the test; take the bandwidth from the data"
        )


def scale_warning(from_data: float) -> list[Note]:
    """A warning if the paper's bandwidth of 1 is far from the one that the data suggest."""
    if 1 / 8 <= from_data <= 8:
        return []
    harm = "rejects true nulls far too often" if from_data > 1 else "loses power"
    return [
        warning(
            "published_bandwidth",
            "The published recipe uses bandwidth 1, but typical distances in this outcome are "
            "{distance:.3g}. At that scale the test {harm}¶; use the default recipe.",
            distance=from_data,
            harm=harm,
        )
    ]
