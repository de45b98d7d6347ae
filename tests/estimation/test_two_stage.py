"""Two-stage least squares against its textbook form."""

import numpy as np
import pytest

from pdhet.compute.passes import BLOCK_ROWS
from pdhet.data.design import Design
from pdhet.data.sample import Sample
from pdhet.estimation.regression import fit_sample
from pdhet.estimation.two_stage import two_stage


@pytest.mark.parametrize(("n", "n_columns"), [(200, 0), (200, 2), (BLOCK_ROWS + 200, 2)])
def test_the_effect_its_covariance_and_the_residuals_are_the_textbooks(n, n_columns):
    rng = np.random.default_rng(0)
    x, controls = rng.normal(size=(2, n, n_columns))
    weights = rng.uniform(0.5, 2, n)
    offered = np.arange(n) % 2 == 1
    takeup = 3.0 * (rng.random(n) < 0.2 + 0.5 * offered)
    y = rng.normal(size=n) + takeup * (1 + x.sum(axis=1))
    sample = Sample(y, x, controls, weights, Design(offered), takeup)

    varying = np.column_stack([np.ones(n), x - weights @ x / weights.sum()])
    regressors = np.column_stack([varying * takeup[:, None], varying, controls])
    instruments = np.column_stack([varying * offered[:, None], varying, controls])
    influence = np.linalg.solve((instruments.T * weights) @ regressors, instruments.T * weights)
    coefficients = influence @ y
    residuals = y - regressors @ coefficients
    scores = influence[: 1 + n_columns] * residuals
    covariance = sum(n / 2 * np.cov(scores[:, arm]) for arm in (~offered, offered))

    result = two_stage(sample, *fit_sample(sample))
    np.testing.assert_allclose(result.effect, coefficients[: 1 + n_columns])
    np.testing.assert_allclose(result.residuals, residuals, atol=1e-10)
    np.testing.assert_allclose(result.covariance, covariance)
