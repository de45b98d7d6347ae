"""An Arrow column gives the answer of its NumPy or categorical equivalent, in every role."""

import io
from decimal import Decimal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from samples import experiment

from pdhet import HetError
from pdhet.formulas.columns import native

pytestmark = pytest.mark.filterwarnings("ignore:The asymptotic p-value")

N = 240
SUMS = {"inference": "asymptotic", "bandwidth": 1.0}
BANDS = ["low", "mid", "high"]


def column(values):
    return pd.Series(pd.arrays.ArrowExtensionArray(values))


def dictionary(codes, entries, ordered=True):
    return pa.DictionaryArray.from_arrays(pa.array(codes, pa.int8()), entries, ordered=ordered)


def answer(df, formula, **options):
    result = df.het.test(formula, **SUMS, **options)
    return [result.nobs, result.ate, result.pvalue]


def same(df, formula, **options):
    return pytest.approx(answer(df, formula, **options), rel=1e-7)


def categoricals(ordered=True):
    df = experiment(N)
    return df.assign(
        arm=pd.Categorical.from_codes(df.D, ["usual", "intensive"], ordered=ordered),
        band=pd.Categorical.from_codes(np.arange(N) * 3 // N, BANDS, ordered=ordered),
    )


@pytest.mark.parametrize("ordered", [True, False])
def test_categories_keep_their_order_through_parquet(ordered):
    df = categoricals(ordered)
    file = io.BytesIO(df.to_parquet(row_group_size=70))
    arrow = pd.read_parquet(file, dtype_backend="pyarrow")
    for formula in ["y ~ arm | band", "y ~ arm | band.cat.codes"]:
        assert answer(arrow, formula) == same(df, formula)
    groups = arrow.het.moderators("y ~ arm | band", n_resamples=99, rng=1).groups
    assert groups.group.tolist() == BANDS


@pytest.mark.parametrize(
    ("pieces", "ordered", "categories", "stays_ordered"),
    [
        ([["low", "high"], BANDS], True, BANDS, True),
        ([["mid", "high"], ["low", "mid"]], True, BANDS, True),
        ([["low", "mid"], ["low", "high"]], True, ["low", "high", "mid"], False),
        ([["low", "high"], ["high", "low"]], True, ["high", "low"], False),
        ([["b"], ["a", "c"]], False, ["a", "b", "c"], False),
        ([["low", None, "high", "low"]], True, ["low", "high"], True),
        ([[2.0, np.nan, 1.0]], True, [2.0, 1.0], True),
    ],
)
def test_chunks_with_their_own_dictionaries(pieces, ordered, categories, stays_ordered):
    chunks = [dictionary([*range(len(piece)), None], piece, ordered) for piece in pieces]
    found = native(column(pa.chunked_array(chunks)))
    assert (found.cat.categories.tolist(), found.cat.ordered) == (categories, stays_ordered)
    values = pd.Series([value for piece in pieces for value in [*piece, None]])
    assert found.dropna().to_dict() == values.dropna().to_dict()


def test_partitions_with_their_own_dictionaries():
    df = categoricals().sort_values("D", ignore_index=True)

    def partition(start, stop):
        part = df.iloc[start:stop].reset_index(drop=True)
        own = {
            name: pa.array(part[name].cat.remove_unused_categories()) for name in ("arm", "band")
        }
        return part.assign(**{name: column(values) for name, values in own.items()})

    lazy = dd.from_map(partition, [0, 40, 200], [40, 200, N], meta=partition(0, N)[:0])
    assert answer(lazy, "y ~ arm | band") == same(df, "y ~ arm | band")
    with pytest.raises(HetError, match="between partitions"):
        lazy.het.test("y ~ arm | band.cat.codes")


ROLES = [
    ("k ~ D", {}),
    ("y ~ k", {}),
    ("y ~ D | k", {}),
    ("y ~ D | C(k)", {}),
    ("y ~ D", {"controls": "k"}),
    ("y ~ D", {"strata": "k"}),
    ("y ~ D", {"weights": "k"}),
    ("y ~ D | I(k > 0)", {}),
    ("y ~ D | k.fillna(k.max())", {}),
    ("y ~ D | k.isna()", {}),
]
STORES = {
    "NaN in Arrow": lambda x: column(pa.array(x, from_pandas=False)),
    "NaN in Float64": lambda x: pd.arrays.FloatingArray(x, np.zeros(N, bool)),
    "uint8": lambda x: column(pa.array(x, from_pandas=True).cast(pa.uint8())),
    "bool": lambda x: column(pa.array(x, from_pandas=True).cast(pa.bool_())),
    "decimal": lambda x: column(pa.array(x, from_pandas=True).cast(pa.decimal128(9, 2))),
}


@pytest.mark.parametrize("store", STORES)
def test_numbers_with_gaps_in_every_role(store):
    df = experiment(N).assign(k=lambda d: (1.0 * d.x2).mask(d.index % 7 == 0))
    stored = df.assign(k=STORES[store](df.k.to_numpy(copy=True)))
    for formula, options in ROLES:
        assert answer(stored, formula, **options) == same(df, formula, **options), formula


@pytest.mark.parametrize("kind", ["string", "large_string", "string_view"])
def test_text(kind):
    if kind == "string_view":
        pytest.importorskip("pyarrow", minversion="18")
    df = experiment(N).assign(g=lambda d: d.g.mask(d.index % 7 == 0))
    text = [value if isinstance(value, str) else None for value in df.g]
    arrow = df.assign(g=column(pa.array(text, getattr(pa, kind)())))
    for formula in ("y ~ D | g", "y ~ D | I(g == 'west')", "y ~ D | g.str.len()", "y ~ D"):
        assert answer(arrow, formula) == same(df, formula)
    assert answer(arrow, "y ~ D", strata="g") == same(df, "y ~ D", strata="g")


def test_decimals_keep_their_values():
    prices = [Decimal(cents) / 100 for cents in range(1000)]
    assert native(column(pa.array(prices))).tolist() == [float(price) for price in prices]
    for start in (2**60, 10**30):
        ids = [Decimal(start), Decimal(start + 1)]
        assert native(column(pa.array(ids))).tolist() == ids


def test_an_unused_column_of_any_type_does_no_harm():
    pytest.importorskip("pyarrow", minversion="18")
    df = experiment(N)
    extra = df.assign(tags=column(pa.array([["a"]] * N, pa.list_(pa.string_view()))))
    assert answer(extra, "y ~ D") == same(df, "y ~ D")
