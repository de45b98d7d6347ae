"""Every route to the kernel sums, against plain double sums on the same draws."""

import numpy as np
import oracle
import pytest
from samples import KINDS, clustered, experiment, null_model, shuffles

from pdhet import heterogeneity_test as run

pytestmark = pytest.mark.filterwarnings("ignore::pdhet.HetWarning")


def refits(df, draws, effect, x=None, w=None):
    """Residuals and assignment for the observed data, then for each draw."""
    y = df.y.to_numpy()
    d = df.D.to_numpy()
    for draw in [d, *draws]:
        yield oracle.residuals(y + (draw - d) * effect, draw, x, w), draw


@pytest.mark.parametrize("kind", [*KINDS, "binary", "currency"])
@pytest.mark.parametrize("method", ["L", "HKZ"])
def test_paper_recipe_without_covariates(kind, method):
    df = experiment(kind=kind)
    draws = shuffles(df.D)
    effect = oracle.least_squares_effect(df.y.to_numpy(), df.D.to_numpy())
    statistic = oracle.spread if method == "L" else oracle.shape
    slow = [statistic(e, d) for e, d in refits(df, draws, effect)]
    result = run("y ~ D", df, method=method, recipe="paper", assignments=draws)
    np.testing.assert_allclose(
        [result.statistic, *result.null_distribution], slow, atol=1e-9, rtol=0
    )
    assert result.pvalue == (oracle.equal_tail_p if method == "L" else oracle.upper_p)(slow)
    assert result.cumulative_probability == np.mean(np.array(slow[1:]) < slow[0] - 1e-10)


@pytest.mark.parametrize("kind", [*KINDS, "binary", "currency"])
@pytest.mark.parametrize("theta", [2, 1, 1.5, 0.3])
def test_robust_recipe_without_covariates(kind, theta):
    df = experiment(kind=kind, share=0.5)
    y = df.y.to_numpy()
    d = df.D.to_numpy()
    draws = shuffles(df.D)
    h = oracle.median_distance(y, d)
    # Rounding keeps exact ties tied, which a small theta is sensitive to.
    fits = [(e.round(13), d) for e, d in refits(df, draws, oracle.hodges_lehmann(y, d))]
    z = np.array([[oracle.zvalue(e, d, h * k, theta) for k in (1, 0.25, 4)] for e, d in fits])
    shapes = [oracle.shape(e, d, h, theta) for e, d in fits]
    by_method = {
        m: run("y ~ D", df, method=m, theta=theta, assignments=draws) for m in ("L", "D", None)
    }
    assert by_method["L"].bandwidth == pytest.approx(h, rel=1e-12)
    assert by_method["L"].statistic == pytest.approx(oracle.spread(y, d, h, theta), abs=1e-9)
    np.testing.assert_allclose(
        [by_method["L"].zvalue, *by_method["L"].null_zvalues], z[:, 0], rtol=1e-6, atol=1e-7
    )
    assert by_method["L"].pvalue == oracle.upper_p(np.abs(z[:, 0]).round(8))
    assert by_method["D"].statistic == pytest.approx(shapes[0], abs=1e-9)
    assert by_method["D"].pvalue == oracle.upper_p(shapes)
    if kind == "binary":
        assert by_method[None].components.weight.tolist() == [0, 1]
        assert by_method[None].components.pvalue["shape"] == by_method["D"].pvalue
        return
    slow = oracle.adaptive(z.sum(axis=1), shapes, centred=False)
    assert by_method[None].statistic == pytest.approx(slow[0], abs=1e-5)
    assert by_method[None].pvalue == oracle.upper_p(slow.round(7))


@pytest.mark.parametrize("kind", [*KINDS, "binary", "currency"])
@pytest.mark.parametrize("columns", [["x1", "x2"], ["x2"]])
def test_paper_recipe_with_covariates(kind, columns):
    df = experiment(120, kind)
    x = df[columns].to_numpy()
    draws = shuffles(df.D, 299)
    fits = list(
        refits(df, draws, oracle.least_squares_effect(df.y.to_numpy(), df.D.to_numpy(), x), x)
    )
    for method, statistic, p in (
        ("D", oracle.shape, oracle.upper_p),
        ("L", oracle.spread, oracle.equal_tail_p),
    ):
        slow = [statistic(e, d) for e, d in fits]
        result = run(
            f"y ~ D | {'+'.join(columns)}", df, method=method, recipe="paper", assignments=draws
        )
        assert result.statistic == pytest.approx(slow[0], abs=1e-9)
        assert result.pvalue == pytest.approx(p(slow), abs=0.01)


