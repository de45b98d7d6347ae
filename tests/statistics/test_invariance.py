"""What must not change a p-value."""

import numpy as np
import pytest
from samples import KINDS, clustered, experiment, shuffles

from pdhet import heterogeneity_test

FORMULAS = ["y ~ D", "y ~ D | x1 + g"]
pytestmark = pytest.mark.filterwarnings("ignore::pdhet.HetWarning")


def p(df, formula="y ~ D", **options):
    return heterogeneity_test(formula, df, **{"rng": 3, "n_resamples": 299, **options}).pvalue


@pytest.mark.parametrize("formula", FORMULAS)
@pytest.mark.parametrize("kind", [*KINDS, "binary", "currency"])
def test_units_origin_and_a_constant_effect(kind, formula):
    df = experiment(kind=kind)
    y = df.y
    clean = p(df, formula)
    for changed in (y * 1e-9, y * 1e9, y + 1e6, y * 0.1, -y, y + 2.7 * df.D, y * 0.1 + 0.3 * df.D):
        assert p(df.assign(y=changed), formula) == clean


@pytest.mark.parametrize("kind", ["continuous", "heavy"])
@pytest.mark.parametrize("inference", ["permutation", "asymptotic"])
def test_a_systematic_effect_and_the_covariates_units(kind, inference):
    df = experiment(kind=kind)
    formula = "y ~ D | x1 + x2"
    clean = p(df, formula, inference=inference)
    for changed in (
        df.assign(y=df.y + df.D * (1 + 3 * df.x1 - df.x2)),
        df.assign(x1=df.x1 * 1e8 + 1e9),
    ):
        assert p(changed, formula, inference=inference) == pytest.approx(clean, rel=1e-6)


@pytest.mark.parametrize("formula", FORMULAS)
@pytest.mark.parametrize("kind", [*KINDS, "binary"])
def test_which_arm_is_treated_and_the_order_of_rows(kind, formula):
    df = experiment(kind=kind)
    draws = shuffles(df.D, 299)
    clean = p(df, formula, assignments=draws)
    assert p(df.assign(D=1 - df.D), formula, assignments=1 - draws) == clean
    assert p(df[::-1], formula, assignments=draws[:, ::-1]) == clean


@pytest.mark.parametrize("formula", FORMULAS)
@pytest.mark.parametrize("inference", ["permutation", "bootstrap", "ci"])
def test_threads(formula, inference):
    df = experiment(400)
    options = {"method": "L", "inference": inference, "rng": 1, "n_resamples": 699}
    one, two = (df.het.test(formula, n_jobs=n, **options) for n in (1, 2))
    np.testing.assert_array_equal(one.null_distribution, two.null_distribution)


@pytest.mark.parametrize("formula", FORMULAS)
@pytest.mark.parametrize("inference", ["permutation", "asymptotic", "bootstrap", "ci"])
@pytest.mark.parametrize("design", [{"weights": "k"}, {"strata": "k"}, {"cluster": "id"}])
def test_a_design_that_says_nothing(formula, inference, design):
    df = experiment().assign(k=2.5, id=[f"p{i}" for i in range(90, 0, -1)])
    df.loc[5, "y"] = np.nan
    options = {"method": "L", "inference": inference, "rng": 1, "n_resamples": 99}
    ours = df.het.test(formula, **options, **design)
    plain = df.het.test(formula, **options)
    assert (ours.pvalue, ours.statistic, ours.ate_se) == (
        plain.pvalue,
        plain.statistic,
        plain.ate_se,
    )


@pytest.mark.parametrize("formula", FORMULAS)
def test_design_labels_and_the_scale_of_weights(formula):
    df = clustered()
    design = {"strata": "s", "cluster": "c", "weights": "w"}
    renamed = df.assign(
        s=df.s.map({0: "z", 1: "a"}).astype("category"), c=(-df.c).astype(str), w=df.w * 1e6
    )
    assert p(renamed, formula, **design) == p(df, formula, **design)
    assert p(df.assign(y=df.y + 5 * df.D), formula, **design) == p(df, formula, **design)


def test_controls_absorb_their_own_part():
    df = experiment()
    assert p(df.assign(y=df.y + 9 * df.x1), controls="x1") == p(df, controls=["x1"])


def test_the_global_random_state_is_untouched():
    from sklearn.ensemble import RandomForestRegressor

    before = np.random.get_state()  # noqa: NPY002
    p(experiment(), "y ~ D | x1", rng=None, learner=RandomForestRegressor(2))
    after = np.random.get_state()  # noqa: NPY002
    assert (before[1] == after[1]).all() and before[2] == after[2]


def test_seeds():
    df = experiment()
    first = df.het.test("y ~ D", rng=np.random.default_rng(1))
    assert df.het.test("y ~ D", rng=first.seed).statistic == first.statistic
    assert df.het.test("y ~ D", rng=np.random.default_rng(2)).statistic != first.statistic
