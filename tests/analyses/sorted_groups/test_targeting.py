"""The gains from targeting, their joint limits, and the rows' predictions."""

import pickle

import numpy as np
import pandas as pd
import pytest
from samples import experiment
from scipy.stats import multivariate_normal, norm, t

import pdhet
from pdhet.analyses.sorted_groups.gain_margins import gain_margins

TERMS = "y ~ D | x1 + x2"
FEW = {"rng": 1, "n_repeats": 2}


def varying(n=600):
    return experiment(n, share=0.5).assign(y=lambda d: d.y + 3 * d.D * d.x1)


class FirstColumn:
    def fit(self, x, y):
        pass

    def predict(self, x):
        return x[:, 0]


@pytest.mark.parametrize("cost", [-9, 0, 0.7, 9])
def test_a_gain_is_the_rules_value_less_the_better_blanket_policys(cost):
    found = varying().het.sorted_groups(TERMS, cost=cost, n_groups=4, **FEW)
    net = found.groups.effect.to_numpy() - cost
    gains = [(net * (np.arange(4) >= 4 - k)).mean() - max(net.mean(), 0) for k in (1, 2, 3)]
    rules = found.targeting
    assert list(rules) == ["share", "gain", "gain_lower"]
    np.testing.assert_allclose(rules.share, [0.25, 0.5, 0.75])
    np.testing.assert_allclose(rules.gain, gains)
    assert (rules.gain_lower < rules.gain).all()


@pytest.mark.parametrize(("cost", "group", "sign"), [(50, 1, 1), (-50, 0, -1)])
def test_with_one_rule_the_limit_is_the_deciding_groups_own(cost, group, sign):
    options = {"n_groups": 2, "cost": cost, **FEW}
    groups = varying().het.sorted_groups(TERMS, alpha=0.1, **options).groups
    (limit,) = varying().het.sorted_groups(TERMS, **options).targeting.gain_lower
    own = groups.loc[group]
    margin = (own.upper - own.effect) * max(1, (groups.se**2).mean() ** 0.5 / own.se)
    assert limit == pytest.approx((sign * (own.effect - cost) - margin) / 2, abs=0.01 * own.se)


def test_a_group_with_a_small_error_gets_the_average_one():
    over_nobody, over_everybody = 2 * gain_margins(np.diag([1.0, 7.0]), np.full(2, 1e9), 0.05)
    np.testing.assert_allclose([*over_nobody, *over_everybody], norm.isf(0.05) * np.sqrt([7, 4]))


def test_each_sides_margins_hold_together_with_the_chance_asked_for():
    root = np.random.default_rng(0).exponential(size=(5, 30)) ** 3
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    covariance = root @ root.T
    margins = gain_margins(covariance, np.full(5, 1e9), 0.05)
    top = np.arange(5) >= 5 - np.arange(1, 5)[:, None]
    for members, margin in zip((top, ~top), margins, strict=True):
        of_gains = members @ covariance @ members.T / 25
        assert multivariate_normal(cov=of_gains).cdf(margin) == pytest.approx(0.95, abs=0.004)


def test_far_tails_take_bonferronis_bound_and_few_units_widen_the_margins():
    df = np.array([4.0, 1e9, 1e9])
    over_nobody, over_everybody = 3 * gain_margins(np.eye(3), df, 1e-6)
    np.testing.assert_allclose(over_nobody, norm.isf(5e-7) * np.sqrt([1, 2]), rtol=1e-6)
    np.testing.assert_allclose(over_everybody, t.isf(5e-7, 4) * np.sqrt([2, 1]), rtol=1e-6)


def test_gains_follow_the_outcomes_units_and_a_real_one_is_found():
    df = varying()
    rules = df.het.sorted_groups(TERMS, cost=1, **FEW).targeting
    in_cents = df.assign(y=100 * df.y).het.sorted_groups(TERMS, cost=100, **FEW).targeting
    np.testing.assert_allclose(in_cents, rules * [1, 100, 100], rtol=1e-6)
    assert rules.gain_lower.max() > 0.5


def test_a_result_stored_without_margins_has_gains_and_no_limits():
    found = varying().het.sorted_groups(TERMS, **FEW)
    state = found.__getstate__()
    for name in ("cost", "_gain_margins", "_predictions", "_index", "_index_names"):
        del state["fields"][name]
    older = object.__new__(type(found))
    older.__setstate__(state)
    assert older.targeting.gain.equals(found.targeting.gain) and older.predictions is None
    assert older.targeting.gain_lower.isna().all() and "Top 20%" in str(older.summary())


