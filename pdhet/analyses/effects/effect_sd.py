"""Confidence limits for the standard deviation of individual effects.

With Δ(u) the quantile effects, that sd is at least |∫ g Δ| for any g of mean zero and norm one.
This is linear in the order statistics, so it lacks the upward bias of ∫ Δ².
"""

import numpy as np
from scipy import sparse

from pdhet.analyses.effects.effect_shares import ABOVE, BELOW, ShareBounds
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
    """The slope that gives g norm one, where g(u) = slope · (u - ½) between the trimmed tails."""
    return float(np.sqrt(1.5 / (0.5 - trim) ** 3))


class ScaleGap:
    """∫ g Δ and its variance, under any assignment.

    With Q an arm's quantile function, ∫ g Q is a measure of its scale, and ∫ g Δ is the treated
    arm's less the controls'. `aligned` is the outcome without its constant effect. It is sorted
    once, and an arm is then a vector of masses on the sorted rows.
    """

    def __init__(self, sample: Sample, aligned: Floats) -> None:
        self.sample = sample
        self.aligned = aligned
        self.order = np.argsort(aligned)
        #: From each sorted outcome to the next; zero for the last.
        self.spacings = np.diff(aligned[self.order], append=aligned.max())
        if not self.spacings[:-1].all():
            # Only the slower sort orders ties alike on every machine.
            self.order = np.argsort(aligned, kind="stable")
        unit = sample.design.unit
        self.clusters = None if unit is None else membership(unit[self.order])
        #: The share of each tail on which g is zero.
        self.trim = self._best_trim()

    def _best_trim(self) -> float:
        """The one of `SD_TRIMS` with the highest lower limit under the planned change of scale.

        If none would have a limit above zero, it is the most precise one. Both arms are pooled for
        this, which under the null says nothing of the assignment.
        """
        pooled = row_weights(self.sample.rows)[None, self.order]
        share = self.sample.design.treated.mean()
        scales, variances = np.hstack([self._scale_and_variance(pooled, trim) for trim in SD_TRIMS])
        errors = np.sqrt(variances / (share * (1 - share))) + 1e-300
        planned_limits = PLANNED_SCALE_CHANGE * scales - 2 * errors
        merits = planned_limits if planned_limits.max() > 0 else scales / errors
        return SD_TRIMS[np.argmax(merits)]

    def _scale_and_variance(self, masses: Floats, trim: float) -> Floats:
        """∫ g Q and its variance as (2, draws), from an arm's `masses` as (draws, sorted rows)."""
        scale, influence = self._scale_and_influence(masses, trim)
        if self.clusters is not None:
            influence = (self.clusters @ influence.T).T
        variance = np.einsum("ij,ij->i", influence, influence)
        return np.stack([scale, _slope(trim) ** 2 * variance])

    def _scale_and_influence(self, masses: Floats, trim: float) -> tuple[Floats, Floats]:
        """∫ g Q for each draw, and each row's part in its error, over g's slope.

        With r = F(y) - ½ and h = ½ - trim, integration by parts gives

            ∫ g Q = slope / 2 · ∫ max(h² - r², 0) dy.

        A row's influence is the integral of r up to its outcome, where |r| ≤ h, less the mean of
        that integral. Its part is this times its mass. Both `masses` and the parts are (draws,
        sorted rows).
        """
        half_width = 0.5 - trim
        masses = masses / masses.sum(axis=1, keepdims=True)
        ranks = np.cumsum(masses, axis=1)
        ranks -= 0.5
        clipped = np.clip(ranks, -half_width, half_width) if trim else ranks
        scale = (
            _slope(trim) / 2 * (np.maximum(half_width**2 - clipped * clipped, 0) @ self.spacings)
        )
        steps = clipped * self.spacings
        if trim:
            steps *= clipped == ranks
        influence = np.cumsum(steps, axis=1)
        influence -= steps
        influence -= np.einsum("ij,ij->i", influence, masses)[:, None]
        influence *= masses
        return scale, influence

    def statistic(self) -> BatchStatistic:
        """∫ g Δ and its variance, as (draws, 2)."""

        def in_arm(batch: Batch, arm: int) -> Floats:
            return self._scale_and_variance(
                row_masses(self.sample, batch, arm).take(self.order, axis=1), self.trim
            )

        def evaluate(batch: Batch) -> Floats:
            control_scale, control_variance = in_arm(batch, 0)
            treated_scale, treated_variance = in_arm(batch, 1)
            gap = treated_scale - control_scale
            return np.column_stack([gap, treated_variance + control_variance])

        return BatchStatistic(evaluate, self.sample.size, 2**15)

    def values(self, multiply: Multiply, covariates: Floats) -> Floats:
        """The values of `statistic` for the data, and then for multiplier draws of its linear part.

        The draws include the errors of least squares slopes on `covariates` (rows, columns). Their
        variance, like the observed one, takes the slopes as known. Both leave out g's slope, which
        cancels in the studentized draws.
        """
        design = self.sample.design
        weights = self.sample.sampling_weights[self.order]
        _, (influence,) = self._scale_and_influence(weights[None], self.trim)
        # Back from the sorted order to the rows' own.
        influence[self.order] = influence.copy()
        by_row = np.stack([influence, influence - self._through_slopes(covariates)])
        treatment_sd = np.sqrt(design.chances * (1 - design.chances))
        if_slopes_known, if_slopes_fitted = design.to_units(by_row) / treatment_sd
        draws = multiply(sparse.csc_array(if_slopes_fitted[None]))[0, 1:]
        variances = np.full(len(draws), if_slopes_known @ if_slopes_known)
        observed = self.statistic().evaluate(Batch(design.treated[None]))
        return np.vstack([observed, np.c_[draws, variances]])

    def _through_slopes(self, covariates: Floats) -> Floats | float:
        """The part of each row's influence that fitting slopes on `covariates` takes back.

        It is the row's share of the weight, times its centred outcome, times the fit of its
        centred rank on the covariates. Ranks in the trimmed tails count as zero.
        """
        if not covariates.size:
            return 0.0
        shares = self.sample.sampling_weights / self.sample.sampling_weights.sum()
        ranks = np.empty(len(shares))
        ranks[self.order] = np.cumsum(shares[self.order])
        ranks -= shares / 2 + 0.5
        ranks[abs(ranks) >= 0.5 - self.trim] = 0
        centred = covariates - shares @ covariates
        rank_slopes = weighted_least_squares(centred, ranks, shares)
        return shares * (centred @ rank_slopes) * (self.aligned - shares @ self.aligned)


