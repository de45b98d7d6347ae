"""The covariance of a sum of scores under the design: strata, clusters and pairs."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pdhet.arrays import Floats, Ints
from pdhet.compute.passes import Keyed
from pdhet.data.sample import DesignCounts, Rows


def score_sums(scores: Floats, rows: Rows, arm: int, design_counts: DesignCounts) -> Any:
    """What `design_covariance` needs of one block's scores (rows by columns)."""
    if rows.cluster is not None:
        return Keyed.of(rows.cluster, scores)
    return _unit_sums(scores, rows.stratum, arm, design_counts)


def plain_score_sums(
    products: Floats, totals: Floats, arm: int, design_counts: DesignCounts
) -> Any:
    """The same without strata or clusters, from the scores' cross-products and totals."""
    return _inflation(design_counts.counts, arm)[0] * products, Keyed(
        np.zeros(1, int), totals[None]
    )


def _unit_sums(scores: Floats, stratum: Ints | None, arm: int, design_counts: DesignCounts) -> Any:
    if stratum is None:
        return plain_score_sums(scores.T @ scores, scores.sum(axis=0), arm, design_counts)
    scaled = scores * np.sqrt(_inflation(design_counts.counts[stratum], arm))[:, None]
    return scaled.T @ scaled, Keyed.of(stratum, scores)


def _inflation(counts: Ints, arm: int) -> Floats:
    """m / (m - 1) for the arm's m units; zero in strata too small to have their own variance."""
    return np.where(counts.min(axis=1) > 1, counts[:, arm] / np.maximum(counts[:, arm] - 1, 1), 0)


def design_covariance(
    sums: Sequence[Any], maps: Sequence[Floats], design_counts: DesignCounts
) -> Floats:
    """Covariance of the total, over both arms, of `scores @ maps[arm]`.

    Scores vary about their stratum's mean in each arm. A stratum with a lone unit in an arm, such
    as a matched pair, has no such variance: it counts as one independent contrast of its arms.
    """
    singleton = design_counts.counts.min(axis=1) == 1
    width = maps[0].shape[1]
    covariance, contrasts = np.zeros((width, width)), np.zeros((len(singleton), width))
    for arm, (arm_sums, to_influence) in enumerate(zip(sums, maps, strict=True)):
        if design_counts.cluster_stratum is not None:
            stratum = design_counts.cluster_stratum[arm_sums.keys]
            arm_sums = _unit_sums(arm_sums.sums, stratum, arm, design_counts)
        outer, by_stratum = arm_sums
        totals, counts = by_stratum.sums @ to_influence, design_counts.counts[by_stratum.keys]
        centring = _inflation(counts, arm) / counts[:, arm]
        covariance += to_influence.T @ outer @ to_influence - (totals.T * centring) @ totals
        contrasts[by_stratum.keys] += totals
    if singleton.any():
        contrasts = contrasts[singleton]
        covariance += contrasts.T @ contrasts * len(contrasts) / max(len(contrasts) - 1, 1)
    return covariance
