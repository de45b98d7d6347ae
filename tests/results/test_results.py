"""The result objects: summaries, pickles and plots."""

import dataclasses
import gc
import pickle
import re
import sys
import weakref
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from samples import experiment

import pdhet

FAST = {"rng": 0, "n_resamples": 99}
STORED = Path(__file__).with_name("format1.pickle")


def one_of_each():
    """What format1.pickle holds, as the first release wrote it. That file never changes."""
    df = experiment(200)
    return [
        df.het.test("y ~ D | x1", inference="ci", **FAST),
        df.het.test("y + y2 ~ D", **FAST),
        df.het.decompose("y ~ D | x1"),
        df.het.placebo("y ~ D", n_simulations=5, **FAST),
        df.het.power("y ~ D", n_simulations=3, sizes=[0.5, 2], **FAST),
    ]


@pytest.fixture(scope="module")
def results():
    df = experiment(200)
    return [*one_of_each(), df.het.effects("y ~ D", **FAST), df.het.decompose("y + y2 ~ D | x1")]


def test_the_summary_says_what_was_tested():
    df = experiment()
    df.loc[3, "x1"] = np.nan
    result = df.het.test("y ~ D | x1", strata="g", **FAST)
    text = " ".join(str(result.summary()).split())
    for part in (
        "varies only with x1",
        "within 3 strata (g)",
        "1 dropped",
        "does not show that effects are constant",
        f"{result.pvalue:.4f}",
        "99 permutation draws",
    ):
        assert part in text
    assert result.components.index.tolist() == ["spread", "shape"]
    assert result.pvalue_se == pytest.approx((result.pvalue * (1 - result.pvalue) / 99) ** 0.5)
    assert result.tidy().loc[0, ["outcome", "nobs", "pvalue_adj"]].tolist() == [
        "y",
        89,
        result.pvalue,
    ]


def test_what_gives_one_result_and_what_gives_several():
    df = experiment()
    assert isinstance(df.het.test("y ~ D", **FAST), pdhet.HetResult)
    many = df.het.test("~ D", outcomes=["y"], **FAST)
    assert (len(many), "y" in many, many.pvalues["y"]) == (1, True, many[0].pvalue)
    with pytest.raises(KeyError, match="'y'"):
        many["z"]


def test_results_are_immutable_and_let_the_frame_go():
    df = experiment()
    result, frame = df.het.test("y ~ D | scale(x1)", **FAST), weakref.ref(df)
    del df
    gc.collect()
    assert frame() is None
    for copy in (result, pickle.loads(pickle.dumps(result))):
        with pytest.raises(dataclasses.FrozenInstanceError):
            copy.pvalue = 0
        with pytest.raises(ValueError, match="read-only"):
            copy.null_distribution[0] = 0


def test_pickles_round_trip(results):
    for result in results:
        copy = pickle.loads(pickle.dumps(result))
        assert not re.search(b"numpy|pandas", pickle.dumps(result))
        assert str(copy.summary()) == str(result.summary())
        assert (copy.to_latex(), repr(copy)) == (result.to_latex(), repr(result))


def test_the_first_stored_format_opens_whole():
    single, many, decomposition, placebo, power = stored = pickle.loads(STORED.read_bytes())
    assert (single.nobs, len(single.profile), len(single.null_distribution)) == (200, 21, 99)
    assert pdhet.combine(many).pvalues_adj.equals(many.pvalues_adj)
    assert (decomposition.conf_int().lower < decomposition.params).all()
    assert (decomposition.df, placebo.n_simulations, power.power.shape) == (1, 5, (2, 3))
    for result in stored:
        assert "<table" in result._repr_html_()
        assert result.plot().has_data()
        assert "0.2.0 or earlier" in result.methods()


def test_the_second_releases_results_open_whole():
    stored = pickle.loads(STORED.with_name("format1_second_release.pickle").read_bytes())
    atom, takeup, by_region, moderators, effects = stored
    assert (atom.nobs, len(by_region), len(moderators.tidy()), len(effects)) == (200, 3, 2, 2)
    assert (takeup.fit_options["takeup"], by_region.fit_options["effect"]) == ("T", "proportional")
    assert "adjusts for no covariate" in " ".join(atom.to_latex().split())
    for result in stored:
        assert "tabular" in result.to_latex() and str(result.summary())
        assert "0.2.0 or earlier" in result.methods()


def test_a_newer_format_is_refused(results):
    with pytest.raises(pdhet.HetError, match="newer"):
        object.__new__(pdhet.HetResult).__setstate__({**results[0].__getstate__(), "format": 99})


@pytest.mark.parametrize("kind", ["distributions", "quantiles", "cf", "null", "profile"])
def test_plots_draw_on_the_given_axes(results, kind):
    import matplotlib.pyplot as plt

    ax = plt.subplots()[1]
    named = dataclasses.replace(results[0], outcome=r"$\bad{ in $")
    assert named.plot(kind, ax=ax) is ax
    ax.figure.canvas.draw()
    assert ax.lines and ax.get_xlabel()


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


def test_plots_that_cannot_be_drawn_say_why(results, monkeypatch):
    with pytest.raises(pdhet.HetError, match="inference='ci'"):
        results[1]["y"].plot("profile")
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="'plot' extra"):
        results[0].plot()
