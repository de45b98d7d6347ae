"""Counted draws against draws of rows."""

import itertools
from collections import Counter

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from samples import experiment, outcome
from scipy import stats

import pdhet
from pdhet import HetError, HetWarning
from pdhet.large.counted_draws import CountedDraws

pytestmark = pytest.mark.slow

SLOW = {"inference": "permutation", "rng": 1, "n_resamples": 599}


def large(kind, n=50_000):
    """Three strata that treat different shares and differ in level."""
    rng = np.random.default_rng(0)
    stratum = np.arange(n) % 3
    treated = rng.random(n) < np.array([0.2, 0.5, 0.5])[stratum]
    y = outcome(kind, n, rng) * (rng.random(n) < 0.7 + 0.1 * stratum if kind == "zeros" else 1)
    return pd.DataFrame({"y": y + 2 * treated, "D": treated, "s": stratum, "x": rng.normal(size=n)})


def by_rows(df, formula="y ~ D", **options):
    return df.het.test(formula, adjust="westfall-young", **SLOW, **options)


def test_counts_have_the_law_of_the_assignments():
    sizes, stratum, group = (
        np.array([2, 1, 2, 3, 2, 1]),
        np.array([0, 0, 0, 1, 2, 2]),
        np.array([0, 1, 2, 0, 1, 2]),
    )
    rows = [np.repeat(group, sizes * (stratum == s)) for s in range(3)]
    every = itertools.product(
        *(itertools.combinations(r, k) for r, k in zip(rows, (2, 1, 1), strict=True))
    )
    exact = Counter(tuple(np.bincount(np.concatenate(one), minlength=3)) for one in every)
    drawn = CountedDraws(sizes, stratum, np.array([2, 1, 1]), group).draw(
        np.random.default_rng(0), 9000
    )
    seen = Counter(map(tuple, drawn))
    assert seen.keys() == exact.keys()
    expected = [9000 * count / exact.total() for count in exact.values()]
    assert stats.chisquare([seen[key] for key in exact], expected).pvalue > 0.01


@pytest.mark.parametrize(
    ("kind", "options", "tolerance"),
    [
        ("tied", {"method": "L"}, 1e-7),
        ("binary", {"method": "D", "strata": "s"}, 1e-7),
        ("currency", {"method": "L", "strata": "s"}, 1e-7),
        ("zeros", {"method": "D", "controls": "x"}, 0.02),
        ("continuous", {"method": "L", "strata": "s", "bandwidth": 2}, 0.02),
    ],
)
def test_the_statistic_and_its_null_law_are_those_of_drawing_rows(kind, options, tolerance):
    df = large(kind)
    fast, slow = df.het.test("y ~ D", **SLOW, **options), by_rows(df, **options)
    assert fast._draws_source.startswith("counted") and slow._draws_source.startswith("keys")
    assert fast.statistic == pytest.approx(
        slow.statistic, abs=tolerance * slow.null_distribution.std()
    )
    assert stats.ks_2samp(fast.null_distribution, slow.null_distribution).pvalue > 0.005
    assert fast.pvalue == pytest.approx(slow.pvalue, abs=5 * slow.pvalue_se)


def test_auto_counts_where_the_asymptotic_test_is_in_doubt_with_no_row_limit(monkeypatch):
    monkeypatch.setattr("pdhet.inference.route.MAX_RESAMPLED_ROWS", 100)
    df = large("continuous").assign(y=lambda df: np.exp(df.x) * (df.index < 200))
    first, second = (df.het.test("y ~ D", rng=1, n_jobs=jobs) for jobs in (1, 2))
    assert first.inference == "permutation"
    np.testing.assert_array_equal(first.null_distribution, second.null_distribution)
    with pytest.raises(HetError, match="limited to 100 rows"):
        df.het.test("x ~ D | s", inference="permutation")


@pytest.mark.parametrize(("formula", "options"), [("y ~ D", {"strata": "s"}), ("y ~ D | x", {})])
def test_dask_counts_the_same_draws(formula, options):
    df = large("currency").assign(
        y=lambda df: df.y * (df.index < 900) - 2 * df.D * (df.index < 900)
    )
    ours = dd.from_pandas(df, npartitions=7).het.test(formula, rng=1, **options)
    assert ours.inference == "permutation"
    assert ours.pvalue == df.het.test(formula, rng=1, **options).pvalue


def test_dask_refuses_to_permute_with_slopes():
    with pytest.raises(HetError, match="only where many rows share one value"):
        dd.from_pandas(large("continuous"), npartitions=2).het.test("y ~ D | x", **SLOW)


def test_counted_tests_are_adjusted_by_holm():
    df = large("binary").assign(z=lambda df: df.x > 1)
    many = df.het.test("y + z ~ D", rng=1)
    assert many.adjust == "holm"
    with pytest.warns(HetWarning, match="share none"):
        joined = pdhet.combine(list(many), adjust="westfall-young")
    assert joined.pvalues_adj.tolist() == many.pvalues_adj.tolist()


@pytest.mark.parametrize("formula", ["y ~ D", "y ~ D | x1"])
def test_the_null_effect_and_the_plot_are_those_of_row_draws(formula):
    df = experiment(6000, "zeros").assign(D=lambda d: 1 * (d.index % (2 + d.x2) == 0))
    df["y"] = df.y * (1 + 2 * df.D) + 3 * df.D
    options = {"strata": "x2", "rng": 1, "n_resamples": 99}
    rows = df.het.test(formula, **options)
    counts = dd.from_pandas(df, 2).het.test(formula, **options)
    assert (rows.fit_options["draws"], counts.fit_options["draws"]) == ("random", "counted")
    assert counts.null_effect == pytest.approx(rows.null_effect, abs=0.01)
    assert counts.null_effect < counts.ate - 0.5
    curves = (found.plot("quantiles").lines[0].get_ydata() for found in (counts, rows))
    np.testing.assert_allclose(*curves, rtol=0.03)
