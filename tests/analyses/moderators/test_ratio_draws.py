"""The draws of `moderators` under a ratio or bounds treat the data as one of themselves."""

import numpy as np
import pandas as pd
import pytest

from pdhet.estimation.effect_scales import LogRatio


def test_a_ratios_slopes_do_not_depend_on_who_was_treated():
    rng = np.random.default_rng(0)
    untreated, weights = rng.lognormal(size=(2, 100))
    for _ in range(2):
        treated = rng.permutation(100) < 15
        scale = LogRatio(untreated * 1.4**treated, 1.0 * treated)
        slopes = scale.score_slopes(np.log(1.4), treated, np.full(100, 0.15), weights)
        assert slopes == pytest.approx(0.15 * 0.85 * weights * untreated)


def test_the_draws_leave_the_weights_out_of_the_ratio_and_the_estimates_keep_them():
    rng = np.random.default_rng(0)
    x, u, v = rng.normal(size=(3, 300))
    df = pd.DataFrame({"D": np.arange(300) % 2, "x": x, "w": np.exp(0.5 * u + 0.8 * v)})
    df["y"] = np.exp(u) * 1.4**df.D
    found = df.het.moderators("y ~ D | x", effect="proportional", weights="w", n_resamples=99)
    control, treated = (np.average(arm.y, weights=arm.w) for _, arm in df.groupby("D"))
    assert found.ratio == pytest.approx(treated / control)
    assert found.fit_options["weights_in_alignment"] is False
    assert "left the weights out" in found.methods()


@pytest.mark.parametrize("weights", ["w", None])
def test_so_they_do_under_bounds_and_say_so_only_with_weights(weights):
    rng = np.random.default_rng(0)
    x, u, v = rng.normal(size=(3, 300))
    df = pd.DataFrame({"D": np.arange(300) % 2, "x": x, "w": np.exp(0.5 * u + 0.8 * v)})
    df["y"] = np.minimum(np.exp(u) + df.D, 5)
    found = df.het.moderators("y ~ D | x", bounds=(None, 5), weights=weights, n_resamples=99)
    assert ("left the weights out" in found.methods()) == (weights is not None)
