"""An average effect on the scale where a null has it constant: a difference, a ratio, or uncut."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from pdhet.arrays import Bools, Floats
from pdhet.estimation.censoring import cut_values


@dataclass(frozen=True)
class Difference:
    """The effect of a unit of exposure. With take-up, that is two-stage least squares."""

    y: Floats
    exposure: Floats
    #: Whether a fit on controls can be taken off the outcome and leave the effect as it is.
    is_linear: ClassVar[bool] = True

    def on(self, rows: Bools) -> Self:
        return replace(self, y=self.y[rows], exposure=self.exposure[rows])

    def solve(self, contrast: Floats) -> float:
        """The effect at which `contrast` of the aligned outcome is zero; NaN if there is none."""
        first_stage = contrast @ self.exposure
        moves = abs(first_stage) > 1e-9 * np.abs(self.exposure).max()
        return float(contrast @ self.y / first_stage) if moves else np.nan

    def aligned(self, effect: Floats | float) -> Floats:
        return self.y - effect * self.exposure

    def sensitivity(self, effect: Floats | float) -> Floats:
        """How fast each aligned outcome falls as the effect grows."""
        return self.exposure

    def score_slopes(
        self, effect: float, treated: Bools, chance: Floats, weights: Floats
    ) -> Floats:
        """How fast each row's w (D - p) e falls as the effect grows, for centred outcomes e."""
        sensitivity = self.sensitivity(effect)
        centred = sensitivity - np.average(sensitivity, weights=weights)
        return weights * centred * (treated - chance)

    def step(self, gap: Floats, slope: Floats) -> Floats:
        """The change in the effect that closes a contrast's `gap`, which falls at this `slope`."""
        return gap / slope

    def reported(self, effect: Floats) -> Floats:
        return effect

    def reported_slope(self, effect: Floats) -> Floats:
        return np.ones(np.shape(effect))


class LogRatio(Difference):
    """The log of the exposed's mean over what it would have been. `exposure` is 0 or 1."""

    is_linear = False

    def solve(self, contrast: Floats) -> float:
        exposed = contrast @ (self.y * self.exposure)
        unexposed = exposed - contrast @ self.y
        with np.errstate(all="ignore"):
            return float(np.log(exposed / unexposed + 0.0)) if unexposed else np.nan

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
        from scipy.optimize import brentq

        def gap(effect: float) -> float:
            return float(contrast @ self.aligned(effect))

        rounding, (lower, upper) = 1e-12 * np.abs(self.y).max(), self.bounds
        if not np.isfinite(start := gap(0)) or not ((lower < self.y) & (self.y < upper)).any():
            return np.nan
        if abs(start) <= rounding:
            return 0.0
        # Once the window closes any two arms agree, so look for the first change of sign.
        near = 0.0
        for far in np.sign(start) * np.ptp(self.y) * np.linspace(0, 1, 33)[1:] ** 2:
            if np.sign(start) * gap(far) < -rounding:
                return float(brentq(gap, near, far, xtol=1e-12 * abs(far)))
            near = far if np.sign(start) * gap(far) > rounding else near
        return np.nan

    def aligned(self, effect: Floats | float) -> Floats:
        return cut_values(self.y, self.exposure, self.bounds, effect).values

    def sensitivity(self, effect: Floats | float) -> Floats:
        return cut_values(self.y, self.exposure, self.bounds, effect).inside * self.exposure
