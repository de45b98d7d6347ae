"""The comparators and the learners against direct computations."""

import numpy as np
import oracle
import pytest
from samples import KINDS, experiment, shuffles
from sklearn.linear_model import LinearRegression

from pdhet import HetError, HetWarning
from pdhet.data.design import Design
from pdhet.data.sample import Sample
from pdhet.estimation.learners import KernelRefit, cross_fitted_residuals
from pdhet.statistics.martingale import transformed_gap


@pytest.mark.parametrize("kind", [*KINDS, "binary"])
def test_sks(kind):
    df = experiment(kind=kind, share=0.5)
    y = df.y.to_numpy()
    d = df.D.to_numpy()
    draws = shuffles(df.D, 30)
    with pytest.warns(HetWarning, match="plug-in"):
        result = df.het.test("y ~ D", method="frt", inference="permutation", assignments=draws)
    slow = [oracle.sks(y - d * result.ate, b) for b in [d, *draws]]
    np.testing.assert_allclose([result.statistic, *result.null_distribution], slow, atol=1e-12)


def test_martingale():
    rng = np.random.default_rng(0)
    a = np.sort(rng.gamma(3, size=50))
    c = np.sort(rng.gamma(3, size=70))

    def quantile(level):
        return c[int(np.ceil(round(level * 70, 9))) - 1]

    edges = [quantile(j / 100) for j in range(1, 100)]
    e = np.diff([0, *(np.mean(a <= q) - np.mean(c <= q) for q in edges), 0])
    h = 0.9 * min(c.std(ddof=1), np.ptp(np.quantile(c, [0.25, 0.75])) / 1.34) * 70**-0.2
    pilot = np.exp(-0.5 * ((c[:, None] - c) / h) ** 2).mean(axis=1)
    local = h * (pilot / np.exp(np.log(pilot).mean())) ** -0.5
    u = (np.array([quantile((j + 0.5) / 100) for j in range(100)])[:, None] - c) / local
    s = -(u * np.exp(-0.5 * u**2) / local**2).sum(axis=1) / (np.exp(-0.5 * u**2) / local).sum(
        axis=1
    )
    g = np.column_stack([np.ones(100), s])
    fitted = [g[j] @ np.linalg.lstsq(g[j:], e[j:], rcond=None)[0] for j in range(95)]
    slow = np.sqrt(50 * 70 / 120) * np.abs(np.cumsum(e[:95] - fitted)).max()
    assert transformed_gap(a[None], c[None])[0] == pytest.approx(slow, rel=1e-4)


def test_martingale_refuses_ties():
    with pytest.raises(HetError, match="smooth density"):
        experiment(kind="zeros").het.test("y ~ D", method="martingale")


def test_subsampling():
    df = experiment(101)
    y = df.y.to_numpy()
    d = df.D.to_numpy()

    def process(rows):
        a = y[rows][d[rows] == 1]
        c = y[rows][d[rows] == 0]
        levels = np.arange(2, 19) / 20 - 1e-12
        gaps = [np.quantile(v, levels, method="inverted_cdf") - v.mean() for v in (a, c)]
        return gaps[0] - gaps[1]

    result = df.het.test("y ~ D", method="subsampling", n_resamples=30, rng=4)
    rng = np.random.default_rng([4, 0])
    whole = process(np.arange(101))
    slow = [
        23**0.5 * np.abs(process(rng.choice(101, 23, replace=False)) - whole).max()
        for _ in range(30)
    ]
    assert result.statistic == pytest.approx(101**0.5 * np.abs(whole).max())
    np.testing.assert_allclose(result.null_distribution, slow)


def as_sample(df):
    x = df[["x1", "x2"]].to_numpy()
    return Sample(df.y.to_numpy(), x, x[:, :0], None, Design(df.D.to_numpy() == 1))


def test_the_kernel_learner():
    df = experiment(120).assign(y=lambda d: d.y / 2 + np.sin(2 * d.x1) + d.x2 * d.D)
    y = df.y.to_numpy()
    d = df.D.to_numpy()
    draws = shuffles(df.D, 20)
    rates = KernelRefit(as_sample(df)).rates
    x1 = df.x1.to_numpy()
    x2 = df.x2.to_numpy()

    def fitted(values, assignment, arm):
        means = []
        for i in range(120):
            distance = rates[arm][0] * ((x1 - x1[i]) / x1.std()) ** 2 + rates[arm][1] * (
                x2 != x2[i]
            )
            weights = (np.exp(-distance) + 1e-12) * (assignment == arm) * (np.arange(120) != i)
            means.append(np.average(values, weights=weights))
        return np.array(means)

    effect = fitted(y, d, 1) - fitted(y, d, 0)
    slow = []
    for b in [d, *draws]:
        z = y + (b - d) * effect
        slow.append(oracle.shape(z - np.where(b, fitted(z, b, 1), fitted(z, b, 0)), b))
    result = df.het.test("y ~ D | x1 + x2", learner="kernel", recipe="paper", assignments=draws)
    assert result.statistic == pytest.approx(slow[0], abs=1e-9)
    np.testing.assert_allclose(result.null_distribution, slow[1:], rtol=1e-2)


def test_cross_validation_smooths_away_an_irrelevant_covariate():
    df = experiment(600).assign(y=lambda d: d.y / 3 + np.sin(3 * d.x1), x2=lambda d: d.w)
    for relevant, irrelevant in KernelRefit(as_sample(df)).rates:
        assert relevant > 20 * irrelevant


def test_cross_fitting_never_sees_the_rows_it_predicts_and_balances_the_arms():
    sizes = []

    class Witness:
        def fit(self, x, y):
            self.seen = set(x[:, 0])
            sizes.append(len(x))

        def predict(self, x):
            assert self.seen.isdisjoint(x[:, 0])
            return np.zeros(len(x))

    df = experiment(200, share=0.3)
    residuals = cross_fitted_residuals(as_sample(df), Witness(), 0)
    np.testing.assert_array_equal(residuals, df.y)
    assert sizes == [54] * 20


def test_a_regressor_explains_what_it_can_and_is_left_unfitted():
    df = experiment(300).assign(y=lambda d: d.y + 3 * d.x1 * d.D)
    learner = LinearRegression()
    options = {"rng": 1, "n_resamples": 199}
    assert (
        df.het.test("y ~ D", **options).pvalue
        < 0.05
        < df.het.test("y ~ D | x1", learner=learner, **options).pvalue
    )
    assert not hasattr(learner, "coef_")
