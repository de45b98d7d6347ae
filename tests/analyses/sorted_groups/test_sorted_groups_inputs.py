"""`sorted_groups` on covariates with gaps, and on more of them than an arm has rows."""

import numpy as np
import pandas as pd
import pytest
from samples import experiment
from sklearn.linear_model import Lasso

from pdhet import HetError

FEW = {"rng": 1, "n_repeats": 2}


@pytest.mark.parametrize(("column", "term"), [("x1", "x1"), ("g", "g"), ("x1", "bs(x1, df=4)")])
def test_the_top_group_is_seen_to_be_those_who_lack_a_covariate(column, term):
    df = experiment(1000, share=0.5)
    lacks = np.arange(1000) % 4 == 0
    df["y"] += 4 * df.D * lacks
    df[column] = df[column].mask(lacks)
    result = df.het.sorted_groups(f"y ~ D | {term} + x2", missing="indicator", **FEW)
    shares = result.characteristics.loc[f"{term} (missing)"]
    assert shares.top > 0.9
    assert shares.bottom < 0.05
    assert "x2 (missing)" not in result.characteristics.index
    assert "Label (missing)" in result.to_text(labels={term: "Label"})


def wide(n_rows, n_columns):
    rng = np.random.default_rng(0)
    df = pd.DataFrame(rng.normal(size=(n_rows, n_columns))).add_prefix("v")
    treated = np.arange(n_rows) % 2
    return df.assign(D=treated, y=treated * (1 + 4 * df.v0) + rng.normal(size=n_rows))


@pytest.mark.parametrize(("learner", "n_columns"), [(None, 105), (Lasso(0.5), 105), (Lasso(), 250)])
def test_a_penalized_learner_takes_more_covariates_than_an_arm_has_rows(learner, n_columns):
    df = wide(200, n_columns)
    result = df.het.sorted_groups("y ~ D | .", learner=learner, **FEW)
    plain = df.het.test("y ~ D", rng=1, n_resamples=199)
    assert result.pvalue < 0.05
    assert (result.ate, result.ate_se) == pytest.approx((plain.ate, plain.ate_se))
    assert "The average effect is the difference in means" in result.methods()


@pytest.mark.parametrize(("n_columns", "is_adjusted"), [(17, True), (18, False)])
def test_the_average_effect_is_adjusted_while_the_regression_can_be_fitted(n_columns, is_adjusted):
    result = wide(40, n_columns).het.sorted_groups("y ~ D | .", **FEW)
    assert result.fit_options.get("covariates_in_ate", True) is is_adjusted
    assert ("Lin 2013" in result.methods()) is is_adjusted
    assert ("too many for a regression" in result.to_text()) is not is_adjusted


def test_controls_still_adjust_the_average_effect_beside_too_many_covariates():
    df = wide(60, 40)
    terms = " + ".join(df.columns[1:40])
    result = df.het.sorted_groups(f"y ~ D | {terms}", controls="v0", **FEW)
    plain = df.het.test("y ~ D", controls="v0", rng=1, n_resamples=199)
    assert (result.ate, result.ate_se) == pytest.approx((plain.ate, plain.ate_se))
    assert "from a regression that controls for v0" in result.methods()


def test_clusters_may_have_more_covariates_than_their_number():
    schools = wide(40, 45)
    df = schools.loc[schools.index.repeat(5)].reset_index(names="school")
    df["y"] += np.random.default_rng(1).normal(size=200)
    terms = " + ".join(schools.columns[:45])
    result = df.het.sorted_groups(f"y ~ D | {terms}", cluster="school", **FEW)
    assert result.ate == pytest.approx(df.groupby("D").y.mean().diff()[1])


@pytest.mark.parametrize("restated", [lambda d: 3 - d.D, lambda d: d.D.map({0: "no", 1: "yes"})])
def test_a_term_that_restates_the_treatment_is_refused_among_too_many(restated):
    with pytest.raises(HetError, match="determine the treatment"):
        wide(60, 40).assign(arm=restated).het.sorted_groups("y ~ D | .", **FEW)


def test_too_many_covariates_may_have_gaps():
    df = wide(60, 40)
    df.loc[:19, "v1"] = np.nan
    result = df.het.sorted_groups("y ~ D | .", missing="indicator", **FEW)
    assert result.ate == pytest.approx(df.groupby("D").y.mean().diff()[1])


def test_the_test_takes_too_many_covariates_only_with_a_regressor():
    df, draws = wide(60, 40), {"rng": 1, "n_resamples": 199}
    result = df.het.test("y ~ D | .", learner=Lasso(0.5), **draws)
    plain = df.het.test("y ~ D", **draws)
    assert (result.ate, result.ate_se) == pytest.approx((plain.ate, plain.ate_se))
    assert "The average effect is the difference in means" in result.methods()
    assert "regression-adjusted" not in result.to_text()
    assert "net of the other terms" not in str(result.summary())
    with pytest.raises(HetError, match="too few for the covariates"):
        df.het.test("y ~ D | .", **draws)
