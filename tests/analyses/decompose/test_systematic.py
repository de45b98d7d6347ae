"""`decompose`'s tests, and the average effect's error under strata."""

import numpy as np
import oracle
import pandas as pd
import pytest
from samples import clustered, experiment

from pdhet import HetError, HetWarning
from pdhet.compute import passes

FAST = {"rng": 1, "n_resamples": 19}


@pytest.mark.filterwarnings("ignore::pdhet.HetWarning")
@pytest.mark.parametrize(
    "design",
    [{}, {"weights": "w"}, {"cluster": "c"}, {"strata": "s", "cluster": "c", "weights": "w"}],
)
@pytest.mark.parametrize("block_rows", [37, passes.BLOCK_ROWS])
def test_score_tests_against_explicit_matrices(design, block_rows, monkeypatch):
    monkeypatch.setattr(passes, "BLOCK_ROWS", block_rows)
    df = clustered(40)
    y, d, x = df.y.to_numpy(), df.D.to_numpy(), df[["x1", "x2"]].to_numpy()
    w, levels = df.w.to_numpy() if "weights" in design else np.ones(len(y)), np.ones((len(y), 1))
    if "strata" in design:
        share = df.groupby("c")[["D", "s"]].first().groupby("s").D.mean()[df.s].to_numpy()
        w, levels = w / np.where(d, share, 1 - share), pd.get_dummies(df.s).to_numpy(float)
    unit = df.c.to_numpy() if "cluster" in design else np.arange(len(y))
    main, effect = np.column_stack([levels, x, df.y2]), np.column_stack([d, d[:, None] * x])

    def slow(tested):
        restricted = np.column_stack([main, np.delete(effect, tested, axis=1)])
        return oracle.score_statistic(y, restricted, effect[:, tested], w, unit)

    ours = df.het.decompose("y ~ D | x1 + x2", controls="y2", **design)
    assert ours.score_statistic == pytest.approx(slow([1, 2]), rel=1e-7)
    np.testing.assert_allclose(ours.tidy().zvalue ** 2, [slow([j]) for j in range(3)], rtol=1e-7)


@pytest.mark.parametrize("n_rare", [1, 2])
def test_a_category_with_one_row_in_each_arm_proves_nothing(n_rare):
    df = experiment(600).assign(D=np.arange(600) % 2)
    df.loc[: 2 * n_rare - 1, "g"] = np.repeat(["x", "z"], 2)[: 2 * n_rare]
    df.loc[1, "y"] = 4.0
    with pytest.warns(HetWarning, match=r"decides the slope on g\[T.x\]"):
        result = df.het.decompose("y ~ D | g")
    assert result.pvalue > 0.05 and result.tidy().set_index("term").pvalue["g[T.x]"] > 0.2
    assert result.wald_pvalue < 1e-10 if n_rare == 1 else np.isnan(result.statistic)


def test_a_real_slope_is_found():
    df = experiment(300).assign(y=lambda d: d.y + 0.6 * d.D * d.x1)
    table = df.het.decompose("y ~ D | x1 + x2").tidy().set_index("term")
    assert table.zvalue["x1"] > 3 and table.pvalue["x2"] > 0.05


def test_more_slopes_than_clusters_are_refused():
    df = experiment(200).assign(c=np.arange(200) % 8, D=np.arange(200) % 2)
    with pytest.raises(HetError, match="fewer covariates"):
        df.het.decompose("y ~ D | poly(x1, 4) + poly(w, 4)", cluster="c")


