"""On Dask, a term uses all the rows or is refused."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from samples import experiment

from pdhet import HetError, HetWarning

SETTINGS = {"inference": "asymptotic", "bandwidth": 1.0}


@pytest.fixture(scope="module")
def df():
    df = experiment(2000).sort_values("x1", ignore_index=True)
    return df.assign(
        y=df.y + df.D * df.x1**2,
        gappy=df.x1.mask((df.index % 9 == 0) | (df.index < 500)),
        mixed=np.repeat(["1", "A", "B", "C"], 500),
        rare=np.where(df.index < 30, 3, df.index % 3),
    )


def cube(values):
    return np.asarray(values) ** 3


def top_coded(values):
    return np.minimum(values, sorted(values)[-len(values) // 50])


def above_average(values):
    return values > values.mean()


def same(lazy, df, formula):
    got, want = (frame.het.test(formula, **SETTINGS) for frame in (lazy, df))
    assert (got.nobs, got.pvalue, got.ate) == pytest.approx(
        (want.nobs, want.pvalue, want.ate), 1e-7
    )
    return got


@pytest.mark.filterwarnings("ignore:The asymptotic p-value")
@pytest.mark.parametrize(
    "formula",
    [
        "y ~ D | I(center(x1)**2)",
        "y ~ D | I(center(gappy) > 0)",
        "y ~ D | scale(gappy):w",
        "y ~ D | poly(y2, 3):x2",
        "y ~ D | standardize(np.abs(center(x1))):w",
        "y ~ D | gappy.fillna(gappy.mean())",
        "I((y - y[x2 == 0].mean()) / y[x2 == 0].std()) ~ D",
        "scale(y) ~ D | cube(x1)",
        "y ~ D | mixed",
        "y ~ D | I(mixed != g) + x1",
        "y ~ D | pd.cut(w, [0, 1, 2, 3])",
    ],
)
@pytest.mark.filterwarnings("ignore:The term")
def test_terms_use_all_the_rows(df, formula):
    same(dd.from_pandas(df, npartitions=4), df, formula)


def test_categories_that_a_partition_lacks(df):
    lazy = dd.from_pandas(df, npartitions=4).astype({"rare": "category"})
    same(lazy, df.astype({"rare": "category"}), "y ~ D | rare")
    with pytest.raises(HetError, match="categorize"):
        lazy.het.test("y ~ D | rare.cat.codes")


@pytest.mark.parametrize(
    "term",
    [
        *("I(x1 > x1.quantile(0.999))", "x1.shift()", "pd.qcut(x1, 3)", "pd.cut(x1, 3)"),
        *("above_average(x2)", "top_coded(w)", "I(x1.groupby(g).transform('max'))"),
        "I(g.astype('category').cat.codes)",
    ],
)
def test_other_uses_of_the_whole_column_are_refused(df, term):
    names = {"pd": pd, "above_average": above_average, "top_coded": top_coded}
    with pytest.raises(HetError, match="depends on other rows"):
        dd.from_pandas(df, npartitions=4).het.test(f"y ~ D | {term}", context=names)


def test_a_comparison_is_judged_on_all_partitions(df):
    lazy = dd.from_pandas(df, npartitions=4)
    assert not same(lazy, df, "y ~ D | I(mixed == 'C')").warnings
    with pytest.warns(HetWarning, match="no row has the value"):
        lazy.het.test("y ~ D | I((mixed == 'Z') | (x2 == 1))")


def test_a_pandas_bandwidth_gives_the_pandas_result_on_rare_events():
    df = experiment(20_000).assign(y=lambda d: (1 + d.y2) * (d.w > 2.95))
    eager = df.het.test("y ~ D", inference="asymptotic")
    lazy = dd.from_pandas(df, npartitions=5).het.test(
        "y ~ D", bandwidth=eager.bandwidth * (1 + 1e-14)
    )
    assert (lazy.pvalue, lazy.statistic) == pytest.approx((eager.pvalue, eager.statistic), abs=1e-8)


def in_pieces(*pieces):
    return dd.from_map(pieces.__getitem__, range(len(pieces)), meta=pieces[0].iloc[:0])


@pytest.fixture(scope="module")
def priced():
    """Sorted by price, so that pieces of 20 rows hold one price each."""
    df = experiment(200).assign(price=np.repeat([1.0, 4.0], [160, 40]))
    return df.assign(
        tier=np.where(df.price > 1, "high", "basic"), gappy=df.price.mask(df.price > 1)
    )


def by_twenties(df):
    """An empty partition, and enough others for two rounds of merging. Each counts from zero."""
    pieces = (df.iloc[a : a + 20].reset_index(drop=True) for a in range(0, len(df), 20))
    return in_pieces(df.iloc[:0], *pieces)


HIDDEN = {
    "relative": lambda values: values / values.max(),
    "is_first": lambda values: values == sorted(values)[0],
    "filled": lambda values: values.fillna(values.min()),
    "pd": pd,
}


@pytest.mark.parametrize(
    "term",
    [
        *("I(y / relative(price))", "I(y * np.nanmax(price) / price)", "I(y + is_first(tier))"),
        *("I(y * filled(gappy))", "I(y * relative(price).mean())", "I(y - price.values[0])"),
        *("I(y * price.pipe(lambda p: p / p.max()))", "I(y + pd.Categorical(tier).codes)"),
    ],
)
def test_a_summary_is_caught_when_each_partition_holds_one_value(priced, term):
    with pytest.raises(HetError, match="depends on other rows"):
        by_twenties(priced).het.test(f"{term} ~ D", context=HIDDEN)


@pytest.mark.filterwarnings("ignore:The asymptotic p-value")
def test_partitions_of_one_row(priced):
    df = priced.iloc[:12]
    lazy = dd.from_pandas(df, chunksize=1)
    same(lazy, df, "I(y * cube(w)) ~ D")
    with pytest.raises(HetError, match="depends on other rows"):
        lazy.het.test("I(y * relative(w)) ~ D", context=HIDDEN)


def capped(values):
    return values.mask(values > 2, (values / 2)[values > 2])


@pytest.mark.filterwarnings("ignore:The asymptotic p-value")
def test_row_wise_terms_pass_beside_other_partitions(priced):
    df = priced.assign(code=np.where(priced.index % 50 == 47, "A", "1"))
    same(by_twenties(df), df, "I(y * capped(price) + gappy.fillna(0) + (code == tier)) ~ D")


@pytest.mark.filterwarnings("ignore:The asymptotic p-value")
@pytest.mark.parametrize(
    "term",
    [
        "I(y / y.to_numpy().std())",
        "I(y + (dose > dose.mean()) - (center(dose) < 0))",
        "I(y + (x1 > x1[w > 9].mean()))",
    ],
)
def test_summaries_have_the_value_that_pandas_gives(term):
    df = experiment(90).assign(dose=np.repeat([1, 2, 3], 30))
    lazy = in_pieces(df.iloc[:7], df.iloc[7:41], df.iloc[41:67], df.iloc[67:])
    same(lazy, df, f"{term} ~ D")


@pytest.mark.parametrize("term", ["(wait / wait.mean()).astype('int64')", "gappy.values.mean()"])
def test_means_of_durations_and_of_arrays_with_gaps_are_refused(priced, term):
    lazy = by_twenties(priced.assign(wait=pd.to_timedelta(priced.price, "D")))
    with pytest.raises(HetError, match="Compute it as a column"):
        lazy.het.test(f"I(y * {term}) ~ D")
