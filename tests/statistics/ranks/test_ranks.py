"""The rank test: its minimum against a search of every shift, and the steps of its guarantee."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from samples import KINDS, clustered, experiment
from scipy.stats import rankdata

import pdhet
from pdhet.statistics.ranks.scores import rank_statistic, standardized_scores
from pdhet.statistics.ranks.smoothed import BELL_SD, Cumulated, SmoothedRanks

RANKS = {"method": "ranks", "rng": 1, "n_resamples": 199}


def slow_statistic(df, shift, tables):
    sums = 0
    for (_, rows), table in zip(df.groupby("s"), tables, strict=True):
        ranks = rankdata(rows.y - shift * rows.D, "ordinal") - 1
        sums = sums + table.of(ranks[rows.D == 1]).sum(axis=0)
    return rank_statistic(sums)


@pytest.mark.parametrize("kind", ["continuous", "heavy"])
@pytest.mark.parametrize(("n", "n_strata", "scale"), [(24, 1, 1), (44, 2, 1), (40, 1, 6)])
def test_the_statistic_is_the_least_over_every_shift(kind, n, n_strata, scale):
    df = experiment(n, kind).assign(s=np.arange(n) % n_strata)
    df["y"] *= np.where(df.D, scale, 1)
    result = df.het.test("y ~ D", strata="s", **RANKS)
    tables = standardized_scores(pd.crosstab(df.s, df.D).to_numpy(), 4)
    gaps = np.unique(np.subtract.outer(df.y[df.D == 1].to_numpy(), df.y[df.D == 0].to_numpy()))
    least = min(slow_statistic(df, shift, tables) for shift in (gaps[1:] + gaps[:-1]) / 2)
    assert result.statistic == pytest.approx(least) and result.fit_options["finite_sample_valid"]


def test_no_shift_beats_the_minimum_where_ranks_are_binned():
    df = experiment(900).assign(s=0, y=lambda d: np.exp(d.y) + d.D * d.w)
    tables = standardized_scores(pd.crosstab(df.s, df.D).to_numpy(), 32)
    least = min(slow_statistic(df, shift, tables) for shift in np.linspace(1, 2.5, 400))
    assert least - 0.3 < df.het.test("y ~ D", **RANKS).statistic <= least


def test_the_sums_have_unit_covariance_over_the_assignments():
    counts = np.array([[4, 3], [2, 4]])
    each = [
        np.array([table.of(np.array(c)).sum(axis=0) for c in combinations(range(n0 + n1), n1)])
        for (n0, n1), table in zip(counts, standardized_scores(counts, 4), strict=True)
    ]
    sums = (each[0][:, None] + each[1]).reshape(-1, 4)
    np.testing.assert_allclose(sums.T @ sums / len(sums), np.eye(4), atol=1e-9)


def test_the_law_over_all_assignments_is_the_same_for_any_outcome_and_effect():
    df = experiment(10, share=0.5)
    first, second = (
        df.assign(y=y).het.test("y ~ D", method="ranks", n_resamples=999).null_distribution
        for y in (df.y, np.exp(3 * df.x1) + 2.5 * df.D * df.w)
    )
    assert len(first) == 252 and np.ptp(first) > 0.5
    np.testing.assert_allclose(np.sort(first), np.sort(second), atol=1e-9)


@pytest.mark.parametrize(("width", "shift"), [(1e-7, 0), (1e-7, 1), (1, 0), (1, 0.3)])
def test_smoothed_scores_are_the_mean_scores_of_jittered_rows(width, shift):
    df = experiment(120, "tied")
    rng = np.random.default_rng(0)
    y = df.y.to_numpy()
    treated = df.D.to_numpy() == 1
    (table,) = standardized_scores(np.array([[72, 48]]), 4)
    arms = [Cumulated.of_rows(y[arm], treated[arm] - 0.4, width) for arm in (~treated, treated)]
    ranks = SmoothedRanks(arms, [0, 1], width, table)
    copies = 2000
    noise = (
        rng.integers(-1, 2, (5, 120, copies)).sum(axis=0) + rng.random((120, copies)) - 0.5
    ) / 3
    assert noise.std() == pytest.approx(BELL_SD, rel=0.01)
    jittered = (y - shift * treated)[:, None] + width * noise
    slow = table.of((rankdata(jittered, "ordinal") - 1) // copies).reshape(120, copies, 4).mean(1)
    scores = ranks.scores(y - shift * treated, ranks.cuts(shift))
    np.testing.assert_allclose(scores, slow, atol=0.02)
    np.testing.assert_allclose(ranks.sums(shift), (treated - 0.4) @ scores, atol=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_the_search_on_fewer_knots_has_nearly_the_same_sums(kind):
    df = experiment(5000, kind)
    arms = [
        Cumulated.of_rows(a.y.to_numpy(), a.D.to_numpy() - 0.4, 1e-3) for _, a in df.groupby("D")
    ]
    ranks = SmoothedRanks(arms, [0, 1], 1e-3, *standardized_scores(np.array([[3000, 2000]]), 32))
    assert all(len(group.knots) < 1100 for group in ranks.thinned().groups)
    for shift in (0, 0.05):
        sums = ranks.sums(shift)
        assert np.std(ranks.thinned().sums(shift) - sums) < 0.1 * max(sums.std(), 1)


@pytest.mark.parametrize("kind", ["continuous", "tied", "zeros"])
def test_units_row_order_and_a_constant_effect_leave_the_statistic(kind):
    df = experiment(300, kind)
    moved = df.assign(y=1000 * (df.y + 3 * df.D) + 7).sample(frac=1, random_state=0)
    after, before = (d.het.test("y ~ D", **RANKS).statistic for d in (moved, df))
    assert after == pytest.approx(before, abs=1e-4)


def test_it_finds_a_safety_net_under_a_skewed_outcome():
    df = experiment(1000, share=0.5).assign(y=lambda d: np.exp(d.y))
    df["y"] += 0.6 * df.D * np.maximum(0.5 - df.y, 0)
    assert df.het.test("y ~ D", **RANKS).pvalue == 0.005


def test_rounding_after_a_constant_effect_is_no_heterogeneity():
    z = pd.Series(np.random.default_rng(0).normal(size=10_000)).repeat(2).to_numpy()
    df = pd.DataFrame({"D": np.arange(20_000) % 2}).assign(y=lambda d: np.round(z + 0.4 * d.D))
    assert df.het.test("y ~ D", **RANKS).pvalue > 0.2


@pytest.mark.parametrize(
    ("df", "formula", "options", "is_valid"),
    [
        (experiment(90), "y ~ D", {"weights": "w"}, True),
        (experiment(90), "y2 ~ D", {"effect": "proportional"}, True),
        (experiment(200, "zeros"), "y ~ D", {"effect": "proportional"}, False),
        (experiment(90, "zeros"), "y ~ D", {}, False),
        (experiment(90), "y ~ D", {"controls": "x1"}, False),
        (clustered(), "y ~ D", {"cluster": "c"}, False),
    ],
)
def test_the_guarantee_is_claimed_only_where_it_holds(df, formula, options, is_valid):
    result = df.het.test(formula, **RANKS, **options)
    assert result.fit_options["finite_sample_valid"] == is_valid
    assert ("not weighted" in result.to_latex()) == ("weights" in options)
    assert "refit" not in result.fit_options and result.bandwidth is None


def test_outcomes_share_their_draws_and_keep_their_own_pvalues():
    df = experiment(200, "zeros")
    both = df.het.test("y + y2 ~ D", **RANKS)
    assert both.fit_options["adjust"] == "westfall-young"
    assert both["y2"].pvalue == df.het.test("y2 ~ D", **RANKS).pvalue


def test_given_assignments_with_unequal_chances_are_followed():
    rng = np.random.default_rng(0)
    df = experiment(600)
    draws = rng.random((200, 600)) < np.where(df.y.abs() > 1, 0.8, 0.3)
    df = df.assign(D=draws[0])
    options = {"method": "ranks", "assignments": draws[1:]}
    assert df.het.test("y ~ D", **RANKS).pvalue == 0.005
    assert df.het.test("y ~ D", **options).pvalue > 0.05
    wider = df.assign(y=df.y * (1 + df.D)).het.test("y ~ D", **options)
    assert wider.pvalue == 0.005 and not wider.fit_options["finite_sample_valid"]


@pytest.mark.parametrize("doses", [1, 3])
def test_with_takeup_only_the_takers_are_moved(doses):
    df = experiment(1500, share=0.5).assign(y=lambda d: np.exp(d.y))
    df["T"] = df.D * (df.x1 > 0) * (1 + np.arange(1500) % doses)
    df["y"] += 2 * df["T"]
    assert df.het.test("y ~ D", **RANKS).pvalue == 0.005
    assert df.het.test("y ~ D", takeup="T", **RANKS).pvalue > 0.05
    df["y"] += df["T"] * (df.w - 1.75)
    assert df.het.test("y ~ D", takeup="T", **RANKS).pvalue == 0.005


def test_a_placebo_says_that_its_own_samples_were_refused():
    # Removing the effect moves the treated arm's zeros down, which leaves the controls' as a heap.
    df = experiment(400, share=0.4).assign(y=lambda d: (d.y2 + 2 * d.D) * (d.w > 1.2))
    with pytest.raises(pdhet.HetError, match=r"every simulated sample was refused, as .* heaped"):
        df.het.placebo("y ~ D", n_simulations=3, **RANKS)
    assert df.het.placebo("y ~ D", n_simulations=3, source="control", **RANKS).n_simulations == 3


def test_rounding_does_not_move_a_cut_across_a_gap_between_rows():
    df = experiment(400, "heavy")
    first, *others = (
        df.assign(y=df.y * units).het.test("y ~ D | x1 + x2", **RANKS) for units in (1, 3, 7, 0.1)
    )
    for other in others:
        np.testing.assert_allclose(other.null_distribution, first.null_distribution, atol=1e-8)


@pytest.mark.parametrize(
    ("formula", "dose"), [("y ~ D | x1", 1), ("y ~ D", np.arange(800) % 3 + 1)]
)
@pytest.mark.parametrize(("zeros", "is_refused"), [(0.05, False), (0.11, True)])
def test_ties_that_take_up_would_scatter_count_as_heaps(formula, dose, zeros, is_refused):
    df = experiment(800, share=0.5).assign(T=lambda d: d.D * d.x2 * dose)
    df["y"] = df.y2 * (df.w.rank(pct=True) > zeros) + df["T"] * 0.37
    if is_refused:
        with pytest.raises(pdhet.HetError, match="heaped"):
            df.het.test(formula, takeup="T", **RANKS)
        assert np.isnan(df.het.test(formula, takeup="T", rng=1, n_resamples=19).rank_pvalue)
    else:
        assert df.het.test(formula, takeup="T", **RANKS).fit_options["rank_degree"] == 4
