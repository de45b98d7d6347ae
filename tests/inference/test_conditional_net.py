"""The conditional test as the default's second net, by row draws, by sums and on Dask."""

import dask.dataframe as dd
import numpy as np
import pytest
from samples import experiment, opposite_spreads

from pdhet.large import summed_conditional

FAST = {"rng": 1, "n_resamples": 199}
X = "y ~ D | x1 + x2"
BY_SUMS = {"inference": "asymptotic"}


def without_net(result):
    return (1 + (result.null_distribution >= result.statistic).sum()) / (result.n_resamples + 1)


def test_a_quiet_net_reports_the_pvalue_that_the_test_has_alone():
    df = experiment(300)
    default = df.het.test(X, **FAST)
    alone = df.het.test(X, method="conditional", **FAST)
    assert default.fit_options["conditional_net"] == "not fired"
    assert default.pvalue == without_net(default)
    assert default.conditional_pvalue == alone.pvalue
    assert default.terms.equals(alone.terms)
    assert list(default.components.index) == ["spread", "shape"]
    assert "conditional_pvalue" not in default.tidy()


def test_without_terms_there_is_no_conditional_test():
    result = experiment(300).het.test("y ~ D", **FAST)
    assert np.isnan(result.conditional_pvalue)
    assert result.terms is None
    assert "conditional_net" not in result.fit_options


def test_it_fires_where_pooled_residuals_show_nothing():
    result = opposite_spreads(800).het.test(X, **FAST)
    assert without_net(result) > 0.05
    assert result.pvalue == pytest.approx(10 * result.conditional_pvalue) == 0.005
    assert result.fit_options["conditional_net"] == result.fit_options["safety_net"] == "fired"
    assert "The arms differ along x2." in " ".join(result.caveats)
    assert "The conditional test set the p-value." in result.methods()
    assert "at most half a point" in result.methods()


def test_a_family_adjusts_it():
    df = opposite_spreads(800)
    found, quiet = df.het.test("y + y2 ~ D | x1 + x2", **FAST)
    assert found.pvalue_adj == pytest.approx(2 * found.pvalue)
    assert quiet.pvalue_adj > 0.05


def test_with_an_atom_the_notes_say_what_the_covariates_were_for():
    result = experiment(300, "binary").het.test(X, **FAST)
    caveats = " ".join(result.caveats)
    assert "serve only the conditional test" in caveats
    assert "overall and along each term" in caveats
    assert "only repeats" not in caveats


def summed_z(df, monkeypatch, formula=X, **options):
    found = []
    studentized = summed_conditional._studentized

    def spy(*arguments):
        found.append(studentized(*arguments))
        return found[-1]

    with monkeypatch.context() as patch:
        patch.setattr(summed_conditional, "_studentized", spy)
        df.het.test(formula, **BY_SUMS, **options)
    return found[-1]


@pytest.mark.filterwarnings("ignore::pdhet.HetWarning")
@pytest.mark.parametrize(
    "design", [{}, {"strata": "s"}, {"cluster": "c", "weights": "w"}, {"controls": "g"}]
)
@pytest.mark.parametrize(("kind", "tolerance"), [("zeros", 0.02), ("continuous", 0.05)])
def test_the_statistic_by_sums_is_the_one_on_rows(kind, tolerance, design, monkeypatch):
    rows = np.arange(2400)
    df = experiment(2400, kind).assign(c=rows // 4, s=rows // 800)
    df["D"] = 1 * (df.c % 4 <= (df.s if "strata" in design else 0))
    on_rows = df.het.test(X, method="conditional", n_resamples=1, **design)
    summed = summed_z(df, monkeypatch, **design)
    statistic = summed.combination.values(summed.z[None])[0, 0]
    assert statistic == pytest.approx(on_rows.statistic, abs=tolerance)


@pytest.mark.parametrize("options", [{"strata": "g"}, {"effect": "proportional"}])
def test_it_fires_by_sums_and_dask_agrees(options):
    df = opposite_spreads(2400, 0.2).assign(y=lambda d: np.exp(d.y / 4) * (d.w > 0.8))
    in_memory, on_dask = (
        frame.het.test(X, **BY_SUMS, **options) for frame in (df, dd.from_pandas(df, 3))
    )
    assert in_memory.fit_options["conditional_net"] == "fired"
    assert on_dask.pvalue == pytest.approx(in_memory.pvalue)
    assert on_dask.terms.group.tolist() == in_memory.terms.group.tolist()
    assert on_dask.terms.gap.to_numpy() == pytest.approx(in_memory.terms.gap)


def test_counted_draws_have_it_too():
    df = experiment(50_000, share=0.5).assign(y=lambda d: d.y + 0.1 * d.D * (d.x2 - 0.5) > 0)
    result = df.het.test(X, **FAST)
    assert result.fit_options["draws"] == "counted"
    assert result.terms.differs[result.terms.pvalue_adj <= 0.05].tolist() == ["atom"]


@pytest.mark.filterwarnings("ignore::pdhet.HetWarning")
@pytest.mark.parametrize(("outlier", "n_passes"), [(0, 1), (1e5, 2)])
def test_an_outlier_that_misleads_least_squares_takes_a_second_pass(outlier, n_passes, monkeypatch):
    df = experiment(2400, share=0.5).assign(y=lambda d: d.y * (1 + d.x2))
    df.loc[df.D.idxmax(), "y"] += outlier
    passes = []
    summing = summed_conditional._sum_products
    monkeypatch.setattr(
        summed_conditional, "_sum_products", lambda *given: passes.append(1) or summing(*given)
    )
    assert df.het.test(X, **BY_SUMS).conditional_pvalue > 0.05
    assert len(passes) == n_passes
