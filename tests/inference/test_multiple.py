"""Families of tests."""

import numpy as np
import pytest
from samples import experiment, shuffles
from statsmodels.stats.multitest import multipletests

from pdhet import HetError, combine

NAMES = ["y", "y2", "a", "b"]


@pytest.fixture
def df():
    df = experiment(150)
    return df.assign(
        a=(df.y * (1 + 0.6 * df.D)).mask(df.w > 2.8), b=(df.y + df.x2 * df.D).mask(df.w < 0.7)
    )


@pytest.mark.parametrize("tail", ["", " | x1"])
@pytest.mark.parametrize("design", [{}, {"strata": "g", "weights": "w"}])
def test_a_list_a_loop_and_a_repeat_agree(df, tail, design):
    options = {"rng": 7, "n_resamples": 299, **design}
    many = df.het.test("~ D" + tail, outcomes=NAMES, **options)
    loop = combine(df.het.test(f"{y} ~ D{tail}", **options) for y in NAMES)
    assert many.adjust == loop.adjust == "westfall-young"
    assert many.pvalues.equals(loop.pvalues)
    assert many.pvalues_adj.equals(loop.pvalues_adj)
    repeated = df.het.test("~ D" + tail, outcomes=[*NAMES, "a"], **options)
    assert repeated.pvalues_adj.tolist() == [*many.pvalues_adj, many["a"].pvalue_adj]
    assert (many.pvalues_adj >= many.pvalues).all()


def test_step_down_against_a_loop(df):
    many = df.het.test("~ D", outcomes=NAMES, method="L", assignments=shuffles(df.D, 499))
    z = np.abs([[r.zvalue, *r.null_zvalues] for r in many])
    p = (z[:, None, :] >= z[:, :, None]).mean(axis=2)
    order, running = np.argsort(p[:, 0]), 0
    for step, j in enumerate(order):
        running = max(running, np.mean(p[order[step:]].min(axis=0) <= p[j, 0]))
        # Ours settles ties between the outcomes' ranks, of which there is one for each.
        assert running - 4 / 500 <= many[int(j)].pvalue_adj <= running


def test_adjusted_pvalues_have_no_floor_from_ranks():
    df = experiment(200)
    noise = {f"n{j}": np.random.default_rng(j).normal(size=200) for j in range(1, 20)}
    df = df.assign(y=df.y * (1 + 3 * df.D), **noise)
    assert df.het.test("~ D", outcomes=["y", *noise], n_resamples=99, rng=0)["y"].pvalue_adj == 0.01


@pytest.mark.parametrize("adjust", ["holm", "bonferroni", "fdr_bh", "sidak"])
def test_statsmodels_corrections(df, adjust):
    many = df.het.test("~ D", outcomes=NAMES, adjust=adjust, n_resamples=99, rng=0)
    np.testing.assert_allclose(many.pvalues_adj, multipletests(many.pvalues, method=adjust)[1])
    assert combine(many, adjust=None).pvalues_adj.tolist() == many.pvalues.tolist()


def test_draws_that_are_not_shared_get_holm(df):
    seeds = [df.het.test("y ~ D", rng=seed, n_resamples=99) for seed in (1, 2)]
    frames = [part.het.test("y ~ D", rng=1, n_resamples=99) for part in (df[:75], df[75:])]
    for results in (seeds, frames):
        assert combine(results).adjust == "holm"
        with pytest.raises(HetError, match="shared draws"):
            combine(results, adjust="westfall-young")


@pytest.mark.parametrize("tidy", [lambda part: part, lambda part: part.reset_index(drop=True)])
@pytest.mark.parametrize("outcomes", [["y"] * 3, ["y", "y2", "w"]])
def test_subgroups_with_equal_treatment_columns_do_not_share_draws(tidy, outcomes):
    df = experiment(180).assign(site=np.arange(180) // 60, D=np.arange(180) % 2)
    sites = [tidy(part) for _, part in df.sort_values(["site", "D", "y"]).groupby("site")]
    pairs = zip(sites, outcomes, strict=True)
    many = combine(site.het.test(f"{y} ~ D", n_resamples=99, rng=1) for site, y in pairs)
    assert many.adjust == "holm"


def test_a_two_stage_correction_states_its_level(df):
    many = df.het.test("~ D", outcomes=NAMES, adjust="fdr_tsbh", n_resamples=99, rng=0)
    assert "hold at the 5% level only" in many.to_markdown()


def test_a_mappings_keys_name_the_rows(df):
    many = combine({g: part.het.test("y ~ D", n_resamples=99) for g, part in df.groupby("g")})
    assert [result.subgroup for result in many] == ["north", "south", "west"]
    assert "Subgroup" in many.to_text() and "south" in many.to_latex()


def test_a_loop_that_overwrites_a_column_still_shares_draws(df):
    loop = (df.assign(k=df[y]).het.test("k ~ D", n_resamples=99, rng=1) for y in NAMES)
    assert combine(loop).adjust == "westfall-young"


@pytest.mark.parametrize("bad", [[], [1.0], "y"])
def test_combine_refuses_other_things(bad):
    with pytest.raises(HetError, match="combine"):
        combine(bad)
