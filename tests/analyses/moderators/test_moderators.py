"""`moderators`: each part against a slow version, and the whole on known effects."""

import pickle

import numpy as np
import pandas as pd
import pytest
from samples import experiment

from pdhet import Collection, HetError, HetWarning
from pdhet.analyses.moderators import group_effects
from pdhet.analyses.moderators.clipped_residuals import clipped_residuals
from pdhet.analyses.moderators.scores import Moderation, _candidates, term_features
from pdhet.analyses.moderators.terms import Moderator
from pdhet.data.draws import reassignments
from pdhet.pipeline.call import check_call
from pdhet.pipeline.driver import only_case

FAST = {"rng": 1, "n_resamples": 199}
DESIGNS = [{}, {"strata": "s"}, {"cluster": "c"}, {"weights": "w"}, {"strata": "s", "cluster": "c"}]


def trial(n=480, effect=lambda df: 1 + 1.5 * df.x, seed=0):
    """Clusters of four, a quarter of them treated in one stratum and half in the other."""
    rng, cluster = np.random.default_rng(seed), np.arange(n) // 4
    stratum = cluster // (n // 8)
    df = pd.DataFrame(
        {
            "D": (cluster % np.where(stratum, 2, 4) == 0).astype(int),
            "x": rng.normal(size=n),
            "z": rng.lognormal(size=n),
            "site": rng.choice(["north", "south", "west"], n),
            "s": stratum,
            "c": cluster,
            "w": rng.uniform(0.5, 2, n),
        }
    )
    return df.assign(y=df.D * effect(df) + np.log(df.z) + rng.normal(size=n))


def some_draws(df, design):
    sample = only_case(df, check_call("y ~ D", df, design), "").sample
    draws = reassignments(sample.design, 6, 0)
    return sample, draws.observed.followed_by(draws.batch(0, 6))


@pytest.mark.parametrize("design", DESIGNS)
def test_a_terms_statistic_is_its_weighted_sum_of_studentized_scores(design):
    df = trial(160)
    sample, batch = some_draws(df, design)
    terms = [
        Moderator("x", df.x.mask(df.index % 7 == 0).to_numpy(), None),
        Moderator("site", pd.factorize(df.site)[0] * 1.0, list("abc")),
    ]
    each = [term_features(term) for term in terms]
    psi, inside, _ = clipped_residuals(sample, _candidates(terms, [c for _, c in each]), False)
    w = df.w if "weights" in design else 1
    stratum, unit = df.s * ("strata" in design), df.c if "cluster" in design else df.index
    p = df.D.groupby(stratum).transform("mean")

    def z(feature, known, treated):
        centre = np.average(feature, weights=w * p * (1 - p) * inside * known)
        scores = pd.Series(w * (feature - centre) * psi * known).groupby(unit).sum()
        within = scores.groupby(stratum.groupby(unit).first())
        m = within.transform("size")
        parts = (treated - p.groupby(unit).first()) * (scores - within.transform("mean"))
        return parts.sum() / np.sqrt((parts**2 * m / (m - 1)).sum())

    slow = [
        [
            own.weights @ [z(column(), term.known, treated) ** 2 for column in columns]
            for term, (own, columns) in zip(terms, each, strict=True)
        ]
        for treated in batch.treated
    ]
    np.testing.assert_allclose(
        Moderation(sample, terms, False).statistic().evaluate(batch)[:, :2], slow
    )


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("dense_entries", [0, 10**7])
def test_each_draws_group_effects_are_weighted_differences(design, dense_entries, monkeypatch):
    monkeypatch.setattr(group_effects, "_MOST_DENSE_ENTRIES", dense_entries)
    monkeypatch.setattr(group_effects, "BORROWED_UNITS", 0.0)
    df = trial()
    (sample, batch), codes = some_draws(df, design), pd.factorize(df.site)[0]
    fast = group_effects.GroupEffects(sample, [codes]).statistic().evaluate(batch)
    p = df.D.groupby(df.s * ("strata" in design)).transform("mean")
    unit = df.c if "cluster" in design else df.index.to_series()
    for treated, row in zip(sample.design.to_rows(batch.treated), fast, strict=True):
        w = (df.w if "weights" in design else 1) / p.where(treated, 1 - p)
        for code in range(3):
            means, variance = [], 0
            for arm in (0, 1):
                own = w * (codes == code) * (treated == arm)
                means.append(np.average(df.y, weights=own))
                m = own.sum() ** 2 / (own.groupby(unit).sum() ** 2).sum()
                scores = (own * (df.y - means[-1])).groupby(unit).sum() / own.sum()
                variance += (scores**2).sum() * m / (m - 1)
            np.testing.assert_allclose(row[[code, 3 + code]], [means[1] - means[0], variance])


