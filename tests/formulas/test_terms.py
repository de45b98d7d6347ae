"""A term has the value that pandas gives the same expression, or is refused with the cause."""

import datetime
import io
import tracemalloc
import types

import numpy as np
import pandas as pd
import pytest
from samples import experiment

from pdhet import HetError, HetWarning

FAST = {"rng": 1, "n_resamples": 99}


@pytest.fixture
def df():
    df, rng = experiment(240), np.random.default_rng(3)
    return df.assign(
        ctl=df.D == 0,
        flag=df.w > 2,
        state=rng.choice(["01", "02", "06"], 240),
        answer=rng.choice(["Yes", "No"], 240),
        gappy=df.x1.mask(df.index % 5 == 0),
        word=df.g.mask(df.index % 6 == 0),
        small=rng.integers(20, 120, 240).astype("int8"),
        pay=rng.integers(10**5, 10**6, 240),
        long=2**60 + rng.integers(0, 4, 240),
        single=rng.choice([0.1, 0.2, 0.3], 240).astype("float32"),
        day=pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 400, 240), "D"),
        grade=pd.Categorical(rng.choice(list("bca"), 240), list("zcba"), ordered=True),
        text=df.y2.map(repr),
    ).set_axis(rng.permutation(240) * 3)


def impute(values):
    return values.fillna(values.median())


def is_positive(values):
    return values > 0


def numbers(result):
    return pytest.approx([result.nobs, result.pvalue, result.ate], rel=1e-9)


def as_column(df, values, formula):
    return numbers(df.assign(k=values).het.test(formula.format("k"), **FAST))


def as_term(df, term, formula):
    result = df.het.test(formula.format(term), **FAST)
    return [result.nobs, result.pvalue, result.ate]


AS_IN_PANDAS = [
    "(y2 - y2[ctl].mean()) / y2[ctl].std()",
    "state == '01'",
    "state.isin(['01', '06']) * x1",
    "state.str[1].astype(int)",
    "long % 2",
    "long == 2**60 + 1",
    "single == 0.1",
    "day > '2020-06-01'",
    "(day - day.min()).dt.days",
    "grade > 'c'",
    "grade.cat.codes",
    "(x1 > 0) ^ flag",
    "x1 - gappy.mean()",
    "x1 - x1[gappy > 0].mean()",
    "x1.groupby(g).transform('mean') + w",
    "gappy.fillna(gappy.mean())",
    "np.where(gappy.isna(), 0, gappy)",
    "np.where(gappy == gappy, gappy, 0)",
    "np.fmax(gappy, 0)",
    "gappy.combine_first(w)",
    "gappy.replace(np.nan, 0)",
    "gappy.fillna(0) > 0",
    "gappy.notna() & (gappy > 0)",
    "impute(gappy)",
    "word.fillna('none') == 'none'",
    "x1.where(x1 > -1)",
]


@pytest.mark.parametrize("formula", ["I({}) ~ D", "y ~ D | I({})"])
@pytest.mark.parametrize("term", AS_IN_PANDAS)
def test_a_term_is_the_column_that_pandas_computes(df, term, formula):
    values = eval(term, {"np": np, "impute": impute, **dict(df.items())})
    assert as_term(df, term, formula) == as_column(df, values, formula)


@pytest.mark.parametrize(
    ("term", "column"),
    [
        ("I(gappy > 0)", "gappy"),
        ("np.where(gappy > 0, 1, 0)", "gappy"),
        ("I((gappy > 0).astype(int) * w)", "gappy"),
        ("gappy.between(0, 1)", "gappy"),
        ("is_positive(gappy)", "gappy"),
        ("gappy.apply(lambda v: 1 if v > 0 else 0)", "gappy"),
        ("I(word == 'west')", "word"),
        ("word.isin(['west'])", "word"),
        ("word.str.startswith('w')", "word"),
    ],
)
def test_a_term_that_would_hide_a_missing_value_drops_its_row(df, term, column):
    formula = "y ~ D | {}"
    assert as_term(df, term, formula) == numbers(
        df.dropna(subset=column).het.test(formula.format(term), **FAST)
    )


