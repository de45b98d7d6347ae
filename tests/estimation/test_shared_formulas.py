"""The formulas that several estimators share, against their textbook forms."""

import numpy as np
import pytest

from pdhet.compute.groups import demean


@pytest.mark.parametrize("weighted", [False, True])
def test_demeaning_is_the_regression_on_group_dummies(weighted):
    rng = np.random.default_rng(0)
    values, group = rng.normal(size=(30, 3)), rng.permutation(30) % 4
    weights = rng.uniform(0.5, 3, 30) if weighted else None
    dummies, root = np.eye(4)[group], np.sqrt(weights)[:, None] if weighted else 1
    means = np.linalg.lstsq(dummies * root, values * root, rcond=None)[0]
    np.testing.assert_allclose(demean(values, group, weights), values - means[group], atol=1e-13)