@pytest.mark.parametrize("kind", ["continuous", "tied", "heavy"])
@pytest.mark.parametrize("theta", [2, 1, 0.7])
def test_robust_recipe_with_covariates(kind, theta):
    df = experiment(120, kind)
    if kind == "tied":
        df["y"] = (3 * experiment(120).y).round()
    y = df.y.to_numpy()
    d = df.D.to_numpy()
    x = df[["x1", "x2"]].to_numpy()
    draws = shuffles(df.D, 199)
    effect = oracle.huber_effect(y, d, x)
    fits = list(refits(df, draws, effect.round() if kind == "tied" else effect, x))
    if kind == "heavy":
        refit = oracle.clipped_refit(y, d, x, effect, 9 / np.sqrt(48 / 3))
        fits = [(refit(draw), draw) for draw in [d, *draws]]
    by_method = {
        m: run("y ~ D | x1 + x2", df, method=m, theta=theta, assignments=draws)
        for m in ("L", "D", None)
    }
    h = by_method["L"].bandwidth
    z = np.array([[oracle.zvalue(e, d, h * k, theta) for k in (1, 0.25, 4)] for e, d in fits])
    shapes = [oracle.shape(e, d, h, theta) for e, d in fits]
    # Huber's iterations stop at 1e-4 of the scale, which a clipped refit inherits.
    error = 1e-4 if kind == "heavy" else 1e-9
    assert by_method["L"].statistic == pytest.approx(oracle.spread(*fits[0], h, theta), abs=error)
    assert by_method["L"].zvalue == pytest.approx(z[0, 0], abs=100 * error)
    assert by_method["D"].statistic == pytest.approx(shapes[0], abs=error)
    assert by_method["L"].pvalue == pytest.approx(oracle.upper_p(np.abs(z[:, 0])), abs=0.0101)
    assert by_method["D"].pvalue == pytest.approx(oracle.upper_p(shapes), abs=0.0101)
    slow = oracle.adaptive(z.sum(axis=1), shapes, centred=True)
    assert by_method[None].pvalue == pytest.approx(oracle.upper_p(slow), abs=0.0101)


@pytest.mark.parametrize("formula", ["y ~ D", "y ~ D | x1"])
@pytest.mark.parametrize("theta", [2, 1.2])
def test_weights_strata_and_clusters(formula, theta):
    from pdhet.data.design import Design
    from pdhet.data.draws import assign

    df = clustered()
    units = df.groupby("c")[["D", "s"]].first()
    draws = assign(Design(units.D.to_numpy(bool), units.s.to_numpy()), 3, 0, 60)[:, df.c].astype(
        int
    )
    share = units.groupby("s").D.mean()[df.s].to_numpy()
    y = df.y.to_numpy()
    d = df.D.to_numpy()
    c = df.c.to_numpy()
    x = df[["x1"]].to_numpy() if "|" in formula else None
    options = {"strata": "s", "cluster": "c", "weights": "w", "theta": theta, "assignments": draws}

    def weight(draw):
        return df.w.to_numpy() / np.where(draw, share, 1 - share)

    robust = run(formula, df, method="L", **options)
    e = oracle.residuals(y, d, x, weight(d))
    assert robust.zvalue == pytest.approx(
        oracle.zvalue(e, d, robust.bandwidth, theta, weight(d), c)
    )
    design = np.ones((len(y), 1))
    if x is not None:
        design = np.column_stack([design, x])
    slopes = [np.linalg.lstsq(design[d == k], (y - e)[d == k], rcond=None)[0] for k in (0, 1)]
    z = y - d * (design @ (slopes[1] - slopes[0]))
    slow = [
        oracle.shape(oracle.residuals(z, b, x, weight(b)), b, 1, theta, weight(b)) for b in draws
    ]
    paper = run(formula, df, method="D", recipe="paper", **options)
    np.testing.assert_allclose(paper.null_distribution, slow, rtol=1e-7 if x is None else 3e-3)


@pytest.mark.parametrize("formula", ["y ~ D", "y ~ D | x1"])
@pytest.mark.parametrize("far", [1e3, 1e12])
def test_an_outlier_leaves_the_draws_right(formula, far):
    df = experiment()
    df.loc[3, "y"] = far
    x = df[["x1"]].to_numpy() if "|" in formula else None
    draws = shuffles(df.D)
    result = run(formula, df, method="D", assignments=draws)
    y = df.y.to_numpy()
    d = df.D.to_numpy()
    effect = oracle.hodges_lehmann(y, d) if x is None else oracle.huber_effect(y, d, x)
    fits = refits(df, draws, effect, x)
    if x is not None:
        refit = oracle.clipped_refit(y, d, x, effect, 9 / np.sqrt(36 / 2))
        fits = ((refit(draw), draw) for draw in [d, *draws])
    slow = [oracle.shape(e, d, result.bandwidth) for e, d in fits]
    np.testing.assert_allclose(result.null_distribution, slow[1:], rtol=2e-3)


