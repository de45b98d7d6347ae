"""The null that everyone's outcome is multiplied by one factor."""

import numpy as np
import oracle
import pytest
from samples import clustered, experiment, shuffles
from scipy import stats

from pdhet import HetError, HetWarning

FAST = {"effect": "proportional", "rng": 1, "n_resamples": 199}


def earnings(n=600):
    df = experiment(n, share=0.5)
    return df.assign(y=np.exp(df.y) * (df.w > 1.2) * (1 + df.D))


def test_against_plain_sums_on_the_same_draws():
    df = earnings(120)
    draws, positive = shuffles(df.D), df.y.to_numpy() > 0
    result = df.het.test("y ~ D", effect="proportional", assignments=draws)
    logs, d = np.log(df.y[positive].to_numpy()), df.D.to_numpy()[positive]
    logs, h = logs - d * oracle.hodges_lehmann(logs, d), result.bandwidth
    gaps, zsums, shapes = [], [], []
    for z in [df.D.to_numpy(), *draws]:
        gaps.append(positive[z == 0].mean() - positive[z == 1].mean())
        e = oracle.residuals(logs, z[positive])
        zsums.append(sum(oracle.zvalue(e, z[positive], h * k) for k in (1, 0.25, 4)))
        shapes.append(oracle.shape(e, z[positive], h))
    p_zeros = 2 * stats.norm.sf(np.abs(gaps) / np.sqrt(np.mean(np.square(gaps))))
    slow = -np.log10(np.minimum(p_zeros / 0.4, 10 ** -oracle.adaptive(zsums, shapes, False) / 0.6))
    np.testing.assert_allclose([result.statistic, *result.null_distribution], slow, atol=1e-6)
    assert result.components.weight.to_dict() == pytest.approx(
        {"spread": 0.51, "shape": 0.09, "zeros": 0.4}
    )


@pytest.mark.parametrize("formula", ["y ~ D", "y ~ D | x1"])
def test_the_units_and_the_factor_do_not_matter(formula):
    df = earnings()
    clean = df.het.test(formula, **FAST)
    assert clean.pvalue > 0.05 and clean.ratio == pytest.approx(2, rel=0.2)
    for factor in (1e-6, 1e6, 1 + 2 * df.D):
        assert df.assign(y=df.y * factor).het.test(formula, **FAST).pvalue == clean.pvalue


def test_without_zeros_it_is_the_test_of_the_log():
    df, design = clustered(40), {"strata": "s", "cluster": "c", "weights": "w"}
    ours = df.assign(y=np.exp(df.y)).het.test("y ~ D | x1", **design, **FAST)
    logs = df.het.test("y ~ D | x1", rng=1, n_resamples=199, **design)
    assert (ours.pvalue, np.log(ours.ratio)) == pytest.approx((logs.pvalue, logs.ate))


def test_components_tell_entry_from_unequal_gains():
    df = earnings()
    entry = df.assign(y=df.y.mask((df.y == 0) & (df.D == 1) & (df.x2 == 1), 2 * np.exp(df.x1)))
    found = [d.het.test("y ~ D", **FAST) for d in (entry, df.assign(y=df.y ** (1 + df.D)))]
    assert [r.components.pvalue.lt(0.02)[["zeros", "spread"]].tolist() for r in found] == [
        [True, False],
        [False, True],
    ]


def test_clusters_without_any_positive_value():
    df = clustered(40).assign(y=lambda d: d.y2 * (d.c % 4 > 0) * (d.w > 1))
    assert 0 < df.het.test("y ~ D | x1", strata="s", cluster="c", weights="w", **FAST).pvalue <= 1


@pytest.mark.parametrize("n_positive", [2, 5])
def test_very_few_positive_values(n_positive):
    df = experiment(100).assign(D=np.arange(100) % 2, y=lambda d: d.y2 * (d.index < n_positive))
    result = df.het.test("y ~ D", **FAST)
    assert result.pvalue > 0.05 and np.isfinite(result.null_distribution).all()


def test_a_binary_outcome_has_only_its_zeros():
    result = experiment(200, "binary").het.test("y ~ D", **FAST)
    assert result.components.index.tolist() == ["zeros"] and "Only the zeros" in result.notes[-1]


def test_negative_values_are_refused():
    with pytest.raises(HetError, match="negative value"):
        experiment().het.test("y ~ D", **FAST)


def test_an_additive_rejection_on_a_floor_points_here():
    df = earnings().assign(
        shifted=lambda d: d.y - 1, same=lambda d: d.y / (1 + d.D), any=lambda d: d.y > 1
    )
    many = df.het.test("y + shifted + same + any ~ D", rng=1, n_resamples=199)
    assert ["proportional" in " ".join(r.notes) for r in many] == [True, False, False, False]


def test_placebo_and_power_work_in_logs():
    df, options = earnings(300), FAST | {"n_resamples": 39}
    assert df.het.placebo("y ~ D", n_simulations=150, **options).rejection_rate < 0.12
    found = df.het.power("y ~ D", sizes=[0, 1], alternatives="scale", n_simulations=40, **options)
    assert found.outcome_sd == pytest.approx(1, abs=0.15)
    assert found.power["scale"].tolist()[0] < 0.3 < 0.8 < found.power["scale"].tolist()[1]


@pytest.mark.parametrize("residue", [0.1 + 0.2 - 0.3, 0.3 - 0.2 - 0.1, np.float32(3e-8)])
def test_rounding_residue_counts_as_zero(residue):
    df = experiment(400, "zeros").astype({"y": np.asarray(residue).dtype})
    options = {"effect": "proportional", "rng": 1, "n_resamples": 39}
    spoilt = df.assign(y=df.y.mask((df.y == 0) & (df.w > 2.8), residue))
    found, wanted = (frame.het.test("y ~ D", **options) for frame in (spoilt, df))
    assert (found.ratio, found.pvalue) == (wanted.ratio, wanted.pvalue)
    assert "rounding error" in found.caveats[0]
    found, wanted = (f.het.placebo("y ~ D", n_simulations=3, **options) for f in (spoilt, df))
    np.testing.assert_array_equal(found.pvalues, wanted.pvalues)


def test_tiny_values_that_shade_into_the_others_are_no_residue():
    df = experiment(2000).assign(y=lambda d: np.exp(12 * d.y))
    result = df.het.test("y ~ D", effect="proportional", n_resamples=19)
    assert result.ratio == pytest.approx(np.exp(np.log(df.y).groupby(df.D).mean().diff()[1]))


def test_a_weak_first_stage_among_the_positives_warns():
    df = experiment(4000, share=0.5)
    df = df.assign(T=1 * (df.w < 1.2 + 0.4 * df.D), y=np.exp(df.y) * (df.x1 > 1.9))
    with pytest.warns(HetWarning, match="Among the positive outcomes the first stage is weak"):
        df.het.test("y ~ D", takeup="T", effect="proportional", n_resamples=19)
