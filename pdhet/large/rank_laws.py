"""The null law of the sums of rank scores, where no rows are at hand to assign again."""

from collections.abc import Callable

import numpy as np

from pdhet.arrays import Floats
from pdhet.compute.groups import membership
from pdhet.compute.passes import Algorithm, Keyed, Pass
from pdhet.data.sample import DesignCounts, Rows

#: From a generator and a number of draws to their sums of scores.
SumsLaw = Callable[[np.random.Generator, int], Floats]


def binomial_sums(masses: Floats, scores: Floats, rng: np.random.Generator, n: int) -> Floats:
    """Each bin's treated are binomial, which keeps the skew of rare values.

    It gives strata no credit for explaining the outcome, and so errs on the side of caution.
    """
    rows, expected, variance = masses
    chance = expected / rows
    centred = scores - variance @ scores / variance.sum()
    # NumPy draws faster while a bin's parameters stay the same.
    treated = rng.binomial(np.rint(rows).astype(np.int64)[:, None], chance[:, None], (len(rows), n))
    gaps = treated.T - expected
    return gaps * np.sqrt(variance / (expected * (1 - chance))) @ centred


def cluster_law(
    row_scores: Callable[[Rows, int], Floats], design_counts: DesignCounts
) -> Algorithm[SumsLaw]:
    """The normal law with the sums' covariance over all assignments of the clusters."""
    control, treated = yield Pass(lambda rows, arm: Keyed.of(rows.cluster, row_scores(rows, arm)))  # type: ignore[arg-type]
    by_cluster, counts = control + treated, design_counts.counts
    assert design_counts.cluster_stratum is not None
    stratum, sizes = design_counts.cluster_stratum[by_cluster.keys], counts.sum(axis=1)
    # A cluster with no ranked row is not among the sums, but is among the sizes.
    sums, factors = by_cluster.sums, counts.prod(axis=1) / (sizes * (sizes - 1))
    totals = membership(stratum, len(sizes)) @ sums
    return normal_law((sums.T * factors[stratum]) @ sums - (totals.T * (factors / sizes)) @ totals)


def normal_law(covariance: Floats) -> SumsLaw:
    variances, axes = np.linalg.eigh(covariance)
    root = (axes * np.sqrt(np.maximum(variances, 0))) @ axes.T
    return lambda rng, n: rng.standard_normal((n, len(root))) @ root


def independent_sum(first: SumsLaw, second: SumsLaw) -> SumsLaw:
    return lambda rng, n: first(rng, n) + second(rng, n)
