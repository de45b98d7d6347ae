"""`moderators` with take-up, a proportional effect or bounds."""

import pickle

import numpy as np
import pytest
import statsmodels.formula.api as smf
from samples import clustered, experiment

import pdhet

FAST = {"rng": 1, "n_resamples": 199}
TERMS = "y ~ D | x1 + g"


def trial(n=3000):
    df = experiment(n, share=0.5)
    return df.assign(T=1 * (df.x1 + 2 * df.D + df.w - 3 > 0))


def arm_means(df, column):
    return [np.average(arm[column], weights=arm.w) for _, arm in df.groupby("D")]


@pytest.mark.parametrize(
    ("outcome", "null"),
    [
        (lambda d: d.y + 3 * d["T"], {"takeup": "T"}),
        (lambda d: np.exp(d.x1 + d.y / 3) * (d.w > 1) * 1.5**d.D, {"effect": "proportional"}),
        (
            lambda d: np.exp(d.x1 / 2 + d.y / 5) * 2 ** d["T"],
            {"effect": "proportional", "takeup": "T"},
        ),
        (lambda d: (d.x1 + d.y / 2 + d.D).clip(upper=1), {"bounds": (None, 1)}),
    ],
)
def test_dull_variation_is_named_only_without_its_null_and_real_variation_with_it(outcome, null):
    df = trial().assign(y=outcome)
    assert df.het.moderators(TERMS, **FAST).pvalue == 0.005
    found = pickle.loads(pickle.dumps(df.het.moderators(TERMS, **FAST, **null)))
    assert found.pvalue > 0.01 and "=" not in found.methods()
    varied = df.assign(
        y=df.y.mask((df.g == "west") & (df["T"] == 1) & (df.D == 1), df.y / 2 - 0.3).clip(
            df.y.min()
        )
    )
    assert varied.het.moderators(TERMS, **FAST, **null).tidy().pvalue_adj[1] == 0.005


def test_a_groups_effect_and_error_are_two_stage_least_squares():
    df = trial().assign(y=lambda d: d.y + (1 + d.x2) * d["T"])
    groups = df.het.moderators("y ~ D | g", takeup="T", weights="w", **FAST).groups
    for group, (_, rows) in zip(groups.itertuples(), df.groupby("g"), strict=True):
        z, x = (np.c_[np.ones(len(rows)), rows[c]] for c in "DT")
        bread = np.linalg.inv(z.T * rows.w.to_numpy() @ x)
        beta = bread @ (z.T @ (rows.w * rows.y))
        scores = z * (rows.w * (rows.y - x @ beta)).to_numpy()[:, None] @ bread[1]
        assert group.effect == pytest.approx(beta[1]) and not group.weak
        assert group.se == pytest.approx(np.linalg.norm(scores), rel=0.01)
        assert group.first_stage == pytest.approx(np.diff(arm_means(rows, "T"))[0])
        assert group.control_mean == pytest.approx(arm_means(rows, "y")[0])


def test_a_groups_ratio_is_that_of_its_means_with_a_poisson_regressions_error():
    df = trial().assign(y=lambda d: 1.0 * (d.y > 0.8 - 0.3 * d.D))
    found = df.het.moderators("y ~ D | g", effect="proportional", **FAST)
    assert found.ratio == pytest.approx(df.y[df.D == 1].mean() / df.y[df.D == 0].mean())
    for group, (_, rows) in zip(found.groups.itertuples(), df.groupby("g"), strict=True):
        fit = smf.poisson("y ~ D", rows).fit(disp=0, cov_type="HC0")
        assert group.effect == pytest.approx(np.exp(fit.params.D))
        assert group.se == pytest.approx(group.effect * fit.bse.D, rel=0.01)
        assert group.lower * group.upper == pytest.approx(group.effect**2)
    assert found.plot().get_xlabel() == "Ratio"


def test_a_groups_effect_before_the_cut_is_near_the_uncut_one():
    df = trial().assign(latent=lambda d: d.y + d.D * (1 + d.x2), y=lambda d: d.latent.clip(-1, 2))
    bounded = df.het.moderators("y ~ D | x2", bounds="observed", **FAST).groups
    uncut = df.het.moderators("latent ~ D | x2", **FAST).groups
    np.testing.assert_allclose(bounded.effect, uncut.effect, atol=0.08)


def test_a_differences_error_allows_for_clusters_that_span_the_groups():
    df = clustered(400).assign(y=lambda d: d.y + 3 * np.sin(d.c))
    groups = df.het.moderators("y ~ D | x2", cluster="c", **FAST).groups
    fit = smf.ols("y ~ D * x2", df).fit(cov_type="cluster", cov_kwds={"groups": df.c})
    assert groups.difference.tolist() == pytest.approx([0, fit.params["D:x2"]])
    assert groups.difference_se[1] == pytest.approx(fit.bse["D:x2"], rel=0.02)
    assert groups.difference_se[1] < 0.7 * np.hypot(*groups.se) and np.isnan(
        groups.difference_se[0]
    )


def test_a_weak_first_stage_is_marked_and_a_group_without_one_has_no_effect():
    df = trial(900)
    df["T"] = np.select([df.g == "west", df.g == "south"], [0, df.x2], df["T"])
    found = df.het.moderators("y ~ D | g", takeup="T", **FAST)
    assert found.groups.weak.tolist() == [False, True, True] and np.isnan(found.groups.effect[2])
    assert "south [w]" in found.to_text() and "north [w]" not in found.to_text()
    assert "weak (F under 10) in 2 of the groups" in found.to_latex()


def test_a_group_without_events_has_no_ratio_and_spares_the_others():
    df = trial(900).assign(y=lambda d: d.y2 * ((d.g != "west") | (d.D == 1)))
    groups = df.het.moderators("y ~ D | g", effect="proportional", **FAST).groups
    assert groups.upper.notna().tolist() == [True, True, False]


def test_a_ratio_refuses_doses_and_negative_outcomes():
    df = trial(300).assign(dose=lambda d: d["T"] * d.w)
    with pytest.raises(pdhet.HetError, match="two values"):
        df.het.moderators("y2 ~ D | g", effect="proportional", takeup="dose")
    with pytest.raises(pdhet.HetError, match="negative"):
        df.het.moderators("y ~ D | g", effect="proportional")
