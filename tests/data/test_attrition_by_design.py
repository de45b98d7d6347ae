"""The test of the gap between the arms' missing shares."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2_contingency
from thresholds.sides import FEW_DRAWS, arms, bell

from pdhet.data.attrition import cells_of_rows, measure_attrition


def measured(treated, missing, stratum=None, cluster=None, given=None):
    cells, cell = cells_of_rows(treated, stratum, cluster, given)
    return measure_attrition(cells, np.bincount(cell), np.bincount(cell, missing))


def is_noted(df, formula="y ~ D", **options):
    """Pandas and Dask must agree on the words."""
    in_memory, in_parts = (
        [note for note in frame.het.test(formula, **options).caveats if "attrition" in note]
        for frame, options in (
            (df, options | FEW_DRAWS),
            (dd.from_pandas(df, 3), options),
        )
    )
    assert in_memory == in_parts
    return bool(in_memory)


def trial(n=3000):
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "D": np.arange(n) % 2,
            "y": rng.normal(size=n),
            "x": rng.normal(size=n),
            "z": rng.random(n),
        }
    )


def test_without_a_design_it_is_the_chi_square_test():
    treated = np.arange(1000) < 500
    missing = np.r_[np.arange(500) < 60, np.arange(500) < 40]
    attrition = measured(treated, missing)
    pearson = chi2_contingency([[60, 440], [40, 460]], correction=False)[1]
    assert attrition[:2] == (0.08, 0.12)
    assert attrition.pvalue == pytest.approx(pearson, rel=0.01)


def test_with_strata_and_clusters_it_agrees_with_reassignments():
    rng = np.random.default_rng(0)
    cluster = np.repeat(np.arange(200), rng.integers(2, 20, 200))
    stratum = cluster // 100
    missing = rng.random(len(cluster)) < rng.beta(1, 4, 200)[cluster] + 0.2 * stratum
    draws = np.array(
        [np.r_[rng.permutation(100) < 30, rng.permutation(100) < 60][cluster] for _ in range(1000)]
    )
    pvalues = np.array([measured(draw, missing, stratum, cluster).pvalue for draw in draws])
    for level in (0.05, 0.5):
        assert np.mean(pvalues <= level) == pytest.approx(level, abs=3 * (level / 1000) ** 0.5)
    by_draws = measured(draws[0], missing, None, cluster, draws[1:]).pvalue
    assert by_draws == pytest.approx(pvalues[0], abs=0.05)


def test_two_rows_of_a_small_arm_are_no_evidence():
    assert measured(np.arange(1000) < 50, np.arange(1000) < 2).pvalue > 0.1


@pytest.mark.parametrize(("lost", "noted"), [(6, False), (7, True)])
def test_a_small_gap_is_noted_at_one_percent(lost, noted):
    # Against none lost, z² is a little over the rows lost, and the critical value is 6.63.
    df = arms(bell(400), np.r_[bell(400 - lost), np.full(lost, np.nan)])
    assert ("selective attrition" in df.het.test("y ~ D", **FEW_DRAWS).to_latex()) == noted


@pytest.mark.parametrize(("lost", "noted"), [(7, False), (8, True)])
def test_the_other_columns_share_one_percent(lost, noted):
    df = trial()
    df.loc[1 : 2 * lost : 2, "x"] = np.nan
    df.loc[100:101, "z"] = np.nan
    assert is_noted(df, "y ~ D | x + z") == noted


@pytest.mark.parametrize("column", ["y", "x"])
def test_one_lost_cluster_is_no_evidence(column):
    df = trial(12_000).assign(village=lambda d: d.index // 40, D=lambda d: d.village % 2)
    df.loc[:38, column] = np.nan
    assert is_noted(df.drop(columns="village"), "y ~ D | x")
    assert not is_noted(df, "y ~ D | x", cluster="village")


@pytest.mark.parametrize("column", ["y", "x"])
def test_a_stratum_that_loses_both_arms_alike_is_no_evidence(column):
    df = trial(6000).assign(site=lambda d: d.index // 3000)
    df["D"] = (df.index % 4 > 0) ^ (df.site == 1)
    df.loc[:199, column] = np.nan
    assert is_noted(df, "y ~ D | x")
    assert not is_noted(df, "y ~ D | x", strata="site")


@pytest.mark.parametrize("call", ["effects", "moderators", "decompose", "sorted_groups"])
def test_every_call_notes_a_small_gap(call):
    df = trial(1000)
    df.loc[1:40:2, "y"] = np.nan
    result = getattr(df.het, call)("y ~ D | x", **FEW_DRAWS)
    assert "4.0% of the treated and 0.0% of the controls" in " ".join(result.notes)


def with_losses():
    """Of 200 in each arm, 30 treated and 10 controls lack y. Half of them lack x too."""
    df = trial(400)
    lost = np.r_[1:60:2, 0:20:2]
    df.loc[lost, "y"] = np.nan
    df.loc[lost[::2], "x"] = np.nan
    return df


def attrition_of(result):
    return result.missing_treated, result.missing_control, result.attrition_pvalue


@pytest.mark.parametrize(
    ("call", "options"),
    [
        *((call, {}) for call in ("test", "effects", "moderators", "decompose")),
        ("sorted_groups", {"n_repeats": 1}),
        ("placebo", {"n_simulations": 1}),
        ("power", {"n_simulations": 1, "sizes": [1], "alternatives": "scale"}),
    ],
)
def test_every_result_has_the_shares_of_all_who_were_assigned(call, options):
    result = getattr(with_losses().het, call)("y ~ D | x", **FEW_DRAWS, **options)
    pearson = chi2_contingency([[30, 170], [10, 190]], correction=False)[1]
    assert attrition_of(result) == (0.15, 0.05, pytest.approx(pearson, rel=0.02))
    assert (
        "missing for 15.0% of the treated and 5.0% of the controls (p < 0.001" in result.methods()
    )


@pytest.mark.filterwarnings("ignore::pdhet.HetWarning")
def test_each_outcome_arm_and_subgroup_has_its_own_shares_on_pandas_and_dask():
    df = with_losses().assign(D=lambda d: d.index % 3, g=lambda d: d.index % 2)
    in_memory = df.het.test("y + z ~ D | x", by="g", **FEW_DRAWS)
    in_parts = dd.from_pandas(df, 2).het.test("y + z ~ D | x", by="g")
    for result, on_dask in zip(in_memory, in_parts, strict=True):
        shares = df[result.outcome].isna().groupby([df.g, df.D]).mean()[result.subgroup]
        assert attrition_of(result)[:2] == pytest.approx((shares[result.treatment], shares[0]))
        assert attrition_of(on_dask) == pytest.approx(attrition_of(result))
    assert attrition_of(in_memory["z"][0]) == (0, 0, 1)
    assert "missing for" not in in_memory["z"].methods()


def test_a_joint_test_counts_the_rows_that_lack_any_outcome():
    df = with_losses()
    df.loc[100:118:2, "z"] = np.nan
    assert attrition_of(df.het.joint_test("y + z ~ D", **FEW_DRAWS))[:2] == (0.15, 0.1)


def test_an_outcome_that_an_arm_lacks_is_refused_with_its_shares():
    df = trial(100).assign(z=lambda d: d.z.where(d.D == 0))
    refused = df.het.test("y + z ~ D", **FEW_DRAWS)["z"]
    assert np.isnan(refused.pvalue)
    assert attrition_of(refused)[:2] == (1, 0)


def test_a_table_of_tests_shows_attrition_on_request():
    family = with_losses().het.test("y + z ~ D", **FEW_DRAWS)
    columns = ["missing_treated", "missing_control", "attrition_pvalue", "pvalue"]
    head, y, z = family.to_csv(columns=columns, notes=False).splitlines()
    assert head.split(",")[3:] == ["Outcome missing: p-value", "p-value"]
    assert y.startswith("y,15.0,5.0,<0.001,") and z.startswith("z,0.0,0.0,1.000,")


@pytest.mark.parametrize("call", ["effects", "moderators", "decompose", "sorted_groups"])
def test_every_table_shows_attrition_on_request(call):
    many = getattr(with_losses().het, call)("y + z ~ D | x", **FEW_DRAWS)
    shown = {"columns": ["missing_treated", "attrition_pvalue"], "notes": False}
    assert many["y"].to_csv(**shown).splitlines()[-1].endswith(",0.15,<0.001")
    assert many.to_csv(**shown).splitlines()[-1] == "z,0,1.000"
