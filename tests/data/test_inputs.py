"""Frames as users have them: an ordinary one gives the clean result, an ambiguous one an error."""

import decimal

import numpy as np
import pandas as pd
import pytest
from samples import experiment

from pdhet import HetError, HetWarning, heterogeneity_test


@pytest.fixture
def df():
    return experiment()


def run(frame, formula="y ~ D | x1", **options):
    before = frame.copy(deep=True)
    result = heterogeneity_test(formula, frame, **{"rng": 0, "n_resamples": 99, **options})
    pd.testing.assert_frame_equal(frame, before)
    return result


def same(a, b):
    assert (a.pvalue, a.nobs) == (b.pvalue, b.nobs)
    assert a.statistic == pytest.approx(b.statistic, abs=1e-5)
    assert (a.ate, a.ate_se) == pytest.approx((b.ate, b.ate_se))


def noted(result, text):
    return any(text in note for note in result.notes)


@pytest.mark.parametrize(
    "index",
    [lambda n: np.arange(n) % 7, lambda n: pd.MultiIndex.from_arrays([[0] * n, np.arange(n) % 2])],
)
def test_the_index_is_ignored(df, index):
    df.loc[4, "x1"] = df.loc[9, "y"] = np.nan
    formula = "I(y + 0) ~ D | scale(x1) + g"
    same(run(df.set_axis(index(len(df))), formula), run(df, formula))


@pytest.mark.parametrize(
    "term", ["scale(x1)", "center(x1)", "I(x1 > .5)", "bs(x1, df=4)", "poly(x1, 2)", "C(g)", "g"]
)
def test_a_missing_covariate_drops_its_row_alone(df, term):
    df.loc[4, ["x1", "g"]] = np.nan
    result = run(df, f"y ~ D | {term}")
    same(result, run(df.drop(4), f"y ~ D | {term}"))
    assert result.n_dropped == 1
    assert noted(result, "Dropped 1 row")


def test_a_formula_may_handle_missing_values_itself(df):
    df.loc[:9, "x1"] = np.nan
    filled = df.assign(a=df.x1.fillna(0), b=df.x1.isna())
    same(run(df, "y ~ D | I(x1.fillna(0)) + np.isnan(x1)"), run(filled, "y ~ D | a + b"))


@pytest.mark.parametrize("backend", ["numpy_nullable", "pyarrow"])
def test_extension_dtypes(df, backend):
    df.loc[3, "y"] = df.loc[5, "x2"] = df.loc[6, "g"] = np.nan
    df["flag"] = df.x1 > 0
    formula = "y ~ D | x1 + C(x2) + g + flag"
    same(run(df.convert_dtypes(dtype_backend=backend), formula), run(df, formula))


def test_narrow_numbers_do_not_overflow(df):
    df["k"] = (df.w * 40).astype("int8")
    df["y"] = df.y.astype("float32")
    same(run(df, "y ~ D | I(k**2)"), run(df.astype({"k": float, "y": float}), "y ~ D | I(k**2)"))


@pytest.mark.parametrize("name", ["C", "I", "Q", "scale", "log", "np"])
def test_names_that_shadow_functions(df, name):
    formula = "y ~ D | C(g) + I(x1**2) + Q('x2') + scale(y2) + log(w) + np.sqrt(w)"
    clean = run(df, formula)
    same(run(df.assign(**{name: 1.0}), formula), clean)
    same(run(df, formula, context={name: 3}), clean)
    as_column = df.rename(columns={"x1": name})
    same(run(as_column, formula.replace("x1", name)), clean)


def test_the_callers_functions_and_constants(df):
    def winsorize(values, top):
        return values.clip(upper=top)

    top = 1.0
    result = df.het.test("winsorize(y, top) ~ D | winsorize(x1, top)", rng=0, n_resamples=99)
    same(result, run(df.assign(y=winsorize(df.y, top), x1=winsorize(df.x1, top))))


def test_the_callers_names_reach_into_a_comprehension(df):
    cut = 0.5
    (result,) = [df.het.test(f"I({y} > cut) ~ D", rng=0, n_resamples=99) for y in ["y"]]
    same(result, run(df.assign(y=df.y > cut), "y ~ D"))


def test_a_function_that_writes_to_its_argument_cannot_change_the_frame(df):
    def spoil(values):
        values.iloc[0] = 0.0
        return values

    assert run(df, "spoil(y) ~ D | spoil(x1) + x1:w", context={"spoil": spoil}).nobs == len(df)


