"""Missing values that fall on one arm."""

import dask.dataframe as dd
import numpy as np
import pytest
from samples import experiment

from pdhet import HetError

FAST = {"rng": 1, "n_resamples": 19}
ROLES = {
    "takeup": ("", {"takeup": "gappy"}),
    "covariate": (" | gappy", {}),
    "control": ("", {"controls": "gappy"}),
    "strata": ("", {"strata": "gappy"}),
    "weights": ("", {"weights": "gappy"}),
}


def trial(n_arms=3, role=None):
    """Only as take-up does the column depend on the arm."""
    df = experiment(600).assign(D=np.arange(600) % n_arms)
    return df.assign(gappy=1.0 + (df.w < 1 + np.sign(df.D) * (role == "takeup")))


@pytest.mark.parametrize("role", ROLES)
@pytest.mark.parametrize("n_arms", [2, 3])
def test_no_treated_arm_stands_in_for_controls_who_lack_a_column(role, n_arms):
    terms, options = ROLES[role]
    df = trial(n_arms, role).assign(gappy=lambda d: d.gappy.where(d.D > 0))
    for call in (df.het.test, df.het.decompose, df.het.placebo):
        with pytest.raises(HetError, match="arm 0 of 'D' is complete, as they lack gappy"):
            call("y ~ D" + terms, **options)


def test_nor_on_dask_or_in_a_factorial():
    df = trial().assign(gappy=lambda d: d.gappy.where(d.D > 0)).sort_values("D")
    for frame, treatment in ((dd.from_pandas(df.reset_index(), 3), "D"), (df, "D:x2")):
        with pytest.raises(HetError, match="arm 0 of 'D' is complete, as they lack gappy"):
            frame.het.test(f"y ~ {treatment} | gappy")


def test_an_emptied_treated_arm_is_a_caveat_and_another_control_may_be_named():
    df = trial()
    for emptied, control in ((2, None), (0, 1)):
        gappy = df.assign(gappy=df.gappy.where(emptied != df.D))
        (caveat,) = gappy.het.test("y ~ D | gappy", control=control, **FAST).caveats
        assert caveat == f"The arm {emptied} is left out, as its 200 row(s) lack gappy."


@pytest.mark.parametrize("role", ROLES)
@pytest.mark.parametrize(("n_lost", "is_caveat"), [(14, False), (16, True)])
def test_a_column_missing_more_in_one_arm_is_a_caveat(role, n_lost, is_caveat):
    terms, options = ROLES[role]
    df = trial(2, role)
    df.loc[df.index[df.D == 1][:n_lost], "gappy"] = np.nan
    result = df.het.test("y ~ D" + terms, **options, **FAST)
    assert ("is missing for 5% of the treated and 0%" in " ".join(result.caveats)) == is_caveat


def test_that_caveat_follows_subgroups_and_dask():
    df = trial(2)
    df.loc[(df.D == 0) & (df.g == "west") & (df.x1 > 0), "gappy"] = np.nan
    groups = df.het.test("y ~ D | gappy", by="g", **FAST)
    assert [bool(group.caveats) for group in groups] == [False, False, True]
    df = df.loc[df.index.repeat(2)].reset_index()
    found, wanted = (
        frame.het.test("y ~ D | gappy", inference="asymptotic").caveats
        for frame in (dd.from_pandas(df, 3), df)
    )
    assert set(found) == set(wanted) and len(found) == 3
