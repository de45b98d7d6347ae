"""Partial take-up: the estimates against R's, and the draws against a slow two-stage fit."""

import json
from pathlib import Path

import numpy as np
import oracle
import pandas as pd
import pytest
from branches import CALLS
from samples import KINDS, clustered, experiment, shuffles

from pdhet import HetError, HetWarning
from pdhet.data.design import Design
from pdhet.data.sample import Sample
from pdhet.estimation.instrumented_refit import takeup_in_each_arm
from pdhet.estimation.regression import fit_sample
from pdhet.estimation.takeup_model import TakeupModel
from pdhet.options import Options

FOLDER = Path(__file__).parent.parent / "reference"
RECORDED = json.loads((FOLDER / "late.json").read_text())["data"]
FAST = {"rng": 1, "n_resamples": 199}


def offer(n=600, kind="continuous", effect=3.0, always=0.1):
    df = experiment(n, kind, share=0.5)
    df["T"] = 1.0 * (df.y2.rank(pct=True) < always + 0.5 * df.D)
    return df.assign(y=df.y + effect * df["T"])


def model_of(df, columns=()):
    x = df[list(columns)].to_numpy()
    design = Design(df.D.to_numpy() == 1)
    sample = Sample(df.y.to_numpy(), x, x[:, :0], None, design, df["T"].to_numpy())
    return TakeupModel(sample, fit_sample(sample)[0], Options())


@pytest.mark.parametrize("name", RECORDED)
def test_estimates_equal_estimatrs_and_hettxs(name):
    df, theirs = pd.read_csv(FOLDER / f"{name}.csv"), RECORDED[name]
    result = df.het.test("y ~ Z", takeup="D", n_resamples=19)
    wanted = [theirs["iv_robust"][field][1] for field in ("estimate", "se")]
    assert [result.ate, result.ate_se] == pytest.approx(wanted, rel=1e-8)
    assert result.first_stage == pytest.approx(df.groupby("Z").D.mean().diff().iloc[1])
    parts, interacted = (
        df.het.decompose("y ~ Z | x1 + x2", takeup="D"),
        theirs["iv_robust_interacted"],
    )
    slopes = theirs["hettx_2SLS"].get("beta", np.take(interacted["estimate"], [1, 4, 5]))
    np.testing.assert_allclose(parts.params, slopes, rtol=1e-8)
    # estimatr's HC0 lacks the factor n / (n - 1) in each arm.
    np.testing.assert_allclose(parts.bse, np.take(interacted["se"], [1, 4, 5]), rtol=2e-3)


@pytest.mark.parametrize("columns", [[], ["x1", "x2"]])
def test_draws_against_a_slow_two_stage_fit(columns):
    df = offer(200)
    model, draws = model_of(df, columns), shuffles(df.D, 30)
    x = np.column_stack([np.ones(200), df[columns]])
    untreated, slow = df.y.to_numpy() - model.effect * df["T"].to_numpy(), []
    formula = f"y ~ D | {' + '.join(columns) or 1}"
    result = df.het.test(formula, takeup="T", method="D", assignments=draws)
    for z in [df.D.to_numpy(), *draws]:
        taken = np.where(z, model.takeups.treated, model.takeups.control)
        y, regressors = untreated + model.effect * taken, np.hstack([x, x * taken[:, None]])
        instruments = np.hstack([x, x * z[:, None]])
        e = y - regressors @ np.linalg.solve(instruments.T @ regressors, instruments.T @ y)
        slow.append(oracle.shape(e, z, result.bandwidth))
    assert result.statistic == pytest.approx(slow[0], abs=1e-8)
    np.testing.assert_allclose(result.null_distribution, slow[1:], atol=3e-5)


def test_take_up_in_the_other_arm_goes_by_rank():
    df = pd.DataFrame({"D": np.arange(200) % 2, "y": np.random.default_rng(0).normal(size=200)})
    df["T"] = 1.0 * df.D * (df.y > 0)
    takeups, controls = takeup_in_each_arm(model_of(df).sample, df.y.to_numpy()), df[df.D == 0]
    assert not takeups.control.any()
    np.testing.assert_array_equal(
        takeups.treated[df.D == 0], controls.y.rank() > 100 - df["T"].sum()
    )


