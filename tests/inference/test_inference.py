"""The bootstrap, the confidence-set test and the asymptotic test against slow versions."""

import numpy as np
import oracle
import pytest
from samples import KINDS, clustered, experiment, shuffles
from scipy import stats

from pdhet import HetError, HetWarning
from pdhet.data.draws import resample
from pdhet.thresholds import MANY_ROWS

quiet = pytest.mark.filterwarnings("ignore::pdhet.HetWarning")


def arrays(df, formula):
    return df.y.to_numpy(), df.D.to_numpy(), df[["x1"]].to_numpy() if "|" in formula else None


@pytest.mark.parametrize("formula", ["y ~ D", "y ~ D | x1"])
def test_bootstrap_of_l(formula):
    df = experiment()
    y, d, x = arrays(df, formula)
    result = df.het.test(formula, method="L", inference="bootstrap", n_resamples=40, rng=2)
    slow = []
    for copies in resample(d, np.bincount(d), 2, 0, 40).astype(int):
        rows = np.repeat(np.arange(len(y)), copies)
        e = oracle.residuals(y[rows], d[rows], None if x is None else x[rows])
        slow.append(oracle.spread(e, d[rows], result.bandwidth) - result.statistic)
    np.testing.assert_allclose(result.null_distribution, slow, atol=1e-9 if x is None else 3e-4)


@pytest.mark.parametrize("formula", ["y ~ D", "y ~ D | x1"])
@pytest.mark.parametrize("theta", [2, 1.5])
def test_bootstrap_of_d(formula, theta):
    df = experiment()
    y, d, x = arrays(df, formula)
    options = {"method": "D", "inference": "bootstrap", "recipe": "paper", "theta": theta}
    result = df.het.test(formula, n_resamples=40, rng=2, **options)
    z, arms, slow = y - d * oracle.least_squares_effect(y, d, x), np.repeat([0, 1], len(y)), []
    for copies in resample(arms, np.bincount(d), 2, 0, 40).astype(int):
        picks = np.repeat(np.arange(len(arms)), copies)
        rows, drawn = picks % len(y), arms[picks]
        slow.append(
            oracle.shape(
                oracle.residuals(z[rows], drawn, None if x is None else x[rows]), drawn, 1, theta
            )
        )
    assert result.statistic == pytest.approx(
        oracle.shape(oracle.residuals(y, d, x), d, 1, theta), abs=1e-9
    )
    np.testing.assert_allclose(result.null_distribution, slow, rtol=1e-7 if x is None else 1e-2)


