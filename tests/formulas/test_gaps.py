"""A term never turns a missing or undefined value into a number, and its integers never wrap."""

import math

import numpy as np
import pandas as pd
import pytest

from pdhet import HetError
from pdhet.formulas.binding import ColumnNames, bind
from pdhet.formulas.evaluation import evaluate
from pdhet.formulas.parsing import Factor

N = 60


def frame():
    rng = np.random.default_rng(0)
    visits = rng.poisson(1.5, N)
    return pd.DataFrame(
        {
            "x": np.where(np.arange(N) % 4 == 1, np.nan, rng.normal(size=N)),
            "z": np.where(np.arange(N) % 3 == 1, np.nan, rng.normal(size=N)),
            "y": rng.normal(size=N),
            "flag": rng.random(N) < 0.5,
            "word": pd.Series(rng.choice(["ant", "bee"], N)).mask(np.arange(N) % 7 == 2),
            "g": pd.Categorical(np.arange(N) % 15),
            "visits": visits,
            "clicks": rng.binomial(visits, 0.5),
            "day": pd.Timestamp("1950-01-01") + pd.to_timedelta(rng.integers(0, 25_000, N), "D"),
        }
    ).set_axis(rng.permutation(N))


def overwrite(values):
    values[~(values > 0)] = 0
    return values


def fill_in_place(values):
    values[np.isnan(values)] = 0
    return values


FUNCTIONS = {
    "overwrite": overwrite,
    "fill_in_place": fill_in_place,
    "impute": lambda s: s.fillna(s.median()),
    "zeroed": np.nan_to_num,
    "recode": lambda s, to=0: s.replace(np.nan, to) if to >= 0 else s,
    "zero_for_nan": np.vectorize(lambda v: 0.0 if v != v else v),
    "coalesce": lambda a, b: np.where(a.isna(), b, a),
    "row_mean": lambda a, b: pd.concat([a, b], axis=1).mean(axis=1),
    "group_mean": lambda s, by: s.groupby(by).transform("mean"),
    "pick": lambda flag, a, b: np.where(flag, a, b),
    "truthy": lambda s: s.to_numpy(float, copy=True).astype(bool),
    "above_median": lambda s: s > np.median(s[~np.isnan(s)]),
    "fill_one": lambda a, b: a.fillna(0) + (b > 0),
    "fill_both": lambda a, b: (a.fillna(0) > 0) & (b.fillna(0) > 0),
    "high_rate": lambda k, n: k / n > 0.5,
    "guarded_rate": lambda k, n: np.where(n > 0, k / n > 0.5, 0),
}
NAMES = {"np": np, "pd": pd, "math": math, **FUNCTIONS}


@pytest.fixture(scope="module", params=["numpy", "numpy_nullable", "pyarrow"])
def df(request):
    return (
        frame() if request.param == "numpy" else frame().convert_dtypes(dtype_backend=request.param)
    )


def evaluated(term, df):
    return evaluate(bind(Factor(term, False), ColumnNames(df.columns, len(df)), NAMES), df)


def in_pandas(code):
    with np.errstate(all="ignore"):
        return eval(code, {**NAMES, **dict(frame().items())})


def check(term, df, dropped, meaning=None):
    found, dropped = evaluated(term, df), np.asarray(in_pandas(dropped))
    assert found.missing.tolist() == dropped.tolist(), term
    assert not found.undefined.any(), term
    wanted = np.asarray(in_pandas(meaning or term))[~dropped].astype(float)
    assert found.values[~dropped].to_numpy(float) == pytest.approx(wanted, rel=1e-12), term


NO_ROWS = "y.isna()"


def test_hidden_gaps_are_dropped(df):
    for term in [
        "x.pipe(lambda s: s > 0)",
        "x.transform(lambda s: s > 0)",
        "x.groupby(flag).transform(lambda s: 1.0 * (s > s.mean()))",
        "x.apply(lambda v: max(0, v))",
        "x.map(lambda v: 1 if v else 0)",
        "y.pipe(lambda s: s > x)",
        "[v > 0 for v in x]",
        "[v > z.mean() for v in x.tolist()]",
        "list(map(lambda v: v > 0, x))",
        "np.fromiter((v > 0 for v in x), float)",
        "[0 if pd.isna(a) else b > 0 for a, b in zip(z, x)]",
        "np.select([x > 1, x > 0], [2, 1])",
        "np.sign(x) == 1",
        "np.maximum(x, 0).astype(bool)",
        "np.argmax([x, y], axis=0)",
        "np.array([x > 0, y > 0]).sum(axis=0)",
        "np.piecewise(y.to_numpy(float), [x.to_numpy(float) > 0], [1, 0])",
        "x ** 0 * y",
        "(x > 0) & flag",
        "x.fillna(0) + (x > 0)",
        "(x > 0) - x.isna().mean()",
        "(x.sort_values() > 0).reindex(y.index)",
        *("overwrite(x)", "truthy(x)", "above_median(x)", "fill_one(z, x)"),
    ]:
        check(term, df, "x.isna()")


