"""Generated frames and expressions: a term is the column that pandas computes, or is refused."""

import warnings
from collections import Counter

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import Phase, given, reject, settings
from hypothesis import strategies as st

from pdhet import HetError

N = 120
INDEXES = {
    "default": lambda rng: pd.RangeIndex(N),
    "shuffled": lambda rng: rng.permutation(N),
    "repeated": lambda rng: rng.integers(0, 9, N),
    "text": lambda rng: [f"r{k}" for k in rng.permutation(N)],
    "levels": lambda rng: pd.MultiIndex.from_arrays([np.arange(N) % 3, np.arange(N) % 7]),
}


def frame(seed, gaps, nullable):
    rng = np.random.default_rng(seed)
    df = pd.DataFrame(
        {
            "y": rng.normal(size=N),
            "D": rng.permutation(N) % 2,
            "x": np.sort(rng.normal(size=N)),
            "single": rng.choice([0.1, 0.2, 0.7, 1.5], N).astype("float32"),
            "count": rng.integers(0, 6, N),
            "long": 2**60 + rng.integers(0, 9, N),
            "flag": rng.random(N) < 0.5,
            "word": rng.choice(["ant", "bee", "cat"], N),
            "code": rng.choice(["01", "02", "10"], N),
            "grade": pd.Categorical(rng.choice(list("abc"), N), list("czba"), ordered=True),
            "day": pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 300, N), "D"),
        }
    )
    if nullable:
        df = df.astype({"x": "Float64", "count": "Int64", "flag": "boolean", "word": "string"})
    return df.assign(**{name: df[name].mask(rng.random(N) < 0.1) for name in gaps})


# Each expression comes with the columns whose missing values it would hide.
def leaves(*pairs):
    return st.sampled_from([(text, frozenset(hidden.split())) for text, hidden in pairs])


def joined(template, *parts):
    def build(pieces):
        texts, hidden = zip(*pieces, strict=True)
        return template.format(*texts), frozenset().union(*hidden)

    return st.tuples(*parts).map(build)


CONDITIONS = st.recursive(
    leaves(
        *[("flag", ""), ("(x > 0.2)", "x"), ("(single == 0.1)", "single"), ("(count >= 3)", "")],
        *[("(long % 2 == 1)", ""), ("(word == 'bee')", "word"), ("(code == '01')", "code")],
        *[("code.isin(['02', '10'])", "code"), ("(grade > 'c')", "grade"), ("(x > x.mean())", "x")],
        *[("(day < '2020-05-01')", "day"), ("(word.fillna('ant') == 'ant')", "")],
        *[("(x > x.median())", "x"), ("(single.fillna(0) > 0.5)", "")],
    ),
    lambda inner: st.one_of(
        joined("({} & {})", inner, inner), joined("({} | {})", inner, inner), joined("(~{})", inner)
    ),
    max_leaves=3,
)
NUMBERS = st.recursive(
    leaves(
        *[("x", "x"), ("single", "single"), ("count", ""), ("(long % 5)", ""), ("x.rank()", "x")],
        *[("x.fillna(x.mean())", ""), ("x.fillna(0)", ""), ("day.dt.month", "day")],
        *[("(day - day.min()).dt.days", "day"), ("word.str.count('e')", "word")],
        *[("(x - x[flag].mean())", "x"), ("(count / count.std())", ""), ("x.cumsum()", "x")],
    ),
    lambda inner: st.one_of(
        joined("({} + {})", inner, inner),
        joined("({} * {})", inner, inner),
        joined("np.abs({})", inner),
        joined("({} ** 2)", inner),
        joined("({} * {})", inner, CONDITIONS),
    ),
    max_leaves=3,
)
LABELS = leaves(("word", "word"), ("code.str[1]", "code"), ("(code + '_' + word)", "code word"))
CASES = {
    "expression": st.one_of(NUMBERS, NUMBERS, CONDITIONS, LABELS),
    "seed": st.integers(0, 999),
    "gaps": st.sets(st.sampled_from(["x", "single", "word", "code", "grade", "day"]), max_size=3),
    "nullable": st.booleans(),
    "place": st.sampled_from(["outcome", "covariate", "control"]),
}
QUICK = {"derandomize": True, "deadline": None, "database": None, "phases": [Phase.generate]}


