"""The formulas that several estimators share, against their textbook forms."""

import numpy as np
import pytest
from scipy.linalg import sqrtm

from pdhet.compute.groups import demean
from pdhet.estimation.leverage import cr2_adjusted


@pytest.mark.parametrize("weighted", [False, True])
def test_demeaning_is_the_regression_on_group_dummies(weighted):
    rng = np.random.default_rng(0)
    values, group = rng.normal(size=(30, 3)), rng.permutation(30) % 4
    weights = rng.uniform(0.5, 3, 30) if weighted else None
    dummies, root = np.eye(4)[group], np.sqrt(weights)[:, None] if weighted else 1
    means = np.linalg.lstsq(dummies * root, values * root, rcond=None)[0]
    np.testing.assert_allclose(demean(values, group, weights), values - means[group], atol=1e-13)


@pytest.mark.parametrize("size", [2, 3, 7])
def test_both_forms_of_cr2_are_the_inverse_root_of_the_hat_block(size):
    rng = np.random.default_rng(0)
    z = np.linalg.qr(rng.normal(size=(8 * size, 3)))[0].reshape(8, size, 3)
    e, zt = rng.normal(size=(8, size)), z.transpose(0, 2, 1)
    slow = [np.linalg.solve(sqrtm(np.eye(size) - a @ a.T), b) for a, b in zip(z, e, strict=True)]
    vectors, singular_values, _ = np.linalg.svd(z, full_matrices=False)
    np.testing.assert_allclose(cr2_adjusted(e, vectors, singular_values**2), slow)
    leverages, axes = np.linalg.eigh(zt @ z)
    np.testing.assert_allclose(
        cr2_adjusted(np.einsum("cij,ci->cj", z, e), axes, leverages),
        np.einsum("cij,ci->cj", z, slow),
    )
