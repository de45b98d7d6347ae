"""The upper tail of a weighted sum of χ²(1) variables."""

import numpy as np

from pdhet.arrays import Floats

_STEP = 0.075
_PATH = np.arange(0, 12, _STEP)
_BEND = 0.5
_RIGHT = 0.5 / (1 + np.exp(np.linspace(8, -12, 81)))
_LEFT = -np.exp(np.linspace(-8, 20, 113))


def log_tail(q: float, variances: Floats, means: Floats | None = None) -> float:
    """log P(Σ X_k² > q) for independent normal X_k, with relative accuracy far into the tail.

    The moment generating function is inverted along a hyperbola through its saddle point.
    """
    top = variances.max(initial=0)
    squares = np.zeros(len(variances)) if means is None else means**2
    if top <= 0:
        return 0.0 if q <= squares.sum() else -np.inf
    constant = variances < 1e-9 * top
    q = (q - (variances + squares)[constant].sum()) / top
    if q <= 0:
        return 0.0
    variances, squares = variances[~constant] / top, squares[~constant] / top

    def exponent(s: Floats) -> Floats:
        slack = 1 - 2 * s[:, None] * variances
        return s * ((1 / slack) @ squares - q) - np.log(slack).sum(axis=1) / 2

    upper = q > variances.sum() + squares.sum()
    candidates = _RIGHT if upper else _LEFT
    heights = exponent(candidates)
    best = np.argmin(heights - np.log(np.abs(candidates)))
    saddle, height = candidates[best], heights[best]
    if height < (-2000 if upper else -30):
        # Chernoff's bound: all that is needed of a tail this small.
        return float(height) if upper else 0.0
    slack = 1 - 2 * saddle * variances
    curvature = (2 * variances**2 / slack**2 + 4 * variances * squares / slack**3).sum()
    scale = min(abs(saddle), 0.5 - saddle, 2 / np.sqrt(curvature))
    s = saddle + scale * (_BEND * (np.cosh(_PATH) - 1) + 1j * np.sinh(_PATH))
    direction = scale * (_BEND * np.sinh(_PATH) + 1j * np.cosh(_PATH))
    with np.errstate(under="ignore"):
        terms = (np.exp(exponent(s) - height) * direction / s).imag
    integral = (terms.sum() - terms[0] / 2) * _STEP / np.pi
    if upper:
        return float(height + np.log(integral)) if integral > 0 else float(height)
    return float(np.log1p(min(integral * np.exp(height), 0)))