@pytest.mark.parametrize("formula", ["y ~ D | z", "y ~ D | I(x1 + z)", "z ~ D"])
def test_a_callers_rows_are_never_matched_by_position(df, formula):
    with pytest.raises(HetError, match="'z'"):
        run(df, formula, context={"z": df.x2[::-1]})


def test_redundant_columns_do_no_harm(df):
    clean = run(df, "y ~ D | x1 + g")
    df["g"] = pd.Categorical(df.g, ["unused", "north", "south", "west"])
    result = run(df.assign(twice=2 * df.x1 + 1, k=0.1), "y ~ D | x1 + g + twice + k")
    same(result, clean)
    assert noted(result, "twice and k")


def test_empty_cells_and_rare_dummies(df):
    df.loc[df.g == "west", "x2"] = 0
    assert noted(run(df, "y ~ D | g * C(x2)"), "Redundant")
    df["rare"] = (df.index.isin(df.index[df.D == 1][:2])).astype(int)
    result = run(df, "y ~ D | x1 + rare")
    assert noted(result, "no slope on: rare")
    assert np.isfinite([result.ate_se, *result.null_distribution]).all()
    assert run(df, "y ~ D | x1 + rare", control=1).ate == pytest.approx(-result.ate)


@pytest.mark.parametrize(
    "spell",
    [
        lambda b: b,
        lambda b: b.astype(object),
        lambda b: b.astype("boolean"),
        lambda b: b.map({True: "Yes", False: "no "}),
        lambda b: b.map({True: "TRUE", False: "FALSE"}),
        lambda b: b.map({True: "Yes", False: "No"}).astype("category"),
    ],
)
def test_two_valued_outcomes(df, spell):
    result = run(df.assign(y=spell(df.y > 0.3)))
    same(result, run(df.assign(y=1.0 * (df.y > 0.3))))
    assert noted(result, "two values")


def test_computed_text_and_a_dropped_constant(df):
    same(run(df, "y ~-1 + D | np.where(x1 > 0, 'a', 'b')"), run(df, "y ~ D | I(x1 > 0)"))
    with pytest.raises(HetError, match=r"I\(y/2\)"):
        run(df, "~ D", outcomes=["y/2"])


def test_boolean_logic_in_terms(df):
    df = df.assign(a=df.x1 > 0, b=df.w > 2)
    same(run(df, "y ~ D | I(a & ~b)"), run(df.assign(c=df.a & ~df.b), "y ~ D | c"))


@pytest.mark.parametrize("formula", ["np.log(v) ~ D", "y ~ D | np.log(v)", "y ~ D | x1:np.log(v)"])
def test_undefined_transforms(df, formula):
    df["v"] = df.w.mask(df.index < 2, 0).mask(df.index == 5, -1)
    with pytest.raises(HetError, match=r"np.log\(v\) is infinite or undefined in 3 rows"):
        run(df, formula)


@pytest.mark.parametrize("column", ["y", "x1", "w"])
def test_infinities(df, column):
    df.loc[:1, column] = np.inf
    with pytest.raises(HetError, match=f"'{column}' has 2 infinite"):
        run(df, weights="w")


@pytest.mark.parametrize(
    ("bad", "reason"),
    [
        (lambda d: 1.0, "constant"),
        (lambda d: d.y.where(d.D == 1), "whole control arm"),
        (lambda d: np.nan, "missing"),
        (lambda d: 3.0 * d.D, "exactly"),
        (lambda d: 1e3 + 0.1 * d.x1 * (1 + d.D), "exactly"),
    ],
)
def test_an_untestable_outcome(df, bad, reason):
    df["bad"] = bad(df)
    with pytest.raises(HetError, match=f"'bad'.*{reason}"):
        run(df, "bad ~ D | x1")
    for adjust in ("auto", "fdr_bh"):
        many = run(df, "y + bad + y2 ~ D | x1", adjust=adjust)
        assert np.isnan(many["bad"].pvalue)
        assert reason in many.tidy().note[1]
        assert many.pvalues_adj.dropna().equals(
            run(df, "y + y2 ~ D | x1", adjust=adjust).pvalues_adj
        )


def test_outcomes_keep_their_own_rows(df):
    df.loc[df.index[df.D == 1][:12], "y2"] = np.nan
    many = run(df, "y + y2 ~ D")
    assert [(r.nobs, r.n_dropped) for r in many] == [(90, 0), (78, 12)]
    assert noted(many["y2"], "attrition")
    assert not noted(many["y"], "attrition")