def run(df, term, place):
    formula = {"outcome": f"{term} ~ D", "covariate": f"y ~ D | {term}"}.get(place, "y ~ D")
    options = {"controls": term} if place == "control" else {}
    with warnings.catch_warnings(action="ignore"):
        result = df.het.test(formula, method="D", inference="asymptotic", bandwidth=2, **options)
    return [result.nobs, result.ate, result.ate_se, result.statistic]


def compare(df, data, expression, place, outcomes):
    text, hidden = expression
    try:
        values = eval(text, {"np": np, **dict(df.items())})
    except TypeError:
        # pandas cannot multiply its own nullable floats by Arrow's booleans.
        reject()
    known = df[list(hidden)].notna().all(axis=1)
    try:
        want = run(df.assign(k=values.array)[known.to_numpy()], "k", place)
    except HetError:
        with pytest.raises(HetError):
            run(data, f"I({text})", place)
        return
    try:
        got = run(data, f"I({text})", place)
    except HetError as error:
        assert data is not df and "depends on other rows" in str(error)
        assert any(word in text for word in ("median", "rank", "cumsum"))
    else:
        assert got == pytest.approx(want, rel=1e-5, abs=1e-8), text
        outcomes["agreed"] += 1


@pytest.mark.slow
def test_on_pandas():
    outcomes = Counter()

    @settings(max_examples=300, **QUICK)
    @given(index=st.sampled_from(list(INDEXES)), **CASES)
    def check(index, expression, seed, gaps, nullable, place):
        df = frame(seed, gaps, nullable).set_axis(INDEXES[index](np.random.default_rng(seed)))
        compare(df, df, expression, place, outcomes)

    check()
    assert outcomes["agreed"] > 200


def in_arrow(df, nan_as_null):
    arrays = {
        name: pa.array(column.to_numpy(), from_pandas=nan_as_null)
        if column.dtype.kind == "f"
        else pa.array(column)
        for name, column in df.items()
    }
    return pa.table(arrays).to_pandas(types_mapper=pd.ArrowDtype)


def test_numpy_nullable_and_arrow_columns_agree():
    outcomes = Counter()

    def answer(df, text, place):
        try:
            return run(df, f"I({text})", place)
        except HetError:
            return []

    @settings(max_examples=40, **QUICK)
    @given(nan_as_null=st.booleans(), **{k: v for k, v in CASES.items() if k != "nullable"})
    def check(nan_as_null, expression, seed, gaps, place):
        df, (text, _) = frame(seed, gaps, nullable=False), expression
        want = answer(df, text, place)
        for stored in (df.convert_dtypes(), in_arrow(df, nan_as_null)):
            assert answer(stored, text, place) == pytest.approx(want, rel=1e-5, abs=1e-8), text
        outcomes["answered"] += bool(want)

    check()
    assert outcomes["answered"] > 25


@pytest.mark.slow
def test_on_dask_with_uneven_partitions():
    outcomes = Counter()

    @settings(max_examples=70, **QUICK)
    @given(cuts=st.lists(st.integers(0, N), min_size=1, max_size=3), **CASES)
    def check(cuts, expression, seed, gaps, nullable, place):
        df, edges = frame(seed, gaps, nullable), [0, *sorted(cuts), N]
        lazy = dd.from_map(
            lambda a, b: df.iloc[a:b].reset_index(drop=True), edges[:-1], edges[1:], meta=df[:0]
        )
        compare(df, lazy, expression, place, outcomes)

    check()
    assert outcomes["agreed"] > 35
