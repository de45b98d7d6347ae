"""`baseline=`: each outcome has the result that it gets alone with that control."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import example, given, settings
from hypothesis import strategies as st

import pdhet

pytestmark = pytest.mark.filterwarnings("ignore::pdhet.HetWarning")

QUICK = {"n_resamples": 49, "rng": 3}


def panel(seed=0, n=96, gaps=False, arms=2):
    """Outcomes y and z with baselines y_0 and z_0, assigned by clusters of two within strata."""
    rng = np.random.default_rng(seed)
    cluster = np.arange(n) // 2
    df = pd.DataFrame(rng.normal(size=(n, 3)), columns=["x", "y_0", "z_0"])
    df = df.assign(
        cluster=cluster, D=cluster % arms, s=cluster // arms % 2, g=2 * cluster // (n // 2)
    )
    df["y"] = df.y_0 + 0.5 * df.D + rng.normal(size=n)
    df["z"] = df.z_0 + (1 + 0.3 * df.D) * rng.normal(size=n)
    if gaps:
        for column in ("y_0", "z_0", "z"):
            df.loc[rng.choice(n, 5), column] = np.nan
    return df


@settings(max_examples=6, deadline=None, derandomize=True, database=None)
@example(seed=0, gaps=True, arms=3, missing="drop", design={"by": "g"}, controls=[])
@given(
    seed=st.integers(0, 99),
    gaps=st.booleans(),
    arms=st.sampled_from([2, 3]),
    missing=st.sampled_from(["drop", "indicator"]),
    design=st.sampled_from([{}, {"strata": "s"}, {"cluster": "cluster"}, {"by": "g"}]),
    controls=st.sampled_from([[], ["x"]]),
)
def test_each_outcome_has_its_own_pvalue(seed, gaps, arms, missing, design, controls):
    df = panel(seed, gaps=gaps, arms=arms)
    options = {**QUICK, **design, "missing": missing}
    family = df.het.test("y + z ~ D", baseline="{}_0", controls=controls, **options)
    alone = pd.concat(
        df.het.test(f"{y} ~ D", controls=[*controls, f"{y}_0"], **options).tidy() for y in "yz"
    )
    columns = ["outcome", "treatment", "pvalue", "ate", "ate_se", "nobs", "n_dropped", "note"]
    pd.testing.assert_frame_equal(family.tidy()[columns], alone[columns].reset_index(drop=True))
    assert family.adjust == "westfall-young"


@pytest.mark.parametrize("design", [{}, {"cluster": "cluster"}])
def test_baselines_with_different_gaps_still_share_draws(design):
    df = panel().assign(y=lambda df: df.z, y_0=lambda df: df.z_0)
    df.loc[[0, 1], "y_0"] = np.nan
    family = df.het.test("y + z ~ D", baseline="{}_0", n_resamples=49, rng=1, **design)
    assert family["y"].nobs == family["z"].nobs - 2
    # Nearly equal outcomes are extreme in the same draws, but only if those move the same units.
    assert np.corrcoef([result._extremity for result in family])[0, 1] > 0.8
    unshared = df.het.test("y + z ~ D", baseline="{}_0", adjust=None, **QUICK, **design)
    assert pdhet.combine(unshared).adjust == "holm"


def test_the_effect_is_that_of_least_squares():
    df = panel(gaps=True)
    for result in df.het.test("y + z ~ D", baseline={"y": "y_0", "x": "z_0"}, **QUICK):
        terms = {"y": "D + y_0", "z": "D"}[result.outcome]
        fit = smf.ols(f"{result.outcome} ~ {terms}", df).fit(cov_type="HC2")
        assert (result.ate, result.ate_se) == pytest.approx((fit.params["D"], fit.bse["D"]))


@pytest.mark.parametrize(
    ("call", "options"),
    [("effects", {}), ("decompose", {}), ("moderators", {}), ("sorted_groups", {"n_repeats": 1})],
)
def test_the_other_calls_take_it(call, options):
    df = panel(gaps=True)
    run = getattr(df.het, call)
    for result in run("y + z ~ D | x", baseline="{}_0", **QUICK, **options):
        y = result.outcome
        alone = run(f"{y} ~ D | x", controls=f"{y}_0", **QUICK, **options)
        pd.testing.assert_frame_equal(result.tidy(), alone.tidy())
        assert f"its baseline, {y}_0." in result.methods()


@pytest.mark.parametrize(
    ("call", "options"), [("placebo", {}), ("power", {"sizes": [1], "alternatives": "scale"})]
)
def test_simulations_take_it(call, options):
    run = getattr(panel(gaps=True).het, call)
    options = {**QUICK, **options, "n_simulations": 3}
    result = run("y ~ D", baseline="{}_0", **options)
    pd.testing.assert_frame_equal(result.tidy(), run("y ~ D", controls="y_0", **options).tidy())
    assert result.fit_options["controls"] == ("y_0",)


@pytest.mark.parametrize(
    ("terms", "baseline", "written", "controls"),
    [
        ("x + baseline", "{}_0", "x + {}_0", None),
        ("C(s) * baseline", "{}_0", "C(s) * {}_0", None),
        ("I(baseline > 0)", "{}_0", "I({}_0 > 0)", "{}_0"),
        ("baseline", "np.abs({}_0) + x", "np.abs({}_0) + x", None),
    ],
)
def test_the_word_is_each_outcomes_own(terms, baseline, written, controls):
    df = panel(gaps=True)
    for result in df.het.decompose(f"y + z ~ D | {terms}", baseline=baseline):
        y = result.outcome
        alone = df.het.decompose(
            f"{y} ~ D | {written.replace('{}', y)}", controls=controls and controls.format(y)
        )
        assert result.params.to_numpy() == pytest.approx(alone.params.to_numpy())
        assert result.notes == alone.notes


def test_the_word_names_one_term_and_vanishes_without_a_baseline():
    y, z = panel().het.test("y + z ~ D | x + baseline", baseline={"y": "y_0"}, **QUICK)
    assert (y.covariates, y.controls, y.baseline) == (("x", "baseline"), (), (("y", ("y_0",)),))
    assert z.covariates == ("x",)
    assert z.pvalue == panel().het.test("z ~ D | x", **QUICK).pvalue


def test_other_results_know_the_baselines_as_one_term():
    df = panel()
    _, z = df.het.effects("y + z ~ D | baseline", baseline={"y": "y_0"}, **QUICK)
    assert z.covariates == ()
    tests = [df.het.test("y + z ~ D", baseline="{}_0", method=m, **QUICK) for m in "LD"]
    assert pdhet.combine(tests).to_csv(notes=False).splitlines()[1].count(",") == 2


def test_a_dot_leaves_the_baselines_out():
    df = panel()[["y", "z", "D", "x", "y_0", "z_0"]]
    result = df.het.test("y + z ~ D | .", baseline="{}_0", **QUICK)["z"]
    assert (result.covariates, result.controls) == (("x",), ("z_0",))


@pytest.mark.parametrize("terms", ["", "| baseline"])
def test_a_joint_test_fits_each_outcome_on_its_own_baseline(terms):
    df = panel(gaps=True)
    joint = df.het.joint_test(f"y + z ~ D {terms}", baseline="{}_0", **QUICK)
    complete = df.dropna()
    alone = complete.het.test(f"y + z ~ D {terms}", baseline="{}_0", **QUICK)
    # An outcome's bandwidth is a distance between its residuals, so it shows which fit was made.
    assert joint.bandwidth == pytest.approx([result.bandwidth for result in alone])
    assert joint.nobs == len(complete)


def test_dask_agrees_with_pandas():
    df = panel(n=300, gaps=True, arms=3)
    formula = "y + z ~ D | I(baseline > 0)"
    options = {"baseline": "{}_0", "inference": "asymptotic", "by": "g", "rng": 1, "method": "L"}
    expected = df.het.test(formula, **options).tidy().drop(columns="note")
    found = dd.from_pandas(df, 2).het.test(formula, **options).tidy().drop(columns="note")
    pd.testing.assert_frame_equal(found, expected, rtol=1e-3)


def test_tables_and_methods_name_the_baselines_once():
    labels = {"y": "Math", "y_0": "Earlier math"}
    family = panel().het.test("y + z ~ D", baseline="{}_0", controls="x", **QUICK)
    family = pickle.loads(pickle.dumps(family))
    table = " ".join(family.to_text(labels=labels).split())
    assert "each outcome's own baseline (Earlier math for Math and z_0 for z) and x." in table
    methods = family.methods(labels)
    assert "its own baseline: Earlier math for Math and z_0 for z." in methods
    assert "The average effect is from a regression that controls for x and the baseline" in methods
    collection = panel().het.effects("y + z ~ D", baseline={"z": "z_0"}, **QUICK)
    assert "(none for y and z_0 for z)" in " ".join(collection.to_text().split())


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y + z ~ D", {"controls": {"y": "y_0"}}, "pass that mapping as baseline="),
        ("y + z ~ D", {"baseline": "y_0"}, "has no {} for the outcome's name"),
        ("y + x ~ D", {"baseline": "{}_0"}, "baseline= for x names 'x_0', which is not a column"),
        ("y ~ D", {"baseline": {"yy": "y_0"}}, "baseline= names 'yy'.*Did you mean 'y'"),
        ("y ~ D", {"baseline": "{}"}, "The outcome 'y' is also among"),
        ("y ~ D", {"baseline": {"y": "D"}}, "The treatment 'D' is also among"),
        ("y ~ D", {"baseline": "{} pre"}, "In baseline= for y: Cannot read 'y pre'"),
        ("y ~ D", {"baseline": True}, "not a bool"),
        ("y ~ D", {"baseline": panel().y_0}, "not the values themselves"),
        ("np.abs(y) ~ D", {"baseline": "{}_0"}, "Pass a mapping"),
        ("y ~ D | I(baseline > 0)", {"baseline": "y_0 + x"}, "must be one plain column"),
    ],
)
def test_mistakes_are_named(formula, options, message):
    with pytest.raises(pdhet.HetError, match=message):
        panel().het.test(formula, **options)


def test_a_column_named_baseline():
    df = panel().rename(columns={"y_0": "baseline"})
    with pytest.raises(pdhet.HetError, match="has a column of that name too"):
        df.het.test("z ~ D | baseline", baseline="z_0")
    assert df.het.test("y ~ D | x", baseline={"y": "baseline"}, **QUICK).controls == ("baseline",)
    assert df.het.test("y ~ D | baseline", **QUICK).covariates == ("baseline",)


def test_an_outcome_left_without_covariates_is_named():
    with pytest.raises(pdhet.HetError, match="needs covariates, and z has none"):
        panel().het.sorted_groups("y + z ~ D | baseline", baseline={"y": "y_0"})
