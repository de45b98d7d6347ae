"""Take-up however it is coded, doses, and values that takers and others share."""

import numpy as np
import pandas as pd
import pytest
from samples import experiment

from pdhet.compute.rounding import shifted_with_ties

FAST = {"takeup": "T", "rng": 1, "n_resamples": 99}
CODINGS = {
    "one and two": lambda t: t + 1,
    "centred": lambda t: t - t.mean(),
    "reversed": lambda t: 1 - t,
    "negative": lambda t: -t,
    "percent": lambda t: 100 * t,
    "tiny": lambda t: 1e-9 * t,
}


def offer(kind, dose=False, n=300):
    df = experiment(n, kind, share=0.5)
    taken = (df.y2.rank(pct=True) < 0.1 + 0.5 * df.D) * (df.w.round() if dose else 1.0)
    return df.assign(T=taken, y=df.y + 2 * taken)


@pytest.mark.parametrize("coding", CODINGS)
@pytest.mark.parametrize("kind", ["continuous", "tied", "zeros"])
@pytest.mark.parametrize(
    ("formula", "dose"), [("y ~ D", True), ("y ~ D", False), ("y ~ D | x1", False)]
)
def test_the_test_does_not_depend_on_the_coding(coding, kind, formula, dose):
    df = offer(kind, dose)
    plain = df.het.test(formula, **FAST)
    recoded = df.assign(T=CODINGS[coding](df["T"])).het.test(formula, **FAST)
    assert recoded.pvalue == plain.pvalue
    assert recoded.ate * recoded.first_stage == pytest.approx(plain.ate * plain.first_stage)


@pytest.mark.parametrize("coding", CODINGS)
def test_nor_do_the_other_calls(coding):
    def numbers(df):
        parts = df.het.decompose("y ~ D | x1", takeup="T")
        power = df.het.power("y ~ D", sizes=[1], alternatives="scale", n_simulations=3, **FAST)
        return [
            *(parts.pvalue, parts.explained_sd, parts.takeup_variance),
            *(*parts.sd_bounds, *parts.takeup_share_bounds, *power._pvalues.ravel()),
            df.het.test("y ~ D", inference="ci", grid_size=5, **FAST).pvalue,
            df.assign(y=np.exp(df.y)).het.test("y ~ D", effect="proportional", **FAST).pvalue,
        ]

    df = offer("continuous", n=200).assign(y=lambda d: d.y + d["T"] * d.x1)
    assert numbers(df.assign(T=CODINGS[coding](df["T"]))) == pytest.approx(numbers(df))


def effect_under_the_null(df):
    return df.het.test("y ~ D", **FAST)._constant


@pytest.mark.parametrize("effect", [0, 1, 0.37])
def test_a_dose_keeps_a_rating_on_its_grid(effect):
    df = offer("tied", dose=True, n=1000).assign(y=lambda d: d.y + (effect - 2) * d["T"])
    assert effect_under_the_null(df.round(9)) == pytest.approx(effect, abs=1e-8)


def test_small_doses_on_a_rounded_outcome_keep_their_fraction():
    df = offer("continuous", n=1000).assign(T=lambda d: d["T"] * (10 * d.w).round())
    df["y"] = (df.x1 + 0.3 * df["T"]).round()
    assert effect_under_the_null(df) == pytest.approx(0.3, abs=0.03)


def test_a_continuous_dose_keeps_the_outcomes_ties():
    df = offer("tied", n=1000).assign(y=lambda d: d.y - 2 * d["T"], T=lambda d: d["T"] * d.w)
    assert effect_under_the_null(df.assign(y=df.y + 0.7 * df["T"])) == pytest.approx(0.7, abs=1e-9)


def others_share_a_value(seed, value=0, compliers_at_zero=0.0, n=1000):
    """Every complier gains 3, and half of the always-takers and never-takers are at `value`."""
    rng = np.random.default_rng(seed)
    offered, kind = rng.permutation(n) % 2, rng.choice(3, n, p=[0.3, 0.4, 0.3])
    taken, y = 1 * (kind + offered > 1), rng.normal(10, 2, n) * (rng.random(n) >= compliers_at_zero)
    y = np.where(kind == 1, y + 3 * taken, np.where(rng.random(n) < 0.5, value, y))
    return pd.DataFrame({"y": y, "D": offered, "T": taken})


@pytest.mark.parametrize("setting", [{}, {"value": 30}, {"compliers_at_zero": 0.4}])
def test_a_value_that_only_the_others_share_does_not_set_the_effect(setting):
    results = [
        others_share_a_value(seed, **setting).het.test("y ~ D", **FAST) for seed in range(12)
    ]
    assert np.mean([result._constant for result in results]) == pytest.approx(3, abs=0.5)
    assert sum(result.pvalue <= 0.05 for result in results) <= 3


def test_a_floor_that_the_compliers_share_does():
    df = offer("zeros", n=2000).assign(y=lambda d: (d.y - 2 * d["T"]).round(9) * (1 + 9 * d["T"]))
    result = df.het.test("y ~ D", **FAST)
    assert result._constant == 0 and result.pvalue <= 0.05


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_shift_splits_no_ties_and_joins_no_distinct_values(dtype):
    steps, shifted = np.arange(2000) // 2 % 50, np.arange(2000) % 2
    y = ((steps + 3 * shifted) / 10).astype(dtype).astype(float)
    assert len(np.unique(shifted_with_ties(y, 0.3 * shifted))) == 50
    dense = np.unique((1 + np.arange(1000) * np.finfo(dtype).eps).astype(dtype)).astype(float)
    np.testing.assert_array_equal(shifted_with_ties(dense, np.zeros(1000)), dense)
