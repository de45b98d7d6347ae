"""Under bounds, the effect comes from a sharp edge where the centre tells it poorly."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtri
from scipy.stats import trim_mean

from pdhet.data.design import Design
from pdhet.data.sample import Sample
from pdhet.estimation.edge_effect import trimmed_shift

EDGE = "agreement at an edge"


def capped(n, sigma=1.2):
    """Both arms have the same lognormal quantiles, 0.7 apart, and so no sampling error."""
    scores = ndtri((np.arange(n // 2) + 0.5) / (n // 2))
    untreated = 1 + np.expm1(sigma * scores) / sigma
    y = np.minimum(np.r_[untreated, untreated + 0.7], 3.5)
    return pd.DataFrame({"y": y, "D": np.repeat([0, 1], n // 2)})


def alignment(df, bounds=(None, 3.5)):
    return df.het.test("y ~ D", bounds=bounds, n_resamples=19, rng=1).fit_options["alignment"]


@pytest.mark.parametrize(("n", "uses_edge"), [(250, True), (330, False)])
def test_the_edge_is_used_while_the_error_passes_an_eighth_of_an_sd(n, uses_edge):
    assert (alignment(capped(n)) == EDGE) == uses_edge


@pytest.mark.parametrize(("sigma", "uses_edge"), [(0.55, True), (0.5, False)])
def test_the_edge_is_used_if_it_divides_the_error_by_1_3(sigma, uses_edge):
    assert (alignment(capped(100, sigma)) == EDGE) == uses_edge


def test_an_upper_edge_serves_beside_a_floor():
    df = capped(100)
    assert alignment(df.assign(y=-df.y), (-3.5, None)) == EDGE


def test_lucky_clusters_do_not_move_the_effect_or_cause_a_rejection():
    rng = np.random.default_rng(0)
    cluster = np.repeat(np.arange(12), 25)
    levels = np.array([-0.8, -0.5, -0.3, -0.2, 0.0, 0.3, -0.3, 0.1, 0.2, 0.4, 0.5, 0.7])
    treated = 1 * (cluster >= 6)
    y = np.exp(1.2 * (levels[cluster] + 0.9 * rng.normal(size=300))) + 0.7 * treated
    df = pd.DataFrame({"y": np.minimum(y, 3), "D": treated, "c": cluster})
    result = df.het.test("y ~ D", cluster="c", bounds=(None, 3), n_resamples=199, rng=1)
    assert result.null_effect == pytest.approx(0.7, abs=0.2)
    assert result.pvalue > 0.05


def test_a_trimmed_shift_is_the_difference_in_trimmed_means_with_the_bootstraps_error():
    rng = np.random.default_rng(0)
    y = rng.lognormal(size=(2, 500))
    nothing = np.empty((1000, 0))
    sample = Sample(y.ravel(), nothing, nothing, None, Design(np.arange(1000) >= 500))
    shift = trimmed_shift(sample, sample.y, np.ones(1000, bool), (0.2, 0.8))
    resampled = [trim_mean(rng.choice(arm, (1000, 500)), 0.2, axis=1) for arm in y]
    assert shift.size == pytest.approx(trim_mean(y[1], 0.2) - trim_mean(y[0], 0.2))
    assert shift.error == pytest.approx(np.std(resampled[1] - resampled[0]), rel=0.1)
    assert trimmed_shift(sample, sample.y, sample.y < 1, (0.2, 0.8)).error == np.inf
