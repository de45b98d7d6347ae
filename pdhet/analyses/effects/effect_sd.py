"""Confidence limits for the standard deviation of individual effects.

With Δ(u) the quantile effects, that sd is at least |∫ g Δ| for any g of mean zero and norm one.
This is linear in the order statistics, so it lacks the upward bias of ∫ Δ².
"""

import numpy as np
from scipy import sparse

from pdhet.analyses.effects.effect_shares import ShareBounds
from pdhet.arrays import Floats
from pdhet.compute.groups import membership
from pdhet.data.draws import Batch
from pdhet.data.sample import Sample
from pdhet.data.schedule import row_masses
from pdhet.estimation.refit import weighted_least_squares
from pdhet.estimation.regression import row_weights
from pdhet.statistics.base import BatchStatistic
from pdhet.statistics.multipliers import Multiply
from pdhet.thresholds import PLANNED_SCALE_CHANGE, SD_TRIMS


def _slope(trim: float) -> float:
    """Of g, which is linear in the rank between the trimmed tails."""
    return float(np.sqrt(1.5 / (0.5 - trim) ** 3))


class SpreadGap:
    """∫ g Δ and its variance, for each draw of outcomes that lack their constant effect."""

    def __init__(self, sample: Sample, aligned: Floats) -> None:
        self.sample, self.aligned, self.order = sample, aligned, np.argsort(aligned)
        self.gaps = np.diff(aligned[self.order], append=aligned.max())
        if not self.gaps[:-1].all():
            # Only the slower sort orders ties alike on every machine.
            self.order = np.argsort(aligned, kind="stable")
        unit = sample.design.unit
        self.clusters = None if unit is None else membership(unit[self.order])
        self.trim = self._best_trim()

    def _best_trim(self) -> float:
        """Judged on both arms pooled, which under the null says nothing of the assignment."""
        pooled = row_weights(self.sample.rows)[None, self.order]
        share = self.sample.design.treated.mean()
        spreads, variances = np.hstack([self._spread(pooled, trim) for trim in SD_TRIMS])
        errors = np.sqrt(variances / (share * (1 - share))) + 1e-300
        planned = PLANNED_SCALE_CHANGE * spreads - 2 * errors
        return SD_TRIMS[np.argmax(planned if planned.max() > 0 else spreads / errors)]

    def _spread(self, masses: Floats, trim: float) -> Floats:
        """∫ g Q in one arm, and its variance; `masses` is draws by sorted rows."""
        spread, influence = self._influence(masses, trim)
        if self.clusters is not None:
            influence = (self.clusters @ influence.T).T
        variance = np.einsum("ij,ij->i", influence, influence)
        return np.stack([spread, _slope(trim) ** 2 * variance])

    def _influence(self, masses: Floats, trim: float) -> tuple[Floats, Floats]:
        """∫ g Q, and each sorted row's part in its error, over g's slope."""
        half, slope = 0.5 - trim, _slope(trim)
        masses = masses / masses.sum(axis=1, keepdims=True)
        ranks = np.cumsum(masses, axis=1)
        ranks -= 0.5
        inside = np.clip(ranks, -half, half) if trim else ranks
        spread = slope / 2 * (np.maximum(half**2 - inside * inside, 0) @ self.gaps)
        steps = inside * self.gaps
        if trim:
            steps *= inside == ranks
        influence = np.cumsum(steps, axis=1)
        influence -= steps
        influence -= np.einsum("ij,ij->i", influence, masses)[:, None]
        influence *= masses
        return spread, influence

    def values(self, multiply: Multiply, covariates: Floats) -> Floats:
        """Those of `statistic`, for draws of the gap's linear part.

        Their errors include those of least squares slopes on these `covariates`.
        """
        design, weights = self.sample.design, self.sample.sampling_weights[self.order]
        known = self._influence(weights[None], self.trim)[1][0]
        known[self.order] = known.copy()
        parts = np.stack([known, known - self._through_slopes(covariates)])
        known, fitted = design.to_units(parts) / np.sqrt(design.chances * (1 - design.chances))
        draws = multiply(sparse.csc_array(fitted[None]))[0, 1:]
        observed = self.statistic().evaluate(Batch(design.treated[None]))
        return np.vstack([observed, np.c_[draws, np.full(len(draws), known @ known)]])

    def _through_slopes(self, covariates: Floats) -> Floats | float:
        """The part of each row's influence that fitting slopes on `covariates` takes back."""
        if not covariates.size:
            return 0.0
        shares = self.sample.sampling_weights / self.sample.sampling_weights.sum()
        ranks = np.empty(len(shares))
        ranks[self.order] = np.cumsum(shares[self.order])
        ranks -= shares / 2 + 0.5
        ranks[abs(ranks) >= 0.5 - self.trim] = 0
        centred = covariates - shares @ covariates
        of_ranks = weighted_least_squares(centred, ranks, shares)
        return shares * (centred @ of_ranks) * (self.aligned - shares @ self.aligned)

    def statistic(self) -> BatchStatistic:
        def evaluate(batch: Batch) -> Floats:
            control, treated = (
                self._spread(
                    row_masses(self.sample, batch, arm).take(self.order, axis=1), self.trim
                )
                for arm in (0, 1)
            )
            return np.column_stack([treated[0] - control[0], treated[1] + control[1]])

        return BatchStatistic(evaluate, self.sample.size, 2**15)


