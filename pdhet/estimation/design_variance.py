"""Neyman's variance of a sum of scores under the design: strata, clusters and pairs.

A *unit* is what was randomized: a cluster, or else a row. Throughout, `counts` holds the numbers of
units, strata by arms.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from pdhet.arrays import Bools, Floats, Ints
from pdhet.compute.passes import Keyed
from pdhet.data.design import Design
from pdhet.data.sample import DesignCounts, Rows

#: Of some units' scores u: Σ `bessel_factor` · u u', and the totals Σ u by stratum.
UnitSums: TypeAlias = tuple[Floats, Keyed]
#: A cluster's rows may lie in several blocks, so with clusters a block gives only their totals.
ScoreSums: TypeAlias = UnitSums | Keyed


class NeymanTerms(NamedTuple):
    """The three terms that add up to Neyman's variance."""

    control: Floats
    treated: Floats
    singletons: Floats | float


def is_singleton(counts: Ints) -> Bools:
    """Which strata have a single unit in an arm, as a matched pair does."""
    return counts.min(axis=1) == 1


def bessel_factor(counts: Ints, arm: int) -> Floats:
    """m / (m - 1) for each stratum's m units in the arm; zero for a singleton stratum."""
    m = counts[:, arm]
    return np.where(counts.min(axis=1) > 1, m / np.maximum(m - 1, 1), 0)


def singleton_factor(counts: Ints) -> float:
    """K / (K - 1) for K singleton strata, whose contrasts vary about a fitted mean."""
    n_singletons = int(is_singleton(counts).sum())
    return n_singletons / max(n_singletons - 1, 1)


def neyman_terms(
    squares: Sequence[Floats],
    totals: Floats,
    counts: Ints,
    sum_of_squares: Callable[[Floats, Floats], Floats],
) -> NeymanTerms:
    """The variance of Σ u over both arms, where u is a unit's score with its arm's sign.

    In each arm, a stratum with m units and total T = Σ u adds m / (m - 1) · (Σ u² - T² / m).
    A singleton stratum has no such variance, and adds its squared contrast (T₀ + T₁)² instead.

    `squares` is each arm's Σ `bessel_factor` · u². `totals` is arms by strata by any columns, and
    `counts` is strata by arms. `sum_of_squares(T, c)` is Σ c T² over strata, in the shape of the
    result: a matrix for a covariance, or a vector for many separate variances.
    """

    def within_strata(arm: int) -> Floats:
        factors = bessel_factor(counts, arm) / np.maximum(counts[:, arm], 1)
        return squares[arm] - sum_of_squares(totals[arm], factors)

    control = within_strata(0)
    treated = within_strata(1)
    singleton = is_singleton(counts)
    contrasts = sum_of_squares(totals[0] + totals[1], singleton) if singleton.any() else 0.0
    return NeymanTerms(control, treated, contrasts)


def score_sums(scores: Floats, rows: Rows, arm: int, design_counts: DesignCounts) -> ScoreSums:
    """What `design_covariance` needs of one block's scores (rows by columns).

    That is their totals by cluster or, without clusters, cross-products and totals by stratum.
    """
    if rows.cluster is not None:
        return Keyed.of(rows.cluster, scores)
    return _unit_sums(scores, rows.stratum, arm, design_counts)


def plain_score_sums(
    products: Floats, totals: Floats, arm: int, design_counts: DesignCounts
) -> UnitSums:
    """`score_sums` without strata or clusters, from the scores' cross-products and totals."""
    by_stratum = Keyed(np.zeros(1, int), totals[None])
    return bessel_factor(design_counts.counts, arm)[0] * products, by_stratum


def _unit_sums(
    scores: Floats, stratum: Ints | None, arm: int, design_counts: DesignCounts
) -> UnitSums:
    """The sums of one arm's scores, which are units by columns."""
    if stratum is None:
        return plain_score_sums(scores.T @ scores, scores.sum(axis=0), arm, design_counts)
    scaled = scores * np.sqrt(bessel_factor(design_counts.counts[stratum], arm))[:, None]
    return scaled.T @ scaled, Keyed.of(stratum, scores)


def design_covariance(
    sums: Sequence[ScoreSums], maps: Sequence[Floats], design_counts: DesignCounts
) -> Floats:
    """Neyman's covariance of the total, over both arms, of `scores @ maps[arm]`.

    `sums` holds each arm's `score_sums`, and each map is the scores' columns by the result's.
    """
    counts = design_counts.counts
    squares = []
    totals = np.zeros((2, len(counts), maps[0].shape[1]))
    for arm, (arm_sums, to_influence) in enumerate(zip(sums, maps, strict=True)):
        if isinstance(arm_sums, Keyed):
            assert design_counts.cluster_stratum is not None
            stratum = design_counts.cluster_stratum[arm_sums.keys]
            arm_sums = _unit_sums(arm_sums.sums, stratum, arm, design_counts)
        products, by_stratum = arm_sums
        squares.append(to_influence.T @ products @ to_influence)
        totals[arm, by_stratum.keys] = by_stratum.sums @ to_influence
    terms = neyman_terms(squares, totals, counts, lambda t, factors: (t.T * factors) @ t)
    return terms.control + terms.treated + terms.singletons * singleton_factor(counts)


def unit_covariance(scores: Floats, design: Design) -> Floats:
    """`design_covariance` of the total of these scores, which are units by columns."""
    design_counts = DesignCounts(design.counts)
    sums = []
    for arm, members in enumerate((~design.treated, design.treated)):
        stratum = None if design.stratum is None else design.stratum[members]
        sums.append(_unit_sums(scores[members], stratum, arm, design_counts))
    identity = np.eye(scores.shape[1])
    return design_covariance(sums, [identity, identity], design_counts)


def dependence_factor(n_folds: int, n_repeats: int) -> float:
    """The most by which one split's variance understates that of the average over the repeats.

    It is 2 [(K - 1) / K + 1 / (K R)] for K folds and R repeats. Two units in different folds each
    help to predict the other, which at most doubles a variance.
    """
    return 2 * ((n_folds - 1) / n_folds + 1 / (n_folds * n_repeats))