def test_bootstrap_refuses_pairs():
    df = experiment().assign(D=lambda d: d.index % 2, pair=lambda d: d.index // 2)
    with pytest.raises(HetError, match="inference='permutation'"):
        df.het.test("y ~ D", method="L", inference="bootstrap", strata="pair")


@pytest.mark.parametrize(("n", "kind"), [(60, "continuous"), (300, "continuous"), (60, "zeros")])
@pytest.mark.parametrize(("method", "recipe"), [("L", "paper"), ("HKZ", "paper"), ("L", "robust")])
def test_ci_profile(n, kind, method, recipe):
    df = experiment(n, kind)
    y, d, draws = df.y.to_numpy(), df.D.to_numpy(), shuffles(df.D)
    result = df.het.test("y ~ D", method=method, recipe=recipe, inference="ci", assignments=draws)
    profile, margin = result.profile, stats.norm.ppf(0.9995) * result.ate_se
    assert len(profile) == 21
    assert profile.effect.iloc[[0, -1]].tolist() == pytest.approx(
        [result.ate - margin, result.ate + margin]
    )
    assert result.pvalue == min(1, profile.pvalue.max() + 0.001)
    for effect, pvalue in profile.to_numpy()[::5]:
        fits = [(oracle.residuals(y - d * effect, b), b) for b in [d, *draws]]
        if recipe == "robust":
            slow = oracle.upper_p([abs(oracle.zvalue(e, b, result.bandwidth)) for e, b in fits])
        elif method == "L":
            slow = oracle.equal_tail_p([oracle.spread(e, b) for e, b in fits])
        else:
            slow = oracle.upper_p([oracle.shape(e, b) for e, b in fits])
        assert pvalue == pytest.approx(slow, abs=0.0101)


@pytest.mark.parametrize("formula", ["y ~ D", "y ~ D | x1 + x2"])
@pytest.mark.parametrize("kind", KINDS)
def test_ci_is_never_below_the_permutation_test(formula, kind):
    df, options = experiment(kind=kind), {"rng": 1, "n_resamples": 99}
    assert (
        df.het.test(formula, inference="ci", **options).pvalue
        >= df.het.test(formula, **options).pvalue
    )


@quiet
@pytest.mark.parametrize("formula", ["y ~ D", "y ~ D | x1"])
@pytest.mark.parametrize("kind", KINDS)
def test_asymptotic_statistics_are_the_double_sums(formula, kind):
    df = experiment(300, kind)
    y, d, x = arrays(df, formula)
    w = df.w.to_numpy()
    # The shared zeros leave nothing for the covariate to explain.
    e = oracle.residuals(y, d, None if kind == "zeros" else x, w)
    for method, slow in (("L", oracle.spread), ("D", oracle.shape)):
        result = df.het.test(formula, method=method, inference="asymptotic", weights="w")
        assert result.statistic == pytest.approx(slow(e, d, result.bandwidth, w=w), abs=1e-9)
        assert result.bandwidth == pytest.approx(oracle.median_distance(e, d))


@quiet
def test_asymptotic_l_with_clusters_and_its_interval():
    df = clustered()
    result = df.het.test("y ~ D", method="L", inference="asymptotic", cluster="c", weights="w")
    z = oracle.zvalue(
        *arrays(df, "")[:2], result.bandwidth, w=df.w.to_numpy(), cluster=df.c.to_numpy()
    )
    assert (result.zvalue, result.pvalue) == pytest.approx((z, 2 * stats.norm.sf(abs(z))), rel=1e-6)
    assert min(map(abs, result.conf_int(result.pvalue))) == pytest.approx(0, abs=1e-12)


@quiet
def test_the_influence_through_the_slopes_matches_the_jackknife():
    df = experiment(600)
    df["y"] = df.x1 + np.exp(df.x1 / 2) * (df.y2 - 1) + df.x1**2
    y, d, x = arrays(df, "|")
    result = df.het.test("y ~ D | x1", method="L", inference="asymptotic")
    left_out = []
    for keep in ~np.eye(len(y), dtype=bool):
        left_out.append(
            oracle.spread(oracle.residuals(y[keep], d[keep], x[keep]), d[keep], result.bandwidth)
        )
    jackknife = np.sqrt(
        sum(np.var(np.array(left_out)[d == k]) * ((d == k).sum() - 1) for k in (0, 1))
    )
    assert np.ptp(result.conf_int()) / 3.92 == pytest.approx(jackknife, rel=0.06)


@pytest.mark.parametrize("method", ["adaptive", "L", "D"])
@pytest.mark.parametrize("formula", ["y2 ~ D", "y ~ D | x1"])
def test_asymptotic_pvalues_approach_the_permutation_ones(method, formula):
    df = experiment(3000, seed=4)
    fast, slow = (
        df.het.test(formula, method=method, inference=i, rng=1)
        for i in ("asymptotic", "permutation")
    )
    assert fast.pvalue == pytest.approx(slow.pvalue, abs=0.04)


def test_an_overwhelming_difference_has_a_tiny_pvalue():
    df = experiment(5000).assign(y=lambda d: d.y * (1 + 5 * d.D))
    for method in ("adaptive", "L", "D"):
        assert 0 <= df.het.test("y ~ D", method=method, inference="asymptotic").pvalue < 1e-50


@pytest.mark.parametrize(
    ("change", "options", "reason"),
    [
        (lambda d: d[:200], {}, "rows"),
        (lambda d: d.assign(y=d.y > 0), {}, "two values"),
        (lambda d: d.assign(y=d.y > 0), {"controls": "x1"}, "two values"),
        (
            lambda d: d.assign(y=d.y + 20 * (d.w > 2.3)),
            {"formula": "y ~ D | x1 + y2"},
            "blur its modes",
        ),
        (lambda d: d.assign(w=np.exp(2 * d.x1)), {"weights": "w"}, "effective sample size is only"),
        (lambda d: d.assign(y=d.y * (d.w < 0.55)), {}, "differ from its usual value"),
        (lambda d: d.assign(y=d.y.mask(d.index == 0, 1e12)), {}, "one row holds"),
        (lambda d: d.assign(c=d.index % 30, D=d.index % 2), {"cluster": "c"}, "15 clusters"),
    ],
)
def test_auto_keeps_to_permutation_where_asymptotic_warns(monkeypatch, change, options, reason):
    monkeypatch.setattr("pdhet.inference.route.MANY_ROWS", 100)
    df, options = change(experiment(3300)), {"formula": "y ~ D", **options}
    with pytest.warns(HetWarning, match=reason):
        df.het.test(method="L", inference="asymptotic", **options)
    assert df.het.test(method="L", **options).inference == "permutation"


def test_auto_turns_asymptotic_on_a_large_sample():
    df = experiment(MANY_ROWS)
    result = df.het.test("y ~ D | x1")
    assert result.inference == "asymptotic"
    assert "chose the asymptotic test" in str(result.summary())
    assert df.het.test("y ~ D", n_resamples=19).inference == "permutation"


def test_mid_p_on_a_binary_outcome_reports_both_counts():
    df = experiment(kind="binary", seed=3)
    draws = shuffles(df.D, 999)
    result = df.het.test("y ~ D", assignments=draws)
    tied = np.isclose(result.null_distribution, result.statistic).sum()
    above = (result.null_distribution > result.statistic + 1e-6).sum()
    assert tied > 20
    assert result.pvalue == (1 + above + (tied + 1) // 2) / 1000
    assert f"in full, p = {(1 + above + tied) / 1000:.3g}" in result.notes[-1]


def test_the_paper_recipe_warns_about_its_bandwidth():
    with pytest.warns(HetWarning, match="bandwidth 1"):
        experiment(kind="currency").het.test("y ~ D", recipe="paper", n_resamples=19)


def test_an_even_binary_split_keeps_its_power():
    y = np.r_[np.arange(40) < 27, np.arange(160) < 73]
    df = experiment(200).assign(y=y, D=np.arange(200) < 40)
    assert df.het.test("y ~ D", rng=0).pvalue == pytest.approx(
        stats.fisher_exact([[27, 13], [73, 87]])[1], abs=0.012
    )


@quiet
@pytest.mark.parametrize("formula", ["y ~ D", "y ~ D | x1"])
@pytest.mark.parametrize("bandwidth", [30, 300])
def test_a_nearly_flat_kernel(formula, bandwidth):
    df = experiment(400, seed=2)
    (y, d, x), draws = arrays(df, formula), shuffles(df.D, 49)
    options = {"method": "D", "bandwidth": bandwidth, "recipe": "paper"}
    z = y - d * oracle.least_squares_effect(y, d, x)
    slow = [oracle.shape(oracle.residuals(z, b, x), b, bandwidth) for b in [d, *draws]]
    assert df.het.test(formula, assignments=draws, **options).pvalue == oracle.upper_p(
        np.array(slow) / slow[0]
    )
    # In the limit D compares the variances, as L does.
    ours, limit = (
        df.het.test(formula, inference="asymptotic", **options | {"method": m}) for m in "DL"
    )
    assert ours.pvalue == pytest.approx(limit.pvalue, abs=0.03)
    with pytest.raises(HetError, match="rounding decides"):
        df.het.test(formula, bandwidth=1e4)


def test_a_variance_that_its_correction_makes_negative_is_refused():
    df = experiment(600).assign(
        D=np.repeat([0, 1], 300), x=np.random.default_rng(0).normal(size=600)
    )
    df["y"] = df.x + 1 - 2 * (df.index % 2)
    with pytest.raises(HetError, match="outweigh the first-order variance"):
        df.het.test("y ~ D | x", inference="asymptotic")