@pytest.mark.parametrize("design", DESIGNS)
def test_the_moderator_is_named_and_the_others_are_not(design):
    found = trial().het.moderators("y ~ D | x + z + site", **FAST, **design)
    table = found.tidy().set_index("term")
    assert found.pvalue == 0.005
    assert table.pvalue_adj.le(0.01).tolist() == [True, False, False]
    assert (table.pvalue_adj >= table.pvalue).all()
    assert "the effect varies with x." in str(found.summary())
    groups = found.groups
    assert groups.groupby("term").nobs.sum().eq(480).all()
    assert groups.effect[:3].is_monotonic_increasing
    assert (groups.upper - groups.effect > 2.2 * groups.se).all()


def test_a_groups_effect_and_error_are_those_of_its_own_rows():
    df = trial()
    groups = df.het.moderators("y ~ D | site", **FAST).groups.set_index("group")
    for site, rows in df.groupby("site"):
        alone = rows.het.test("y ~ D", **FAST)
        assert groups.loc[site, ["effect", "se"]].tolist() == pytest.approx(
            [alone.ate, alone.ate_se]
        )


def test_a_stratums_effect_has_the_error_of_its_own_clusters():
    df = trial()
    groups = df.het.moderators("y ~ D | s", strata="s", cluster="c", **FAST).groups
    alone = [rows.het.decompose("y ~ D", cluster="c").ate_se for _, rows in df.groupby("s")]
    np.testing.assert_allclose(groups.se, alone, rtol=0.03)


def test_a_term_that_the_treatment_moved_warns():
    df = trial().assign(
        enrolled=lambda df: df.D * (df.z > 1), asked=lambda df: df.z.where((df.D == 1) | (df.x > 1))
    )
    with pytest.warns(HetWarning, match="differ in enrolled and asked by"):
        df.het.moderators("y ~ D | x + enrolled + asked", **FAST)


def test_a_curve_is_found():
    df = trial(effect=lambda df: df.x**2)
    assert df.het.moderators("y ~ D | x + z", **FAST).tidy().pvalue_adj[0] == 0.005


def test_a_covariate_that_only_sets_the_noise_is_no_moderator():
    rng, n = np.random.default_rng(0), 30_000
    x, treated = rng.normal(size=n), np.arange(n) % 2
    y = np.exp(0.5 * x) * (rng.lognormal(size=n) - 1) + treated * (1 + 2 * rng.normal(size=n))
    assert (
        pd.DataFrame({"y": y, "D": treated, "x": x}).het.moderators("y ~ D | x", **FAST).pvalue
        > 0.02
    )


def test_units_labels_and_the_size_of_a_constant_effect_do_not_matter():
    df = trial(effect=lambda df: 0 * df.x)
    renamed = df.site.map({"north": "c", "south": "b", "west": "a"})
    changed = df.assign(y=1000 * df.y + 1e5 * df.D - 7, z=5 * df.z, site=renamed)
    first, second = (d.het.moderators("y ~ D | x + z + site", **FAST) for d in (df, changed))
    assert first.pvalue == second.pvalue
    pd.testing.assert_frame_equal(first.tidy(), second.tidy())


def test_a_missing_covariate_costs_the_others_no_rows():
    df = trial().assign(z=lambda df: df.z.mask(df.index < 300), empty=np.nan, one=1)
    before = df.copy()
    found = df.het.moderators("y ~ D | x + z + empty + one", **FAST)
    assert (found.nobs, found.tidy().nobs.tolist()) == (480, [480, 180, 0, 480])
    assert found.tidy().pvalue.isna().tolist() == [False, False, True, True]
    assert "(z: 300, empty: 480)" in " ".join(found.notes)
    pd.testing.assert_frame_equal(df, before)


