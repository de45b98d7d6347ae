"""The upper tail of a weighted sum of χ²(1) variables."""

from typing import NamedTuple

import numpy as np

from pdhet.arrays import Floats

#: The trapezoid rule's step along the contour, and its points.
_STEP = 0.075
_PATH = np.arange(0, 12, _STEP)
#: How far the contour leans to the right, where the integrand decays.
_SLANT = 0.5
#: Candidates for the saddle point: in (0, 1/2) for the upper tail, and negative for the lower.
_RIGHT = 0.5 / (1 + np.exp(np.linspace(8, -12, 81)))
_LEFT = -np.exp(np.linspace(-8, 20, 113))


def log_tail(q: float, variances: Floats, means: Floats | None = None) -> float:
    """log P(Σ X_k² > q) for independent normal X_k, with relative accuracy far into the tail.

    `variances` and `means` have an entry for each X_k. With M the sum's moment generating function,
    the tail is ∫ M(s) exp(-sq) / s ds / (2πi), along a contour that passes to the right of zero.
    One that passes to the left gives the tail less one, which is more accurate below the mean.
    """
    largest = variances.max(initial=0)
    squared_means = np.zeros(len(variances)) if means is None else means**2
    if largest <= 0:
        return 0.0 if q <= squared_means.sum() else -np.inf
    is_constant = variances < 1e-9 * largest
    q = (q - (variances + squared_means)[is_constant].sum()) / largest
    if q <= 0:
        return 0.0
    tail = _Tail(q, variances[~is_constant] / largest, squared_means[~is_constant] / largest)
    if q > tail.variances.sum() + tail.squared_means.sum():
        return _log_tail_above_mean(tail)
    return _log_tail_below_mean(tail)


class _Tail(NamedTuple):
    """The event Σ X_k² > q, in units that make the largest variance one."""

    q: float
    variances: Floats
    squared_means: Floats

    def log_chernoff(self, s: Floats) -> Floats:
        """log M(s) - sq, where log M(s) = Σ [s μ² / (1 - 2sσ²) - log(1 - 2sσ²) / 2]."""
        denominator = 1 - 2 * s[:, None] * self.variances
        linear = s * ((1 / denominator) @ self.squared_means - self.q)
        return linear - np.log(denominator).sum(axis=1) / 2

    def saddle_point(self, candidates: Floats) -> tuple[float, float]:
        """The real candidate at which the integrand is least, and `log_chernoff` there."""
        heights = self.log_chernoff(candidates)
        best = np.argmin(heights - np.log(np.abs(candidates)))
        return candidates[best], heights[best]

    def contour_integral(self, saddle: float, height: float) -> float:
        """The integral over exp(`height`), along a hyperbola through the saddle point.

        The contour is symmetric about the real axis, so only its upper half is summed.
        """
        denominator = 1 - 2 * saddle * self.variances
        second_derivative = (
            2 * self.variances**2 / denominator**2
            + 4 * self.variances * self.squared_means / denominator**3
        ).sum()
        # The steps must resolve the saddle itself, and the singularities at 0 and 1/2.
        scale = min(abs(saddle), 0.5 - saddle, 2 / np.sqrt(second_derivative))
        s = saddle + scale * (_SLANT * (np.cosh(_PATH) - 1) + 1j * np.sinh(_PATH))
        direction = scale * (_SLANT * np.sinh(_PATH) + 1j * np.cosh(_PATH))
        with np.errstate(under="ignore"):
            terms = (np.exp(self.log_chernoff(s) - height) * direction / s).imag
        return (terms.sum() - terms[0] / 2) * _STEP / np.pi


def _log_tail_above_mean(tail: _Tail) -> float:
    saddle, height = tail.saddle_point(_RIGHT)
    if height < -2000:
        # Chernoff's bound is all that is needed of a tail this small.
        return float(height)
    integral = tail.contour_integral(saddle, height)
    return float(height + np.log(integral)) if integral > 0 else float(height)


def _log_tail_below_mean(tail: _Tail) -> float:
    saddle, height = tail.saddle_point(_LEFT)
    if height < -30:
        # By Chernoff's bound, the lower tail is negligible.
        return 0.0
    integral = tail.contour_integral(saddle, height)
    return float(np.log1p(min(integral * np.exp(height), 0)))
