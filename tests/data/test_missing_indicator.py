"""`missing="indicator"` equals filling the gaps and adding the dummies by hand."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from samples import experiment

import pdhet

KEEP = {"missing": "indicator"}
DRAWS = {"rng": 1, "n_resamples": 99}


def gappy(n=400):
    df, rows = experiment(n), np.arange(n)
    return df.assign(x1=df.x1.mask(rows % 9 == 0), g=df.g.mask(rows % 7 == 0))


def by_hand(df):
    lacking = {"no_x1": 1.0 * df.x1.isna(), "no_g": 1.0 * df.g.isna()}
    return df.assign(x1=df.x1.fillna(df.x1.mean()), g=df.g.fillna("north"), **lacking)


@pytest.mark.parametrize(
    ("call", "options", "read"),
    [
        ("test", DRAWS, lambda r: (r.pvalue, r.ate, r.ate_se)),
        ("effects", DRAWS, lambda r: (*r.sd_interval, *r.share_positive)),
        ("decompose", {}, lambda r: (r.pvalue, *sorted(r.params))),
        ("placebo", DRAWS | {"n_simulations": 3}, lambda r: tuple(r.pvalues)),
    ],
)
def test_it_equals_filling_by_hand(call, options, read):
    df = gappy()
    ours = getattr(df.het, call)("y ~ D | x1 + g", **KEEP, **options)
    theirs = getattr(by_hand(df).het, call)("y ~ D | x1 + g + no_x1 + no_g", **options)
    assert ours.nobs == 400 and read(ours) == pytest.approx(read(theirs))
    assert ours.fit_options["filled_terms"] == ("x1", "g") and "an indicator" in ours.methods()
    pd.testing.assert_frame_equal(df, gappy())


def test_splines_get_a_dummy_and_products_are_zero_in_a_gap():
    df = gappy()
    names = df.het.decompose("y ~ D | bs(x1, df=3) + w:g", **KEEP).params.index
    assert list(names[-2:]) == ["bs(x1, df=3) (missing)", "g (missing)"]
    products = {f"p{j}": df.w * (df.g == g) for j, g in enumerate(["north", "south", "west"])}
    theirs = by_hand(df).assign(**products).het.decompose("y ~ D | p0 + p1 + p2 + no_g")
    assert df.het.decompose("y ~ D | w:g", **KEEP).pvalue == pytest.approx(theirs.pvalue)


def test_moderators_fills_its_controls_alone():
    found = gappy().het.moderators("y ~ D | g", controls="x1", **KEEP, **DRAWS)
    assert found.nobs == 400 and found.tidy().nobs.tolist() == [342]


def test_dask_agrees_though_a_partition_has_no_gap_or_nothing_else():
    df = experiment(3000).assign(x1=lambda d: d.x1.mask(d.index < 1000))
    df["g"] = df.g.mask(df.index.isin(range(1000, 2100)))
    ours, theirs = (
        pdhet.heterogeneity_test("y ~ D | x1 + g", frame, inference="asymptotic", **KEEP)
        for frame in (dd.from_pandas(df, 3), df)
    )
    assert ours.nobs == 3000 and ours.pvalue == pytest.approx(theirs.pvalue, rel=1e-5)


def test_gaps_in_one_arm_keep_their_caveat_and_dropping_points_to_the_option():
    df = experiment(400).assign(x1=lambda d: d.x1.mask((d.D == 1) & (d.w > 2.5)))
    assert "selective attrition" in df.het.test("y ~ D | x1", **KEEP, **DRAWS).to_latex()
    assert "missing='indicator'" in str(df.het.test("y ~ D | x1", **DRAWS).summary())


def test_bad_input_is_named():
    with pytest.raises(pdhet.HetError, match="x1 is missing in every row"):
        experiment().assign(x1=np.nan).het.test("y ~ D | x1", **KEEP)
    with pytest.raises(pdhet.HetError, match="missing='mean' is not known"):
        experiment().het.test("y ~ D | x1", missing="mean")
