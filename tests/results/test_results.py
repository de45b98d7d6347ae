"""The result objects: summaries, pickles and plots."""

import dataclasses
import gc
import pickle
import re
import sys
import weakref
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from samples import experiment

import pdhet

matplotlib.use("Agg")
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
    return one_of_each()


@pytest.fixture(autouse=True)
def close_figures():
    import matplotlib.pyplot as plt

    yield
    plt.close("all")


def test_the_summary_says_what_was_tested():
    df = experiment()
    df.loc[3, "x1"] = np.nan
    result = df.het.test("y ~ D | x1", strata="g", **FAST)
    text = " ".join(str(result.summary()).split())
    for part in (
        "varies only with x1",
        "within 3 strata (g)",
        "1 dropped",
        "does not show that they are constant",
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
    assert (decomposition.df, placebo.n_simulations, power.power.shape) == (1, 5, (2, 3))
    for result in stored:
        assert "<table" in result._repr_html_()
        assert result.plot().has_data()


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
    np.testing.assert_allclose(effects, arms[1] - arms[0], atol=0.05)


def test_plots_that_cannot_be_drawn_say_why(results, monkeypatch):
    with pytest.raises(pdhet.HetError, match="inference='ci'"):
        results[1]["y"].plot("profile")
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="'plot' extra"):
        results[0].plot()
