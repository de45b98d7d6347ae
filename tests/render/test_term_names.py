"""Labels reach inside terms, and a printed term means what the formula's did."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from samples import experiment

from pdhet.render.words import level_name, namer

pytestmark = pytest.mark.filterwarnings("ignore::pdhet.HetWarning")
FAST = {"rng": 1, "n_resamples": 39}
LABELS = {
    "x1": "Age",
    "w": "Income",
    "kids": "Children",
    "g": "Region",
    "my col": "Mine",
    ("kids", 2): "Two or more",
    ("g", "south"): "The South",
    ("flag", True): "Yes",
}


@pytest.fixture(scope="module")
def df():
    frame = experiment(300, share=0.5)
    return frame.assign(kids=np.arange(300) % 3, gappy=frame.x1.mask(frame.index % 7 == 0))


@pytest.mark.parametrize(
    ("term", "printed"),
    [
        ("C(kids)", "Children"),
        ("C(kids, Treatment(1))", "Children"),
        ("C(kids)[T.1.0]", "Children: 1"),
        ("C(kids, Treatment(1))[T.2.0]", "Children: Two or more"),
        ("C(kids, contr.sum)[S.2.0]", "Children[S.2.0]"),
        ("C(flag)[T.True]", "flag: Yes"),
        ("g[south]:x1", "Region: The South × Age"),
        ("g[T.(0, 9]]:z", "Region: (0, 9] × z"),
        ("g[T.10:30]", "Region: 10:30"),
        ("x1:z", "Age × z"),
        ("I(x1 - w):z", "(Age - Income) × z"),
        ("x1 - w:z", "(Age - Income) × z"),
        ("np.log(`my col`)", "log(Mine)"),
        ("np.log(my col)", "log(Mine)"),
        ("Q('my col')", "Mine"),
        ("I(g == 'w')", "Region == 'w'"),
        ("bs(x1, w=4)[1]", "bs(Age, w=4)[1]"),
        ("C(kids) (missing)", "Children (missing)"),
        ("I(x1 - w) (missing)", "(Age - Income) (missing)"),
        ("C(z):I(a ** 2)", "C(z):I(a ** 2)"),
        ("a - b:z", "(a - b):z"),
        ("pre-w", "pre-w"),
        ("Q1: w", "Q1: w"),
    ],
)
def test_a_term_takes_its_columns_labels(term, printed):
    assert namer(LABELS)(term) == printed


@pytest.mark.parametrize(
    ("term", "printed"),
    [
        ("I(a - b)", "a - b"),
        ("I(a - b):z", "(a - b):z"),
        ("I(2 * I(a - b))", "2 * (a - b)"),
        ("np.log(I(a + 1))", "log((a + 1))"),
        ("C(k, Treatment('a'))", "k"),
        ("I(k == 'np.**')", "k == 'np.**'"),
    ],
)
def test_prose_drops_the_syntax_and_keeps_the_meaning(term, printed):
    assert namer(None, in_prose=True)(term) == printed


def test_a_whole_terms_label_comes_first_and_labels_stay_text():
    name = namer({"a": "np.A**", "a:b": "Both"}, in_prose=True)
    assert (name("a:b"), name("np.log(a)")) == ("Both", "log(np.A**)")


def test_a_level_is_not_read_as_a_term():
    name = namer(LABELS, in_prose=True)
    assert [level_name("g", level, name) for level in ("C(1)", "x1:w")] == ["C(1)", "x1:w"]


def plotted(result, *kind):
    figure = result.plot(*kind, labels=LABELS).figure
    return " ".join(text.get_text().replace("\n", " ") for text in figure.findobj(plt.Text))


def test_moderators_label_categories_and_their_crossings_everywhere(df):
    result = df.het.moderators("y ~ D | C(kids) + g:C(kids) + x1:w", **FAST)
    chosen = result.to_text(labels=LABELS, columns=["effect"])
    for text in (result.to_text(labels=LABELS), chosen, plotted(result)):
        assert "The South, Two or more" in text and "Age × Income" in text
        assert "kids" not in text
    assert "Children, Region × Children and Age × Income" in result.methods(LABELS)


def test_a_decomposition_labels_its_dummies_everywhere(df):
    result = df.het.decompose("y ~ D | C(kids) + g:x1")
    chosen = result.to_text(labels=LABELS, columns=["coef"])
    for text in (result.to_text(labels=LABELS), chosen, plotted(result, "coefficients")):
        assert "Children: Two or more" in text and "Region: The South × Age" in text
    assert "with Children as categories" in result.methods(LABELS)


def test_a_dummy_takes_its_levels_label_unless_that_names_an_arm(df):
    text = df.het.decompose("y ~ D | C(kids) + g").to_text(labels={1: "Cash", "west": "West"})
    assert "g: West" in text and "kids: Cash" not in text


def test_chosen_columns_label_arms_and_subgroups(df):
    many = df.het.effects("y ~ D", by="g", **FAST)
    text = many.to_text(labels={**LABELS, ("D", 1): "Cash"}, columns=["subgroup", "treatment"])
    assert "The South" in text and "Cash" in text


def test_the_null_keeps_brackets_and_categories(df):
    result = df.het.test("y ~ D | {x1 - w}:x2 + C(kids)", **FAST)
    assert "(x1 - w):x2" in " ".join(str(result.summary()).split())
    assert "(x1 - w):x2" in result.methods() and "with kids as categories" in result.methods()


def test_the_null_has_the_dummy_for_a_covariates_gaps_and_not_for_a_controls(df):
    as_covariate = df.het.test("y ~ D | gappy", missing="indicator", **FAST)
    as_control = df.het.test("y ~ D | w", controls="gappy", missing="indicator", **FAST)
    effects = df.het.effects("y ~ D | gappy", missing="indicator", **FAST)
    for result in (as_covariate, effects):
        for text in (result.methods({"gappy": "Age"}), result.to_html(labels={"gappy": "Age"})):
            assert "Age and Age (missing)" in text
    assert "varies only with w, linearly" in as_control.methods()