@pytest.mark.parametrize(
    ("term", "meaning"),
    [
        ("I(small**2)", lambda d: d.small.astype(float) ** 2),
        ("np.log(small)", lambda d: np.log(d.small.astype(float))),
        ("I(pay**4 / 1e20)", lambda d: d.pay.astype(float) ** 4 / 1e20),
        ("I(pay**-1)", lambda d: 1 / d.pay),
        ("I(flag + (x1 > 0))", lambda d: 1.0 * d.flag + (d.x1 > 0)),
        ("I(flag - (x1 > 0))", lambda d: 1.0 * d.flag - (d.x1 > 0)),
        ("I(text * 2 + text)", lambda d: 3 * d.y2),
        ("I(text / text.max())", lambda d: d.y2 / d.y2.max()),
        ("I(text * (state == '01'))", lambda d: d.y2 * (d.state == "01")),
        ("I(x2 & flag)", lambda d: (d.x2 == 1) & d.flag),
        ("scale(gappy)", lambda d: (d.gappy - d.gappy.mean()) / d.gappy.std()),
        ("I(gappy - np.median(gappy))", lambda d: d.gappy - d.gappy.median()),
        ("gappy.astype(int)", lambda d: np.trunc(d.gappy)),
        ("exp10(x1 / 5)", lambda d: 10 ** (d.x1 / 5)),
    ],
)
def test_arithmetic_that_pandas_would_spoil_gives_the_number(df, term, meaning):
    assert as_term(df, term, "{} ~ D") == as_column(df, meaning(df), "{} ~ D")


def test_a_missing_text_can_be_made_a_category(df):
    formula = "y ~ D | C({})"
    assert as_term(df, "word.fillna('?')", formula) == as_column(df, df.word.fillna("?"), formula)


def test_a_series_from_outside_is_matched_by_its_index_or_refused(df):
    fit = types.SimpleNamespace(fitted=df.x1.sort_values())
    means = df.groupby("g").x1.mean()
    for term, values in (
        ("y - fit.fitted", df.y - df.x1),
        ("y - g.map(means)", df.y - df.g.map(means)),
    ):
        assert numbers(df.het.test(f"I({term}) ~ D", **FAST)) == [
            *as_term(df.assign(k=values), "k", "{} ~ D")
        ]
    for term in (
        "np.where(flag, y, fit.fitted)",
        "I(y - fit.fitted.values)",
        "I(y - x1.sort_values().values)",
    ):
        with pytest.raises(HetError, match="cannot be matched"):
            df.het.test(f"{term} ~ D", context={"fit": fit})


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("x1 + I(x1^2)", r"write \*\*"),
        ("I(small^2 + w)", r"write \*\*"),
        ("x1 + x1**2", r"I\(x1\*\*2\)"),
        ("x1 + np.abs(x1)^2", r"I\(np.abs\(x1\)\*\*2\)"),
        ("I(flag & answer)", "'answer' is not true or false"),
        ("pd.cut(w, [1, 2, 3])", "outside its bins"),
        ("g.map({'west': 1})", "no entry"),
        ("I(1 / x2)", "division by zero"),
        ("np.log(x2)", "at zero and below"),
        ("day.dt.date", "dates"),
        ("bs(x1, df=1000)", "1,000 columns; the limit is 500"),
        (" * ".join(f"I(x1 > {k})" for k in range(16)), "65,53. terms; the limit is 500"),
    ],
)
def test_a_refusal_names_its_real_cause(df, term, message):
    with pytest.raises(HetError, match=message) as error:
        df.het.test(f"y ~ D | {term}", context={"pd": pd})
    assert "log1p" not in str(error.value)


@pytest.mark.filterwarnings("ignore:.*same value in every row")
@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("I((state == '1') | flag)", "no row has the value that state == '1'"),
        ("I(w > 50)", "same value in every row"),
        ("I((x1 > 0) + (w > 2))", "means 'or'"),
    ],
)
def test_slips_warn(df, term, message):
    for call in (df.het.test, df.het.decompose):
        with pytest.warns(HetWarning, match=message):
            call(f"y ~ D | {term}")


def test_guesses_are_noted(df):
    file = io.BytesIO()
    scale = df[["y", "D"]].assign(trust=(1 + df.small % 7).astype("int8"))
    scale.to_stata(file, write_index=False, value_labels={"trust": {1: "None", 7: "Full"}})
    file.seek(0)
    assert "partly labelled" in pd.read_stata(file).het.test("y ~ D | trust", **FAST).notes[0]
    assert (
        "identifier" in df.assign(school_id=df.small).het.test("y ~ D | school_id", **FAST).notes[0]
    )
    assert not df.assign(paid=df.small).het.test("y ~ D | paid", **FAST).notes
    assert "not yours" in df.het.test("y ~ D | scale(w)", context={"scale": impute}).notes[0]
    with pytest.warns(HetWarning, match=r"'west\.' has 1 row.*misspelling of 'west'"):
        df.assign(g=df.g.mask(df.index == 3, "west.")).het.test("y ~ D | g", **FAST)


