"""Strata, clusters, weights, arms and the draws that follow from them."""

import itertools
import tracemalloc

import numpy as np
import oracle
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from samples import clustered, experiment, shuffles

from pdhet import HetError, HetWarning
from pdhet.data import draws as draws_module
from pdhet.data.design import Design
from pdhet.data.draws import assign, reassignments, resample

FAST = {"rng": 0, "n_resamples": 99}


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(
    ("formula", "controls", "theirs"),
    [
        ("y ~ D", None, "y ~ D"),
        ("y ~ D | x1 + x2", None, "y ~ D * (x1 + x2)"),
        ("y ~ D | x1", "x2 + g", "y ~ D * x1 + x2 + g"),
    ],
)
def test_the_average_effect_matches_statsmodels(formula, controls, theirs, weighted):
    df = experiment()
    w = df.w if weighted else np.ones(len(df))
    centred = df.assign(**{x: df[x] - np.average(df[x], weights=w) for x in ("x1", "x2")})
    fit = smf.wls(theirs, centred, weights=w).fit(cov_type="HC2")
    ours = df.het.test(formula, controls=controls, weights="w" if weighted else None, **FAST)
    assert (ours.ate, ours.ate_se) == pytest.approx((fit.params["D"], fit.bse["D"]), rel=1e-10)


def test_clustered_errors_are_cr2():
    df = clustered()
    root, x = np.sqrt(df.w.to_numpy()), df.x1 - np.average(df.x1, weights=df.w)
    z = np.column_stack([np.ones(len(df)), df.D, x, df.D * x]) * root[:, None]
    bread = np.linalg.inv(z.T @ z)
    e = df.y.to_numpy() * root - z @ bread @ z.T @ (df.y * root)
    variance = 0
    for rows in df.groupby("c").indices.values():
        values, vectors = np.linalg.eigh(np.eye(len(rows)) - z[rows] @ bread @ z[rows].T)
        variance += (bread[1] @ z[rows].T @ (vectors / np.sqrt(values)) @ vectors.T @ e[rows]) ** 2
    assert df.het.test("y ~ D | x1", cluster="c", weights="w", **FAST).ate_se == pytest.approx(
        variance**0.5
    )


