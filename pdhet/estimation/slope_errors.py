"""The standard errors of the effect's slopes on the covariates, by design."""

import numpy as np

from pdhet.arrays import Floats
from pdhet.compute.passes import Algorithm, Keyed, Pass
from pdhet.data.sample import DesignCounts, Rows
from pdhet.estimation.leverage import cr2_adjusted, hc2_factor
from pdhet.estimation.regression import Fit, row_weights
from pdhet.estimation.standard_errors import MAX_CLUSTER_GRAM_ENTRIES, effect_covariance


def slope_errors(fit: Fit, design_counts: DesignCounts) -> Algorithm[Floats]:
    """The standard errors of `fit.effect[1:]`, in one pass.

    With strata they are Neyman's blocked (or paired) estimates. Without them they are HC2, or CR2
    if there are clusters. After two-stage least squares the leverages are the instruments'.
    """
    has_clusters = design_counts.cluster_stratum is not None
    gram_entries = design_counts.counts.sum() * (1 + len(fit.centre)) ** 2
    if len(design_counts.counts) > 1 or (has_clusters and gram_entries > MAX_CLUSTER_GRAM_ENTRIES):
        covariance = yield from effect_covariance(fit, design_counts)
        return np.sqrt(np.maximum(np.diag(covariance)[1:], 0))
    if has_clusters:
        arms = yield Pass(lambda rows, arm: _cluster_moments(fit, rows, arm))
        variances = [_cr2_variances(fit, clusters.sums, arm) for arm, clusters in enumerate(arms)]
    else:
        variances = list((yield Pass(lambda rows, arm: _hc2_variances(fit, rows, arm))))
    return np.sqrt(variances[0] + variances[1])


def _to_influence(fit: Fit, arm: int) -> Floats:
    """(base columns, slopes): a row's influence on the slopes is w·e times its base times this."""
    return fit.maps[arm] @ fit.sensitivity.bread @ fit.effect_map[1:].T


def _to_leverage(fit: Fit, arm: int) -> Floats:
    """The matrix H for which a row with the base x and the weight w has the leverage w x'Hx."""
    return fit.maps[arm] @ fit.inverse_gram @ fit.maps[arm].T


def _hc2_variances(fit: Fit, rows: Rows, arm: int) -> Floats:
    """A block's Σ ψ² / (1 - h), for rows with influence ψ on each slope and leverage h."""
    base = fit.base(rows).T
    weights = row_weights(rows)
    leverage = np.einsum("ji,ji->i", _to_leverage(fit, arm) @ base, base) * weights
    adjusted_residuals = weights * fit.residuals(rows, arm) * hc2_factor(leverage)
    influence = _to_influence(fit, arm).T @ base * adjusted_residuals
    return np.einsum("ji,ji->j", influence, influence)


def _cluster_moments(fit: Fit, rows: Rows, arm: int) -> Keyed:
    """For each cluster, the matrix Σ w (e, x) x', where x is the base and e the residual."""
    assert rows.cluster is not None
    base = fit.base(rows)
    weighted = base * row_weights(rows)[:, None]
    columns = (fit.residuals(rows, arm), *base.T)
    parts = [Keyed.of(rows.cluster, weighted * column[:, None]) for column in columns]
    return Keyed(parts[0].keys, np.stack([part.sums for part in parts], axis=1))


def _cr2_variances(fit: Fit, moments: Floats, arm: int) -> Floats:
    """One arm's Σ (c' (I - G)^(-1/2) s)² over its clusters, from their `_cluster_moments`.

    In coordinates z that make the whole design orthonormal, a cluster has the score s = Σ w e z
    and the Gram matrix G = Σ w z z', and c picks out a slope.
    """
    # The base is scaled first, since its columns may differ by many orders of magnitude.
    to_leverage = _to_leverage(fit, arm)
    sizes = np.sqrt(np.maximum(np.diag(to_leverage), 0))
    sizes[sizes == 0] = 1
    eigenvalues, eigenvectors = np.linalg.eigh(to_leverage / np.outer(sizes, sizes))
    spanned = eigenvalues > 1e-14 * eigenvalues.max()
    axes = eigenvectors[:, spanned]
    lengths = np.sqrt(eigenvalues[spanned])
    to_orthonormal = sizes[:, None] * axes * lengths
    contrasts = (axes / lengths).T @ (_to_influence(fit, arm) / sizes[:, None])

    leverages, directions = np.linalg.eigh(to_orthonormal.T @ moments[:, 1:] @ to_orthonormal)
    scores = cr2_adjusted(moments[:, 0] @ to_orthonormal, directions, leverages)
    return ((scores @ contrasts) ** 2).sum(axis=0)