def lower_limit(values: Floats, alpha: float) -> float:
    """The smallest sd under which |∫ g Δ| would be as large as observed with chance over `alpha`.

    `values` holds the gap and its variance, for the data and then for each draw.
    """
    gap, error = values[0, 0], np.sqrt(values[0, 1])
    errors = np.sign(gap) * error * values[1:, 0] / np.sqrt(np.maximum(values[1:, 1], 1e-300))
    size = abs(gap) * (1 - 1e-9)

    def plausible(sd: float) -> bool:
        return 1 + int(np.count_nonzero(np.abs(sd + errors) >= size)) > alpha * len(values) + 1e-9

    low, high = 0.0, abs(gap)
    if plausible(low):
        return 0.0
    for _ in range(40):
        middle = (low + high) / 2
        low, high = (low, middle) if plausible(middle) else (middle, high)
    return low


def upper_limit(sample: Sample, residuals: Floats, bound: float, alpha: float) -> float:
    """For `bound`, the sd if each arm's residuals had opposite ranks, from the error in their sds.

    A sample that missed the tail understates both its sd and that sd's error. So the margin is
    taken in logs, and grows with the skewness of the squares and with the error itself.
    """
    from scipy.special import stdtrit

    weights, influence, total = row_weights(sample.rows), np.zeros(sample.size), 0.0
    for arm in (~sample.treated, sample.treated):
        shares = weights[arm] / weights[arm].sum()
        squares = (residuals[arm] - shares @ residuals[arm]) ** 2
        sd = np.sqrt(shares @ squares)
        influence[arm], total = shares * (squares - sd**2) / (2 * sd or 1), total + sd
    influence = sample.design.to_units(influence) / (total or 1)
    error = np.sqrt(influence @ influence)
    critical = stdtrit(sample.design.counts.sum(axis=0).min() - 1, 1 - alpha)
    skewness = max((influence**3).sum() / (error**3 or 1), 0)
    margin = critical + skewness * (2 * critical**2 + 1) / 6
    return float(bound * np.exp(margin * error * (1 + 4 * error)))


def two_valued_lower_limit(
    sample: Sample, shares: ShareBounds, values: Floats, alpha: float
) -> float:
    """On two values, a share δ who change at all makes the variance at least δ(1 - δ)."""
    low = max(shares.lower_limit(values, direction, alpha / 2) for direction in (0, 1))
    high = min(2 * abs(shares.cdf[1, 1] - shares.cdf[0, 1]) - low, 1)
    return float(np.ptp(sample.y) * np.sqrt(max(min(low * (1 - low), high * (1 - high)), 0)))
