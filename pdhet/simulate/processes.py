"""The data-generating processes of Ramirez-Cuellar's simulations."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import pandas as pd

from pdhet.arrays import Floats, Ints
from pdhet.errors import HetError
from pdhet.pipeline.checks import one_of, whole_number

Seed: TypeAlias = int | np.random.Generator | None

#: Laws of the untreated outcome. The paper uses the first four.
DISTRIBUTIONS: dict[str, Callable[[np.random.Generator, int], Floats]] = {
    "normal": lambda rng, n: rng.normal(size=n),
    "t5": lambda rng, n: rng.standard_t(5, n),
    "exponential": lambda rng, n: rng.exponential(size=n),
    "lognormal": lambda rng, n: rng.lognormal(size=n),
    "cauchy": lambda rng, n: rng.standard_cauchy(n),
    "poisson": lambda rng, n: rng.poisson(3, n).astype(float),
    "binary": lambda rng, n: (rng.random(n) < 0.3).astype(float),
    "zeros": lambda rng, n: rng.lognormal(size=n) * (rng.random(n) >= 0.6),
}


def _assign(rng: np.random.Generator, n: int, treated_share: float) -> Ints:
    n_treated = round(whole_number(n, "n", 4, 10**9) * treated_share)
    if not 0 < n_treated < n:
        raise HetError(f"treated_share={treated_share!r} leaves an arm of the {n} rows empty.")
    return (rng.permutation(n) < n_treated).astype(int)


def scale(
    n: int,
    distribution: str = "normal",
    sigma: float = 0.5,
    *,
    effect: float = 1.0,
    treated_share: float = 0.5,
    rng: Seed = None,
) -> pd.DataFrame:
    """An experiment whose effect is `effect + sigma * y0`, with columns `y` and `D`.

    `distribution` is the law of y0: "normal", "t5", "exponential", "lognormal", "cauchy",
    "poisson" (mean 3), "binary" (mean 0.3) or "zeros" (lognormal, but zero 60% of the time).
    """
    rng = np.random.default_rng(rng)
    treated = _assign(rng, n, treated_share)
    untreated = DISTRIBUTIONS[one_of(distribution, "distribution", DISTRIBUTIONS)](rng, n)
    return pd.DataFrame({"y": untreated + treated * (effect + sigma * untreated), "D": treated})


def shift(
    n: int,
    distribution: str = "normal",
    *,
    effect: float = 1.0,
    treated_share: float = 0.5,
    rng: Seed = None,
) -> pd.DataFrame:
    """An experiment with a constant effect: `scale` with `sigma=0`."""
    return scale(n, distribution, 0.0, effect=effect, treated_share=treated_share, rng=rng)


def covariate_design(
    n: int,
    systematic: bool = False,
    idiosyncratic: bool = False,
    *,
    treated_share: float = 0.6,
    rng: Seed = None,
) -> pd.DataFrame:
    """The paper's linear design, with columns `y`, `D` and `x1` to `x4`.

    The effect is 0.3, or 0.2 + 0.1 x1 + 0.4 x3 if `systematic`, plus normal noise of sd 0.2 if
    `idiosyncratic`. The error has variance 0.26: the paper's text says sd, but its figures don't.
    """
    rng = np.random.default_rng(rng)
    treated = _assign(rng, n, treated_share)
    x1, x4, error, noise = rng.normal(size=(4, n))
    x2, x3 = (rng.random((2, n)) < [[0.5], [0.25]]).astype(float)
    untreated = 0.3 + 0.2 * x1 + 0.3 * x2 - 0.4 * x3 + 0.8 * x4 + np.sqrt(0.26) * error
    effect = (0.2 + 0.1 * x1 + 0.4 * x3 if systematic else 0.3) + 0.2 * idiosyncratic * noise
    y = untreated + treated * effect
    return pd.DataFrame({"y": y, "D": treated, "x1": x1, "x2": x2, "x3": x3, "x4": x4})