@pytest.mark.parametrize("inference", ["permutation", "bootstrap"])
@pytest.mark.parametrize("design", [{}, {"weights": "k", "strata": "g"}])
@pytest.mark.parametrize("method", ["L", "D"])
def test_counting_tied_rows_gives_the_same_draws(monkeypatch, method, design, inference):
    df = experiment(900, "tied").assign(k=lambda d: 1 + d.x2)
    options = {"method": method, "inference": inference, "rng": 1, "n_resamples": 60, **design}
    with monkeypatch.context() as patch:
        patch.delattr("pdhet.statistics.characteristic.FactorizedSums")
        counted = run("y ~ D", df, **options)
    monkeypatch.setattr("pdhet.statistics.characteristic.value_sums", lambda *_: None)
    by_row = run("y ~ D", df, **options)
    np.testing.assert_allclose(counted.null_distribution, by_row.null_distribution, atol=1e-12)
    assert counted.pvalue == by_row.pvalue


@pytest.mark.parametrize("formula", ["y ~ D", "y ~ D | x1"])
@pytest.mark.parametrize("kind", [*KINDS, "outlier"])
def test_modulus(formula, kind):
    df = experiment(30, kind.replace("outlier", "continuous"))
    if kind == "outlier":
        df.loc[0, "y"] = 500
    x = df[["x1"]].to_numpy() if "|" in formula else None
    draws = shuffles(df.D, 20)
    effect = oracle.least_squares_effect(df.y.to_numpy(), df.D.to_numpy(), x)
    slow = [oracle.modulus(e, d, 1.5) for e, d in refits(df, draws, effect, x)]
    result = run(formula, df, method="modulus", recipe="paper", bandwidth=1.5, assignments=draws)
    np.testing.assert_allclose(
        [result.statistic, *result.null_distribution], slow, atol=1e-9, rtol=0
    )


def compared_residuals(df, formula):
    """What the test of one outcome compares, which the tests above check."""
    from pdhet.data.draws import Batch

    model = null_model(df, formula)
    return model.refit.residuals(model.schedule(), Batch(model.sample.treated[None]))[0]


@pytest.mark.parametrize("tail", ["", " | x1"])
@pytest.mark.parametrize(("kind", "theta"), [("continuous", 2), ("currency", 2), ("heavy", 1)])
def test_joint(tail, kind, theta):
    from pdhet import joint_test

    df = experiment(60, kind)
    y = df[["y", "y2"]].to_numpy()
    d = df.D.to_numpy()
    draws = shuffles(df.D, 40)
    x = df[["x1"]].to_numpy() if tail else None
    z = y - d[:, None] * oracle.least_squares_effect(y, d, x)
    for method, statistic in (("L", oracle.spread), ("D", oracle.shape)):
        slow = [statistic(oracle.residuals(z, b, x), b, 1, theta) for b in [d, *draws]]
        options = {"method": method, "theta": theta, "assignments": draws}
        paper = joint_test("y + y2 ~ D" + tail, df, recipe="paper", **options)
        np.testing.assert_allclose(
            [paper.statistic, *paper.null_distribution], slow, atol=1e-9, rtol=0
        )
        robust = joint_test("y + y2 ~ D" + tail, df, **options)
        alone = np.column_stack(
            [compared_residuals(df, name + " ~ D" + tail) for name in ("y", "y2")]
        )
        slow = statistic(alone / robust.bandwidth, d, 1, theta)
        assert robust.statistic == pytest.approx(slow, abs=1e-9)


def test_the_unweighted_zvalue_is_the_textbook_one():
    df = experiment()
    result = run("y ~ D", df, method="L", n_resamples=19)
    means = []
    variance = 0
    for _, arm in df.groupby("D").y:
        r = (oracle.kernel(arm.to_numpy(), arm.to_numpy(), result.bandwidth).sum(1) - 1) / (
            len(arm) - 1
        )
        means.append(r.mean())
        variance += 4 * r.var(ddof=1) / len(arm)
    assert result.zvalue == pytest.approx((means[1] - means[0]) / np.sqrt(variance), rel=1e-8)