def test_handled_gaps_are_kept(df):
    for term in [
        "np.isnan(x)",
        "np.fmax(x, 0)",
        "x != x",
        "x.replace({np.nan: 0})",
        "x.add(y, fill_value=0)",
        "(x > 0).fillna(False)",
        "(x > 0).where(x.notna(), True)",
        "np.select([x > 0, x.isna()], [1, 2])",
        "x.pipe(lambda s: s.fillna(0) > 0)",
        "x.apply(lambda v: 0 if pd.isna(v) else v)",
        "[0 if math.isnan(v) else v for v in x]",
        "word.map(lambda v: len(v) if isinstance(v, str) else 0)",
        "word.str.contains('a', na=False)",
        "x.groupby(flag).transform('sum')",
        "x.groupby(flag).transform(lambda s: s.mean())",
        "np.nansum([x, z], axis=0)",
        "np.zeros_like(x) + y",
        "y / x.mean() + y / x[flag].std()",
        "y > np.nanquantile(x, [0.5])[0]",
        *("impute(x)", "fill_in_place(x)", "zero_for_nan(x)", "fill_both(x, z)"),
        *("group_mean(x, flag)", "row_mean(x, y)", "zeroed(x)", "recode(x)"),
    ]:
        check(term, df, NO_ROWS)


@pytest.mark.parametrize(
    ("term", "dropped"),
    [
        ("np.where(x.isna(), z > 0, x > 0)", "x.isna() & z.isna()"),
        ("x.isna() | (z > 0)", "z.isna()"),
        ("coalesce(x, z)", "x.isna() & z.isna()"),
        ("np.where(flag, x > 0, 0)", "flag & x.isna()"),
        ("pick(flag, x, z)", "np.where(flag, x.isna(), z.isna())"),
        ("x.shift()", "x.shift().isna()"),
        ("(1.0 * (x > 0)).shift() * x", "x.shift().isna() | x.isna()"),
    ],
)
def test_a_row_needs_only_the_values_that_it_uses(df, term, dropped):
    check(term, df, dropped)


def test_undefined_values_cannot_be_swallowed(df):
    for term, rows in [
        ("clicks / visits > 0.5", "visits == 0"),
        ("np.where(clicks / visits > 0.5, 1, 0)", "visits == 0"),
        ("(clicks / visits).between(0, 0.5)", "visits == 0"),
        ("(clicks / visits).where(lambda s: s > 0.5, 0)", "visits == 0"),
        ("[v > 0.5 for v in clicks / visits]", "visits == 0"),
        ("clicks.pipe(lambda s: s / visits > 0.5)", "visits == 0"),
        ("high_rate(clicks, visits)", "visits == 0"),
        ("clicks // visits > 0", "visits == 0"),
        ("clicks.values % visits.values", "visits == 0"),
        ("np.log(y) > 0", "y < 0"),
        ("np.log(x) > 0", "x < 0"),
        ("np.log(x.fillna(-1))", "~(x > 0)"),
        ("(np.sqrt(y) > 1) & flag", "(y < 0) & flag"),
        ("pd.cut(y, [0, 1, 9]).cat.codes", "y < 0"),
        ("word.map({'ant': 1}) == 1", "word == 'bee'"),
        ("(100 * visits).astype('int8')", "visits > 1"),
    ]:
        assert evaluated(term, df).undefined.tolist() == in_pandas(rows).tolist(), term


def test_guarded_undefined_values_and_infinite_limits_are_kept(df):
    for term in [
        "np.where(visits > 0, clicks / visits, 0)",
        "np.where(visits > 0, clicks / visits > 0.5, 0)",
        "np.select([visits == 0, clicks / visits > 0.5], [0, 2], 1)",
        "(clicks / visits).where(visits > 0, 0)",
        "(clicks / visits).mask(visits == 0, other=0)",
        "(clicks / visits).fillna(0)",
        "(visits > 0) & (clicks / visits > 0.5)",
        "(visits == 0) | (clicks / visits > 0.5)",
        "(visits > 0) * (clicks / visits > 0.5)",
        "np.isfinite(clicks / visits) & (clicks / visits > 0.5)",
        "guarded_rate(clicks, visits)",
        "np.log(visits) > 0.5",
        "np.log(visits).clip(lower=-1)",
    ]:
        check(term, df, NO_ROWS)


def test_a_swallowed_undefined_value_is_refused_with_its_cause(df):
    with pytest.raises(HetError, match=r"undefined in \d+ rows .* a division by zero"):
        df.het.test("I(clicks / visits > 0.5) ~ flag")


def test_integers_made_inside_a_term_do_not_overflow(df):
    for template, source in [
        ("{} ** 3", "day.dt.year"),
        ("{} ** 7", "day.dt.year"),
        ("np.power({}, 7)", "day.dt.year"),
        ("y * {}.prod()", "day.dt.month"),
        ("{} * 100", "g.cat.codes"),
        ("np.log1p({})", "g.cat.codes"),
        ("{} - 3", "visits.astype('uint8')"),
        ("{} - 3", "visits.astype('uint64')"),
        ("-{}", "visits.to_numpy('uint16')"),
        ("abs({})", "(-128 * flag).astype('int8')"),
        ("({} * 50).cumsum()", "flag.astype('int8')"),
        ("({} * 10**5) ** 4", "flag.astype(int)"),
        ("day.pipe(lambda d: {} ** 3)", "d.dt.year"),
    ]:
        check(template.format(source), df, NO_ROWS, template.format(f"{source}.astype(float)"))
