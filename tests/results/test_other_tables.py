"""Results under statsmodels' names, and in maketables beside statsmodels' own fits."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from samples import experiment

from pdhet import HetError

FAST = {"rng": 1, "n_resamples": 99}


@pytest.fixture(scope="module")
def df():
    return experiment(200).assign(pay=lambda d: d.y + d.D * (1 + d.x1))


@pytest.fixture(scope="module")
def results(df):
    return {
        "test": df.het.test("pay ~ D", **FAST),
        "effects": df.het.effects("pay ~ D", **FAST),
        "moderators": df.het.moderators("pay ~ D | x1 + g", **FAST),
        "decompose": df.het.decompose("pay ~ D | x1"),
        "sorted_groups": df.het.sorted_groups("pay ~ D | x1", rng=1, n_repeats=1, alpha=0.1),
    }


def test_interactions_have_the_names_and_numbers_of_statsmodels(df, results):
    found = results["moderators"]
    fit = smf.ols("pay ~ D * g", df).fit(cov_type="HC2")
    names = ["D:g[T.south]", "D:g[T.west]"]
    for attribute in ("params", "bse", "tvalues"):
        ours, theirs = (getattr(each, attribute)[names].tolist() for each in (found, fit))
        assert ours == pytest.approx(theirs)
    assert found.pvalues.tolist() == found.interactions.pvalue.tolist()
    with pytest.raises(HetError, match="tests but no intervals"):
        found.conf_int()


def test_a_decompositions_pvalues_are_its_score_tests(results):
    found = results["decompose"]
    assert found.pvalues.to_dict() == found.tidy().set_index("term").pvalue.to_dict()


def test_sorted_groups_pvalues_and_intervals_agree_with_its_own(results):
    found = results["sorted_groups"]
    own = found.tidy()[["lower", "upper"]].to_numpy()
    assert found.conf_int(0.1).to_numpy() == pytest.approx(own)
    assert found.pvalues["slope"] == pytest.approx(2 * found.pvalue, rel=1e-4)
    at_its_pvalue = found.conf_int(found.pvalues["group 1"]).loc["group 1"]
    assert np.abs(at_its_pvalue).min() == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("call", ["test", "effects"])
def test_the_others_give_maketables_their_average_effect(results, call):
    found = results[call]
    assert not hasattr(found, "params") and not hasattr(found, "pvalues")
    row = found.__maketables_coef_table__.loc["D"]
    assert [row.b, row.se] == [found.ate, found.ate_se]
    assert (row.ci95l, row.ci95u) == pytest.approx(found.ate_interval)


def test_maketables_sets_them_beside_a_regression(df, results, tmp_path):
    maketables = pytest.importorskip("maketables")
    fit = smf.ols("pay ~ D * x1", df).fit(cov_type="HC2")
    table = maketables.ETable(
        [fit, *results.values()], coef_fmt="b:.3f (se:.3f)", model_stats=["N", "pvalue"]
    )
    rows = table.df.droplevel(0)
    assert list(rows.columns.get_level_values(0)) == [*["pay"] * 4, "Effect on pay", "pay"]
    product = f"{fit.params['D:x1']:.3f} ({fit.bse['D:x1']:.3f})"
    assert rows.loc["D × x1"].tolist() == [product, "", "", product, "", ""]
    assert rows.loc["D"].iloc[1] == f"{results['test'].ate:.3f} ({results['test'].ate_se:.3f})"
    assert float(rows.loc["pvalue"].iloc[1]) == results["test"].pvalue
    assert set(rows.loc["Observations"]) == {"200"}
    assert product.split()[0] in table.make("typst")
    table.save("docx", str(tmp_path / "table.docx"))
    assert (tmp_path / "table.docx").stat().st_size > 0
