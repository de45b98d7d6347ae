"""On Dask, categories keep their declared order, or the call is refused."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from samples import experiment

from pdhet import HetError

pytestmark = pytest.mark.filterwarnings("ignore:.*asymptotic p-value")
SETTINGS = {"inference": "asymptotic", "bandwidth": 1.0}
SCHOOLS = ["primary", "secondary", "tertiary", "doctorate"]


@pytest.fixture(scope="module")
def df():
    df = experiment(240)
    return df.assign(
        school=pd.Categorical.from_codes(df.index // 60, SCHOOLS, ordered=True),
        arm=pd.Categorical.from_codes(df.D, ["usual", "cash"]),
    )


def trimmed(df, cuts):
    """Each partition lists only the categories that it holds."""

    def piece(start, stop):
        part = df.iloc[start:stop]
        return part.assign(**{c: part[c].cat.remove_unused_categories() for c in ("school", "arm")})

    return dd.from_map(piece, cuts[:-1], cuts[1:], meta=df.iloc[:0]).clear_divisions()


def same(lazy, df, formula, **options):
    got, want = (frame.het.test(formula, **SETTINGS, **options) for frame in (lazy, df))
    assert (got.pvalue, got.ate) == pytest.approx((want.pvalue, want.ate), 1e-7)
    assert (got.control, got.notes) == (want.control, want.notes)


def test_the_ends_of_an_ordered_categorical(df, tmp_path):
    formula = "y ~ arm | I(school == school.max()) + I(school > school[x1 < 9].min())"
    lazy = dd.from_pandas(df, npartitions=4)
    same(lazy, df, formula)
    lazy.to_parquet(tmp_path)
    same(dd.read_parquet(tmp_path), df, formula)


def test_partitions_that_overlap_settle_the_order(df):
    same(trimmed(df, [0, 0, 90, 150, 240]), df, "y ~ D | I(school == school.max())")
    by_arm = df.sort_values("arm")
    same(trimmed(by_arm, [0, 20, 200, 240]), by_arm, "y ~ arm")


def test_the_reference_level_is_the_first_declared(df):
    df = df.assign(late=1.0 * (df.school == "doctorate"))
    same(trimmed(df, [0, 90, 150, 240]), df, "y ~ D | late + school")


def test_an_order_that_no_partition_shows_is_not_guessed(df):
    with pytest.raises(HetError, match="in no known order"):
        trimmed(df, [0, 120, 240]).het.test("y ~ D | I(school == school.max())")
    by_arm = df.sort_values("arm")
    apart = trimmed(by_arm, [0, int((df.D == 0).sum()), 240])
    with pytest.raises(HetError, match="control="):
        apart.het.test("y ~ arm")
    same(apart, by_arm, "y ~ arm", control="usual")


def test_categories_found_by_each_partition_sort_as_in_pandas(df):
    df = df.assign(arm=np.where(df.D, "cash", "Usual")).sort_values("arm", ignore_index=True)
    lazy = dd.from_pandas(df, npartitions=3).astype({"arm": "category"})
    same(lazy, df.astype({"arm": "category"}), "y ~ arm")


def test_unordered_categories_have_a_count_and_no_largest(df):
    lazy = dd.from_pandas(df, npartitions=2)
    same(lazy, df, "I(y * arm.count() / 100) ~ D")
    with pytest.raises(HetError, match="not ordered"):
        lazy.het.test("y ~ D | I(arm == arm.max())")