def test_stratified_and_paired_errors():
    df = experiment(120)
    cells, shares = df.groupby(["g", "D"]).y, df.g.value_counts(normalize=True)
    result = df.het.test("y ~ D", strata="g", **FAST)
    assert result.ate == pytest.approx((cells.mean().unstack().diff(axis=1)[1] * shares).sum())
    assert result.ate_se**2 == pytest.approx(
        ((cells.var() / cells.size()).groupby("g").sum() * shares**2).sum()
    )
    pairs = df.assign(D=df.index % 2, pair=df.index // 2)
    differences = np.diff(pairs.y)[::2]
    assert pairs.het.test("y ~ D", strata="pair", **FAST).ate_se == pytest.approx(
        differences.std(ddof=1) / 60**0.5
    )


def test_draws_follow_the_design_in_any_batches():
    stratum, treated = np.arange(30) % 3, np.arange(30) < 11
    design = Design(treated, stratum)
    draws = assign(design, 5, 0, 3000)
    np.testing.assert_array_equal(draws[40:77], assign(design, 5, 40, 77))
    for code in range(3):
        inside = draws[:, stratum == code]
        assert (inside.sum(axis=1) == treated[stratum == code].sum()).all()
        np.testing.assert_allclose(inside.mean(axis=0), treated[stratum == code].mean(), atol=0.04)


@pytest.mark.parametrize("stratum", [None, np.arange(30) % 3])
def test_tied_keys_keep_the_arms_sizes(monkeypatch, stratum):
    words = draws_module._random_words
    monkeypatch.setattr(draws_module, "_random_words", lambda *a: words(*a) % 3)
    assert (assign(Design(np.arange(30) < 11, stratum), 5, 0, 50).sum(axis=1) == 11).all()


def test_resamples_stay_in_their_groups():
    group = np.arange(12) % 2
    copies = resample(group, np.array([3, 8]), 1, 0, 4000)
    assert (copies[:, group == 0].sum(axis=1) == 3).all()
    np.testing.assert_allclose(copies.mean(axis=0), np.where(group, 8, 3) / 6, atol=0.07)


def test_small_designs_are_enumerated():
    df = experiment(10)
    y, d = df.y.to_numpy(), df.D.to_numpy()
    result = df.het.test("y ~ D", method="D")
    z = y - d * oracle.hodges_lehmann(y, d)
    every = (
        np.isin(range(10), chosen).astype(int) for chosen in itertools.combinations(range(10), 4)
    )
    slow = np.array([oracle.shape(oracle.residuals(z, b), b, result.bandwidth) for b in every])
    assert result.pvalue == np.mean(slow >= result.statistic - 1e-9)
    assert (result.exhaustive, result.n_resamples, result.pvalue_se) == (True, 210, 0)


@pytest.mark.parametrize("n_treated", [(1, 2), (3, 4), (2, 3)])
def test_enumeration_lists_every_assignment_in_order(n_treated):
    stratum = np.array([0, 1, 1, 0, 1, 0, 1, 1, 0])
    units = [np.flatnonzero(stratum == s) for s in (0, 1)]
    choices = itertools.product(*map(itertools.combinations, units, n_treated))
    every = np.array([np.isin(range(9), a + b) for a, b in choices])
    draws = reassignments(Design(every[0], stratum), 999, 0)
    np.testing.assert_array_equal(draws.batch(0, draws.size).treated, every)


def test_enumeration_holds_no_table_of_draws_by_rows():
    tracemalloc.start()
    draws = reassignments(Design(np.arange(1400) >= 2), 10**6, 0)
    last = draws.batch(draws.size - 1, draws.size).treated[0]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert draws.size == 979_300 and last[2:].all() and peak < 30e6


def test_too_few_assignments_are_reported_at_the_callers_line():
    df = experiment().assign(c=lambda d: d.index % 6, D=lambda d: d.index % 2)
    with pytest.warns(HetWarning, match="Only 20 distinct assignments") as caught:
        result = df.het.test("y ~ D", cluster="c")
    assert caught[0].filename == __file__
    assert result.pvalue >= 0.1
    assert "too few" in result.to_latex()


def test_strata_on_several_columns_and_with_one_arm():
    df = experiment(150)
    joined = df.assign(s=df.g + df.x2.astype(str))
    assert df.het.test("y ~ D", strata=["g", "x2"], **FAST).statistic == pytest.approx(
        joined.het.test("y ~ D", strata="s", **FAST).statistic
    )
    df.loc[df.g == "west", "D"] = 1
    result = df.het.test("y ~ D", strata="g", **FAST)
    assert (result.n_dropped, result.n_strata) == ((df.g == "west").sum(), 2)
    assert "only one arm" in result.notes[0]


def test_zero_weights_drop_rows():
    df = experiment()
    df.loc[:4, "w"] = 0
    assert (
        df.het.test("y ~ D", weights="w", **FAST).pvalue
        == df[5:].het.test("y ~ D", weights="w", **FAST).pvalue
    )


def test_each_arm_meets_the_control():
    df = experiment(150)
    df["y"] *= np.where(df.g == "west", 4, 1)
    many = df.het.test("y + y2 ~ g", control="South", **FAST)
    assert list(many.pvalues.index) == [(y, arm) for y in ("y", "y2") for arm in ("north", "west")]
    alone = df[df.g != "north"].het.test("y ~ g", control="south", **FAST)
    ours = many["y", "west"]
    assert (ours.ate, ours.bandwidth, ours.nobs, ours.n_dropped) == (
        alone.ate,
        alone.bandwidth,
        alone.nobs,
        0,
    )
    assert ours.pvalue == 0.01
    assert len(many["y"]) == 2


def test_own_assignments_with_unequal_chances_are_weighted():
    df = experiment(200)
    chance = np.where(df.x2, 0.8, 0.2)
    draws = np.random.default_rng(0).random((1001, 200)) < chance
    df = df.assign(D=draws[0], y=df.y + 10 * df.x2 + draws[0])
    result = df.het.test("y ~ D", assignments=draws[1:])
    assert abs(result.ate - 1) < 2 < df.het.test("y ~ D", **FAST).ate - 1
    assert "inverse of their chances" in result.notes[0]


def test_assignments_coded_the_other_way_warn():
    df = experiment(share=0.2)
    with pytest.warns(HetWarning, match="1 for treated"):
        df.het.test("y ~ D", assignments=1 - shuffles(df.D))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (
            lambda d: d.assign(D=d.D.mask(d.index == d.c.eq(7).idxmax(), 1 - d.D)),
            {"cluster": "c"},
            "treatment varies within cluster 7",
        ),
        (lambda d: d, {"cluster": "c", "strata": "g"}, "stratum varies within cluster"),
        (lambda d: d.assign(w=d.w.mask(d.index == 9, -2)), {"weights": "w"}, r"index 9 \(-2\)"),
        (lambda d: d, {"strata": "c"}, "no stratum has both arms"),
        (lambda d: d, {"strata": "ss"}, "Did you mean 's'"),
        (lambda d: d, {"cluster": pd.Series([1])}, "one column's name"),
        (lambda d: d, {"assignments": np.ones((9, 3))}, "shape is"),
        (lambda d: d[:40], {"assignments": np.full((9, 40), 2)}, "only 0 and 1"),
        (lambda d: d[:40], {"assignments": np.ones((9, 40))}, "under two units"),
        (
            lambda d: d[:40],
            {"assignments": shuffles(np.arange(40) % 2), "cluster": "c"},
            "splits a cluster",
        ),
        (
            lambda d: d[:40],
            {"assignments": shuffles(np.arange(40) % 2), "n_resamples": 5},
            "n_resamples=5",
        ),
    ],
)
def test_refusals(change, options, message):
    with pytest.raises(HetError, match=message):
        change(clustered()).het.test("y ~ D", **options)
