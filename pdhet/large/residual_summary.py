"""The scale of a sample's residuals, and the signs that the asymptotic test may fail on it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pdhet.compute.order_statistics import Tally, merged_tally, sparing
from pdhet.compute.passes import Algorithm, Pass
from pdhet.data.sample import Rows
from pdhet.estimation.regression import Fit, row_weights
from pdhet.kernels.bandwidth import rounding_noise, tally_bandwidth


@dataclass(frozen=True)
class ResidualSummary:
    #: The median non-zero distance between residuals of the same arm.
    bandwidth: float
    sd: float
    #: The number of rows that differ from their arm's mode, in the arm that has fewer.
    off_mode: float
    #: The largest share of an arm that is at its most common outcome.
    modal_share: float
    two_valued: bool
    #: The largest share of an arm's sum of squares that one row holds.
    dominance: float
    #: Kish's effective sample size, in the arm where it is smaller.
    effective_rows: float
    #: Each arm's distinct outcomes.
    outcomes: list[Tally]


def summarize_residuals(fit: Fit) -> Algorithm[ResidualSummary]:
    def collect(rows: Rows, arm: int) -> Any:
        residuals = fit.residuals(rows, arm)
        squares, deviations = residuals**2, rows.y - fit.levels[arm]
        w = row_weights(rows)
        sums = np.array([squares.sum(), deviations @ deviations, w @ w])
        fitted, raw = (sparing(values, None, fit.arm_rows[arm]) for values in (residuals, rows.y))
        return [fitted], [raw], [squares.max()], sums

    def shrink(sums: Any) -> Any:
        return [merged_tally(sums[0])], [merged_tally(sums[1])], [max(sums[2])], sums[3]

    residuals, outcomes, dominance, sum_of_squares = [], [], 0.0, 0.0
    effective_rows = np.inf
    for arm, (fitted, raw, largest, sums) in enumerate((yield Pass(collect, shrink))):
        squares, total, squared_weights = sums
        effective_rows = min(effective_rows, fit.arm_weight[arm] ** 2 / squared_weights)
        noise = rounding_noise(fit.levels[arm], np.sqrt(total / fit.arm_rows[arm]))
        residuals.append(merged_tally(fitted, noise if fit.has_slopes else 0.0))
        outcomes.append(merged_tally(raw))
        sum_of_squares += squares
        dominance = max(dominance, max(largest) / squares if squares else 0.0)
    return ResidualSummary(
        tally_bandwidth(residuals),
        np.sqrt(sum_of_squares / sum(fit.arm_rows)),
        min(counts.sum() - counts.max() for _, counts in outcomes),
        max(counts.max() / counts.sum() for _, counts in outcomes),
        all(len(counts) <= 2 for _, counts in outcomes),
        dominance,
        effective_rows,
        outcomes,
    )
