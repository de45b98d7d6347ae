"""What changes the reading of a result reaches every format, and merges truthfully."""

import re

import numpy as np
import pytest
from matplotlib.figure import Figure
from samples import experiment

import pdhet

FAST = {"rng": 1, "n_resamples": 99}
FORMATS = ["to_text", "to_markdown", "to_html", "to_csv", "to_latex", "summary"]


def shown(result, form="to_text"):
    return " ".join(str(getattr(result, form)()).split())


def test_merged_notes_keep_each_null_as_it_was_written():
    df = experiment(300)
    tests = [df.het.test(f, **FAST) for f in ("y ~ D | I(x1 > 1)", "y2 ~ D | I(x1 > 0.5)")]
    text = shown(pdhet.combine(tests))
    assert "I(x1 > 1)" in text and "I(x1 > 0.5)" in text and not re.search(r"> [\d.]+ to", text)


def test_opposite_attrition_does_not_read_as_balanced():
    df = experiment(600).assign(D=np.arange(600) % 2)
    df.loc[(df.D == 1) & (df.index < 180), "y"] = np.nan
    df.loc[(df.D == 0) & (df.index < 180), "y2"] = np.nan
    text = shown(df.het.test("y + y2 ~ D", **FAST))
    assert "30% of the treated and 0% of" in text and "0% of the treated and 30% of" in text


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("call", ["test", "effects", "decompose", "placebo"])
def test_every_format_says_how_many_rows_the_covariates_cost(call, form):
    df = experiment(300)
    df.loc[:136, "x1"], df.loc[100:149, "y"] = np.nan, np.nan
    options = {"decompose": {}, "placebo": {"n_simulations": 1, **FAST}}.get(call, FAST)
    result = getattr(df.het, call)("y ~ D | x1", **options)
    assert "cost 100 of the 250 rows with the outcome" in shown(result, form)


@pytest.mark.parametrize("form", FORMATS)
def test_a_test_that_left_its_covariates_out_says_so_and_claims_no_more(form):
    df = experiment(600, "zeros").assign(y=lambda d: d.y * (1 + 9 * d.D))
    result = df.het.test("y ~ D | x1", **FAST)
    text = shown(result, form)
    assert result.pvalue < 0.05 and "adjusts for no covariate" in text
    assert "beyond what the covariates explain" not in text and "net of the other" not in text


@pytest.mark.filterwarnings("ignore::pdhet.HetWarning")
@pytest.mark.parametrize("form", FORMATS)
def test_every_format_says_that_a_covariate_is_missing_more_in_one_arm(form):
    df = experiment(600).assign(D=np.arange(600) % 2)
    df.loc[(df.D == 0) & (df.index < 120), "x1"] = np.nan
    assert "of the treated and 20" in shown(df.het.test("y ~ D | x1", **FAST), form)


@pytest.mark.parametrize("form", FORMATS)
def test_every_format_names_the_terms_that_moderators_used_as_controls(form):
    df = experiment(400).assign(y=lambda d: d.y + 2 * d.x1)
    text = shown(df.het.moderators("y ~ D | x1 + x2", **FAST), form)
    assert "x1" in re.search(r"[^.]* as controls[^.]*", text)[0] and "tested alone" not in text


def test_a_moderators_table_takes_its_groups_columns():
    found = experiment(300).het.moderators("y ~ D | x2", **FAST)
    text = found.to_text(columns=["effect", "se"], notes=False, digits=3)
    assert all(f"{effect:.3f}" in text for effect in found.groups.effect)


def test_a_binary_outcome_draws_no_quantile_band():
    for kind, has_band in (("binary", False), ("continuous", True)):
        ax = Figure().subplots()
        experiment(600, kind).het.test("y ~ D", **FAST).plot("quantiles", ax=ax)
        assert bool(ax.collections) == has_band