def test_a_papers_table_has_the_gains_only_with_a_cost():
    df = varying()
    free, costly = (df.het.sorted_groups(TERMS, cost=cost, **FEW) for cost in (0, 0.4))
    assert "Top 40%" in str(free.summary()) and "Top 40%" not in free.to_text()
    assert "Top 40%" in costly.to_text() and "a cost of 0.4" in costly.to_markdown()
    assert "a cost of 0.4" in costly.methods() and "cost" not in free.methods()
    assert len(free.to_csv(columns=["share", "gain"], notes=False).splitlines()) == 5
    many = df.het.sorted_groups("y + y2 ~ D | x1", cost=0.4, **FEW)
    best = many["y"].targeting.set_index("share").gain_lower.idxmax()
    assert f"Top {best:.0%}" in many.to_text()


def test_the_plot_draws_the_gains_and_their_limits():
    found = varying().het.sorted_groups(TERMS, cost=0.4, **FEW)
    gains, limits, _ = found.plot("targeting").lines
    np.testing.assert_allclose(gains.get_xydata(), found.targeting[["share", "gain"]] * [100, 1])
    np.testing.assert_allclose(limits.get_ydata(), found.targeting.gain_lower)


INDEXES = [
    pd.RangeIndex(1200, 0, -2, name="id"),
    pd.Index([f"id{k % 7}" for k in range(600)]),
    pd.date_range("2020", periods=600, tz="UTC"),
    pd.MultiIndex.from_product([range(200), list("abc")], names=["home", "member"]),
]


@pytest.mark.filterwarnings("ignore::pdhet.HetWarning")
@pytest.mark.parametrize("index", INDEXES)
def test_predictions_are_on_the_frames_index_with_gaps_for_dropped_rows(index):
    df = varying().assign(y=lambda d: d.y.mask(d.index % 12 == 0))
    df = df.assign(x2=df.x2.mask(df.index % 12 == 5)).set_axis(index)
    found = df.het.sorted_groups(TERMS, learner=FirstColumn(), predictions=True, **FEW)
    rows = pickle.loads(pickle.dumps(found)).predictions
    assert rows.index.equals(index) and rows.index.names == index.names
    used = (df.y.notna() & df.x2.notna()).to_numpy()
    assert rows[~used].isna().all(axis=None)
    np.testing.assert_allclose(rows.effect[used], found.ate + df.x1[used])
    assert rows.group[used].tolist() == (1 + pd.qcut(df.x1[used], 5, labels=False)).tolist()


def test_the_predictions_of_a_polars_frame_go_by_the_rows_places():
    polars = pytest.importorskip("polars")
    df = varying()[["y", "D", "x1", "x2"]]
    ours, theirs = (
        pdhet.sorted_groups(TERMS, frame, predictions=True, **FEW).predictions
        for frame in (polars.from_pandas(df), df)
    )
    pd.testing.assert_frame_equal(ours, theirs)


def test_predictions_are_kept_only_on_request_and_change_nothing_else():
    df = varying()
    kept, plain = (df.het.sorted_groups(TERMS, predictions=keep, **FEW) for keep in (True, False))
    assert plain.predictions is None and len(pickle.dumps(plain)) < 8 * len(df)
    assert kept.tidy().equals(plain.tidy())
    assert np.corrcoef(kept.predictions.effect, df.x1)[0, 1] > 0.9


@pytest.mark.parametrize(
    "bad", [{"cost": np.nan}, {"cost": "price"}, {"cost": True}, {"predictions": "yes"}]
)
def test_bad_options_are_refused_by_name(bad):
    with pytest.raises(pdhet.HetError, match=f"{next(iter(bad))} must be"):
        varying().het.sorted_groups(TERMS, **bad)


def test_a_collection_stacks_its_results_rules():
    many = experiment(200).het.sorted_groups("y + y2 ~ D | x1", n_repeats=1, rng=1)
    assert many.targeting.outcome.tolist() == ["y"] * 4 + ["y2"] * 4
    assert many.targeting.gain_lower[4:].tolist() == many["y2"].targeting.gain_lower.tolist()