@pytest.mark.parametrize(
    "name", ["hours worked", "a.b", "año", "a|b", "it's", "class", "1st", "x~y", "f(x)", 7]
)
def test_awkward_names(df, name):
    clean = run(df)
    result = run(df.rename(columns={"y": name}), f"`{name}` ~ D | x1")
    same(result, clean)
    assert result.outcome == name
    same(run(df.rename(columns={"y": name}), "~ D | x1", outcomes=[name])[name], clean)
    for term in (f"`{name}`", f"scale(`{name}`)", "."):
        same(run(df[["y", "D", "x1"]].rename(columns={"x1": name}), f"y ~ D | {term}"), clean)
    same(run(df.rename(columns={"D": name}), f"y ~ `{name}` | x1"), clean)


def test_an_outcome_that_names_a_column_is_not_evaluated(df):
    same(
        run(df.assign(**{"np.exp(y)": df.y2}), "~ D", outcomes=["np.exp(y)"])[0], run(df, "y2 ~ D")
    )
    same(run(df, "~ D", outcomes=["np.exp(y)"])[0], run(df.assign(y=np.exp(df.y)), "y ~ D"))


@pytest.mark.parametrize(
    "levels",
    [
        (1, 2),
        (False, True),
        (0.0, 1.0),
        ("0", "1"),
        ("Control", "Cash"),
        ("placebo", "drug"),
        ("no", "grant"),
        ("No loan", "Loan"),
        ("pure control", "loan"),
        ("A", "B"),
        (0, -1),
    ],
)
@pytest.mark.parametrize("dtype", [None, "category", object])
def test_treatment_codings(df, levels, dtype):
    coded = df.D.map(dict(enumerate(levels)))
    result = run(df.assign(D=coded if dtype is None else coded.astype(dtype)))
    same(result, run(df))
    guessed = levels[0] in (1, "A", "No loan", "pure control") and levels[0] is not False
    assert ("control= sets it" in " ".join(str(result.summary()).split())) == guessed
    assert ("control arm" in result.to_latex()) == guessed


def test_a_labelled_stata_category(df, tmp_path):
    df.to_stata(tmp_path / "a.dta", value_labels={"D": {0: "Usual care", 1: "Offered"}})
    result = run(pd.read_stata(tmp_path / "a.dta"))
    same(result, run(df))
    assert (result.control, result.treatment) == ("Usual care", "Offered")


def test_choosing_the_control(df):
    assert run(df, control=1).ate == pytest.approx(-run(df).ate)
    with pytest.raises(HetError, match=r"'north', 'south', 'west'.*control="):
        run(df, "y ~ g")
    with pytest.raises(HetError, match="control='east' is not a level"):
        run(df, "y ~ g", control="east")
    same(run(df, "y ~ C(D) | x1"), run(df))
    same(run(df, "y ~ I(D > 0) | x1"), run(df))


def test_case_spaces_and_blanks(df):
    messy = df.assign(D=df.D.map({0: "control", 1: "cash"}))
    messy.loc[::2, ["D", "g"]] = messy.loc[::2, ["D", "g"]].map(lambda text: f" {text.upper()} ")
    messy.loc[7, "g"] = "  "
    result = run(messy, "y ~ D | g")
    same(result, run(df.drop(7), "y ~ D | g"))
    assert noted(result, "differ only in case")


def test_unicode_forms_are_one_label_and_a_misspelt_arm_warns(df):
    messy = df.assign(D=df.D.map({0: "control", 1: "crédit"}))
    treated = df.index[df.D == 1]
    messy.loc[treated[:2], "D"] = ["cre\u0301dit", "ｃｒéｄｉｔ"]
    same(run(messy), run(df))
    messy.loc[treated[0], "D"] = "crédit."
    with pytest.warns(HetWarning, match="'crédit.' has only 1 row"):
        assert run(messy)["y", "crédit"].nobs == 89


@pytest.mark.parametrize("column", ["y", "x1"])
def test_numbers_stored_as_text(df, column):
    same(run(df.assign(**{column: df[column].map(repr)})), run(df))
    same(run(df.assign(**{column: df[column].map(decimal.Decimal)})), run(df))
    for value in ("1,5", "1,234", "$5", "n/a", "5%"):
        text = df[column].astype(object).mask(df.index == 8, value)
        with pytest.raises(HetError) as error:
            run(df.assign(**{column: text}))
        assert repr(value) in str(error.value)
        assert repr(column) in str(error.value)
    with pytest.raises(HetError, match="decimal="):
        run(df.assign(**{column: df[column].map("{:.1f}".format).str.replace(".", ",")}))


def test_numberlike_categories_can_be_declared(df):
    df["kids"] = df.g.map({"north": "0", "south": "1", "west": "2+"})
    with pytest.raises(HetError, match=r"C\(kids\)"):
        run(df, "y ~ D | kids")
    same(run(df, "y ~ D | C(kids)"), run(df, "y ~ D | g"))


