"""The building blocks against their obvious versions."""

import numpy as np
import oracle
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import KINDS, experiment, outcome
from scipy import integrate, stats

from pdhet.compute.order_statistics import median_difference, median_distance, tally, thin
from pdhet.compute.passes import run
from pdhet.data.design import Design
from pdhet.data.sample import Rows, Sample
from pdhet.estimation.alignment import align
from pdhet.estimation.regression import fit_regression, fit_sample
from pdhet.kernels.features import EXACT, shifted_products, sorted_features
from pdhet.kernels.smoothers import smooth
from pdhet.large.quadratic_form import log_tail


@settings(max_examples=80, derandomize=True, deadline=None, database=None)
@given(
    st.sampled_from([*KINDS, "currency"]),
    st.integers(20, 200),
    st.integers(20, 200),
    st.integers(0, 999),
)
def test_medians_over_pairs(kind, n0, n1, seed):
    rng = np.random.default_rng(seed)
    y = outcome(kind, n0 + n1, rng)
    d = np.repeat([0, 1], [n0, n1])
    control = tally(y[:n0])
    treated = tally(y[n0:])
    assert median_difference(treated, control) == pytest.approx(
        oracle.hodges_lehmann(y, d), abs=1e-12
    )
    assert median_distance([control, treated]) == pytest.approx(
        oracle.median_distance(y, d), abs=1e-12
    )
    w = rng.integers(1, 4, n0 + n1)
    weighted = median_difference(tally(y[n0:], 0.1 * w[n0:]), tally(y[:n0], 0.1 * w[:n0]))
    assert weighted == pytest.approx(oracle.hodges_lehmann(y.repeat(w), d.repeat(w)), abs=1e-12)


@pytest.mark.parametrize("zeros", [0, 1_000_000])
def test_order_statistics_stand_in_for_many_values(zeros):
    full = tally(np.r_[np.zeros(zeros), np.random.default_rng(0).lognormal(size=20_000)])
    assert len(thin(full).values) < 5000
    assert median_distance([thin(full)]) == pytest.approx(median_distance([full]), rel=2e-3)


@pytest.mark.parametrize("scale", [1, 30, 3000])
def test_shifted_products(scale):
    rng = np.random.default_rng(0)
    x = np.sort(scale * rng.standard_t(2, 200))
    masses = rng.random((2, 60, 200))
    shifts = np.r_[scale * rng.normal(size=58), x[-1] - x[0], 1e9]
    features = sorted_features(x, EXACT)
    fast = shifted_products(
        features.sums(masses[0]), features.sums(masses[1]), features.nodes, shifts
    )
    slow = [a @ oracle.kernel(x - s, x) @ b for a, b, s in zip(*masses, shifts, strict=True)]
    np.testing.assert_allclose(fast, slow, rtol=1e-10, atol=1e-9)


@pytest.mark.parametrize("theta", [2, 1, 0.5, 1.7])
def test_smoothers(theta):
    rng = np.random.default_rng(0)
    x = rng.standard_cauchy((3, 150)).round(1)
    masses = rng.random((2, 3, 150))
    slow = [
        [m @ oracle.kernel(p, p, 1, theta) for m, p in zip(arm, x, strict=True)] for arm in masses
    ]
    np.testing.assert_allclose(smooth(x, masses, theta), slow, rtol=1e-9)


@pytest.mark.parametrize("df", [1, 2, 7, 60])
@pytest.mark.parametrize("p", [0.9999, 0.7, 0.4, 0.05, 1e-6, 1e-60])
def test_chi_square_tails(df, p):
    assert log_tail(3 * stats.chi2.isf(p, df), np.full(df, 3.0)) == pytest.approx(
        np.log(p), abs=1e-6
    )
    if p > 1e-10:
        q = stats.ncx2.isf(p, df, 0.49 * df)
        assert log_tail(q, np.ones(df), np.full(df, 0.7)) == pytest.approx(np.log(p), abs=1e-6)


@pytest.mark.parametrize("q", [0.5, 2, 9])
def test_unequal_weights(q):
    def inner(z):
        return stats.norm.pdf(z) * stats.chi2.sf(q - (0.6 + 0.1 * z) ** 2, 1)

    slow = integrate.quad(inner, -9, 9)[0]
    assert np.exp(log_tail(q, np.array([1, 0.01]), np.array([0, 0.6]))) == pytest.approx(
        slow, rel=1e-5
    )


def effect(y, d, x):
    rows = Rows(y, d == 1, x, x[:, :0], None, None, None)
    return align(rows, run(fit_regression(x.shape[1]), rows)).effect


def test_alignment():
    df = experiment(300, "heavy")
    y = df.y.to_numpy()
    d = df.D.to_numpy()
    x = df[["x1", "x2"]].to_numpy()
    np.testing.assert_allclose(effect(y, d, x), oracle.huber_effect(y, d, x), atol=1e-3)
    np.testing.assert_allclose(effect(y * (df.w.to_numpy() < 0.9), d, x), 0, atol=1e-8)
    steps = (effect(0.25 * np.round(y) + 0.1 * d, d, x) - 0.1) / 0.25
    np.testing.assert_allclose(steps, steps.round(), atol=1e-9)


@pytest.mark.parametrize("weighted", [False, True])
def test_means_in_closed_form_are_the_regression_without_columns(weighted):
    df = experiment()
    nothing = np.empty((90, 0))
    weights = df.w.to_numpy() if weighted else None
    sample = Sample(df.y.to_numpy() + 1e6, nothing, nothing, weights, Design(df.D.to_numpy() == 1))
    (fast,) = fit_sample(sample)
    slow = run(fit_regression(0), sample.rows)
    for name, value in vars(slow).items():
        np.testing.assert_allclose(getattr(fast, name), value, rtol=1e-13, atol=1e-14, err_msg=name)
