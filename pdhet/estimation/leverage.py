"""The HC2 and CR2 adjustments, which undo the shrinkage of residuals by their own fit."""

import numpy as np

from pdhet.arrays import Floats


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