@pytest.mark.parametrize(
    ("change", "formula", "message"),
    [
        (lambda d: d, "y ~ w", "continuous"),
        (lambda d: d.assign(D=1), "y ~ D", "only one level"),
        (lambda d: d.assign(D=d.index < 4), "y ~ D | x1 + w + y2", "too few for the covariates"),
        (lambda d: d.assign(D=d.index < 1), "y ~ D", "two rows in each arm"),
        (lambda d: d.assign(y=pd.date_range("2020", periods=90)), "y ~ D", "dates"),
        (lambda d: d.assign(y=pd.date_range("2020", periods=90).date), "y ~ D", "dates"),
        (lambda d: d.assign(t=pd.date_range("2020", periods=90)), "y ~ D | t", "dates"),
        (lambda d: d.rename(columns={"y2": "y"}), "y ~ D", "2 columns named 'y'"),
        (lambda d: d, "g ~ D", "must be numeric"),
        (lambda d: d.assign(y=[[1]] * 90), "y ~ D", "containers"),
        (lambda d: d.assign(income=d.y), "incom ~ D", "Did you mean 'income'"),
        (lambda d: d.assign(income=d.w), "y ~ D | np.log(Income)", "Did you mean 'income'"),
        (lambda d: d, "y ~ D + x1", r"y ~ D \| x1"),
        (lambda d: d, "y ~ D * x1", r"y ~ D \| x1"),
        (lambda d: d, "y - y2 ~ D", r"I\(y - y2\)"),
        (lambda d: d, "y ~ D | x1 | g", r"y ~ D \| x1 \+ g"),
        (lambda d: d, "y ~ D | x1 + D:x1", "treatment 'D' is also among"),
        (lambda d: d, "y ~ D | x1 + scale(y)", "outcome 'y' is also among"),
        (lambda d: d, "D ~ D", "both an outcome and the treatment"),
        (lambda d: d.assign(copy=d.D), "y ~ D | copy", "determine the treatment"),
        (lambda d: d, "y + D", "no '~'"),
        (lambda d: d, "y ~ D | C(g, levels=['north', 'west'])", "outside of the nominated"),
        (lambda d: d, "~ D", "no outcome"),
        (lambda d: d, "y ~ 1", "no treatment"),
        (lambda d: d, "y ~ D | (x1", "^[^\x1b]*$"),
        (lambda d: d, "y ~ D | undefined(x1)", "'undefined'"),
        (lambda d: d, "bs(y, df=4) ~ D", "one value for each row"),
        (lambda d: d.iloc[:0], "y ~ D", "no complete rows"),
        (lambda d: d.assign(id=[f"p{i}" for i in d.index]), "y ~ D | id", "limit"),
        (lambda d: d, "y ~ D | C(x1):C(w)", "limit"),
        (lambda d: d.assign(y=d.y.mask(d.index == 0, 1e300)), "y ~ D", "limit"),
        (lambda d: d.assign(y=d.y.mask(d.index == 0, 9.99e36)), "y ~ D", "missing-value code"),
    ],
)
def test_refusals(df, change, formula, message):
    with pytest.raises(HetError, match=message):
        run(change(df), formula)


def test_a_dot_is_every_other_column(df):
    options = {"strata": "g", "weights": "w"}
    dotted = run(df, "y + y2 ~ D | .", **options)["y"]
    same(dotted, run(df, "y ~ D | x1 + x2", **options))
    assert run(df, "~ D | . - x2", outcomes=["y", "y2"], **options)["y"].covariates == ("x1",)


def test_a_baseline_may_enter_both_sides(df):
    same(run(df, "I(y - x1) ~ D | x1"), run(df))


def test_limits_refuse_before_allocating():
    big = experiment(6000)
    for options in ({"theta": 0.5}, {"learner": "kernel"}, {"n_resamples": 10**10}):
        with pytest.raises(HetError, match="limit"):
            run(big, **options)


@pytest.mark.parametrize("gap", [None, np.nan, pd.NA])
@pytest.mark.parametrize("term", ["k", "C(k)", "I(k * 2)"])
def test_whole_numbers_held_as_objects_may_have_gaps(term, gap):
    df = experiment(120).assign(k=np.arange(120) % 3)
    held = df.assign(k=pd.Series([gap, *df.k[1:].tolist()], dtype=object))
    found, wanted = (d.het.decompose(f"y ~ D | {term}") for d in (held, df[1:]))
    assert (found.nobs, found.ate) == (119, pytest.approx(wanted.ate))
