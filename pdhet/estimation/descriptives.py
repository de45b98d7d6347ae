"""What a reader should know of an outcome in each arm, whatever the test."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from pdhet.compute.passes import Algorithm, Pass, together
from pdhet.data.sample import Rows
from pdhet.estimation.piles import find_piles
from pdhet.estimation.regression import Fit, row_weights
from pdhet.thresholds import ATOM_ROWS, FLOOR_SHARE, PILE_SHARE


class Descriptives(NamedTuple):
    """The means and sds have the control arm first."""

    means: tuple[float, ...] = (np.nan, np.nan)
    sds: tuple[float, ...] = (np.nan, np.nan)
    #: Net of the covariates and controls.
    residual_sds: tuple[float, ...] = (np.nan, np.nan)
    two_valued: bool = False
    #: Whether enough of the rows are zero, none is below, and the others are not all alike.
    has_floor: bool = False
    #: The smallest and the largest value, each if both arms have it and many rows pile up there.
    piles: tuple[float | None, ...] = (None, None)
    #: The largest share of an arm's variance that one row holds.
    dominance: float = 0.0
    #: The largest value less the smallest.
    range: float = np.inf
    #: Each other value that an arm's rows pile up at, with its share of that arm, largest first.
    other_piles: tuple[tuple[float, float], ...] = ()
    #: The effect's slope on each column of the covariates, in rough standard errors.
    slope_scores: tuple[float, ...] = ()


def describe_outcome(fit: Fit) -> Algorithm[Descriptives]:
    """The outcome's `Descriptives`, in one pass."""
    outcome, piles = yield from together(_moments_and_ends(fit), find_piles(fit.arm_rows))
    already_named = set(outcome.piles)
    if outcome.has_floor:
        already_named.add(0.0)
    others = [(value, share) for value, share in piles.items() if value not in already_named]
    return outcome._replace(
        other_piles=() if outcome.two_valued else tuple(others),
        slope_scores=_slope_scores(fit, outcome.residual_sds),
    )


def _slope_scores(fit: Fit, residual_sds: tuple[float, ...]) -> tuple[float, ...]:
    """Each of the effect's slopes over a rough standard error, or zero if it has none.

    The error supposes independent rows, each with its arm's residual variance and mean weight, so
    it needs no pass over them.
    """
    to_slopes = fit.effect_map[1:] @ fit.inverse_gram
    variances = np.zeros(fit.n_covariates)
    for arm in (0, 1):
        influence = to_slopes @ fit.maps[arm].T
        noise = residual_sds[arm] ** 2 * fit.arm_weight[arm] / fit.arm_rows[arm]
        variances += noise * (influence @ fit.grams[arm] * influence).sum(axis=1)
    errors = np.sqrt(np.where(variances > 0, variances, np.inf))
    return tuple((fit.effect[1:] / errors).tolist())


class _OutcomeSums(NamedTuple):
    """Sums over some rows of one arm. Between blocks, numbers and counters add, and lists join."""

    #: Σ w (y - the arm's mean)².
    squares: float
    #: Σ w e², for the fit's residuals e.
    residual_squares: float
    squared_weights: float
    n_zeros: int
    #: Each block's largest term of `squares`.
    largest_squares: list[float]
    #: The lowest and highest values, and a third one if there is any.
    some_values: list[float]
    #: The number of rows at the lowest value and at the highest.
    rows_at_ends: Counter[float]

    @classmethod
    def of(cls, fit: Fit, rows: Rows, arm: int) -> "_OutcomeSums":
        y = rows.y
        weights = row_weights(rows)
        squares = weights * (y - fit.levels[arm]) ** 2
        # Each copy of a row carries its share of the row's weight.
        copy_weights = weights if rows.copies is None else weights / rows.copies
        low = y.min()
        high = y.max()
        is_low = y == low
        is_high = y == high
        first_in_between = y[(is_low | is_high).argmin()]
        return cls(
            squares=squares.sum(),
            residual_squares=weights @ fit.residuals(rows, arm) ** 2,
            squared_weights=float(weights @ copy_weights),
            n_zeros=int(np.count_nonzero(y == 0)),
            largest_squares=[squares.max()],
            some_values=[low, high, first_in_between],
            rows_at_ends=Counter({low: np.count_nonzero(is_low), high: np.count_nonzero(is_high)}),
        )

    def shrunk(self) -> "_OutcomeSums":
        """The same, without what the blocks' own extremes have added."""
        # The two lowest of the values seen and the highest tell whether there are more than two.
        values = sorted(set(self.some_values))
        ends = (values[0], values[-1])
        return self._replace(
            largest_squares=[max(self.largest_squares)],
            some_values=[*values[:2], values[-1]],
            rows_at_ends=Counter({end: self.rows_at_ends[end] for end in ends}),
        )

    @property
    def dominance(self) -> float:
        return max(self.largest_squares) / self.squares if self.squares else 0.0


def _moments_and_ends(fit: Fit) -> Algorithm[Descriptives]:
    """All the `Descriptives` but `other_piles` and `slope_scores`.

    A weighted variance is Σ w (y - mean)² / (Σ w - Σ w² / Σ w), which has n - 1 for equal weights.
    """
    arms = yield Pass(lambda rows, arm: _OutcomeSums.of(fit, rows, arm), _OutcomeSums.shrunk)
    control, treated = arms
    n_rows = sum(fit.arm_rows)
    arm_weight = np.array(fit.arm_weight)
    squared_weights = np.array([control.squared_weights, treated.squared_weights])
    divisors = np.maximum(arm_weight - squared_weights / arm_weight, 1e-300)
    values = sorted({*control.some_values, *treated.some_values})
    lowest = values[0]
    highest = values[-1]
    has_three_values = len(values) > 2
    share_of_zeros = (control.n_zeros + treated.n_zeros) / n_rows

    def sds(squares: list[float]) -> tuple[float, ...]:
        return tuple(np.sqrt(np.array(squares) / divisors).tolist())

    def pile_at(end: float) -> float | None:
        counts = [arm.rows_at_ends[end] for arm in arms]
        is_piled = min(counts) > 0 and sum(counts) >= max(PILE_SHARE * n_rows, ATOM_ROWS)
        return float(end) if is_piled and has_three_values else None

    return Descriptives(
        means=tuple(fit.levels.tolist()),
        sds=sds([control.squares, treated.squares]),
        residual_sds=sds([control.residual_squares, treated.residual_squares]),
        two_valued=len(values) == 2,
        has_floor=bool(has_three_values and lowest == 0 and share_of_zeros >= FLOOR_SHARE),
        piles=(pile_at(lowest), pile_at(highest)),
        dominance=max(control.dominance, treated.dominance),
        range=float(highest - lowest),
    )
