"""The fast forms of the CR2 adjustment, against a matrix root for each cluster."""

import numpy as np
import pytest

from pdhet.analyses.decompose.hat_blocks import hat_blocks
from pdhet.estimation.leverage import cr2_scores

SIZES = [1, 1, 2, 2, 3, 3, 5, 9, 9, 40, *[2] * 30]


def inverse_root(hat):
    """(I - H)^(-1/2), which leaves out the directions that are fitted perfectly."""
    values, axes = np.linalg.eigh(np.eye(len(hat)) - hat)
    return axes * np.where(values > 1e-8, np.abs(values) ** -0.5, 0) @ axes.T


def design(seed):
    """Clusters in no order, and columns among which one is a cluster's own dummy."""
    rng = np.random.default_rng(seed)
    cluster = rng.permutation(np.repeat(np.arange(len(SIZES)), SIZES))
    x = np.column_stack([np.ones(len(cluster)), rng.normal(size=(len(cluster), 4)), cluster == 6])
    return rng, cluster, x


@pytest.mark.parametrize("n_tested", [1, 3])
def test_a_restricted_fits_adjustment_from_the_full_fits_blocks(n_tested):
    rng, cluster, x = design(n_tested)
    full = np.linalg.qr(x)[0]
    tested = full[:, 1:] @ np.linalg.qr(rng.normal(size=(5, n_tested)))[0]
    residuals = rng.normal(size=(2, len(x)))
    hat = full @ full.T - tested @ tested.T
    fast = np.full(residuals.shape, np.nan)
    for blocks in hat_blocks(full[:, 0], full[:, 1:], cluster):
        fast[:, blocks.rows] = blocks.adjusted(residuals, tested)
    for rows in cluster == np.arange(len(SIZES))[:, None]:
        slow = residuals[:, rows] @ inverse_root(hat[rows][:, rows])
        np.testing.assert_allclose(fast[:, rows], slow, atol=1e-10)


def test_scores_by_series_and_by_eigenvectors():
    rng, cluster, x = design(0)
    root = np.linalg.inv(np.linalg.qr(x)[1])
    grams = np.array([x[cluster == k].T @ x[cluster == k] for k in range(len(SIZES))])
    scores = rng.normal(size=(len(SIZES), 6))
    hats = root.T @ grams @ root
    traces = np.trace(hats, axis1=1, axis2=2)
    assert traces.min() < 0.1 and traces.max() > 1
    slow = [inverse_root(hat) @ score for hat, score in zip(hats, scores, strict=True)]
    np.testing.assert_allclose(cr2_scores(scores, grams, root), slow, atol=1e-12)
