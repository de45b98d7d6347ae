"""The variance-ratio statistic and the centred quantile effects, which need no re-randomization."""

import numpy as np

from pdhet.arrays import Bools, Floats
from pdhet.errors import UntestableError

#: The levels 0.10, 0.15, ..., 0.90, as whole numbers so that their ranks are exact.
_TWENTIETHS = np.arange(2, 19)


def variance_ratio(y: Floats, treated: Bools) -> tuple[float, float, float]:
    """log(s₁² / s₀²), its standard error, and the larger of the arms' kurtoses κ.

    The squared standard error is (κ₁ - 1) / n₁ + (κ₀ - 1) / n₀.
    """
    variances = []
    kurtoses = []
    sizes = []
    for arm in (y[~treated], y[treated]):
        if np.ptp(arm) == 0:
            raise UntestableError("it is constant in one arm, so the variances have no ratio")
        squares = ((arm - arm.mean()) / arm.std()) ** 2
        variances.append(arm.var(ddof=1))
        kurtoses.append((squares**2).mean())
        sizes.append(len(arm))
    variance = sum((k - 1) / n for k, n in zip(kurtoses, sizes, strict=True))
    if variance < 1e-14:
        raise UntestableError(
            "each arm splits evenly between two values, so the variance ratio has no standard error"
        )
    return np.log(variances[1] / variances[0]), np.sqrt(variance), max(kurtoses)


def centred_quantile_effects(y: Floats, treated: Bools) -> Floats:
    """Q₁(u) - Q₀(u) minus the difference in means, at u = 0.10, 0.15, ..., 0.90.

    These are the effects of Chernozhukov and Fernández-Val (2005). `y` and `treated` are
    (samples, rows), and the result is (samples, levels).
    """
    centred = []
    for arm in (~treated, treated):
        count = arm.sum(axis=1, keepdims=True)
        # The other arm's rows sort to the end.
        ordered = np.sort(np.where(arm, y, np.inf), axis=1)
        ranks = -(-_TWENTIETHS * count // 20)  # ⌈u · count⌉
        quantiles = np.take_along_axis(ordered, ranks - 1, axis=1)
        centred.append(quantiles - (y * arm).sum(axis=1, keepdims=True) / count)
    return centred[1] - centred[0]
