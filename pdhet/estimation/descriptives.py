"""What a reader should know of an outcome in each arm, whatever the test."""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from pdhet.compute.passes import Algorithm, Pass, together
from pdhet.data.sample import Rows
from pdhet.estimation.piles import find_piles
from pdhet.estimation.regression import Fit, row_weights
from pdhet.thresholds import ATOM_ROWS, FLOOR_SHARE, PILE_SHARE


class Descriptives(NamedTuple):
    """Pairs have the control arm first."""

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
    outcome, piles = yield from together(_moments_and_ends(fit), find_piles(fit.arm_rows))
    named = {*outcome.piles, 0.0 if outcome.has_floor else None}
    others = [(value, share) for value, share in piles.items() if value not in named]
    return outcome._replace(
        other_piles=() if outcome.two_valued else tuple(others),
        slope_scores=_slope_scores(fit, outcome.residual_sds),
    )


def _slope_scores(fit: Fit, residual_sds: tuple[float, ...]) -> tuple[float, ...]:
    """With the errors of independent rows that have their arm's variance, which need no pass."""
    to_slopes = fit.effect_map[1:] @ fit.inverse_gram
    variances = np.zeros(fit.n_covariates)
    for arm in (0, 1):
        influence = to_slopes @ fit.maps[arm].T
        noise = residual_sds[arm] ** 2 * fit.arm_weight[arm] / fit.arm_rows[arm]
        variances += noise * (influence @ fit.grams[arm] * influence).sum(axis=1)
    return tuple((fit.effect[1:] / np.sqrt(np.where(variances > 0, variances, np.inf))).tolist())


def _moments_and_ends(fit: Fit) -> Algorithm[Descriptives]:
    def block(rows: Rows, arm: int) -> Any:
        y, w = rows.y, row_weights(rows)
        squares, low, high = w * (y - fit.levels[arm]) ** 2, y.min(), y.max()
        # Each copy of a row carries its share of the row's weight.
        squared_weights = w @ (w if rows.copies is None else w / rows.copies)
        zeros = np.count_nonzero(y == 0)
        sums = [squares.sum(), w @ fit.residuals(rows, arm) ** 2, squared_weights, zeros]
        at_low, at_high = y == low, y == high
        ends = Counter({low: np.count_nonzero(at_low), high: np.count_nonzero(at_high)})
        return np.array(sums), [squares.max()], [low, high, y[(at_low | at_high).argmin()]], ends

    def shrink(sums: Any) -> Any:
        # The two lowest of the values seen and the highest tell whether there are more than two.
        seen = [*sorted(set(sums[2]))[:2], max(sums[2])]
        return sums[0], [max(sums[1])], seen, Counter({v: sums[3][v] for v in (seen[0], seen[-1])})

    sums, largest, values, ends = zip(*(yield Pass(block, shrink)), strict=True)
    squares, residual_squares, squared_weights, zeros = np.transpose(sums)
    weight, distinct = np.array(fit.arm_weight), sorted({*values[0], *values[1]})
    divisor = np.maximum(weight - squared_weights / weight, 1e-300)
    fewest = max(PILE_SHARE * sum(fit.arm_rows), ATOM_ROWS)
    at_ends = {value: [arm[value] for arm in ends] for value in (distinct[0], distinct[-1])}
    piled = [v for v, rows in at_ends.items() if min(rows) > 0 and sum(rows) >= fewest]
    return Descriptives(
        piles=tuple(
            float(v) if v in piled and len(distinct) > 2 else None
            for v in (distinct[0], distinct[-1])
        ),
        means=tuple(fit.levels.tolist()),
        sds=tuple(np.sqrt(squares / divisor).tolist()),
        residual_sds=tuple(np.sqrt(residual_squares / divisor).tolist()),
        range=float(distinct[-1] - distinct[0]),
        two_valued=len(distinct) == 2,
        has_floor=bool(
            len(distinct) > 2
            and distinct[0] == 0
            and zeros.sum() / sum(fit.arm_rows) >= FLOOR_SHARE
        ),
        dominance=max(
            max(top) / total if total else 0.0 for top, total in zip(largest, squares, strict=True)
        ),
    )
