"""The effect under the null on outcomes with atoms, modes and heavy tails."""

import numpy as np
import oracle
import pandas as pd
import pytest
from samples import experiment, null_model, shuffles

from pdhet import HetWarning, simulate
from pdhet.estimation.pairwise_regression import _influence, _maximize

FAST = {"rng": 1, "n_resamples": 199}
FORMULA = "y ~ D | x1 + x2"


def hours(n=400, seed=0):
    df = experiment(n, seed=seed, share=0.5)
    return df.assign(y=(40 + 4 * df.y) * (df.w > 1.6))


@pytest.mark.parametrize("kind", ["zeros", "binary", "currency"])
@pytest.mark.parametrize("inference", ["permutation", "asymptotic"])
@pytest.mark.filterwarnings("ignore:The asymptotic p-value")
def test_noise_changes_nothing_where_the_arms_share_an_atom(kind, inference):
    df = experiment(600, kind, share=0.5).assign(y=lambda d: d.y + 3 * d.D)
    options = {"rng": 1, "inference": inference}
    plain = df.het.test("y ~ D", **options)
    for result in (
        df.het.test(FORMULA, **options),
        df.het.test("y ~ D", controls="x1 + g", **options),
    ):
        assert result.pvalue == pytest.approx(plain.pvalue, abs=1e-9)
        assert any("share one value" in note for note in result.notes)


@pytest.mark.parametrize(
    "effect", [lambda d: 5 * d.x2, lambda d: -40 * d.x2, lambda d: 1 + 2 * d.x1 + d.x2]
)
def test_an_effect_that_moves_the_atom_for_some_is_found(effect):
    df = hours()
    model = null_model(df.assign(y=df.y + df.D * effect(df)), FORMULA)
    np.testing.assert_allclose(model.effect, effect(df), atol=0.02)


def test_a_group_without_the_atom_keeps_its_own_effect():
    df = hours()
    df["y"] = np.where(df.x2, 30 + df.y2 + 5 * df.D, df.y)
    model = null_model(df, FORMULA)
    assert model.refit.rank == 2
    np.testing.assert_array_equal(model.effect[df.x2 == 0], 0)
    np.testing.assert_allclose(model.effect[df.x2 == 1], 5, atol=0.3)


def test_other_values_moved_onto_an_inner_atom_do_not_pass_for_it():
    df = experiment(2000, share=0.5).assign(x2=lambda d: 1.0 * (d.w > 2.7))
    df["y"] = (3 * df.y).round() * (df.y2 > 0.9) + df.D * df.x2
    np.testing.assert_allclose(null_model(df, FORMULA).effect, df.x2, atol=1e-9)


def test_humps_locate_the_effect_far_better_than_huber():
    df = experiment(400, share=0.5)
    df["y"] += 20 * (df.w > 1.75) + df.D * (1 + df.x1)
    huber = oracle.huber_effect(df.y.to_numpy(), df.D.to_numpy(), df[["x1", "x2"]].to_numpy())
    errors = [np.abs(e - 1 - df.x1).mean() for e in (null_model(df, FORMULA).effect, huber)]
    assert errors[0] < 0.25 and 4 * errors[0] < errors[1]


def test_the_pairwise_fit_against_double_sums():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(150, 2))
    w = rng.uniform(1, 2, 150)
    e = rng.choice([0, 9], 150) + 0.3 * rng.normal(size=150) + x @ [0.4, -0.2]

    def pulls(e):
        u = (e[:, None] - e) / 2
        curvature = ((2 - 4 * u**2) * np.exp(-(u**2))) @ w - 2 * w
        return 2 * (2 * u * np.exp(-(u**2))) @ w / np.average(curvature, weights=w)

    np.testing.assert_allclose(_influence(e, 2, w).values, pulls(e), atol=2e-3)
    fitted = e - x @ _maximize(x, e, 2, w)
    np.testing.assert_allclose((w * pulls(fitted)) @ x / w.sum(), 0, atol=2e-3)


def baseline(n=300, seed=0, sigma=1.3):
    df = experiment(n, seed=seed, share=0.5).assign(x1=lambda d: np.exp(sigma * d.x1))
    return df.assign(y=df.x1 * np.exp(df.y / 2) + df.D)


