"""The upper tail of a weighted sum of χ²(1) variables."""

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

    With M the sum's moment generating function, the tail is ∫ M(s) exp(-sq) / s ds / (2πi). The
    contour is a hyperbola through the integrand's saddle point.
    """
    largest = variances.max(initial=0)
    squares = np.zeros(len(variances)) if means is None else means**2
    if largest <= 0:
        return 0.0 if q <= squares.sum() else -np.inf
    constant = variances < 1e-9 * largest
    q = (q - (variances + squares)[constant].sum()) / largest
    if q <= 0:
        return 0.0
    variances, squares = variances[~constant] / largest, squares[~constant] / largest

    def log_chernoff(s: Floats) -> Floats:
        """log M(s) - sq."""
        denominator = 1 - 2 * s[:, None] * variances
        return s * ((1 / denominator) @ squares - q) - np.log(denominator).sum(axis=1) / 2

    upper = q > variances.sum() + squares.sum()
    candidates = _RIGHT if upper else _LEFT
    heights = log_chernoff(candidates)
    best = np.argmin(heights - np.log(np.abs(candidates)))
    saddle, height = candidates[best], heights[best]
    if height < (-2000 if upper else -30):
        # Chernoff's bound: all that is needed of a tail this small.
        return float(height) if upper else 0.0
    denominator = 1 - 2 * saddle * variances
    second_derivative = (
        2 * variances**2 / denominator**2 + 4 * variances * squares / denominator**3
    ).sum()
    scale = min(abs(saddle), 0.5 - saddle, 2 / np.sqrt(second_derivative))
    s = saddle + scale * (_SLANT * (np.cosh(_PATH) - 1) + 1j * np.sinh(_PATH))
    direction = scale * (_SLANT * np.sinh(_PATH) + 1j * np.cosh(_PATH))
    with np.errstate(under="ignore"):
        terms = (np.exp(log_chernoff(s) - height) * direction / s).imag
    integral = (terms.sum() - terms[0] / 2) * _STEP / np.pi
    if upper:
        return float(height + np.log(integral)) if integral > 0 else float(height)
    return float(np.log1p(min(integral * np.exp(height), 0)))
