"""Smooth functions of the ranks, and the statistic that joins their sums over the treated.

This is a smooth test in the sense of Neyman (1937). A rank with the share u of rows below it gets
the scores P_j(2 Φ(Φ⁻¹(u) / s) - 1), for Legendre's polynomials P_j and s = `RANK_TAIL_STRETCH`.
"""

from dataclasses import dataclass
from functools import cache, cached_property, lru_cache

import numpy as np

from pdhet.arrays import Floats, Ints
from pdhet.estimation.regression import independent_columns
from pdhet.thresholds import RANK_DEGREES, RANK_TAIL_STRETCH

#: Eight bins of ranks to each half wave of the highest polynomial.
_BINS = 8 * RANK_DEGREES[-1]


@dataclass(frozen=True, eq=False)
class RankScores:
    """Scores for the ranks of one stratum, constant within bins of neighbouring ranks."""

    #: How many ranks lie below each boundary between two bins.
    boundaries: Ints
    #: (bins, degrees), with mean zero over the ranks.
    scores: Floats

    def of(self, ranks: Ints) -> Floats:
        """The scores of these ranks, which count from zero, as (ranks, degrees)."""
        return self.scores[self.boundaries.searchsorted(ranks, "right")]

    @cached_property
    def jumps(self) -> Floats:
        """What a row's scores gain when it falls below each boundary, as (boundaries, degrees)."""
        return self.scores[:-1] - self.scores[1:]


@cache
def rank_shares(n_bins: int) -> Floats:
    """The n_bins + 1 ends of the bins, as shares of the rows from 0 to 1.

    The bins crowd towards the tails, as the polynomials' waves do.
    """
    from scipy.special import ndtr, ndtri

    cuts = (1 - np.cos(np.pi * np.arange(n_bins + 1) / n_bins)) / 2
    return ndtr(RANK_TAIL_STRETCH * ndtri(cuts))


@lru_cache(maxsize=32)
def _polynomials(n: int, degree: int) -> tuple[RankScores, Floats]:
    """The centred scores s of n ranks, and Σ s s′ over those ranks, as (degrees, degrees)."""
    from scipy.special import ndtr, ndtri

    edges = np.unique(np.rint(n * rank_shares(_BINS)).astype(np.int64))
    sizes = np.diff(edges)
    middle_shares = (edges[:-1] + edges[1:]) / (2 * n)
    stretched = 2 * ndtr(ndtri(middle_shares) / RANK_TAIL_STRETCH) - 1
    scores = np.polynomial.legendre.legvander(stretched, degree)[:, 1:]
    scores -= sizes @ scores / n
    return RankScores(edges[1:-1], scores), (scores.T * sizes) @ scores


def standardized_scores(counts: Ints, degree: int) -> list[RankScores]:
    """Each stratum's scores, such that their sums over all the treated have covariance I.

    `counts` is the number of rows, as (strata, arms). Treating n₁ of a stratum's n rows at random
    gives the raw sums the covariance n₁ n₀ / (n (n - 1)) Σ s s′. Whitening goes from the lowest
    degree up, so the first score still increases with the rank. It drops any degree that there are
    too few ranks to tell from the lower ones.
    """
    sizes = counts.sum(axis=1).tolist()
    by_size = {n: _polynomials(n, degree) for n in set(sizes)}
    covariance = np.zeros((degree, degree))
    for n, n_treated in zip(sizes, counts[:, 1].tolist(), strict=True):
        _table, squares = by_size[n]
        covariance += squares * n_treated * (n - n_treated) / max(n * (n - 1), 1)
    kept = independent_columns(covariance)
    whiten = np.linalg.inv(np.linalg.cholesky(covariance[np.ix_(kept, kept)])).T
    whitened = {
        n: RankScores(table.boundaries, table.scores[:, kept] @ whiten)
        for n, (table, _squares) in by_size.items()
    }
    return [whitened[n] for n in sizes]


def chi_squares(sums: Floats) -> tuple[Floats, Ints]:
    """Q_k, the sum of the first k squared sums, and those k: each of `RANK_DEGREES` that there is.

    `sums` is (..., degrees), and Q is (..., number of k).
    """
    degrees = np.unique(np.minimum(RANK_DEGREES, sums.shape[-1]))
    return sums**2 @ (np.arange(sums.shape[-1])[:, None] < degrees), degrees


def rank_statistic(sums: Floats) -> Floats:
    """T = log10 of the mean over k of 1 / p_k, where p_k is the χ²_k tail probability of Q_k.

    `sums` holds the standardized scores' sums on its last axis, which the result lacks.
    """
    from scipy.special import chdtrc

    squares, degrees = chi_squares(sums)
    return np.log10((1 / np.maximum(chdtrc(degrees, squares), 1e-300)).mean(axis=-1))