@pytest.mark.parametrize(
    ("values", "labels"),
    [
        (range(9), ["0 to 2", "3 to 5", "6 to 8"]),
        ([0] * 14 + [1, 2, 3, 4, 5, 6], ["0", "1 to 3", "4 to 6"]),
        ([1, 2, 3, 4] + [9] * 16, ["1 to 2", "3 to 4", "9"]),
        ([0, 1, 1], ["0", "1"]),
        ([1.0001, 1.0002], ["1.0001", "1.0002"]),
    ],
)
def test_thirds_keep_ties_together(values, labels):
    assert Moderator("x", np.array(values, float), None).groups()[1] == labels


def test_crossed_categories_are_cells_and_a_lone_unit_has_no_interval():
    df = trial()
    df.loc[[0, 4], "site"] = "islet"
    groups = df.het.moderators("y ~ D | site:C(s) + x:z", **FAST).groups.set_index("group")
    assert groups.loc["north, 1", "nobs"] == len(df.query("site == 'north' and s == 1"))
    assert groups.loc["islet, 0", "effect"] == pytest.approx(df.y[0] - df.y[4])
    assert groups.loc["islet, 0", ["se", "lower", "upper"]].isna().all()


def test_controls_narrow_the_intervals():
    plain, net = (
        trial().het.moderators("y ~ D | x", controls=c, **FAST) for c in (None, "np.log(z)")
    )
    assert (net.groups.se < 0.9 * plain.groups.se).all()


def test_an_outcome_without_noise_has_no_moderator():
    df = trial().assign(y=lambda df: 2 * df.D + df.x)
    assert df.het.moderators("y ~ D | x + site", **FAST).pvalue == 1


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ D", "needs covariates after"),
        ("y ~ D | poly(x, 2)", "fits curves itself"),
        ("y ~ D | x:site", "not one number or one category"),
        ("y ~ D | one", "no term varies"),
        ("y ~ D | C(x)", "categories in 480 rows"),
    ],
)
def test_refusals(formula, message):
    with pytest.raises(HetError, match=message):
        trial().assign(one=1).het.moderators(formula, **FAST)


def test_several_outcomes_and_arms_share_a_table():
    df = trial().assign(arm=lambda df: df.D * (1 + df.s), paid=lambda df: df.y > 1)
    many = df.het.moderators("y + paid ~ arm | x + site", **FAST)
    assert isinstance(many, Collection)
    assert many.tidy().shape[0] == 8
    assert "by Holm's method across the columns" in many.to_latex()
    assert len(many.plot()) == 4


def test_the_result_is_stored_tabled_and_drawn():
    df = trial().replace({"site": {"west": "R&D $x$"}})
    found = pickle.loads(pickle.dumps(df.het.moderators("y ~ D | x + site", **FAST)))
    assert r"R\&D \$x\$" in found.to_latex(caption="For whom")
    assert "R&amp;D" in found.to_html()
    ax = found.plot(labels={"x": "Age"})
    ticks = [tick.get_text() for tick in ax.get_yticklabels()]
    assert (len(ticks), ticks[0]) == (8, "Age (adj. p 0.005)")
    np.testing.assert_array_equal(ax.lines[0].get_xdata(), found.groups.effect)


def test_intervals_in_strata_allow_for_a_noisier_small_arm():
    rng, stratum = np.random.default_rng(0), np.arange(2000) // 100
    treated = np.arange(2000) % 5 == 0
    y = 5 * rng.normal(size=20)[stratum] + rng.normal(size=2000) * np.where(treated, 3, 1)
    df = pd.DataFrame({"y": y, "D": treated, "s": stratum, "g": stratum < 10})
    groups = df.het.moderators("y ~ D | g", strata="s", **FAST).groups
    true_error = np.sqrt(9 / 200 + 1 / 800)
    assert (groups.upper - groups.effect).between(2 * true_error, 2.8 * true_error).all()


def test_a_term_known_in_one_arm_alone_has_no_pvalue():
    df = experiment(300).assign(rating=lambda d: d.x1.where(d.D == 1))
    found = df.het.moderators("y ~ D | rating + g", **FAST)
    assert found.tidy().pvalue.isna().tolist() == [True, False]
    assert "rating is known in one arm alone, so it is not tested." in found.notes