def test_a_control_arm_guessed_from_part_of_its_name_reaches_the_table(df):
    arm = pd.Categorical.from_codes(df.D, ["Standard letter", "Social comparison"])
    assert "'Social comparison', by part" in df.assign(D=arm).het.test("y ~ D", **FAST).to_latex()


def test_ids_that_differ_in_case_are_different(df):
    ids = np.repeat([f"k{i}{c}" for i in range(24) for c in "aA"], 5)
    result = df.assign(id=ids, D=np.arange(240) // 5 % 2).het.test("y ~ D", cluster="id", **FAST)
    assert result.n_clusters == 48 and "count as different" in result.notes[0]


@pytest.mark.parametrize(
    "name", ["my_column_1_x", "survey_column_12_a", "_pdhet_column_41_", "\u00b5g", "ﬁt"]
)
@pytest.mark.parametrize("term", ["{}", "`{}`", "np.abs({})", "np.abs(`{}`)"])
def test_no_encoding_of_names_shows_through(df, name, term):
    result = df.rename(columns={"w": name}).het.decompose("y ~ D | " + term.format(name))
    assert result.params.iloc[1] == pytest.approx(df.het.decompose("y ~ D | w").params["w"])
    assert name in result.params.index[1]


def test_columns_from_other_programs(df):
    clean = numbers(df.het.test("y ~ D | C(small % 3)", **FAST))
    pairs = [(k % 3, 1) for k in df.small]
    assert (
        as_term(df.assign(D=df.D.to_numpy().astype(">i4"), k=pairs), "C(k)", "y ~ D | {}") == clean
    )
    file = io.BytesIO()
    df[["gappy", "D"]].to_stata(file, write_index=False)
    file.seek(0)
    assert pd.read_stata(file, convert_missing=True).het.test("gappy ~ D", **FAST).nobs == 192
    with pytest.raises(HetError, match="dates"):
        df.assign(k=[datetime.date(2020, 1, 1 + k % 9) for k in range(240)]).het.test("y ~ D | k")


def test_coefficients_keep_their_names(df):
    names = df.het.decompose("y ~ D | C(small % 2) + flag + g + poly(w, 2)").params.index
    assert names.tolist()[1:] == [
        *("C(small % 2)[T.1.0]", "flag", "g[T.south]", "g[T.west]"),
        *("poly(w, 2)[1]", "poly(w, 2)[2]"),
    ]


def test_a_wide_spline_is_refused_before_it_is_built():
    df = experiment(10_000)
    tracemalloc.start()
    with pytest.raises(HetError, match="limit"):
        df.het.test("y ~ D | bs(x1, df=1000)")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6


def test_too_many_numeric_columns_are_counted():
    wide = pd.DataFrame(np.random.default_rng(0).normal(size=(1200, 501))).add_prefix("c")
    with pytest.raises(HetError, match="501 columns; the limit is 500"):
        pd.concat([experiment(1200)[["y", "D"]], wide], axis=1).het.test("y ~ D | .")


@pytest.mark.parametrize(("y", "x"), [(1e99, 1e99), (1e99, 1e-99), (1e-200, 1)])
def test_magnitudes_that_would_overflow_are_refused(df, y, x):
    with pytest.raises(HetError, match=r"limit of 1e.*units"):
        df.assign(y=df.y * y, x1=df.x1 * x).het.test("y ~ D | x1", method="frt")


def test_a_stray_value_that_breaks_a_term_is_named(df):
    with pytest.raises(HetError, match="'text' looks numeric but holds '−1'"):
        df.assign(text=df.text.mask(df.index == 3, "−1")).het.test("y ~ D | I(text > 1)")


@pytest.mark.parametrize("stray", ["<b>west</b>", "**west**", "we\tst", "\x1b[1mwest\x1b[0m"])
def test_markup_round_a_label_warns(df, stray):
    with pytest.warns(HetWarning, match="misspelling of 'west'"):
        df.assign(g=df.g.mask(df.index == 3, stray)).het.test("y ~ D | g", **FAST)