def test_tails_that_grow_with_a_covariate_are_weighted_and_not_clipped():
    unrelated = null_model(baseline().assign(y=lambda d: d.y2**3), FORMULA)
    assert unrelated.schedule().scores is not None and unrelated.relative_sd is None
    related = null_model(baseline(), FORMULA)
    assert related.schedule().scores is None and related.relative_sd is not None


def test_a_dummy_that_sets_the_noise_needs_no_weights():
    df = experiment(400).assign(y=lambda d: d.y * (1 + 9 * d.x2))
    assert null_model(df, "y ~ D | x2").relative_sd is None


def test_weighted_draws_against_a_slow_fit():
    df = baseline(150)
    model = null_model(df, "y ~ D | x1")
    draws = shuffles(df.D, 20)
    result = df.het.test("y ~ D | x1", method="D", assignments=draws)
    y = (df.y - df.D * model.effect).to_numpy()
    x = np.column_stack([np.ones(150), df.x1])
    slow = []
    for d in [df.D.to_numpy(), *draws]:
        e = np.empty(150)
        for arm in (d == 0, d == 1):
            root = 1 / model.relative_sd[arm]
            e[arm] = (
                y[arm] - x[arm] @ np.linalg.lstsq(x[arm] * root[:, None], y[arm] * root, None)[0]
            )
        slow.append(oracle.shape(e, d, result.bandwidth))
    assert result.statistic == pytest.approx(slow[0], abs=1e-8)
    np.testing.assert_allclose(result.null_distribution, slow[1:], atol=1e-4)


@pytest.mark.slow
def test_size_with_a_very_skewed_baseline():
    frames = (baseline(400, seed, 1.8) for seed in range(80))
    assert sum(df.het.test("y ~ D | x1", rng=1, n_resamples=39).pvalue <= 0.05 for df in frames) < 9


def test_errors_that_grow_with_a_covariate_weight_the_alignment():
    ours = []
    huber = []
    for seed in range(10):
        df = experiment(300, seed=seed).assign(x1=lambda d: np.exp(d.x1), y=lambda d: d.x1 * d.y)
        ours.append(np.median(np.abs(null_model(df, FORMULA).effect)))
        plain = oracle.huber_effect(df.y.to_numpy(), df.D.to_numpy(), df[["x1", "x2"]].to_numpy())
        huber.append(np.median(np.abs(plain)))
    assert np.mean(ours) < 0.85 * np.mean(huber)


def test_very_unequal_weights_stay_out_of_the_alignment():
    df = experiment(200).assign(w=lambda d: np.exp(1.5 * d.x1))
    profile = df.het.test("y ~ D", weights="w", inference="ci", **FAST).profile
    assert np.isclose(profile.effect, oracle.hodges_lehmann(df.y.to_numpy(), df.D.to_numpy())).any()


def test_a_flexible_learner_warns_of_two_humps():
    df = experiment(200).assign(y=lambda d: d.y + 20 * (d.w > 1.75))
    with pytest.warns(HetWarning, match="two modes"):
        df.het.test("y ~ D | x1", learner="kernel", **FAST)


def two_humps(rng):
    df = experiment(200, seed=rng, share=0.5)
    return df.assign(y=df.y + 20 * (df.w > 1.75) + df.D * (1 + df.x1))


def long_tailed(rng):
    df = experiment(400, seed=rng, share=0.5)
    return df.assign(y=np.exp(2 * df.y) * (1 + df.D))


@pytest.mark.slow
def test_size_on_two_humps_and_power_on_a_long_tail():
    def rate(process, count):
        tests = {"default": {"formula": "y ~ D | x1 + x2 + y2", "n_resamples": 39}}
        return simulate.rejection_rates(process, None, tests, n_simulations=count, rng=0)

    assert rate(two_humps, 250).rejection_rate[0] < 0.09
    assert rate(long_tailed, 60).rejection_rate[0] > 0.6


def test_rows_that_are_fitted_exactly_do_not_break_the_robust_fit():
    df = pd.DataFrame({"y": [1, 0, 1, 0, 1, 1, 1, 0], "D": [0, 0, 1, 1] * 2})
    df = df.assign(x=[0, 0, 0, 0, 0.160652, 0.969925, 0.516069, 0.115866])
    assert 0 < df.het.test("y ~ D | x", n_resamples=19, rng=1).pvalue <= 1
