"""An average effect on the scale where a null has it constant: a difference, a ratio, or uncut.

Each scale says how to take an effect τ off the outcome, which gives the *aligned* outcome. The
estimate of τ makes a contrast c of the aligned outcome zero, such as the difference in arm means.
Every array has one value a row, except in `step`, `reported` and `reported_slope`.
"""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from pdhet.arrays import Bools, Floats
from pdhet.estimation.censoring import cut_values


@dataclass(frozen=True)
class Difference:
    """The effect of a unit of exposure T, so that the aligned outcome is y - τT.

    T is the arm, or the take-up. With take-up the estimate is that of two-stage least squares.
    """

    y: Floats
    exposure: Floats
    #: Whether a fit on controls can be taken off the outcome and leave the effect as it is.
    is_linear: ClassVar[bool] = True

    def on(self, rows: Bools) -> Self:
        return replace(self, y=self.y[rows], exposure=self.exposure[rows])

    def solve(self, contrast: Floats) -> float:
        """The effect that makes the aligned outcome's `contrast` zero, or NaN: here c'y / c'T."""
        first_stage = contrast @ self.exposure
        has_first_stage = abs(first_stage) > 1e-9 * np.abs(self.exposure).max()
        return float(contrast @ self.y / first_stage) if has_first_stage else np.nan

    def aligned(self, effect: Floats | float) -> Floats:
        return self.y - effect * self.exposure

    def sensitivity(self, effect: Floats | float) -> Floats:
        """How fast each aligned outcome falls as the effect grows."""
        return self.exposure

    def score_slopes(
        self, effect: float, treated: Bools, chance: Floats, weights: Floats
    ) -> Floats:
        """How fast each row's score w (D - p) e falls as the effect grows.

        p is the row's `chance` of treatment, and e is its aligned outcome less the mean of those.
        """
        sensitivity = self.sensitivity(effect)
        centred = sensitivity - np.average(sensitivity, weights=weights)
        return weights * centred * (treated - chance)

    def step(self, gap: Floats, slope: Floats) -> Floats:
        """The change in the effect that closes a contrast's `gap`, which falls at this `slope`."""
        return gap / slope

    def reported(self, effect: Floats) -> Floats:
        """The effect as the user sees it."""
        return effect

    def reported_slope(self, effect: Floats) -> Floats:
        """The derivative of `reported`, which carries a standard error over to that scale."""
        return np.ones(np.shape(effect))


class LogRatio(Difference):
    """The log of the exposed rows' mean over what it would have been without exposure.

    The exposure T is 0 or 1, and the aligned outcome is y exp(-τT). The ratio exp(τ) is reported.
    """

    is_linear = False

    def solve(self, contrast: Floats) -> float:
        """τ = log(c'(yT) / -c'(y (1 - T)))."""
        exposed = contrast @ (self.y * self.exposure)
        unexposed = exposed - contrast @ self.y
        if unexposed == 0:
            return np.nan
        with np.errstate(all="ignore"):
            return float(np.log(exposed / unexposed + 0.0))

    def aligned(self, effect: Floats | float) -> Floats:
        return self.y * np.exp(-effect * self.exposure)

    def sensitivity(self, effect: Floats | float) -> Floats:
        return self.aligned(effect) * self.exposure

    def score_slopes(
        self, effect: float, treated: Bools, chance: Floats, weights: Floats
    ) -> Floats:
        """w y (D - p) T for an aligned outcome y, averaged over D as far as that is known.

        Taken at the observed arms, these slopes would rest on the few largest treated outcomes,
        and so favour the data over the draws. With the first stage T = α + γ D + v, only the
        part in v has to be observed, and the rest has the mean γ p (1 - p).
        """
        arm_means = np.bincount(treated, weights * self.exposure) / np.bincount(treated, weights)
        first_stage = arm_means[1] - arm_means[0]
        unexplained = self.exposure - np.where(treated, arm_means[1], arm_means[0])
        per_outcome = first_stage * chance * (1 - chance) + unexplained * (treated - chance)
        return weights * self.aligned(effect) * per_outcome

    def step(self, gap: Floats, slope: Floats) -> Floats:
        """A change s lowers the contrast by slope · (1 - exp(-s)), so this step is exact."""
        return -np.log1p(-gap / slope)

    def reported(self, effect: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.exp(effect)

    def reported_slope(self, effect: Floats) -> Floats:
        return self.reported(effect)


@dataclass(frozen=True)
class BeforeCut(Difference):
    """The effect at which the arms' means agree, once cut to the window that both show."""

    bounds: tuple[float, float]
    is_linear = False

    def solve(self, contrast: Floats) -> float:
        """The root nearest to zero, bracketed on a widening grid and found by Brent's method."""
        from scipy.optimize import brentq

        def gap(effect: float) -> float:
            return float(contrast @ self.aligned(effect))

        lower, upper = self.bounds
        gap_at_zero = gap(0)
        if not np.isfinite(gap_at_zero) or not ((lower < self.y) & (self.y < upper)).any():
            return np.nan
        rounding = 1e-12 * np.abs(self.y).max()
        if abs(gap_at_zero) <= rounding:
            return 0.0

        # Once the window closes any two arms agree, so look for the first change of sign.
        direction = np.sign(gap_at_zero)
        near = 0.0
        for far in direction * np.ptp(self.y) * np.linspace(0, 1, 33)[1:] ** 2:
            remaining = direction * gap(far)
            if remaining < -rounding:
                return float(brentq(gap, near, far, xtol=1e-12 * abs(far)))
            if remaining > rounding:
                near = far
        return np.nan

    def aligned(self, effect: Floats | float) -> Floats:
        return cut_values(self.y, self.exposure, self.bounds, effect).values

    def sensitivity(self, effect: Floats | float) -> Floats:
        return cut_values(self.y, self.exposure, self.bounds, effect).inside * self.exposure
