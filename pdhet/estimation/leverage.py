"""The HC2 and CR2 adjustments, which undo the shrinkage of residuals by their own fit."""

import numpy as np

from pdhet.arrays import Floats

#: A cluster's leverages may add up to this, and a power series will still take few terms.
_MOST_LEVERAGE_FOR_SERIES = 0.25


def hc2_factor(leverage: Floats) -> Floats:
    """1 / √(1 - leverage), or zero for a perfectly fitted row, which has no residual to inflate."""
    return (leverage < 1 - 1e-8) / np.sqrt(np.maximum(1 - leverage, 1e-8))


def cr2_adjusted(values: Floats, eigenvectors: Floats, leverages: Floats) -> Floats:
    """(I - H)^(-1/2) v for each cluster, where H = V diag(leverages) V'.

    `values` is (clusters, m), `eigenvectors` (clusters, m, r) and `leverages` (clusters, r).

    With Z a cluster's rows of an orthonormal design and e their residuals, the CR2 score is
    Z'(I - ZZ')^(-1/2) e = (I - Z'Z)^(-1/2) Z'e. The score tests hold the rows and take the first
    form. The average effect's standard error holds only sums over rows, and takes the second.
    """
    coordinates = np.einsum("cij,ci->cj", eigenvectors, values)
    factors = hc2_factor(leverages)
    spans_everything = leverages.shape == values.shape
    if spans_everything:
        return np.einsum("cij,cj->ci", eigenvectors, coordinates * factors)
    # Directions outside the eigenvectors' span have no leverage, and stay as they are.
    return values + np.einsum("cij,cj->ci", eigenvectors, coordinates * (factors - 1))


def cr2_scores(scores: Floats, grams: Floats, root: Floats) -> Floats:
    """(I - G)^(-1/2) s for each cluster's score s, where G = root' gram root.

    `scores` is (clusters, r), `grams` is (clusters, m, m) and `root` is (m, r). Only the clusters
    with much leverage need G's eigenvectors, and among many clusters those are few.
    """
    traces = np.einsum("cij,ij->c", grams, root @ root.T)
    is_heavy = traces > _MOST_LEVERAGE_FOR_SERIES
    adjusted = _by_series(scores * ~is_heavy[:, None], grams, root)
    if is_heavy.any():
        leverages, axes = np.linalg.eigh(root.T @ grams[is_heavy] @ root)
        adjusted[is_heavy] = cr2_adjusted(scores[is_heavy], axes, leverages)
    return adjusted


def _by_series(scores: Floats, grams: Floats, root: Floats) -> Floats:
    """`cr2_scores` by the binomial series: (I - G)^(-1/2) = I + G / 2 + (1·3) / (2·4) G² + ..."""
    total = scores.copy()
    term = scores
    negligible = 1e-15 * np.abs(scores).max()
    order = 0
    while np.abs(term).max() > negligible:
        order += 1
        times_gram = (grams @ (term @ root.T)[:, :, None])[:, :, 0] @ root
        term = times_gram * (1 - 0.5 / order)
        total += term
    return total
