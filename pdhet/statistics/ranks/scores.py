"""Smooth functions of the ranks, and the statistic that joins their sums over the treated."""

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
    #: Bins by degrees, with mean zero over the ranks.
    scores: Floats

    def of(self, ranks: Ints) -> Floats:
        """Ranks count from zero."""
        return self.scores[self.boundaries.searchsorted(ranks, "right")]

    @cached_property
    def jumps(self) -> Floats:
        """What a row's scores gain when it falls below each boundary."""
        return self.scores[:-1] - self.scores[1:]


@cache
def rank_shares(n_bins: int) -> Floats:
    """From 0 to 1, the ends of bins that crowd towards the tails as the polynomials' waves do."""
    from scipy.special import ndtr, ndtri

    cuts = (1 - np.cos(np.pi * np.arange(n_bins + 1) / n_bins)) / 2
    return ndtr(RANK_TAIL_STRETCH * ndtri(cuts))


@lru_cache(maxsize=32)
def _polynomials(n: int, degree: int) -> tuple[RankScores, Floats]:
    """Legendre's polynomials in 2Φ(Φ⁻¹(u) / stretch) - 1 of a rank's share u, and their squares."""
    from scipy.special import ndtr, ndtri

    edges = np.unique(np.rint(n * rank_shares(_BINS)).astype(np.int64))
    sizes, shares = np.diff(edges), (edges[:-1] + edges[1:]) / (2 * n)
    scores = np.polynomial.legendre.legvander(
        2 * ndtr(ndtri(shares) / RANK_TAIL_STRETCH) - 1, degree
    )[:, 1:]
    scores -= sizes @ scores / n
    return RankScores(edges[1:-1], scores), (scores.T * sizes) @ scores


def standardized_scores(counts: Ints, degree: int) -> list[RankScores]:
    """Each stratum's scores, such that their sums over all the treated have covariance I.

    `counts` is rows by stratum and arm. The first score increases with the rank.
    """
    sizes = counts.sum(axis=1).tolist()
    by_size = {n: _polynomials(n, degree) for n in set(sizes)}
    covariance = np.zeros((degree, degree))
    for n, n_treated in zip(sizes, counts[:, 1].tolist(), strict=True):
        covariance += by_size[n][1] * n_treated * (n - n_treated) / max(n * (n - 1), 1)
    kept = independent_columns(covariance)
    whiten = np.linalg.inv(np.linalg.cholesky(covariance[np.ix_(kept, kept)])).T
    whitened = {
        n: RankScores(r.boundaries, r.scores[:, kept] @ whiten) for n, (r, _) in by_size.items()
    }
    return [whitened[n] for n in sizes]


def chi_squares(sums: Floats) -> tuple[Floats, Ints]:
    """The squared lengths of the first 4, 8, ... sums on the last axis, and those degrees."""
    degrees = np.unique(np.minimum(RANK_DEGREES, sums.shape[-1]))
    return sums**2 @ (np.arange(sums.shape[-1])[:, None] < degrees), degrees


def rank_statistic(sums: Floats) -> Floats:
    """-log10 of the harmonic mean of the chi-squares' tail probabilities."""
    from scipy.special import chdtrc

    squares, degrees = chi_squares(sums)
    return np.log10((1 / np.maximum(chdtrc(degrees, squares), 1e-300)).mean(axis=-1))