def lower_limit(values: Floats, alpha: float) -> float:
    """The smallest sd under which |∫ g Δ| would be as large as observed with chance over `alpha`.

    `values` is (1 + draws, 2): the gap and its variance, for the data and then for each draw. The
    studentized draws, times the observed standard error, stand for the gap's errors.
    """
    gap, variance = values[0]
    drawn_gaps, drawn_variances = values[1:].T
    errors = np.sign(gap) * np.sqrt(variance) * drawn_gaps
    errors /= np.sqrt(np.maximum(drawn_variances, 1e-300))
    # A draw that ties with the data but for rounding counts as being as large.
    observed = abs(gap) * (1 - 1e-9)

    def is_plausible(sd: float) -> bool:
        n_as_large = 1 + int(np.count_nonzero(np.abs(sd + errors) >= observed))
        return n_as_large > alpha * len(values) + 1e-9

    if is_plausible(0.0):
        return 0.0
    low = 0.0
    high = abs(gap)
    for _ in range(40):
        middle = (low + high) / 2
        if is_plausible(middle):
            high = middle
        else:
            low = middle
    return low


def upper_limit(sample: Sample, residuals: Floats, bound: float, alpha: float) -> float:
    """The upper confidence limit for `bound`, the sd if the arms' residuals had opposite ranks.

    It is bound · exp(k s (1 + 4s)). Here s is the relative error of the sum of the arms' sds, and
    k = t + γ (2t² + 1) / 6, for Student's quantile t and that sum's skewness γ, if it is positive.

    A sample that missed the tail understates both its sd and that sd's error. That is why the
    margin is taken in logs, and grows with the skewness and with the error itself.
    """
    from scipy.special import stdtrit

    weights = row_weights(sample.rows)
    influence = np.zeros(sample.size)
    summed_sds = 0.0
    for in_arm in (~sample.treated, sample.treated):
        shares = weights[in_arm] / weights[in_arm].sum()
        squares = (residuals[in_arm] - shares @ residuals[in_arm]) ** 2
        sd = np.sqrt(shares @ squares)
        influence[in_arm] = shares * (squares - sd**2) / (2 * sd or 1)
        summed_sds += sd
    influence = sample.design.to_units(influence) / (summed_sds or 1)
    error = np.sqrt(influence @ influence)
    skewness = max((influence**3).sum() / (error**3 or 1), 0)
    t = stdtrit(sample.design.counts.sum(axis=0).min() - 1, 1 - alpha)
    critical = t + skewness * (2 * t**2 + 1) / 6
    return float(bound * np.exp(critical * error * (1 + 4 * error)))


def two_valued_lower_limit(
    sample: Sample, shares: ShareBounds, values: Floats, alpha: float
) -> float:
    """The sd's lower limit for an outcome with two values, from the values of `shares.statistic`.

    If the arms' shares at one value differ by δ, the variance of effects is at least δ (1 - δ)
    times the squared distance between the values. That is least at an end of δ's interval.
    """
    low = max(shares.lower_limit(values, side, alpha / 2) for side in (ABOVE, BELOW))
    # Bin 1 holds the lower of the two values.
    control_share, treated_share = shares.cdf[:, 1]
    # The interval's upper end mirrors its lower one about the estimate.
    high = min(2 * abs(treated_share - control_share) - low, 1)
    return float(np.ptp(sample.y) * np.sqrt(max(min(low * (1 - low), high * (1 - high)), 0)))
