"""The degrees of freedom of the average effect's standard error, and its t interval."""

import numpy as np

from pdhet.arrays import Floats
from pdhet.compute.passes import Algorithm, Keyed, Pass
from pdhet.data.sample import DesignCounts, Rows
from pdhet.estimation.regression import Fit, row_weights


def average_effect_df(fit: Fit, design_counts: DesignCounts) -> Algorithm[float]:
    """Satterthwaite's (1946) degrees of freedom, if every unit's mean outcome had one variance.

    A unit with the share a of its arm's weight adds a² to the effect's variance, so the arm adds
    v = Σ a². Its estimate of that has v² / Σ a⁴ degrees of freedom, and at most the arm's units
    less one. The two arms together have (v₀ + v₁)² / (v₀² / df₀ + v₁² / df₁), and at most what
    the strata leave. With equal units and no columns, that is Bell and McCaffrey's (2002) number.
    """
    counts = design_counts.counts
    units = counts.sum(axis=0)
    if fit.weighted or design_counts.cluster_stratum is not None:
        by_arm = yield Pass(lambda rows, arm: _share_sums(rows, fit.arm_weight[arm]))
        variances, fourth_powers = np.transpose(
            [_powers(sums.sums) if isinstance(sums, Keyed) else sums for sums in by_arm]
        )
        arm_df = np.minimum(variances**2 / fourth_powers, units - 1)
    else:
        variances = 1 / units
        arm_df = units - 1
    df = variances.sum() ** 2 / (variances**2 / arm_df).sum()
    return float(max(min(df, units.sum() - len(counts) - 1), 1))


def t_interval(
    estimate: Floats | float, error: Floats | float, df: Floats | float, alpha: float
) -> Floats:
    """The lower limits and then the upper ones, for one estimate or for several."""
    from scipy.special import stdtrit

    margin = error * stdtrit(df, 1 - alpha / 2)
    return np.array([estimate - margin, estimate + margin])


def _share_sums(rows: Rows, arm_weight: float) -> Keyed | Floats:
    """Each cluster's share of the arm's weight or, without clusters, the rows' `_powers`."""
    shares = row_weights(rows) / arm_weight
    return _powers(shares) if rows.cluster is None else Keyed.of(rows.cluster, shares[:, None])


def _powers(shares: Floats) -> Floats:
    """Σ a² and Σ a⁴."""
    squares = np.square(shares).ravel()
    return np.array([squares.sum(), squares @ squares])
