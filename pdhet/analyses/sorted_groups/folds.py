"""Folds for cross-fitting that are experiments of their own."""

import numpy as np

from pdhet.arrays import Ints
from pdhet.data.design import Design


def deal_folds(design: Design, n_folds: int, rng: np.random.Generator) -> Ints:
    """Each unit's fold.

    A stratum is split evenly into as many parts as can each have both arms, so a pair stays whole.
    One fold's assignment then says next to nothing of another's.
    """
    stratum, counts = design.stratum_codes, design.counts
    cell, sizes = 2 * stratum + design.treated, counts.ravel()
    shuffled = rng.permutation(design.size)
    in_order = shuffled[np.argsort(cell[shuffled], kind="stable")]
    place = np.empty(design.size, int)
    place[in_order] = np.arange(design.size) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    n_parts = np.minimum(counts.min(axis=1), n_folds)
    strata = rng.permutation(len(counts))
    first_fold = np.empty(len(counts), int)
    first_fold[strata] = np.cumsum(n_parts[strata]) - n_parts[strata]
    return (first_fold[stratum] + place % n_parts[stratum]) % n_folds
