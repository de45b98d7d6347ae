"""P-values from the limiting laws: L is normal, D a weighted sum of χ², and the default is both.

With k bandwidths, the first k rows and columns of `Influence.covariance` are those of L's
differences. The rest are those of the features' differences, whose squares sum to D.
"""

import numpy as np

from pdhet.arrays import Floats
from pdhet.errors import UntestableError
from pdhet.inference.pvalues import ComponentTest, Inference
from pdhet.large.influence import Influence
from pdhet.large.quadratic_form import log_tail
from pdhet.statistics.base import normal_neg_log_p
from pdhet.statistics.characteristic import weighted_min_p
from pdhet.thresholds import SPREAD_WEIGHT


def spread_test(law: Influence, robust: bool) -> Inference:
    """The two-sided z test of L. The robust recipe leaves out each row's pair with itself."""
    from scipy.special import ndtr

    estimate = float(law.difference[0] if robust else law.L)
    error = float(_standard_errors(law)[0])
    z = estimate / error
    return Inference(
        "asymptotic",
        float(law.L),
        float(2 * ndtr(-abs(z))),
        zvalue=z,
        cumulative_probability=float(ndtr(z)),
        estimate=(estimate, error),
    )


def shape_test(law: Influence) -> Inference:
    """P(Σ λⱼ χ²ⱼ > D), where the λⱼ are the eigenvalues of the features' covariance."""
    pvalue = float(np.exp(log_tail(law.D - law.remainder, _shape_variances(law))))
    return Inference("asymptotic", float(law.D), pvalue, cumulative_probability=1 - pvalue)


def shape_alone_test(law: Influence) -> Inference:
    """The adaptive test on a two-valued outcome, which has no spread apart from its mean."""
    inferred = shape_test(law)
    inferred.components = [
        ComponentTest("spread", np.nan, np.nan, 0.0),
        ComponentTest("shape", inferred.statistic, inferred.pvalue, 1.0),
    ]
    inferred.statistic = float(-np.log10(max(inferred.pvalue, 1e-300)))
    return inferred


def adaptive_test(law: Influence) -> Inference:
    """The law of m = min(p_spread / w, p_shape / (1 - w)), with w = `SPREAD_WEIGHT`.

    Spread is the sum of the studentized differences at the k bandwidths. By inclusion and
    exclusion, the p-value is w m + (1 - w) m less the chance that both parts are that extreme.
    """
    k = len(law.difference)
    inverse_errors = 1 / _standard_errors(law)
    spread = float(law.difference @ inverse_errors)
    spread_variance = inverse_errors @ law.covariance[:k, :k] @ inverse_errors
    if not spread_variance > 0:
        raise UntestableError(
            "the slopes' errors outweigh the first-order variance of L here; "
            "use inference='permutation'"
        )
    spread_sd = np.sqrt(spread_variance)
    shape_variances = _shape_variances(law)
    spread_neg_log_p = normal_neg_log_p(spread / spread_sd)
    shape_neg_log_p = np.array(-log_tail(law.D - law.remainder, shape_variances) / np.log(10))
    statistic = float(weighted_min_p(spread_neg_log_p, shape_neg_log_p))

    level = 10.0**-statistic
    spread_level = min(SPREAD_WEIGHT * level, 1)
    shape_level = (1 - SPREAD_WEIGHT) * level
    overlap = 0.0
    if level > 1e-100:
        loadings = law.covariance[k:, :k] @ inverse_errors / spread_sd
        shape_cutoff = _upper_quantile(shape_level, shape_variances)
        overlap = _chance_of_both(spread_level, shape_cutoff, law.covariance[k:, k:], loadings)
    pvalue = min(spread_level + max(shape_level - overlap, 0), 1.0)
    components = [
        ComponentTest("spread", abs(spread), float(10**-spread_neg_log_p), SPREAD_WEIGHT),
        ComponentTest("shape", float(law.D), float(10**-shape_neg_log_p), 1 - SPREAD_WEIGHT),
    ]
    return Inference(
        "asymptotic", statistic, pvalue, cumulative_probability=1 - pvalue, components=components
    )


def _standard_errors(law: Influence) -> Floats:
    """Of L's difference at each bandwidth."""
    variances = np.diag(law.covariance)[: len(law.difference)]
    if variances.min() < 1e-20:
        raise UntestableError(
            "L has no first-order variance here, as on an evenly split binary outcome; "
            "use inference='permutation'"
        )
    return np.sqrt(variances)


def _shape_variances(law: Influence) -> Floats:
    k = len(law.difference)
    return np.linalg.eigvalsh(law.covariance[k:, k:])


def _upper_quantile(level: float, variances: Floats) -> float:
    """The q at which P(Σ λⱼ χ²ⱼ > q) is `level`, for λ = `variances`.

    With x = -log(level), Laurent and Massart's bound Σλ + 2 √(x Σλ²) + 2 x max λ brackets it.
    """
    from scipy.optimize import brentq

    depth = -np.log(level)
    bound = variances.sum() + 2 * np.sqrt(depth * (variances**2).sum())
    bound += 2 * depth * variances.max()
    return bound * brentq(lambda q: log_tail(q * bound, variances) + depth, 0, 1, xtol=1e-10)


def _chance_of_both(
    spread_level: float, shape_cutoff: float, covariance: Floats, loadings: Floats
) -> float:
    """P(spread's p-value is under `spread_level`, and D is over `shape_cutoff`).

    The features have this `covariance`, and the covariances `loadings` with spread's z. Given z,
    they are normal with mean z · loadings, so D is a sum of non-central χ². Its tail is averaged
    over spread's rejection region by Gauss-Legendre quadrature.
    """
    from scipy.special import ndtri

    variances, axes = np.linalg.eigh(covariance - np.outer(loadings, loadings))
    nodes, weights = np.polynomial.legendre.leggauss(10)
    # Squaring crowds the nodes into the far tail, where shape's chance changes fastest.
    roots = (nodes + 1) / 2
    spreads = ndtri(spread_level * roots**2 / 2)
    tails = [np.exp(log_tail(shape_cutoff, variances, z * loadings @ axes)) for z in spreads]
    return float(spread_level * (weights * roots) @ tails)
