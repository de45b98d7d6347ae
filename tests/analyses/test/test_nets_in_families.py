"""A family adjusts its tests and their safety nets apart, and then joins them as one test does."""

import pickle
from dataclasses import replace

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from samples import experiment, shuffles
from statsmodels.stats.multitest import multipletests

import pdhet
from pdhet.inference.multiple import Evidence, adjust_with_nets
from pdhet.inference.pvalues import extremity_at

FAST = {"rng": 1, "n_resamples": 199}
RULE = "The nets' own p-values are adjusted by"


def lifted(n=1000, n_quiet=0):
    """The treatment lifts the lowest outcomes, which only the net sees."""
    df = experiment(n, share=0.5).assign(y=lambda d: np.exp(1.6 * d.y))
    quiet = {f"q{j}": np.random.default_rng(j + 1).normal(size=n) for j in range(n_quiet)}
    return df.assign(y=df.y + 0.75 * df.D * np.maximum(0.3 - df.y, 0), **quiet)


def twenty_on_the_same_heaps():
    """No effect. Spread and shape agree between these outcomes, and their ranks do not."""
    rng = np.random.default_rng(28)
    level = 10 * rng.integers(6, size=400)
    treated = rng.permutation(np.arange(400) % 2)
    outcomes = {f"y{k}": (level > 10) * (level + 0.1 * rng.normal(size=400)) for k in range(20)}
    return pd.DataFrame(outcomes).assign(D=treated), " + ".join(outcomes) + " ~ D"


def without_net(result):
    return (1 + (result.null_distribution >= result.statistic).sum()) / (result.n_resamples + 1)


def as_stored_by_the_last_release(result):
    """It kept neither p-value in a field, and a net that fired overwrote the extremity."""
    extremity = result._extremity.copy()
    if result.fit_options["safety_net"] == "fired":
        extremity[0] = extremity_at(result.pvalue * len(extremity), 5.0)
    state = replace(result, _extremity=extremity).__getstate__()
    del state["fields"]["_net_pvalue"], state["fields"]["_pvalue_before_net"]
    old = object.__new__(pdhet.HetResult)
    old.__setstate__(state)
    return old


@pytest.fixture(scope="module")
def chance_firing():
    df, formula = twenty_on_the_same_heaps()
    return df.het.test(formula, n_resamples=199, rng=28)


@pytest.mark.parametrize(("net", "expected"), [(0.00125, 0.05), (0.00126, 0.8)])
def test_a_net_counts_only_if_its_adjusted_pvalue_is_at_most_half_a_percent(net, expected):
    others = [Evidence(0.9, 0.5, None), Evidence(0.9, np.nan, None), Evidence(0.9, 0.7, None)]
    adjusted = adjust_with_nets([Evidence(0.2, net, None), *others], "bonferroni", False)
    np.testing.assert_allclose(adjusted.pvalues, [expected, 1, 1, 1])
    assert adjusted.lowered_by_net == (expected == 0.05)


def test_a_net_never_raises_an_adjusted_pvalue():
    tests = [Evidence(0.001, 0.001, None), Evidence(0.9, 0.5, None)]
    assert adjust_with_nets(tests, "holm", False).pvalues[0] == 0.002


def test_one_chance_firing_among_twenty_is_no_discovery(chance_firing):
    (fired,) = (r for r in chance_firing if r.fit_options["safety_net"] == "fired")
    assert fired.pvalue == 10 * fired.rank_pvalue <= 0.05
    assert chance_firing.adjust == "westfall-young"
    assert chance_firing.pvalues_adj.min() > 0.05


@pytest.mark.parametrize("adjust", ["holm", "sidak", "hommel", "fdr_bh", "fdr_by"])
def test_a_net_that_fails_its_own_adjustment_leaves_no_trace(chance_firing, adjust):
    expected = multipletests([without_net(r) for r in chance_firing], method=adjust)[1]
    np.testing.assert_allclose(pdhet.combine(chance_firing, adjust).pvalues_adj, expected)


@pytest.mark.parametrize("adjust", ["westfall-young", "holm", "bonferroni", "hommel", "fdr_bh"])
def test_no_adjusted_pvalue_is_below_the_raw_one(adjust):
    df = lifted(400).assign(y2=lambda d: d.y2 * (1 + d.D), w=lambda d: d.w * (1 + d.D))
    family = df.het.test("y + y2 + w + x1 ~ D", adjust=adjust, **FAST)
    assert (family.pvalues_adj >= family.pvalues).all()


def test_a_two_stage_procedure_is_statsmodels_own_even_below_the_raw_pvalue():
    df = experiment(200).assign(y=lambda d: d.y * (1 + 2 * d.D), y2=lambda d: d.y2 * (1 + 2 * d.D))
    family = df.het.test("y + y2 + w ~ D", method="L", adjust="fdr_tsbh", **FAST)
    expected = multipletests(family.pvalues, method="fdr_tsbh")[1]
    assert (expected < family.pvalues).any()
    np.testing.assert_allclose(family.pvalues_adj, expected)


