"""How far below its estimate the gain from targeting may lie, for every rule at once.

Rule k treats the top k of G equal groups. Over treating nobody it gains A = Σ_top (effect - cost)
/ G, and over treating everybody B = Σ_rest (cost - effect) / G. Its gain is the smaller of the two.

A - B is the average effect less the cost, whatever k is, so the same one of them is the smaller
for every rule. The limits of the As must therefore hold together, and those of the Bs, but neither
set needs to allow for the other.
"""

import numpy as np

from pdhet.arrays import Floats

#: Normal draws behind a critical value. At the 5% level they leave an error of about 0.015.
_DRAWS = 20_000
#: A quantile is read from the draws only if this many lie beyond it.
_FEWEST_BEYOND = 100


def gain_margins(covariance: Floats, df: Floats, alpha: float) -> Floats:
    """(2, rules): what to take from A, and from B, for their lower limits.

    `covariance` and `df` are those of the groups' effects, from the lowest group to the highest.
    """
    over_nobody = _margins_of_sums(covariance[::-1, ::-1], df[::-1], alpha)
    # The rule that treats the fewest groups leaves out the most.
    over_everybody = _margins_of_sums(covariance, df, alpha)[::-1]
    return np.array([over_nobody, over_everybody]) / len(df)


def _margins_of_sums(covariance: Floats, df: Floats, alpha: float) -> Floats:
    """Joint one-sided margins for the sums of the first 1, 2, ... estimates, short of them all.

    The critical value is that of the largest of the sums' normal scores. Each sum then takes the
    t quantile with the same tail. Groups can share their clusters, so their degrees of freedom do
    not add up, and a sum has the fewest among its terms.
    """
    from scipy.special import ndtr, stdtrit

    of_sums = covariance.cumsum(axis=0).cumsum(axis=1)[:-1, :-1]
    errors = np.sqrt(np.maximum(np.diag(of_sums), 0))
    divisors = np.where(errors > 0, errors, 1)
    critical = _quantile_of_largest(of_sums / np.outer(divisors, divisors), 1 - alpha)
    # The error of the draws must not make a joint limit bolder than a single one.
    level = max(ndtr(critical), 1 - alpha)
    # A group that by chance has few events, or few large values, has both a wrong estimate and a
    # small error. So no sum's variance is taken to be less than that of as many average groups.
    of_average_groups = np.arange(1, len(df)) * np.diag(covariance).mean()
    errors = np.maximum(errors, np.sqrt(np.maximum(of_average_groups, 0)))
    return stdtrit(np.minimum.accumulate(df)[:-1], level) * errors


def _quantile_of_largest(correlation: Floats, level: float) -> float:
    """That quantile of the largest of some normal variables, from draws that are always the same.

    Draws cannot tell a far tail, so there it is Bonferroni's bound.
    """
    from scipy.special import ndtri

    bonferroni = float(-ndtri((1 - level) / len(correlation)))
    if (1 - level) * _DRAWS < _FEWEST_BEYOND:
        return bonferroni
    # The symmetric root exists for a singular matrix too, and changes smoothly with it.
    eigenvalues, axes = np.linalg.eigh(correlation)
    root = axes * np.sqrt(np.maximum(eigenvalues, 0)) @ axes.T
    draws = root @ np.random.default_rng(0).standard_normal((len(root), _DRAWS))
    return min(float(np.quantile(draws.max(axis=0), level)), bonferroni)
