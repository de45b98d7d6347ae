"""Arms named by a word and by numbers, such as a free plan and three prices."""

import dask.dataframe as dd
import numpy as np
import pytest
from samples import experiment

import pdhet

FAST = {"rng": 1, "n_resamples": 39}


def with_plans(*plans, n=240):
    return experiment(n).assign(plan=np.resize(np.array(plans, object), n))


@pytest.mark.parametrize("prices", [("100", "25", "50"), (100, 25, 50.0)])
def test_the_named_word_is_the_control_and_the_numbers_are_arms(prices):
    df = with_plans("free", *prices)
    many = df.het.test("y ~ plan", control="Free", **FAST)
    assert [(result.control, result.treatment) for result in many] == [
        ("free", price) for price in (25, 50, 100)
    ]
    means = df.groupby("plan", sort=False).y.mean()
    assert many[2].ate == pytest.approx(means.iloc[1] - means.iloc[0])


def test_it_holds_for_a_factor_and_on_dask():
    df = with_plans("free", "25", "50", n=6000)
    crossed = df.het.decompose("y ~ plan:D | x1", control=("free", 0))
    assert len(crossed) == 5
    assert len(dd.from_pandas(df, npartitions=3).het.test("y ~ plan", control="free")) == 2


@pytest.mark.parametrize("control", [None, "25"])
def test_a_word_that_is_not_named_may_be_a_stray_entry(control):
    with pytest.raises(pdhet.HetError, match=r"holds 'free'.*control="):
        with_plans("free", "25", "50").het.test("y ~ plan", control=control)


def test_a_second_word_is_still_refused():
    with pytest.raises(pdhet.HetError, match="holds 'unsure'"):
        with_plans("free", "25", "50", "95", "unsure").het.test("y ~ plan", control="free")
