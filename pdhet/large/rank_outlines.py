"""The passes that reduce each arm to what a rank test needs of it: knots, and the rows at them.

One pass picks the knots among an arm's values, and a second counts the rows at and between them.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pdhet.arrays import Floats, Ints
from pdhet.compute.groups import membership
from pdhet.compute.order_statistics import (
    ENOUGH_ROWS,
    Tally,
    joined_tally,
    median,
    sampled_if_huge,
    tally,
    thinned_tally,
)
from pdhet.compute.passes import Algorithm, Pass
from pdhet.data.design import unequal_shares
from pdhet.data.sample import Rows
from pdhet.estimation.huber import MAD_TO_SD
from pdhet.estimation.regression import Fit
from pdhet.statistics.ranks.scores import rank_shares
from pdhet.statistics.ranks.smoothed import FURTHEST, Cumulated

#: The knots in an arm, and in each of the blocks that are merged to choose them.
_KNOTS = 1024
_BLOCK_KNOTS = 256

#: From a block of one arm's rows, and that arm, to a value for each row.
RowValues = Callable[[Rows, int], Floats]


def _ranked_values(fit: Fit, rows: Rows, arm: int) -> Floats:
    """What is ranked: the residuals or, without columns, the outcome, whose ties are exact."""
    return fit.residuals(rows, arm) if fit.has_slopes else rows.y


class ArmTallies(NamedTuple):
    """A tally for each arm or, during the pass, for each block of one arm."""

    outcomes: list[Tally]
    #: Of the ranked values. Its values become the knots.
    outlines: list[Tally]


def tally_arms(fit: Fit) -> Algorithm[ArmTallies]:
    """Tally each arm's outcomes and outline its ranked values, in one pass."""

    def block_tally(values: Floats, arm: int) -> Tally:
        sampled, weights = sampled_if_huge(values, None, fit.arm_rows[arm])
        return tally(sampled) if weights is None else Tally(sampled, weights)

    def block(rows: Rows, arm: int) -> ArmTallies:
        values = _ranked_values(fit, rows, arm)
        outcomes = block_tally(rows.y, arm)
        ranked = outcomes if values is rows.y else block_tally(values, arm)
        # A sample of the block may lack its extremes.
        extremes = Tally(np.array([values.min(), values.max()]), np.ones(2))
        return ArmTallies([outcomes], [_outline([ranked, extremes], _BLOCK_KNOTS)])

    def shrunk(blocks: ArmTallies) -> ArmTallies:
        return ArmTallies([thinned_tally(blocks.outcomes)], [_outline(blocks.outlines)])

    arms = yield Pass(block, shrunk)
    return ArmTallies(
        outcomes=[thinned_tally(arm.outcomes) for arm in arms],
        outlines=[_outline(arm.outlines) for arm in arms],
    )


def _outline(parts: Sequence[Tally], n_knots: int = _KNOTS) -> Tally:
    """Merge tallies into about `n_knots` of their quantiles, which lie ever closer in the tails.

    Each value that is kept has the weight of all those since the one before.
    """
    values, weights = joined_tally(parts)
    if len(values) <= n_knots:
        return Tally(values, weights)
    below = np.cumsum(weights)
    kept = np.unique(below.searchsorted(below[-1] * rank_shares(n_knots)))
    return Tally(values[kept], np.diff(below[kept], prepend=0))


class Centring(NamedTuple):
    """The ranked values less their arm's median, and clipped at `FURTHEST` robust sds."""

    fit: Fit
    medians: list[float]
    robust_sd: float
    #: Each arm's knots among the centred values.
    knots: list[Floats]

    @classmethod
    def of(cls, fit: Fit, outlines: list[Tally]) -> "Centring":
        medians = [median(*outline) for outline in outlines]
        deviations = [outlines[arm].values - medians[arm] for arm in (0, 1)]
        distances = np.abs(np.concatenate(deviations))
        weights = np.concatenate([outline.weights for outline in outlines])
        robust_sd = 1.0
        if distances.any():
            robust_sd = MAD_TO_SD * median(distances[distances > 0], weights[distances > 0])
        furthest = FURTHEST * robust_sd
        knots = [np.unique(np.clip(in_arm, -furthest, furthest)) for in_arm in deviations]
        return cls(fit, medians, robust_sd, knots)

    def values(self, rows: Rows, arm: int) -> Floats:
        knots = self.knots[arm]
        return np.clip(_ranked_values(self.fit, rows, arm) - self.medians[arm], knots[0], knots[-1])


class CountedArm(NamedTuple):
    """An arm's masses: its number of rows, their Σ chance, and their Σ chance × (1 - chance)."""

    knots: Floats
    #: (3, knots): the masses exactly at each knot.
    at_knots: Floats
    #: (3, knots - 1): the masses strictly between each two.
    between: Floats

    def cumulated(self, arm: int, width: float) -> Cumulated:
        """The rows and their Σ (D - chance), each row smoothed over a bell of this width."""

        def with_contrasts(masses: Floats) -> Floats:
            rows, chances, _ = masses
            return np.stack([rows, arm * rows - chances])

        return Cumulated.of_outline(
            self.knots, with_contrasts(self.at_knots), with_contrasts(self.between), width
        )


def count_at_knots(
    values_of: RowValues, knots: Sequence[Floats], counts: Ints
) -> Algorithm[list[CountedArm]]:
    """Each arm's masses at and between its knots, in one pass.

    The values must lie within the arm's knots. `counts` is the design's units, as (strata, arms).
    """
    stratum_shares = unequal_shares(counts)
    share = counts[:, 1].sum() / counts.sum()

    def block(rows: Rows, arm: int) -> Floats:
        """(masses, 2, knots): those below each knot, and those at or below it."""
        values = values_of(rows, arm)
        ordered = np.sort(values)
        n_below = np.stack(
            [ordered.searchsorted(knots[arm], "left"), ordered.searchsorted(knots[arm], "right")]
        )
        if stratum_shares is None:
            # With one chance for every row, the other two masses follow from the number of rows.
            return n_below[None]
        assert rows.stratum is not None
        # The leading zero makes entry i of a cumulative sum the mass of the i lowest rows.
        chances = np.r_[0, stratum_shares[rows.stratum[np.argsort(values)]]]
        masses = np.stack([chances > 0, chances, chances * (1 - chances)])
        return masses.cumsum(axis=1)[:, n_below]

    arms = []
    for arm_knots, cumulative in zip(knots, (yield Pass(block)), strict=True):
        if stratum_shares is None:
            cumulative = cumulative * np.array([1, share, share * (1 - share)])[:, None, None]
        below = cumulative[:, 0]
        up_to = cumulative[:, 1]
        arms.append(CountedArm(arm_knots, up_to - below, below[:, 1:] - up_to[:, :-1]))
    return arms


def covariates_at_knots(
    fit: Fit, values_of: RowValues, knots: Sequence[Floats]
) -> Algorithm[Sequence[Floats]]:
    """Each arm's sums of the centred covariates, as (knots, covariates), in one pass.

    A row counts at the first knot that is not below it. In a huge arm, some rows stand for all.
    """

    def block(rows: Rows, arm: int) -> Floats:
        stride = 1 + fit.arm_rows[arm] // ENOUGH_ROWS
        place = knots[arm].searchsorted(values_of(rows, arm)[::stride])
        covariates = fit.base(rows)[::stride, 1 : 1 + fit.n_covariates]
        return stride * (membership(place, len(knots[arm])) @ covariates)

    return (yield Pass(block))
