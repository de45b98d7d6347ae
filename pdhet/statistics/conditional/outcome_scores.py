"""The functions g of the outcome that the conditional test compares between the arms.

They are chosen from the aligned outcome and the terms alone, which under the null do not depend on
the assignment. Each is taken net of its own fit on the terms, which is noise to the test.
How well all this is fitted affects the test's power, and not its size.
"""

from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from pdhet.arrays import Floats
from pdhet.compute.order_statistics import median, tally
from pdhet.estimation.robust import robust_sd
from pdhet.statistics.conditional.features import LeastSquares
from pdhet.thresholds import (
    CONDITIONAL_KERNEL_SD,
    FIGURE_TRIM,
    LEVEL_CLIP,
    LOOSE_CLIP,
    MAX_NORMAL_SCORE,
    MAX_SIZE_RATIO,
)

#: What a score is sensitive to: the residuals' spread, their level, or the share at the atom.
Kind: TypeAlias = Literal["spread", "level", "atom"]

_FITTING_ROUNDS = 3
#: In robust sds, the points at which the mean kernel is tabulated.
_GRID = np.linspace(-12, 12, 385)
#: The other rows are represented by this many of their quantiles.
_KERNEL_QUANTILES = 24


class Scored(NamedTuple):
    #: g, as (kinds, rows).
    scores: Floats
    #: The rows' values whose means a result reports: for the first kind, and for the level.
    measures: tuple[Floats, Floats]
    #: Where the effect was estimated: g's derivative in the outcome, and one over each row's size.
    slopes: Floats | None = None
    precision: Floats | None = None


class ResidualScores:
    """The spread and the level of residuals, for an outcome whose effect had to be estimated.

    Let e be the residual less a robust fit on the features, and u = e / s, where the log of its
    size s is linear in the features. With k a Gaussian kernel,

        spread = -meanⱼ k(u - uⱼ),  which is the row's part of L,  and  level = tanh(u / c).
    """

    kinds: tuple[Kind, ...] = ("spread", "level")

    def __init__(self, residuals: Floats, features: LeastSquares) -> None:
        self._location = _robust_location(residuals, features)
        centred = residuals - self._location @ features.table
        self._scale = robust_sd(centred) or 1.0
        self._log_size = _log_size(centred / self._scale, features)
        self._ends = np.quantile(centred, [FIGURE_TRIM, 1 - FIGURE_TRIM])
        #: That of the level's measure.
        self.sd = float(np.clip(centred, *self._ends).std()) or 1.0

        shares = (np.arange(_KERNEL_QUANTILES) + 0.5) / _KERNEL_QUANTILES
        others = np.quantile(centred * self._precision(features.table), shares)
        distances = (_GRID[:, None] - others) / CONDITIONAL_KERNEL_SD
        self._spread = -np.exp(-(distances**2) / 2).mean(axis=1)
        # Past the grid the spread is constant, so the last cell has no slope.
        self._rises = np.r_[np.diff(self._spread), 0]
        self._fits = features.coefficients(self._plain(residuals, features.table).scores)

    def _precision(self, table: Floats) -> Floats:
        limit = np.log(MAX_SIZE_RATIO)
        return np.exp(-np.clip(self._log_size @ table, -limit, limit)) / self._scale

    def of(self, residuals: Floats, table: Floats) -> Scored:
        plain = self._plain(residuals, table)
        return plain._replace(scores=plain.scores - self._fits @ table)

    def _plain(self, residuals: Floats, table: Floats) -> Scored:
        centred = residuals - self._location @ table
        precision = self._precision(table)
        standardized = centred * precision

        step = _GRID[1] - _GRID[0]
        place = (np.clip(standardized, _GRID[0], _GRID[-1]) - _GRID[0]) / step
        cell = place.astype(np.intp)
        rise = self._rises[cell]
        spread = self._spread[cell] + (place - cell) * rise
        level = np.tanh(standardized / LEVEL_CLIP)
        slopes = np.array([rise / step, (1 - level**2) / LEVEL_CLIP]) * precision

        clipped = np.clip(centred, *self._ends)
        return Scored(np.array([spread, level]), (np.abs(clipped), clipped), slopes, precision)


