"""The scale of a sample's residuals, and the signs that the asymptotic test may fail on it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pdhet.arrays import Floats
from pdhet.compute.order_statistics import Tally, sampled_if_huge, thinned_tally
from pdhet.compute.passes import Algorithm, Pass
from pdhet.data.sample import Rows
from pdhet.estimation.regression import Fit, row_weights
from pdhet.kernels.bandwidth import rounding_noise, tally_bandwidth


@dataclass(frozen=True)
class ResidualSummary:
    #: The median non-zero distance between residuals of the same arm.
    bandwidth: float
    #: The residuals' unweighted root mean square, over both arms.
    sd: float
    #: The number of rows that differ from their arm's mode, in the arm that has fewer.
    rows_off_mode: float
    #: The largest share of an arm that is at its most common outcome.
    modal_share: float
    #: Whether neither arm has more than two distinct outcomes.
    two_valued: bool
    #: The largest share of an arm's sum of squares that one row holds.
    dominance: float
    #: Kish's effective sample size, in the arm where it is smaller.
    effective_rows: float
    #: Each arm's distinct outcomes.
    outcomes: list[Tally]


class _ArmSums(NamedTuple):
    """What the pass collects of one arm. Blocks merge by adding numbers and joining lists."""

    #: Values and their weights, which are None where each value is one row.
    residuals: list[tuple[Floats, Floats | None]]
    outcomes: list[tuple[Floats, Floats | None]]
    largest_squares: list[float]
    squared_residuals: float
    #: Of the outcomes from their arm's mean.
    squared_deviations: float
    squared_weights: float

    def shrunk(self) -> "_ArmSums":
        return self._replace(
            residuals=[thinned_tally(self.residuals)],
            outcomes=[thinned_tally(self.outcomes)],
            largest_squares=[max(self.largest_squares)],
        )


def summarize_residuals(fit: Fit) -> Algorithm[ResidualSummary]:
    """Summarize the fit's residuals in one pass. Refuses an outcome that it fits exactly."""

    def block(rows: Rows, arm: int) -> _ArmSums:
        residuals = fit.residuals(rows, arm)
        squares = residuals**2
        deviations = rows.y - fit.levels[arm]
        weights = row_weights(rows)
        return _ArmSums(
            residuals=[sampled_if_huge(residuals, None, fit.arm_rows[arm])],
            outcomes=[sampled_if_huge(rows.y, None, fit.arm_rows[arm])],
            largest_squares=[squares.max()],
            squared_residuals=squares.sum(),
            squared_deviations=deviations @ deviations,
            squared_weights=float(weights @ weights),
        )

    arms = yield Pass(block, _ArmSums.shrunk)
    residuals = [_residual_tally(sums, fit, arm) for arm, sums in enumerate(arms)]
    outcomes = [thinned_tally(sums.outcomes) for sums in arms]
    return ResidualSummary(
        bandwidth=tally_bandwidth(residuals),
        sd=np.sqrt(sum(sums.squared_residuals for sums in arms) / sum(fit.arm_rows)),
        rows_off_mode=min(counts.sum() - counts.max() for _, counts in outcomes),
        modal_share=max(counts.max() / counts.sum() for _, counts in outcomes),
        two_valued=all(len(counts) <= 2 for _, counts in outcomes),
        dominance=max(_dominance(sums) for sums in arms),
        effective_rows=min(fit.arm_weight[arm] ** 2 / arms[arm].squared_weights for arm in (0, 1)),
        outcomes=outcomes,
    )


def _residual_tally(sums: _ArmSums, fit: Fit, arm: int) -> Tally:
    """The arm's distinct residuals. Those that only the fit's rounding sets apart count as one."""
    if not fit.has_slopes:
        return thinned_tally(sums.residuals)
    outcome_sd = np.sqrt(sums.squared_deviations / fit.arm_rows[arm])
    return thinned_tally(sums.residuals, rounding_noise(fit.levels[arm], outcome_sd))


def _dominance(sums: _ArmSums) -> float:
    return max(sums.largest_squares) / sums.squared_residuals if sums.squared_residuals else 0.0
