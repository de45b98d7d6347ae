"""Paragraphs, notes and summaries are true of the route, the null and the rows left out."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from samples import experiment

import pdhet

pytestmark = pytest.mark.filterwarnings("ignore::pdhet.HetWarning")
FAST = {"rng": 1, "n_resamples": 39}


def flat(text):
    return " ".join(str(text).split())


@pytest.fixture
def df():
    return experiment(400, share=0.5)


@pytest.mark.parametrize(
    ("call", "options"),
    [
        ("test", FAST),
        ("test", {"inference": "asymptotic"}),
        ("placebo", {**FAST, "n_simulations": 2}),
    ],
)
def test_a_shared_value_is_in_the_outcomes_units_under_a_ratio(df, call, options):
    untreated = np.where(df.w < 1.5, 100, 100 + np.exp(3 + df.y))
    frame = df.assign(y=untreated * (1 + df.D / 2))
    text = getattr(frame.het, call)("y ~ D | x1", effect="proportional", **options).methods()
    assert "share the value 100, and as many of the treated the value 150" in text
    assert "estimated in logs" in text


def test_a_ratio_is_said_to_be_of_the_positive_outcomes(df):
    result = df.assign(y=df.y2 * (df.w > 1)).het.test("y ~ D", effect="proportional", **FAST)
    assert f"{result.ratio:.3f} on positive outcomes" in str(result.summary())


def test_a_value_shared_only_after_alignment_does_not_make_the_effect_constant():
    frame = experiment(20_000, "tied", share=0.5)
    frame["y"] = (frame.y + frame.D * (1 + frame.x2)).clip(2, 7)
    result = frame.het.test("y ~ D | x2", bounds=(2, 7), inference="asymptotic")
    assert result.pvalue > 0.05
    assert "varies only with x2" in result.methods() and "share the value" not in result.methods()
    assert "Once the effect is removed, many rows" in " ".join(result.notes)


@pytest.fixture
def gappy(df):
    """Ten rows without an outcome, five without weight, and a stratum of four treated rows."""
    stratum = np.where(df.index.isin(df.index[df.D == 1][-4:]), 2, df.index % 2)
    return df.assign(y=df.y.mask(df.index < 10), w=df.w.mask(df.index // 5 == 2, 0), s=stratum)


@pytest.mark.parametrize(
    ("call", "options"),
    [
        ("test", FAST),
        ("moderators", FAST),
        ("effects", FAST),
        ("decompose", {}),
        ("sorted_groups", {"rng": 1, "n_repeats": 1}),
        ("placebo", {**FAST, "n_simulations": 2, "source": "control"}),
        ("power", {**FAST, "n_simulations": 2, "sizes": [1]}),
    ],
)
def test_each_reason_to_leave_rows_out_has_its_count(gappy, call, options):
    text = getattr(gappy.het, call)("y ~ D | x1", strata="s", weights="w", **options).methods()
    assert "uses 381 observations" in text
    assert "15 that lack a value or have a weight of zero." in text
    assert "4 in strata that have only one of the two arms." in text


def test_the_reasons_are_the_same_on_dask(gappy):
    ddf = dd.from_pandas(gappy, npartitions=2)
    text = pdhet.heterogeneity_test("y ~ D", ddf, strata="s", weights="w").methods()
    assert "15 that lack a value or have a weight of zero. It leaves out 4 in strata" in text


def test_a_reason_that_does_not_apply_is_not_given(gappy):
    assert (
        "10 that lack a value. The outcome is missing" in gappy.het.test("y ~ D", **FAST).methods()
    )
    assert "lack a value" not in gappy.het.test("y2 ~ D", strata="s", **FAST).methods()


def test_rows_without_a_subgroup_are_counted(df):
    many = df.assign(g=df.g.mask(df.index < 7)).het.test("y ~ D", by="g", **FAST)
    assert "7 lack a subgroup" in many.methods() and "leaves out" not in many.methods()


def test_moderators_count_each_terms_rows_and_name_the_untested(df):
    frame = df.assign(x1=df.x1.mask(df.index < 60), one=1.0)
    text = frame.het.moderators("y ~ D | x1 + x2 + one", **FAST).methods()
    assert "groups of x1 use the 340 observations" in text and "groups of x2" not in text
    assert "The term one is not tested" in text


def test_the_normal_law_does_not_say_that_noise_predicts_the_outcome(df):
    result = df.het.moderators("y ~ D | x1 + x2", inference="asymptotic", **FAST)
    notes = " ".join(result.notes)
    assert "all the terms as controls" in notes and "predict" not in notes


@pytest.mark.parametrize(
    ("options", "is_net"),
    [
        ({}, False),
        ({"controls": "x1"}, True),
        ({"controls": "x1", "inference": "asymptotic"}, True),
        ({"controls": "x1", "effect": "proportional"}, False),
    ],
)
def test_a_table_says_when_the_groups_effects_are_adjusted(df, options, is_net):
    result = df.het.moderators("y2 ~ D | g", **options, **FAST)
    for text in (result.to_text(), result.summary(), result.methods()):
        assert ("net of one fit on the controls" in flat(text)) == is_net


def test_a_table_says_when_only_some_columns_are_clipped(df):
    frame = df.assign(wide=df.y * (1 + 3 * df.D))
    text = frame.het.moderators("y + wide ~ D | g", **FAST).to_text()
    assert "Some columns' tests clip" in flat(text)


def test_a_p_value_from_the_net_is_not_said_to_need_no_draws():
    rng = np.random.default_rng(0)
    treated = np.arange(5000) % 2
    y = np.exp(2 * rng.normal(size=5000)) + 0.1 * treated * rng.random(5000)
    result = pd.DataFrame({"D": treated, "y": y}).het.test("y ~ D", inference="asymptotic")
    assert result.fit_options["safety_net"] == "fired"
    assert "p-value from the safety net's draws" in flat(result.to_text())
    assert "simulated from the distribution of rank sums" in result.methods()


def test_ties_between_the_arms_are_not_denied(df):
    frame = pd.DataFrame({"y": np.tile(df.y[:50], 2), "D": np.repeat([0, 1], 50)})
    text = frame.het.test("y ~ D", method="ranks", **FAST).methods()
    assert "No outcomes are tied within an arm" in text


def test_a_simulation_of_the_rank_test_names_the_effect_that_it_removed(df):
    text = df.het.placebo("y ~ D", method="ranks", n_simulations=2, **FAST).methods()
    assert "The effect under the null was estimated" in text and "search" not in text


def test_a_decomposition_without_covariates_claims_no_slopes(df):
    assert "slopes" not in df.het.decompose("y ~ D").methods()


def test_a_summary_suggests_only_calls_that_take_its_null(df):
    frame = df.assign(y=np.exp(df.y * (1 + 2 * df.D)))
    text = flat(frame.het.test("y ~ D", effect="proportional", **FAST).summary())
    assert "is rejected" in text and "het.moderators" in text and "het.effects" not in text


@pytest.mark.parametrize(
    "options",
    [{"method": "ranks"}, {"method": "L"}, {"method": "D", "inference": "asymptotic"}],
)
def test_a_single_statistic_on_the_logs_is_not_passed_over_for_the_zeros(df, options):
    frame = df.assign(y=df.y2 * (df.w > 1))
    result = frame.het.test("y ~ D", effect="proportional", **options, **FAST)
    assert result.fit_options["components"] == (options["method"], "zeros")
    assert "The statistic is" in result.methods() and "Only the arms'" not in result.methods()


@pytest.mark.parametrize("on_dask", [False, True])
def test_the_note_on_dropped_rows_allows_for_weights_and_subgroups(gappy, on_dask):
    frame = dd.from_pandas(gappy, npartitions=2) if on_dask else gappy
    first = pdhet.heterogeneity_test("y ~ D", frame, weights="w", by="g", **FAST)[0]
    said = "Dropped 5 row(s) of the whole frame with a missing value or a weight of zero"
    assert any(note.startswith(said) for note in first.notes)
