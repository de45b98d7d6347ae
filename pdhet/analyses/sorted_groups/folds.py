"""Folds for cross-fitting that are experiments of their own."""

import numpy as np

from pdhet.arrays import Ints
from pdhet.data.design import Design


def deal_folds(design: Design, n_folds: int, rng: np.random.Generator) -> Ints:
    """Deal the units into folds at random, and return each unit's fold.

    A stratum is split evenly into as many parts as can each have both arms, so a pair stays whole.
    One fold's assignment then says next to nothing of another's.
    """
    stratum = design.stratum_codes
    counts = design.counts
    # Each unit gets a random place in its cell, which is one arm of one stratum.
    cell = 2 * stratum + design.treated
    sizes = counts.ravel()
    shuffled = rng.permutation(design.size)
    in_order = shuffled[np.argsort(cell[shuffled], kind="stable")]
    place = np.empty(design.size, int)
    place[in_order] = np.arange(design.size) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    # In a random order, each stratum's parts take the folds that follow the last stratum's.
    n_parts = np.minimum(counts.min(axis=1), n_folds)
    strata = rng.permutation(len(counts))
    first_fold = np.empty(len(counts), int)
    first_fold[strata] = np.cumsum(n_parts[strata]) - n_parts[strata]
    return (first_fold[stratum] + place % n_parts[stratum]) % n_folds