def test_a_family_of_one_or_without_adjustment_keeps_the_nets_pvalue(chance_firing):
    assert pdhet.combine(chance_firing, None).pvalues_adj.equals(chance_firing.pvalues)
    alone = lifted().het.test("~ D", outcomes=["y"], **FAST)
    assert alone[0].pvalue_adj == pytest.approx(0.005) == alone[0].pvalue


def test_a_strong_narrow_change_is_found_among_twenty_at_the_default_draws():
    df = lifted(n_quiet=19)
    formula = " + ".join(["y", *df.filter(regex="^q")]) + " ~ D"
    family = df.het.test(formula, rng=1)
    assert without_net(family["y"]) > 0.1
    assert family["y"].pvalue_adj == pytest.approx(10 * 20 * family["y"].rank_pvalue)
    assert family["y"].pvalue_adj <= 0.05
    joint = df.het.joint_test(formula, **FAST)
    assert without_net(joint) > 0.1 and joint.pvalue <= 0.05
    assert "adjusted p-value of y alone" in " ".join(joint.caveats)


def test_a_joint_tests_net_adjusts_its_outcomes_nets():
    """With no more draws to be had, two nets at their least p-value are not enough."""
    df = lifted()
    draws = shuffles(df.D, 1999)
    assert df.het.test("y ~ D", assignments=draws).pvalue == pytest.approx(0.005)
    joint = df.het.joint_test("y + y2 ~ D", assignments=draws)
    assert joint.pvalue == without_net(joint) > 0.1


@pytest.mark.parametrize(("n_copies", "is_found"), [(2, True), (3, False)])
def test_a_family_of_joint_tests_adjusts_their_nets(n_copies, is_found):
    joint = lifted().het.joint_test("y + y2 ~ D", rng=1, n_resamples=399)
    family = pdhet.combine([joint] * n_copies, "bonferroni")
    assert family[0].pvalue_adj == pytest.approx(
        0.05 if is_found else min(3 * without_net(joint), 1)
    )


@pytest.mark.parametrize("family_of", ["arms", "subgroups"])
def test_arms_and_subgroups_count_their_nets(family_of):
    df = lifted().assign(site=0)
    if family_of == "arms":
        other = df[df.D == 0].assign(D=2)
        family = pd.concat([df, other]).het.test("y ~ D", **FAST)
    else:
        other = experiment(200).assign(site=1)
        family = pd.concat([df, other]).het.test("y ~ D", by="site", **FAST)
    assert family[0].pvalue == 0.005
    assert family[0].pvalue_adj == pytest.approx(0.01)


@pytest.mark.parametrize("options", [FAST, {"inference": "asymptotic"}], ids=["counted", "normal"])
def test_tests_from_sums_adjust_their_nets_on_dask_too(options):
    df = experiment(60_000, share=0.5)
    moved = df.y.between(0, 0.1) & (df.D == 1) & (df.w > 1.75)
    df["y"] += 0.05 * df.w * moved
    for frame in (df, dd.from_pandas(df, 2)):
        result = pdhet.heterogeneity_test("y + x1 + w ~ D", frame, **options)["y"]
        assert result.fit_options["safety_net"] == "fired"
        assert result.pvalue_adj == pytest.approx(3 * result.pvalue)
        many = pdhet.combine([result] * 101, "bonferroni")
        assert many[0].pvalue_adj == pytest.approx(min(101 * result._pvalue_before_net, 1))


@pytest.mark.parametrize("adjust", ["westfall-young", "holm"])
def test_results_of_the_last_release_combine_as_new_ones_do(chance_firing, adjust):
    for family in (chance_firing, lifted().het.test("y + y2 + w ~ D", **FAST)):
        old = pdhet.combine(map(as_stored_by_the_last_release, family), adjust)
        new = pdhet.combine(family, adjust)
        np.testing.assert_allclose(old.pvalues_adj, new.pvalues_adj, atol=0.011)


def test_methods_give_the_rule_where_nets_were_adjusted(chance_firing):
    assert f"{RULE} Holm's method" in pickle.loads(pickle.dumps(chance_firing)).methods()
    assert f"{RULE} the Benjamini-Hochberg" in pdhet.combine(chance_firing, "fdr_bh").methods()
    assert RULE not in pdhet.combine(chance_firing, None).methods()
    assert RULE not in experiment().het.test("y + y2 ~ D", method="L", **FAST).methods()


def test_tables_give_the_rule_only_where_a_net_fired(chance_firing):
    assert RULE in chance_firing.to_markdown()
    assert RULE not in experiment().het.test("y + y2 ~ D", **FAST).to_markdown()