@pytest.mark.parametrize("size", [2, 4, 6])
@pytest.mark.parametrize("cluster", [None, "c"])
def test_dummies_for_the_strata_leave_the_error_alone(size, cluster):
    unit = np.arange(240) // (2 if cluster else 1)
    df = experiment(240).assign(s=unit // size, D=unit % 2, c=unit)
    options = {"strata": "s", "cluster": cluster, **FAST}
    plain = df.het.test("y ~ D", **options).ate_se
    assert df.het.test("y ~ D", controls="C(s)", **options).ate_se == pytest.approx(plain)
    if size > 4:
        assert df.het.test("y ~ D | C(s)", **options).ate_se == pytest.approx(plain)


def test_in_pairs_a_control_costs_one_degree_of_freedom():
    import statsmodels.api as sm

    df = experiment(60).assign(s=np.arange(60) // 2, D=np.arange(60) % 2)
    gaps = df[["y", "x1", "x2", "w"]].diff()[1::2]
    paired = sm.OLS(gaps.y, sm.add_constant(gaps.drop(columns="y"))).fit(cov_type="HC1")
    ours = df.het.test("y ~ D", strata="s", controls="C(s) + x1 + x2 + w", **FAST)
    assert ours.ate == pytest.approx(paired.params["const"])
    assert ours.ate_se == pytest.approx(paired.bse["const"], rel=0.02)


@pytest.mark.parametrize("design", [{}, {"cluster": "c", "weights": "w"}])
def test_an_intervals_ends_are_where_its_test_just_rejects(design):
    df = clustered(120)
    lower, upper = df.het.decompose("y ~ D | x1 + x2", **design).conf_int(0.1).loc["x1"]
    for end in (lower, upper):
        moved = df.assign(y=df.y - end * df.D * df.x1).het.decompose("y ~ D | x1 + x2", **design)
        assert moved.terms.pvalue["x1"] == pytest.approx(0.1)


def test_a_categorical_is_one_term():
    df = experiment(400).assign(y=lambda d: d.y + d.D * (d.g == "west"))
    terms = df.het.decompose("y ~ D | x1:x2 + g + x1").terms
    assert terms.df.to_dict() == {"g": 2, "x1": 1, "x1:x2": 1}
    assert terms.pvalue["g"] < 0.01 < terms.pvalue["x1"]


def test_the_explained_sd_lacks_the_slopes_noise():
    raw, corrected = [], []
    for seed in range(60):
        df = experiment(200, seed=seed).assign(y=lambda d: d.y + 0.4 * d.D * d.x1)
        found = df.het.decompose("y ~ D | x1 + x2 + w + g")
        raw.append(found.explained_variance)
        corrected.append(found.explained_sd**2)
    assert np.mean(corrected) == pytest.approx(0.16, abs=0.04) and np.mean(raw) > 0.22


def test_several_outcomes_and_arms():
    df = experiment(450)
    many = df.het.decompose("y + y2 ~ g | x1", control="west")
    alone = df[df.g != "north"].het.decompose("y2 ~ g | x1", control="west")
    assert (many["y2", "south"].pvalue, many["y2", "south"].n_dropped) == (alone.pvalue, 0)
    assert many.pvalues_adj.min() == pytest.approx(min(4 * many.pvalues.min(), 1))
    assert len(many.tidy()) == 8 and "Explained sd" in many.to_text()


def test_estimated_bounds_are_not_worded_as_confidence_limits():
    df = experiment(300)
    for formula in ("y ~ D | x1", "y + y2 ~ D | x1"):
        parts = df.het.decompose(formula)
        for text in (parts.to_markdown(), parts.summary().as_markdown()):
            assert "not confidence limits" in text and "at least" not in text.lower()
    assert "are confidence limits" in df.het.effects("y ~ D", rng=1, n_resamples=99).to_markdown()


@pytest.mark.filterwarnings("ignore::pdhet.HetWarning")
@pytest.mark.parametrize("n_takers", [1, 2])
def test_a_single_taker_gives_no_bounds_and_says_so(n_takers):
    df = experiment(200).assign(T=lambda d: d.D * (d.D.cumsum() <= n_takers))
    parts = df.het.decompose("y ~ D", takeup="T")
    bounds = [*parts.sd_bounds, *parts.sd_bounds_nonnegative, *parts.r2_bounds]
    assert np.isnan(bounds).tolist() == [n_takers == 1] * 6
    for text in (parts.to_markdown(), parts.summary().as_markdown()):
        assert ("has no bounds" in text) == (n_takers == 1) and "nan" not in text
