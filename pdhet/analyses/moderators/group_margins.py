"""Margins for the groups' effects that hold for all groups at once, from draws of the rows."""

from typing import NamedTuple

import numpy as np

from pdhet.analyses.moderators.skewed_errors import SkewedErrors
from pdhet.arrays import Bools, Floats
from pdhet.data.design import Design
from pdhet.statistics.multipliers import critical_value


class GroupDifferences(NamedTuple):
    """Differences in means, each field as (draws, groups). NaN where an arm has too few units."""

    effect: Floats
    #: As if there were no strata.
    variance: Floats
    df: Floats


def simultaneous_margins(
    draws: GroupDifferences, observed: SkewedErrors, design: Design, alpha: float
) -> tuple[Floats, Floats]:
    """The margins below and above each group's effect, which hold together at level `alpha`.

    The first row of `draws` is the observed assignment's. Each margin is the wider of two. One
    takes its critical value from the draws' largest t over the groups, and never below Šidák's.
    But draws mix the arms, so they miss a smaller arm that is noisier or more skewed. The other is
    therefore Šidák's on the `observed` errors, which come from each arm's own rows.
    """
    from scipy.special import ndtri

    usable = np.isfinite(draws.variance) & (draws.variance > 0)
    n_groups = max(usable[0].sum(), 1)
    sidak = -ndtri((1 - (1 - alpha) ** (1 / n_groups)) / 2)

    blocking = _blocking_ratios(draws, usable, design)
    critical = max(critical_value(_largest_deviates(draws, usable, blocking), alpha), sidak)
    observed_df = draws.df[0]
    from_draws = _from_normal(critical, observed_df) * np.sqrt(blocking * draws.variance[0])

    # Neyman's standard error loses a degree of freedom to each stratum.
    smaller_arm = design.counts.min(axis=1)
    kept_share = np.maximum(smaller_arm - 1, 1).sum() / max(smaller_arm.sum() - 1, 1)
    t_critical = _from_normal(sidak, np.maximum(observed_df * min(kept_share, 1), 1))
    below, above = observed.margins(sidak, t_critical)
    return np.maximum(from_draws, below), np.maximum(from_draws, above)


def _blocking_ratios(draws: GroupDifferences, usable: Bools, design: Design) -> Floats:
    """Each group's variance over the draws within strata, as a share of its unblocked estimate."""
    ratios = np.ones(draws.effect.shape[1])
    if design.stratum is None:
        return ratios
    blocked = np.where(usable, draws.effect**2, 0)[1:].sum(axis=0)
    unblocked = np.where(usable, draws.variance, 0)[1:].sum(axis=0)
    return np.divide(blocked, unblocked, out=ratios, where=blocked > 1e-9 * unblocked).clip(max=1)


def _largest_deviates(draws: GroupDifferences, usable: Bools, blocking: Floats) -> Floats:
    """For each draw, the largest |t| over the groups that have an interval.

    Each t becomes a normal deviate first, as the groups differ in their degrees of freedom.
    """
    t_squared = np.divide(draws.effect**2, draws.variance, out=np.zeros(usable.shape), where=usable)
    deviates = np.where(usable, _to_normal(np.sqrt(t_squared / blocking), draws.df), 0)
    return deviates[1:, usable[0]].max(axis=1, initial=0)


def _to_normal(t: Floats, df: Floats) -> Floats:
    """Wallace's approximation to the normal deviate with the same tail as Student's t."""
    return np.sqrt(df * np.log1p(t**2 / df)) * (8 * df + 1) / (8 * df + 3)


def _from_normal(z: float, df: Floats) -> Floats:
    """The inverse of `_to_normal`."""
    with np.errstate(over="ignore"):
        return np.sqrt(df * np.expm1((z * (8 * df + 3) / (8 * df + 1)) ** 2 / df))
