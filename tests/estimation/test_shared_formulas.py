"""The formulas that several estimators share, against their textbook forms."""

import numpy as np
import pytest
from scipy.linalg import sqrtm

from pdhet.analyses.moderators.group_effects import GroupEffects
from pdhet.compute.groups import demean
from pdhet.data.design import Design
from pdhet.data.sample import Sample
from pdhet.estimation.design_variance import design_covariance, score_sums
from pdhet.estimation.leverage import cr2_adjusted


@pytest.mark.parametrize("weighted", [False, True])
def test_demeaning_is_the_regression_on_group_dummies(weighted):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(30, 3))
    group = rng.permutation(30) % 4
    weights = rng.uniform(0.5, 3, 30) if weighted else None
    dummies = np.eye(4)[group]
    root = np.sqrt(weights)[:, None] if weighted else 1
    means = np.linalg.lstsq(dummies * root, values * root, rcond=None)[0]
    np.testing.assert_allclose(demean(values, group, weights), values - means[group], atol=1e-13)


@pytest.mark.parametrize("size", [2, 3, 7])
def test_both_forms_of_cr2_are_the_inverse_root_of_the_hat_block(size):
    rng = np.random.default_rng(0)
    z = np.linalg.qr(rng.normal(size=(8 * size, 3)))[0].reshape(8, size, 3)
    e = rng.normal(size=(8, size))
    zt = z.transpose(0, 2, 1)
    slow = [np.linalg.solve(sqrtm(np.eye(size) - a @ a.T), b) for a, b in zip(z, e, strict=True)]
    vectors, singular_values, _ = np.linalg.svd(z, full_matrices=False)
    np.testing.assert_allclose(cr2_adjusted(e, vectors, singular_values**2), slow)
    leverages, axes = np.linalg.eigh(zt @ z)
    np.testing.assert_allclose(
        cr2_adjusted(np.einsum("cij,ci->cj", z, e), axes, leverages),
        np.einsum("cij,ci->cj", z, slow),
    )


@pytest.mark.parametrize("sizes", [[20], [6, 8, 10], [2] * 9, [2, 2, 2, 6, 8]])
def test_both_neyman_variances_are_the_sum_over_strata(sizes):
    stratum = np.repeat(np.arange(len(sizes)), sizes)
    n = sum(sizes)
    y = np.random.default_rng(0).normal(size=n)
    d = np.arange(n) % 2
    half = n / 2
    scores = (2 * d - 1) * (y - (np.bincount(d, y) / half)[d]) / half
    within = 0
    contrasts = []
    for s, size in enumerate(sizes):
        if size == 2:
            contrasts.append(scores[stratum == s].sum())
        else:
            within += sum(size / 2 * scores[(stratum == s) & (d == k)].var(ddof=1) for k in (0, 1))
    pairs = np.square(contrasts).sum()
    n_pairs = len(contrasts)

    sample = Sample(y, np.empty((n, 0)), np.empty((n, 0)), None, Design(d == 1, stratum))
    arms = [np.flatnonzero(d == k) for k in (0, 1)]
    counts = sample.design_counts
    sums = [score_sums(scores[a, None], sample.rows.take(a), k, counts) for k, a in enumerate(arms)]
    covariance = design_covariance(sums, [np.eye(1)] * 2, counts)
    assert covariance[0, 0] == pytest.approx(within + pairs * n_pairs / (n_pairs - 1))
    (error,) = GroupEffects(sample, [np.zeros(n, int)]).estimates().error
    assert error**2 == pytest.approx(within + pairs * half / (half - 1))
