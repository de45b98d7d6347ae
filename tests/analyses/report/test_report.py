"""`report` joins the other calls' answers, on one sample and without contradiction."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import experiment, opposite_spreads

import pdhet

FAST = {"rng": 1, "n_resamples": 199}
X = "y ~ D | x1 + x2"


def row_of(outcome, formula=X, n=600, **options):
    report = experiment(n, share=0.5).assign(y=outcome).het.report(formula, **FAST | options)
    return report.tidy().iloc[0], " ".join(str(report.summary()).split())


def test_its_parts_are_the_ordinary_calls_and_its_pvalue_is_simes():
    df = experiment(300).assign(y=lambda d: d.y + 0.2 * d.D * d.x1)
    before = df.copy()
    report = df.het.report(X, strata="g", **FAST)
    test, moderators, effects = (
        call(X, strata="g", **FAST) for call in (df.het.test, df.het.moderators, df.het.effects)
    )
    assert report.test.tidy().equals(test.tidy())
    assert report.moderators.tidy().equals(moderators.tidy())
    assert report.effects.tidy().equals(effects.tidy())
    assert report.sorted_groups is None
    smaller, larger = sorted([test.pvalue, moderators.pvalue])
    row = report.tidy().iloc[0]
    assert row.pvalue == row.pvalue_adj == min(2 * smaller, larger)
    assert row.pvalue_moderators == max(row.pvalue, moderators.pvalue)
    assert row.pvalue_remaining == max(row.pvalue, test.pvalue)
    pd.testing.assert_frame_equal(df, before)


@pytest.mark.parametrize(
    ("outcome", "verdict", "words"),
    [
        (lambda d: d.y + d.D, "no evidence of variation", "does not show that the effect is the"),
        (lambda d: d.y + d.D * d.x1, "varies with the covariates", "of which x1 stands out"),
        (lambda d: d.y * (1 + d.D), "varies beyond the covariates", "covariates leave is at least"),
        (
            lambda d: d.y * (1 + d.D) + d.D * d.x2,
            "varies with and beyond the covariates",
            "where x2 is 1",
        ),
        (lambda d: d.y + d.D > 0.5, "two values: only an average effect", "With two values, any"),
        (lambda d: d.y + d.D * d.x2 > 0, "varies with the covariates", "x2 stands out"),
        (
            lambda d: np.exp(d.y + 0.7 * d.D),
            "varies beyond the covariates; one percentage fits",
            "also fit one percentage for everyone (about +",
        ),
        (
            lambda d: (d.y + d.D).clip(upper=1.5),
            "varies beyond the covariates; one amount before a cut fits",
            "before a ceiling of 1.5 (about",
        ),
    ],
)
def test_verdicts(outcome, verdict, words):
    row, summary = row_of(outcome)
    assert row.verdict == verdict
    assert words in summary


def test_it_says_for_whom_variation_is_left():
    summary = opposite_spreads(800).het.report(X, **FAST).summary()
    assert "more spread out than the controls where x2 is 1" in " ".join(str(summary).split())


def test_beside_an_atom_the_rivals_say_whether_anything_lies_beyond_the_covariates():
    only_x2, _ = row_of(lambda d: np.exp(d.y / 3 + d.D * d.x2) * (d.w > 1.2))
    assert only_x2.pvalue_moderators <= 0.05 < only_x2.pvalue_remaining
    at_random, summary = row_of(lambda d: np.exp(d.y * (0.3 + d.D)) * (d.w > 1.2))
    assert at_random.pvalue_remaining <= 0.05
    assert "on every scale that we tried" in summary
    no_rival, summary = row_of(lambda d: d.y * (1 + 2 * d.D) * (d.w > 1.2))
    assert np.isnan(no_rival.pvalue_remaining)
    assert no_rival.verdict == "varies"
    assert "cannot tell whether any variation is left" in summary


def test_without_covariates_the_pvalues_are_the_tests():
    report = experiment(200).het.report("y + y2 ~ D", **FAST)
    assert report.moderators is None
    assert report.tidy().pvalue_adj.tolist() == report.test.pvalues_adj.tolist()
    assert report.tidy().filter(regex="moderators|remaining|proportional").isna().all(axis=None)


@pytest.mark.parametrize("missing", ["drop", "indicator"])
def test_a_covariate_with_gaps_costs_every_part_the_same_rows(missing):
    df = experiment(300).assign(x1=lambda d: d.x1.mask(d.index < 40), y_0=lambda d: d.w)
    options = {"baseline": "{}_0", "missing": missing, "learner": "ridge"}
    report = df.het.report("y ~ D | x1 + baseline", **options, **FAST)
    parts = (report.test, report.moderators, report.effects, report.sorted_groups)
    assert {part.nobs for part in parts} == {260 if missing == "drop" else 300}
    assert report.methods().count("The analysis uses") == 1
    assert ("the outcome, 40 lack a covariate" in " ".join(str(report.summary()).split())) is (
        missing == "drop"
    )


def test_a_part_that_cannot_take_the_null_is_left_out_and_named():
    df = experiment(300).assign(T=lambda d: d.D * (d.w > 1))
    report = df.het.report(X, takeup="T", **FAST)
    assert report.effects is None
    assert report.moderators.takeup == "T"
    assert "not available with takeup=" in " ".join(str(report.summary()).split())


def test_an_outcome_that_cannot_be_tested_spares_the_others():
    report = experiment(200).assign(flat=1.0).het.report("flat + y ~ D | x1", **FAST)
    assert report.tidy().verdict.tolist() == ["not tested", "no evidence of variation"]
    assert report.tidy().pvalue_adj[1] == report.tidy().pvalue[1]
    assert "The effect on flat could not be tested" in report.to_markdown()


def test_a_large_family_gets_enough_draws_to_reject():
    df = experiment(60)
    draws = [
        df.het.report("y + y2 ~ D", alpha=alpha).test[0].n_resamples for alpha in (0.004, 0.002)
    ]
    assert draws == [1999, 3999]


def test_a_warning_is_given_once_and_one_bar_covers_the_run(capsys):
    df = experiment(200).assign(late=lambda d: d.x1 + 3 * d.D)
    with pytest.warns(pdhet.HetWarning) as caught:
        df.het.report("y ~ D", controls="late", progress=True, **FAST)
    assert len(caught) == 1
    drawn = capsys.readouterr().err
    assert drawn.count("\n") == 1
    assert "100%" in drawn


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (X, {"learner": "forest"}, "learner must be 'ridge'"),
        ("y ~ D", {"learner": "ridge"}, "learner= needs covariates"),
        (X, {"alpha": 5}, "alpha must be"),
        (X, {"method": "L"}, "not an argument of report"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(pdhet.HetError, match=message):
        experiment().het.report(formula, **options)


@settings(max_examples=12, derandomize=True, deadline=None, database=None)
@given(st.sampled_from(["continuous", "zeros", "binary"]), st.integers(0, 99), st.floats(0, 1))
def test_no_answer_contradicts_another(kind, seed, strength):
    df = experiment(160, kind, seed, share=0.5)
    change = 1 + 2 * strength * df.D * (df.x2 if seed % 2 else 1)
    y = (df.y + df.D * (df.w < 3 * strength)).clip(upper=1) if kind == "binary" else df.y * change
    table = df.assign(y=y).het.report("y + y2 ~ D | x2", rng=seed, n_resamples=99).tidy()
    later = table.filter(regex="pvalue_(mod|rem|pro|bou)")
    assert not later.lt(table.pvalue_adj, axis=0).any(axis=None)
    is_silent = table.pvalue_adj > 0.05
    assert is_silent.equals(table.verdict == "no evidence of variation")
    assert (table.sd_lower[is_silent] == 0).all()
    assert table.verdict.str.contains("with ").equals(table.pvalue_moderators <= 0.05)
    assert table.verdict.str.contains("beyond").equals(table.pvalue_remaining <= 0.05)
