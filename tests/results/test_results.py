"""The result objects: summaries, pickles and plots."""

import dataclasses
import gc
import importlib
import pickle
import re
import sys
import weakref
from pathlib import Path

import numpy as np
import pytest
from samples import experiment

import pdhet
from pdhet.results.quantile_table import QuantileTable
from pdhet.results.summary import Summary

FAST = {"rng": 0, "n_resamples": 99}
STORED = Path(__file__).with_name("format1.pickle")
#: The module that stored pickles name for each class.
MODULES = {
    "HetResult": "pdhet.results.result",
    "HetResults": "pdhet.results.results",
    "Effects": "pdhet.results.effects",
    "Moderators": "pdhet.results.moderators",
    "SortedGroups": "pdhet.results.sorted_groups",
    "Decomposition": "pdhet.results.decomposition",
    "PlaceboResult": "pdhet.results.diagnostics",
    "PowerResult": "pdhet.results.diagnostics",
    "Collection": "pdhet.results.collection",
    "QuantileTable": "pdhet.results.quantile_table",
    "Report": "pdhet.results.report",
    "Summary": "pdhet.render.summary",
}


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


def test_the_third_releases_results_open_whole():
    stored = pickle.loads(STORED.with_name("format1_third_release.pickle").read_bytes())
    assert {type(result).__name__ for result in stored} == set(MODULES) - {"Report"}
    for result in stored:
        assert str(result)
        if isinstance(result, Summary):
            continue
        assert "tabular" in result.to_latex() and str(result.summary())
        if not isinstance(result, QuantileTable):
            assert "pdhet 0.3.0" in result.methods()


@pytest.mark.parametrize(("name", "module"), MODULES.items())
def test_each_class_stays_in_the_module_that_pickles_name(name, module):
    assert getattr(importlib.import_module(module), name).__module__ == module


def test_every_public_result_class_has_its_module_pinned():
    classes = {name for name in pdhet.__all__ if hasattr(getattr(pdhet, name), "summary")}
    assert classes <= set(MODULES)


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


def test_plots_that_cannot_be_drawn_say_why(results, monkeypatch):
    with pytest.raises(pdhet.HetError, match="inference='ci'"):
        results[1]["y"].plot("profile")
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="'plot' extra"):
        results[0].plot()
