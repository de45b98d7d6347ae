"""polars and pyarrow frames give what pandas gives."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import clustered, experiment

import pdhet

pytestmark = pytest.mark.filterwarnings("ignore::pdhet.HetWarning")

FAST = {"rng": 0, "n_resamples": 39}
REGIONS = ["west", "north", "south"]


def in_polars(df):
    frame = pl.from_pandas(df)
    if isinstance(df.g.dtype, pd.CategoricalDtype):
        return frame.with_columns(pl.col("g").cast(pl.String).cast(pl.Enum(REGIONS)))
    return frame


def in_arrow(df):
    """In two chunks, as a file with several row groups is read."""
    table = pa.Table.from_pandas(df, preserve_index=False)
    return pa.concat_tables([table[:30], table[30:]])


@settings(max_examples=10, deadline=None, derandomize=True, database=None)
@given(
    seed=st.integers(0, 99),
    convert=st.sampled_from([in_polars, in_arrow]),
    call=st.sampled_from([pdhet.heterogeneity_test, pdhet.decompose, pdhet.moderators]),
    terms=st.sampled_from(["x1 + g", "C(x2) + x1.fillna(0)", "I(g == 'north') + x2"]),
    dtypes=st.fixed_dictionaries(
        {
            "D": st.sampled_from(["int8", "bool", "float64"]),
            "x2": st.sampled_from(["Int64", "float32", "UInt8"]),
            "g": st.sampled_from([object, pd.CategoricalDtype(REGIONS)]),
        }
    ),
    gaps=st.sets(st.sampled_from(["y", "x1", "x2", "g"])),
    design=st.sampled_from([{}, {"cluster": "c", "strata": "s"}, {"weights": "w"}, {"by": "s"}]),
)
def test_the_table_is_that_of_pandas(seed, convert, call, terms, dtypes, gaps, design):
    df = clustered(seed=seed).astype(dtypes)
    for place, column in enumerate(sorted(gaps)):
        df[column] = df[column].mask(df.index % 17 == place)
    expected, found = (
        call(f"y ~ D | {terms}", frame, **design, **FAST) for frame in (df, convert(df))
    )
    assert found.to_text(digits=8) == expected.to_text(digits=8)
    assert found.methods() == expected.methods()


@pytest.mark.parametrize(
    ("call", "formula", "options"),
    [
        (pdhet.joint_test, "y + y2 ~ D", {}),
        (pdhet.effects, "y + y2 ~ D", {"baseline": {"y": "x1"}}),
        (pdhet.sorted_groups, "y ~ D | .", {"n_repeats": 1, "n_groups": 2}),
        (pdhet.placebo, "y ~ D", {"n_simulations": 2}),
        (pdhet.power, "y ~ D", {"n_simulations": 2, "sizes": [1], "alternatives": "scale"}),
    ],
)
def test_the_other_calls_take_polars(call, formula, options):
    df = experiment()
    expected, found = (call(formula, frame, **options, **FAST) for frame in (df, in_polars(df)))
    pd.testing.assert_frame_equal(found.tidy(), expected.tidy())


@pytest.mark.parametrize("convert", [in_polars, in_arrow])
def test_categories_keep_their_order(convert):
    df = experiment().astype({"g": pd.CategoricalDtype(REGIONS)})
    by_region = pdhet.heterogeneity_test("y ~ D", convert(df), by="g", **FAST)
    assert [result.subgroup for result in by_region] == REGIONS


def test_a_polars_categorical_does_not_depend_on_the_order_of_rows():
    arms = pl.Series(["voucher", "cash"] * 45, dtype=pl.Categorical)
    frame = in_polars(experiment()).with_columns(D=arms)
    assert pdhet.heterogeneity_test("y ~ D", frame, **FAST).control == "cash"


def test_unused_columns_may_hold_anything():
    frame = in_polars(experiment()).with_columns(
        things=pl.Series([object()] * 90, dtype=pl.Object),
        lists=pl.concat_list("x1", "x2"),
        record=pl.struct("x1", "g"),
        nothing=None,
    )
    expected = experiment().het.test("y ~ D", **FAST).pvalue
    assert pdhet.heterogeneity_test("y ~ D", frame, **FAST).pvalue == expected
    with pytest.raises(pdhet.HetError, match="'lists' holds lists"):
        pdhet.heterogeneity_test("y ~ D | lists", frame)


def test_null_and_nan_are_both_missing():
    y = pl.Series([None, np.nan, *experiment().y[2:]])
    result = pdhet.decompose("y ~ D", in_polars(experiment()).with_columns(y=y))
    assert (result.nobs, result.n_dropped) == (88, 2)


def test_an_unused_id_still_shows_repeated_rows():
    df = experiment(200).assign(person_id=lambda d: d.index // 2, D=lambda d: d.person_id % 2)
    assert "person_id" in " ".join(pdhet.decompose("y ~ D", in_polars(df)).notes)


def test_only_results_on_the_same_people_share_their_draws():
    df = experiment()
    others = experiment(seed=1).assign(D=df.D)

    def adjustment(second):
        pairs = (("y ~ D", df), ("y2 ~ D", second))
        tests = [pdhet.heterogeneity_test(text, in_polars(data), **FAST) for text, data in pairs]
        return pdhet.combine(tests).adjust

    assert (adjustment(df), adjustment(others)) == ("westfall-young", "holm")


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (pl.LazyFrame({"y": [1]}), r"polars LazyFrame, which is lazy.*\.collect\(\)"),
        (pl.Series([1]), "not a polars Series"),
        ({"y": [1]}, "or a pyarrow Table, not a dict"),
        (pa.table([[1], [2]], names=["y", "y"]), "'y'"),
        (pl.DataFrame({"y": [], "D": []}), "no complete rows"),
    ],
)
def test_what_cannot_be_read_is_named(data, message):
    with pytest.raises(pdhet.HetError, match=message):
        pdhet.heterogeneity_test("y ~ D", data)
