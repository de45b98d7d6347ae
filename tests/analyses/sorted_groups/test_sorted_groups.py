"""`sorted_groups`: each step against a slow one, the learners, and what it prints."""

import csv
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from samples import clustered, experiment
from scipy.stats import norm
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.neighbors import KNeighborsRegressor

import pdhet
from pdhet.analyses.sorted_groups import quadratic_ridge
from pdhet.analyses.sorted_groups.folds import deal_folds
from pdhet.analyses.sorted_groups.sorted_effects import (
    pooled_estimates,
    sort_within_folds,
    split_sums,
)
from pdhet.data.design import Design
from pdhet.data.sample import Sample

TERMS = "y ~ D | x1 + x2 + g"
FEW = {"rng": 1, "n_repeats": 2}


def varying(n=600):
    return experiment(n, share=0.5).assign(y=lambda d: d.y + d.D * (1 + d.x1))


class Predicts:
    def __init__(self, rule):
        self.rule = rule

    def fit(self, x, y):
        pass

    def predict(self, x):
        return self.rule(x)


def test_folds_are_balanced_in_each_stratum_and_arm_and_keep_pairs_whole():
    stratum = np.r_[np.zeros(53, int), np.ones(41, int), 2 + np.arange(40) // 2]
    treated = np.r_[np.arange(53) < 12, np.arange(41) < 30, np.arange(40) % 2 == 0]
    fold = deal_folds(Design(treated, stratum), 5, np.random.default_rng(0))
    counts = pd.crosstab([stratum[:94], treated[:94]], fold[:94]).to_numpy()
    assert np.ptp(counts, axis=1).max() == 1 and counts.shape == (4, 5)
    assert (fold[94::2] == fold[95::2]).all() and np.bincount(fold[94:]).tolist() == [8] * 5


@pytest.mark.parametrize("has_clusters", [False, True])
def test_the_ridge_equals_one_fitted_afresh_without_each_fold(has_clusters, monkeypatch):
    monkeypatch.setattr(quadratic_ridge, "_ROWS_AT_ONCE", 37)
    df = clustered(60)
    unit = df.c.to_numpy() if has_clusters else np.arange(len(df))
    z, w = quadratic_ridge.bounded_scores(df[["x1", "x2", "y2"]].to_numpy()), df.w.to_numpy()
    y, unit_fold = (df.y + df.x1 * df.y2 - 1).to_numpy(), np.arange(unit.max() + 1) % 5
    ridge = quadratic_ridge.QuadraticRidge(z, w, unit if has_clusters else None, np.ones(3))
    a, b, c = z.T
    features = np.c_[z, a * a / 2**0.5, a * b, a * c, b * c, c * c / 2**0.5]
    features -= np.average(features, axis=0, weights=w)
    slow = np.empty(len(df))
    for k in range(5):
        train, penalty = unit_fold[unit] != k, []
        for block, factor in ((features[train, :3], 1), (features[train, 3:], 2)):
            gram = block.T * w[train] @ block
            parts = pd.DataFrame(block * (w * y)[train, None]).groupby(unit[train]).sum().to_numpy()
            error_variance = (parts**2).sum() / np.trace(gram)
            estimate = ((parts.sum(axis=0) ** 2).sum() - (parts**2).sum()) / (gram**2).sum()
            error = error_variance * (2 / (gram**2).sum()) ** 0.5
            positive = estimate + error * norm.pdf(estimate / error) / norm.cdf(estimate / error)
            penalty += [factor * error_variance / positive] * block.shape[1]
        weighted = features[train].T * w[train]
        slopes = np.linalg.solve(weighted @ features[train] + np.diag(penalty), weighted @ y[train])
        slow[~train] = features[~train] @ slopes
    np.testing.assert_allclose(ridge.out_of_fold(y, ridge.noise(y), unit_fold), slow, atol=1e-9)


def test_one_splits_estimates_are_regressions_with_hc3_errors_times_root_two():
    df = experiment(1500).assign(y=lambda d: d.y + (d.D - 0.4) * d.x1)
    y, x, w, p = df.y.to_numpy() - df.y.mean(), df.x1.to_numpy(), df.w.to_numpy(), df.D.mean()
    sample = Sample(y, x[:, None], np.empty((1500, 0)), w, Design(df.D.to_numpy() == 1))
    sorting = sort_within_folds(x, np.arange(1500) % 5, w, 3, x)
    assert np.bincount(sorting.group, w) == pytest.approx(w.sum() / 3, rel=0.01)
    effects = pooled_estimates([split_sums(sample, y, sorting, 3)], 5)
    slope, groups = (
        sm.WLS(y, columns * (df.D.to_numpy() - p)[:, None], w).fit(cov_type="HC3")
        for columns in (sorting.predictions[:, None], np.eye(3)[sorting.group])
    )
    gap = groups.t_test([-1, 0, 1])
    assert effects.values == pytest.approx([*slope.params, *groups.params, gap.effect.item()])
    errors = 2**0.5 * np.r_[slope.bse, groups.bse, gap.sd.item()]
    assert effects.errors == pytest.approx(errors, rel=0.005)


def test_a_known_rule_gives_its_own_groups_means():
    df = varying(4000).assign(x1=lambda d: d.x1.mask(d.w > 2.8))
    rule = Predicts(lambda x: x[:, 0])
    found = df.het.sorted_groups(TERMS, learner=rule, n_groups=2, missing="indicator", **FEW)
    top = df[df.x1 > 0]
    assert found.nobs == found.groups.nobs.sum() == 4000
    assert found.slope == pytest.approx(1, abs=0.08)
    assert found.groups.effect[1] == pytest.approx(1 + top.x1.mean(), abs=0.12)
    assert found.groups.control_mean[1] == pytest.approx(top.y[top.D == 0].mean(), abs=0.03)
    means = found.characteristics.top
    assert means["x1"] == pytest.approx(top.x1.mean(), abs=0.02)
    assert means.filter(like="g[").sum() == pytest.approx(1) and len(means) == 6
    assert found.gap == pytest.approx(np.diff(found.groups.effect).item())


@pytest.mark.parametrize(
    "learner",
    [
        None,
        RandomForestRegressor(8, min_samples_leaf=20),
        HistGradientBoostingRegressor(max_iter=10, early_stopping=True),
    ],
)
def test_a_learner_is_seeded_and_left_unfitted_and_threads_change_nothing(learner):
    df = varying()
    before, settings = df.copy(), pickle.dumps(learner)
    one, two = (df.het.sorted_groups(TERMS, learner=learner, n_jobs=n, **FEW) for n in (1, 2))
    assert one.pvalue < 0.001 and one.tidy().equals(two.tidy()) and df.equals(before)
    assert pickle.dumps(learner) == settings
    assert ("ridge" if learner is None else type(learner).__name__) in one.methods()


def test_a_learner_that_takes_no_weights_is_said_to_have_had_none():
    for learner, is_weighted in ((KNeighborsRegressor(30), False), (None, True)):
        found = varying().het.sorted_groups(TERMS, learner=learner, weights="w", **FEW)
        assert found.fit_options["weighted_learner"] is is_weighted
        assert ("without weights" in found.methods()) is not is_weighted


def test_a_constant_prediction_finds_nothing():
    found = varying().het.sorted_groups(TERMS, learner=Predicts(lambda x: 0.1 + 0 * x[:, 0]), **FEW)
    assert found.pvalue == 1 and np.isnan(found.slope) and "groups are random" in found.to_text()


@pytest.mark.parametrize(("cut", "is_noted"), [(-0.8, False), (-0.5, True)])
def test_many_ties_between_groups_get_a_caveat(cut, is_noted):
    rule = Predicts(lambda x: np.maximum(x[:, 0], cut))
    found = varying(2000).het.sorted_groups(TERMS, learner=rule, n_groups=8, **FEW)
    assert ("Predictions tie" in found.to_text()) is is_noted


@pytest.mark.parametrize("width", [30, 31])
def test_products_are_of_thirty_columns_at_most(width):
    x = pd.DataFrame(np.random.default_rng(1).normal(size=(300, width))).add_prefix("z")
    df = experiment(300).join(x)
    found = df.het.sorted_groups("y ~ D | " + " + ".join(x), rng=1, n_repeats=1)
    assert found.fit_options.get("product_columns") == (30 if width > 30 else None)
    assert ("30 columns" in found.methods()) is (width > 30)


def test_units_and_a_shift_change_no_p_value():
    df = varying()
    plain = df.het.sorted_groups(TERMS, **FEW)
    moved = df.assign(y=1e90 * (df.y + 7 * df.D + 3), x1=df.x1 / 1e9).het.sorted_groups(
        TERMS, **FEW
    )
    assert moved.pvalue == pytest.approx(plain.pvalue, rel=1e-6, abs=0)
    assert moved.groups.effect.tolist() == pytest.approx(1e90 * (plain.groups.effect + 7))


def test_unequal_shares_do_not_pass_for_effects_and_strata_and_controls_add_precision():
    df = experiment(3000)
    df = df.assign(
        D=1 * (df.y2.rank(pct=True) < np.where(df.x2, 0.8, 0.2)), s=df.g + df.x2.map(str)
    )
    df["y"] += 5 * df.x2 + 4 * (df.g == "west") + 3 * df.w + df.D
    found = df.het.sorted_groups("y ~ D | x1 + x2", strata="s", controls="w", rng=1)
    assert (found.groups.effect - 1).abs().max() < 0.35 and found.groups.se.max() < 0.16


def test_clusters_widen_the_errors():
    df = clustered(200).assign(y=lambda d: d.y + 4 * np.sin(d.c**2), z=lambda d: np.cos(3 * d.c))
    by_row, by_cluster = (
        df.het.sorted_groups("y ~ D | z", **design, **FEW) for design in ({}, {"cluster": "c"})
    )
    assert by_cluster.gap_se > 1.5 * by_row.gap_se and "clusters were split" in by_cluster.methods()


@pytest.mark.parametrize(
    ("n", "formula", "options", "message"),
    [
        (28, TERMS, {}, "need 15 rows in each arm, and the smaller arm has 14"),
        (100, TERMS, {"n_groups": 20}, "fewer groups"),
        (100, TERMS, {"n_groups": 1}, "n_groups must be from 2"),
        (100, "y ~ D", {}, "needs covariates"),
        (100, TERMS, {"learner": RandomForestRegressor}, "an instance"),
        (100, TERMS, {"learner": Predicts(lambda x: x[:, 0] * np.nan)}, "one finite number"),
        (100, TERMS, {"takeup": "x2"}, "It is one of .*moderators"),
    ],
)
def test_refusals(n, formula, options, message):
    with pytest.raises(pdhet.HetError, match=message):
        varying(n).het.sorted_groups(formula, **options)


def test_the_smallest_sample_and_a_spline_run():
    found = varying(30).het.sorted_groups("y ~ D | x2 + bs(x1, df=4)", **FEW)
    assert found.characteristics.index.tolist() == ["x2"] and "leave out" in str(found.summary())


def test_the_table_the_plot_and_the_pickle_hold_the_results_numbers():
    found = pickle.loads(pickle.dumps(varying().het.sorted_groups(TERMS, **FEW)))
    rows = {row[0]: row[1:] for row in csv.reader(found.to_csv(digits=5).splitlines())}

    def printed(name):
        return [float(cell.strip("()").replace(",", "")) for cell in rows[name] if cell]

    top = found.groups.iloc[-1][["effect", "se", "lower", "upper", "control_mean", "nobs"]]
    assert printed("5 (highest)") == pytest.approx(top.tolist(), abs=1e-5)
    assert printed("Highest less lowest")[2:] == pytest.approx(found.gap_interval, abs=1e-5)
    assert printed("g: west") == pytest.approx(found.characteristics.loc["g[west]"], abs=1e-5)
    dots, average, _ = found.plot().lines
    assert [*dots.get_ydata(), average.get_ydata()[0]] == [*found.groups.effect, found.ate]
    assert len(pickle.dumps(found)) < 3000 and "seed 1" in found.methods()


def test_several_outcomes_and_arms_are_a_collection_of_the_single_calls():
    df = varying(900).assign(arm=lambda d: d.D * (1 + (d.w > 1.7)))
    many = df.het.sorted_groups("y + y2 ~ arm | x1 + g", **FEW)
    assert len(many) == 4 and "Adj. p" in many.to_text() and len(many.plot()) == 4
    assert many["y", 1].gap == df[df.arm < 2].het.sorted_groups("y ~ arm | x1 + g", **FEW).gap


@pytest.mark.parametrize("kinds", [("north", "south", "west"), ("north", "south", None)])
def test_the_categories_names_change_nothing(kinds):
    df = experiment(300).assign(g=np.resize(np.array(kinds), 300))
    df["y"] += df.D * (df.g == "north")
    first, second = (
        frame.het.sorted_groups("y ~ D | g + x1", missing="indicator", rng=1)
        for frame in (df, df.replace({"g": {"north": "zenith"}}))
    )
    assert (first.pvalue, first.gap) == pytest.approx((second.pvalue, second.gap))
