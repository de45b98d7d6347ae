"""A quick guard on size and power. The manual's figures come from simulations/, at full length."""

import pytest

from pdhet import simulate

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("distribution", ["lognormal", "cauchy", "binary", "zeros"])
def test_the_default_holds_its_size(distribution):
    grid = {"n": 50, "distribution": distribution, "treated_share": 0.2}
    rates = simulate.rejection_rates(
        simulate.shift, grid, {"default": {"n_resamples": 39}}, n_simulations=400, rng=0
    )
    assert 0.02 <= rates.rejection_rate[0] <= 0.085


def test_the_default_has_power():
    rates = simulate.rejection_rates(
        simulate.scale, {"n": 100}, {"default": {"n_resamples": 99}}, n_simulations=200, rng=0
    )
    assert rates.rejection_rate[0] > 0.6