@pytest.mark.parametrize("formula", ["y ~ D", "y ~ D | x1"])
@pytest.mark.parametrize("kind", KINDS)
def test_equal_effects_on_takers_are_no_heterogeneity(kind, formula):
    df = offer(kind=kind, effect=6.0)
    assert (
        df.het.test(formula, **FAST).pvalue < 0.05 < df.het.test(formula, takeup="T", **FAST).pvalue
    )


@pytest.mark.parametrize("inference", ["permutation", "ci"])
def test_unequal_effects_on_takers_are_found(inference):
    df = offer(1000, effect=0).assign(y=lambda d: d.y * (1 + 2 * d["T"]))
    assert df.het.test("y ~ D", takeup="T", inference=inference, **FAST).pvalue < 0.05


@pytest.mark.parametrize("formula", ["y ~ D", "y ~ D | x1"])
def test_full_compliance_is_the_ordinary_test(formula):
    df, design = clustered(60), {"strata": "s", "cluster": "c", "weights": "w", **FAST}
    plain, ours = df.het.test(formula, **design), df.het.test(formula, takeup="D", **design)
    assert (ours.pvalue, ours.first_stage) == pytest.approx((plain.pvalue, 1))
    assert (ours.ate, ours.ate_se) == pytest.approx((plain.ate, plain.ate_se))
    scored = [df.het.decompose("y ~ D | x1", **more).pvalue for more in ({}, {"takeup": "D"})]
    assert scored[0] == pytest.approx(scored[1])


def test_the_units_of_a_dose_and_the_size_of_the_effect_do_not_matter():
    df = offer().assign(T=lambda d: d["T"] * d.w)
    clean = df.het.test("y ~ D | x1", takeup="T", **FAST)
    other = df.assign(y=df.y + 5 * df["T"], T=df["T"] * 100).het.test(
        "y ~ D | x1", takeup="T", **FAST
    )
    assert (other.pvalue, other.ate) == pytest.approx((clean.pvalue, (clean.ate + 5) / 100))


@pytest.mark.filterwarnings("ignore:The residuals have two humps")
def test_a_weak_first_stage_warns_and_none_is_refused():
    df = offer(200)
    with pytest.warns(HetWarning, match="first stage is weak"):
        df.assign(T=df.x2).het.test("y ~ D", takeup="T", **FAST)
    for call in (df.het.test, df.het.decompose, df.het.placebo):
        df["never"] = 0
        with pytest.raises(HetError, match="no effect on take-up"):
            call("y ~ D", takeup="never")


def test_decompose_tells_take_up_from_the_compliers_own_variation():
    df = offer(40_000, effect=0).assign(y=lambda d: d.y + d["T"] * (2 + d.x1 + 0.5 * d.y))
    parts = df.het.decompose("y ~ D | x1", takeup="T")
    assert parts.pvalue < 1e-10 and parts.explained_variance == pytest.approx(1, abs=0.1)
    assert parts.sd_bounds == pytest.approx((0.5, 2.5), abs=0.08)
    assert parts.takeup_variance == pytest.approx(0.25 * 4, abs=0.06)
    assert parts.takeup_share_bounds[1] == pytest.approx(1 / (1 + 0.5 * 1.25), abs=0.03)
    assert "Take-up's share" in parts.to_text()


@pytest.mark.parametrize("source", ["aligned", "control"])
def test_placebo_and_power_follow_take_up(source):
    df, options = offer(400), {"takeup": "T", "n_resamples": 39, "rng": 0}
    check = df.het.placebo("y ~ D", source=source, n_simulations=40, **options)
    assert check.rejection_rate < 0.15 and "take-up T" in check.to_text()
    found = df.het.power("y ~ D", sizes=[0, 3], alternatives="random", n_simulations=10, **options)
    assert found.power["random"].tolist()[0] < 0.3 < 0.8 < found.power["random"].tolist()[1]


def test_tables_say_whose_effect_it_is():
    text = " ".join(offer().het.test("y + y2 ~ D", takeup="T", **FAST).to_text().split())
    assert all(part in text for part in ("LATE", "First stage", "for everyone whom D moves"))


def test_the_order_of_tied_rows_does_not_move_the_compliers_effect():
    _, df, formula, options = CALLS["take-up, atom set aside"]
    first, second = (
        rows.het.test(formula, n_resamples=19, **options) for rows in (df, df.sort_values("D"))
    )
    assert first.null_effect == pytest.approx(second.null_effect)
