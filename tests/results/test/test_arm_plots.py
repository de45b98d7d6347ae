"""The plots of the two arms of one test."""

import numpy as np
import pandas as pd
import pytest
from samples import experiment


def test_the_quantile_plot_shows_the_quantile_effects():
    df = experiment(4000).assign(y=lambda d: d.y * (1 + d.D))
    levels, effects = df.het.test("y ~ D", n_resamples=19).plot("quantiles").lines[0].get_data()
    arms = [np.quantile(df.y[arm == df.D], levels) for arm in (0, 1)]
    np.testing.assert_allclose(effects, arms[1] - arms[0], atol=0.08)


def band(result):
    """The mean width of the band around the arms' difference."""
    ax = result.plot()
    heights = pd.DataFrame(ax.collections[0].get_paths()[0].vertices).groupby(0)[1]
    return (heights.max() - heights.min()).mean()


@pytest.mark.parametrize(("shared", "widening"), [(0, 1), (0.5, 2.6)])
def test_the_band_follows_the_clusters_correlation(shared, widening):
    df = experiment(4000).assign(c=np.arange(4000) // 20, D=np.arange(4000) // 20 % 2)
    df["y"] = shared**0.5 * df.x1.to_numpy()[df.c] + (1 - shared) ** 0.5 * df.y
    widths = [band(df.het.test("y ~ D", cluster=c, n_resamples=19)) for c in ("c", None)]
    assert widths[0] / widths[1] == pytest.approx(widening, rel=0.2)


@pytest.mark.filterwarnings("ignore:The asymptotic p-value")
@pytest.mark.parametrize(
    ("kind", "inference"), [("zeros", "asymptotic"), ("zeros", "auto"), ("continuous", "auto")]
)
def test_an_outlier_with_covariates_shows_no_effect_in_the_quantile_plot(kind, inference):
    df = experiment(2000, kind)
    df.loc[df.D.idxmax(), "y"] = 1e6
    ax = df.het.test("y ~ D | x1", inference=inference, n_resamples=19).plot("quantiles")
    assert np.abs(ax.lines[0].get_ydata()).max() < 1