def _robust_location(residuals: Floats, features: LeastSquares) -> Floats:
    """The coefficients of a few steps of Huber's regression, from the median."""
    coefficients = np.zeros(len(features.table))
    coefficients[0] = median(residuals)
    for _ in range(_FITTING_ROUNDS):
        left = residuals - coefficients @ features.table
        cutoff = LOOSE_CLIP * robust_sd(left)
        coefficients += features.coefficients(np.clip(left, -cutoff, cutoff))
    return coefficients


def _log_size(residuals: Floats, features: LeastSquares) -> Floats:
    """The coefficients of log s, for which the `residuals` over s have a robust sd of one.

    Each round adds the slopes of log(|e / s| + 0.3). That constant keeps a residual near zero from
    ruling the fit, and a clip does the same for an outlier.
    """
    coefficients = np.zeros(len(features.table))
    standardized = residuals
    for _ in range(_FITTING_ROUNDS):
        log_sizes = np.log(np.minimum(np.abs(standardized), 6) + 0.3)
        coefficients[1:] += features.coefficients(log_sizes)[1:]
        standardized = residuals * np.exp(-np.clip(coefficients @ features.table, -30, 30))
        scale = robust_sd(standardized) or 1.0
        coefficients[0] += np.log(scale)
        standardized = standardized / scale
    return coefficients


class AtomScores:
    """For an outcome that an atom has aligned exactly. The atom is its commonest value.

    The scores are the atom's indicator, the other rows' normal scores among themselves, and the
    ranks of all the rows. On two values they coincide, and only the first is kept.

    Beside a floor, a score is far from linear in a strong predictor. So its fit also has a broken
    line in the predicted rank, which bends at that prediction's quartiles.
    """

    def __init__(self, aligned: Floats, features: LeastSquares) -> None:
        from scipy.special import ndtri

        self._values, counts = tally(aligned)
        # Of two values either would do, and users speak of the share at the larger.
        place = counts.argmax() if len(counts) > 2 else len(counts) - 1
        is_atom = np.arange(len(counts)) == place
        self.atom = float(self._values[is_atom][0])
        self.kinds: tuple[Kind, ...] = ("atom",)
        #: Each kind's score at each of the distinct values.
        self._at_values = [1.0 * is_atom]
        self._ends = self._values[[0, -1]]
        if len(counts) > 2:
            normal_scores = np.zeros(len(counts))
            normal_scores[~is_atom] = ndtri(_mid_ranks(counts[~is_atom]))
            normal_scores = normal_scores.clip(-MAX_NORMAL_SCORE, MAX_NORMAL_SCORE)
            self.kinds += ("level", "level")
            self._at_values += [normal_scores, _mid_ranks(counts)]
            ends = np.quantile(aligned[aligned != self.atom], [FIGURE_TRIM, 1 - FIGURE_TRIM])
            self._ends = np.array([min(ends[0], self.atom), max(ends[1], self.atom)])
        self.sd = float(np.clip(aligned, *self._ends).std()) or 1.0

        ranks = np.interp(aligned, self._values, _mid_ranks(counts))
        self._rank_fit = features.coefficients(ranks)
        self._bends = np.quantile(self._rank_fit @ features.table, [0.25, 0.5, 0.75])[:, None]
        with_bends = LeastSquares(self._predictors(features.table))
        self._fits = with_bends.coefficients(self._plain(aligned))

    def _plain(self, aligned: Floats) -> Floats:
        return np.array([np.interp(aligned, self._values, scores) for scores in self._at_values])

    def _predictors(self, table: Floats) -> Floats:
        return np.vstack([table, np.maximum(self._rank_fit @ table - self._bends, 0)])

    def of(self, aligned: Floats, table: Floats) -> Scored:
        plain = self._plain(aligned)
        # Interpolation leaves a value that is off the atom by a rounding error just short of one.
        is_at_atom = plain[0] > 1 - 1e-6
        measures = (1.0 * is_at_atom, np.clip(aligned, *self._ends))
        return Scored(plain - self._fits @ self._predictors(table), measures)


def _mid_ranks(counts: Floats) -> Floats:
    return (np.cumsum(counts) - counts / 2) / counts.sum()
