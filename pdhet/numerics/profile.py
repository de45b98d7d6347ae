"""The scale of a sample's residuals, and what would make an approximation to it fail."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pdhet.data.sample import Rows
from pdhet.numerics.bandwidth import rounding_noise, tally_bandwidth
from pdhet.numerics.pairs import Tally, tally, thin
from pdhet.numerics.passes import Algorithm, Pass
from pdhet.numerics.regression import Fit


@dataclass(frozen=True)
class Profile:
    """What the residuals look like."""

    bandwidth: float
    sd: float
    #: The fewest rows of an arm that are off its most common outcome.
    off_mode: float
    #: The largest share of an arm that is at its most common outcome.
    modal_share: float
    two_valued: bool
    #: The largest share of an arm's sum of squares that one row holds.
    dominance: float


def describe_residuals(fit: Fit) -> Algorithm[Profile]:
    def collect(rows: Rows, arm: int) -> Any:
        residuals = fit.residuals(rows, arm)
        squares, deviations = residuals**2, rows.y - fit.levels[arm]
        sums = np.array([squares.sum(), deviations @ deviations])
        return [(residuals, None)], [(rows.y, None)], [squares.max()], sums

    def shrink(sums: Any) -> Any:
        return [_merged(sums[0])], [_merged(sums[1])], [max(sums[2])], sums[3]

    residuals, outcomes, dominance, sum_of_squares = [], [], 0.0, 0.0
    for arm, (fitted, raw, largest, (squares, total)) in enumerate((yield Pass(collect, shrink))):
        noise = rounding_noise(fit.levels[arm], np.sqrt(total / fit.arm_rows[arm]))
        residuals.append(_merged(fitted, noise if len(fit.kept) > 2 else 0.0))
        outcomes.append(_merged(raw).weights)
        sum_of_squares += squares
        dominance = max(dominance, max(largest) / squares if squares else 0.0)
    return Profile(
        tally_bandwidth(residuals),
        np.sqrt(sum_of_squares / sum(fit.arm_rows)),
        min(counts.sum() - counts.max() for counts in outcomes),
        max(counts.max() / counts.sum() for counts in outcomes),
        all(len(counts) <= 2 for counts in outcomes),
        dominance,
    )


def _merged(parts: list[Any], noise: float = 0.0) -> Tally:
    """One tally of several, or of raw values, whose weights are None."""
    values, weights = zip(*parts, strict=True)
    counts = None if weights[0] is None else np.concatenate(weights)
    return thin(tally(np.concatenate(values), counts, noise))
