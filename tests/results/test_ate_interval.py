"""`ate_interval`, and its degrees of freedom."""

import pickle
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pytest
from samples import clustered, experiment
from scipy import stats

import pdhet

pytestmark = pytest.mark.filterwarnings("ignore::pdhet.HetWarning")

FAST = {"rng": 0, "n_resamples": 19}


def test_with_equal_variances_it_is_welchs():
    df = experiment(100, share=0.1)
    df["y"] = df.y.groupby(df.D).transform(lambda y: y / y.std())
    welch = stats.ttest_ind(df.y[df.D == 1], df.y[df.D == 0], equal_var=False)
    assert df.het.test("y ~ D", **FAST).ate_interval == pytest.approx(welch.confidence_interval())


def test_for_pairs_it_is_the_paired_t_interval():
    df = experiment(16).assign(D=np.arange(16) % 2, pair=np.arange(16) // 2)
    paired = stats.ttest_rel(df.y[1::2], df.y[::2]).confidence_interval()
    assert df.het.test("y ~ D", strata="pair", **FAST).ate_interval == pytest.approx(paired)


@pytest.mark.parametrize("design", [{"cluster": "c"}, {"weights": "w"}])
def test_unequal_units_cost_degrees_of_freedom_on_pandas_and_dask(design):
    df = clustered()
    unit_weights = df.w if "weights" in design else df.groupby(["D", "c"]).size()
    arms = unit_weights.groupby(df.D if "weights" in design else "D")
    shares = [weights / weights.sum() for _, weights in arms]
    expected = sum((a**2).sum() for a in shares) ** 2 / sum((a**4).sum() for a in shares)
    in_memory = df.het.test("y ~ D", **design, **FAST)
    for result in (in_memory, dd.from_pandas(df, 2).het.test("y ~ D", **design)):
        limits = stats.t.interval(0.95, expected, result.ate, result.ate_se)
        assert result.ate_interval == pytest.approx(limits)


@pytest.mark.parametrize("call", ["effects", "moderators", "sorted_groups"])
def test_a_call_with_alpha_uses_it(call):
    df = experiment(200, share=0.5)
    result = getattr(df.het, call)("y ~ D | x1", alpha=0.2, **FAST)
    limits = stats.t.interval(0.8, 198, result.ate, result.ate_se)
    assert result.ate_interval == pytest.approx(limits)


def test_the_summary_prints_it():
    result = experiment(100, share=0.1).het.test("y ~ D", **FAST)
    lower, upper = result.ate_interval
    assert f"95% interval {lower:.2f} to {upper:.2f}" in " ".join(str(result.summary()).split())


def test_it_stops_at_the_outcomes_range():
    df = experiment(8).assign(D=np.arange(8) % 2, y=[0, 1, 0, 1, 0, 1, 1, 0])
    assert df.het.decompose("y ~ D").ate_interval[1] == 1


def test_the_error_of_conf_int_names_it():
    with pytest.raises(pdhet.HetError, match="average effect is ate_interval"):
        experiment().het.test("y ~ D", **FAST).conf_int()


def test_stored_results_have_it_but_no_attrition():
    stored = pickle.loads(Path(__file__).with_name("format1.pickle").read_bytes())
    test, _, decomposition, placebo, _ = stored
    for result in (test, decomposition):
        limits = stats.t.interval(0.95, 198, result.ate, result.ate_se)
        assert result.ate_interval == pytest.approx(limits)
        assert np.isnan(result.attrition_pvalue)
    assert not hasattr(placebo, "ate_interval")
