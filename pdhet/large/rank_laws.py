"""The null law of the sums of rank scores, where no rows are at hand to assign again."""

from collections.abc import Callable

import numpy as np

from pdhet.arrays import Floats
from pdhet.compute.passes import Algorithm, Keyed, Pass
from pdhet.data.sample import DesignCounts, Rows
from pdhet.large.assignment_law import AssignmentSums

#: From a generator and a number of draws to their sums of scores, as (draws, degrees).
SumsLaw = Callable[[np.random.Generator, int], Floats]


def binomial_sums(masses: Floats, scores: Floats, rng: np.random.Generator, n: int) -> Floats:
    """`n` draws of Σ (D - chance) × score, in which each bin's treated rows are binomial.

    `masses` is (3, bins): the rows, their Σ chance, and their Σ chance × (1 - chance). `scores` is
    (bins, degrees). Each count is rescaled to have the last of those masses for its variance.

    Binomial counts keep the skew of rare values. They give strata no credit for explaining the
    outcome, and so err on the side of caution.
    """
    rows, expected, variance = masses
    chance = expected / rows
    # Centring makes up for the total of the treated, which is fixed in the design but not here.
    centred = scores - variance @ scores / variance.sum()
    # NumPy draws faster while a bin's parameters stay the same.
    treated = rng.binomial(np.rint(rows).astype(np.int64)[:, None], chance[:, None], (len(rows), n))
    gaps = treated.T - expected
    return gaps * np.sqrt(variance / (expected * (1 - chance))) @ centred


def cluster_law(
    row_scores: Callable[[Rows, int], Floats], design_counts: DesignCounts
) -> Algorithm[SumsLaw]:
    """The normal law with the sums' covariance over all assignments of the clusters.

    `row_scores` gives a block's scores, as (rows, degrees).
    """

    def block(rows: Rows, arm: int) -> Keyed:
        assert rows.cluster is not None
        return Keyed.of(rows.cluster, row_scores(rows, arm))

    control, treated = yield Pass(block)
    by_cluster = control + treated
    assert design_counts.cluster_stratum is not None
    stratum = design_counts.cluster_stratum[by_cluster.keys]
    sums = AssignmentSums.of(by_cluster.sums, stratum, design_counts.counts)
    return normal_law(sums.covariance(design_counts.counts))


def normal_law(covariance: Floats) -> SumsLaw:
    """The normal law with mean zero and this covariance, which may be singular."""
    variances, axes = np.linalg.eigh(covariance)
    root = (axes * np.sqrt(np.maximum(variances, 0))) @ axes.T
    return lambda rng, n: rng.standard_normal((n, len(root))) @ root


def independent_sum(first: SumsLaw, second: SumsLaw) -> SumsLaw:
    return lambda rng, n: first(rng, n) + second(rng, n)
