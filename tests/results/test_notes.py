"""What changes the reading of a result reaches every format, and merges truthfully."""

import itertools
import re

import numpy as np
import pytest
from samples import experiment

import pdhet

FAST = {"rng": 1, "n_resamples": 99}
FORMATS = ["to_text", "to_markdown", "to_html", "to_csv", "to_latex", "summary"]


def shown(result, form="to_text"):
    return " ".join(str(getattr(result, form)()).split())


def test_merged_notes_keep_each_null_as_it_was_written():
    df = experiment(300)
    tests = [df.het.test(f, **FAST) for f in ("y ~ D | I(x1 > 1)", "y2 ~ D | I(x1 > 0.5)")]
    text = shown(pdhet.combine(tests))
    assert "I(x1 > 1)" in text and "I(x1 > 0.5)" in text and not re.search(r"> [\d.]+ to", text)


def test_opposite_attrition_does_not_read_as_balanced():
    df = experiment(600).assign(D=np.arange(600) % 2)
    df.loc[(df.D == 1) & (df.index < 180), "y"] = np.nan
    df.loc[(df.D == 0) & (df.index < 180), "y2"] = np.nan
    text = shown(df.het.test("y + y2 ~ D", **FAST))
    assert "30% of the treated and 0% of" in text and "0% of the treated and 30% of" in text


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("call", ["test", "effects", "decompose", "placebo"])
def test_every_format_says_how_many_rows_the_covariates_cost(call, form):
    df = experiment(300)
    df.loc[:136, "x1"], df.loc[100:149, "y"] = np.nan, np.nan
    options = {"decompose": {}, "placebo": {"n_simulations": 1, **FAST}}.get(call, FAST)
    result = getattr(df.het, call)("y ~ D | x1", **options)
    assert "250 observations with the outcome, 100 lack" in shown(result, form)


@pytest.mark.parametrize("form", FORMATS)
def test_a_test_that_left_its_covariates_out_says_so_and_claims_no_more(form):
    df = experiment(600, "zeros").assign(y=lambda d: d.y * (1 + 9 * d.D))
    result = df.het.test("y ~ D | x1", **FAST)
    text = shown(result, form)
    assert result.pvalue < 0.05 and "serve only the conditional test" in text
    assert "beyond what the covariates explain" not in text and "net of the other" not in text


@pytest.mark.filterwarnings("ignore::pdhet.HetWarning")
@pytest.mark.parametrize("form", FORMATS)
def test_every_format_says_that_a_covariate_is_missing_more_in_one_arm(form):
    df = experiment(600).assign(D=np.arange(600) % 2)
    df.loc[(df.D == 0) & (df.index < 120), "x1"] = np.nan
    assert "of the treated and 20" in shown(df.het.test("y ~ D | x1", **FAST), form)


@pytest.mark.parametrize("form", FORMATS)
def test_tables_say_that_terms_were_controls_and_the_summary_names_them(form):
    df = experiment(400).assign(y=lambda d: d.y + 2 * d.x1)
    found = df.het.moderators("y ~ D | x1 + x2", **FAST)
    assert "as controls" in shown(found, form)
    assert re.search(r"as\s+controls:\s+x1", str(found.summary()))


def test_a_moderators_table_takes_its_groups_columns():
    found = experiment(300).het.moderators("y ~ D | x2", **FAST)
    text = found.to_text(columns=["effect", "se"], notes=False, digits=3)
    assert all(f"{effect:.3f}" in text for effect in found.groups.effect)


def paper_notes(result, **options):
    return result.to_latex(tabular=False, **options).partition("Notes:}")[2]


@pytest.mark.filterwarnings("ignore::pdhet.HetWarning")
@pytest.mark.parametrize(
    ("call", "options"),
    [
        ("test", {"inference": "asymptotic"}),
        ("test", {"method": "frt", "inference": "permutation", **FAST}),
        ("test", {"recipe": "paper", **FAST}),
        ("test", {"effect": "proportional", **FAST}),
        *((call, FAST) for call in ("test", "effects", "moderators", "decompose", "sorted_groups")),
    ],
)
def test_a_papers_notes_hold_no_python_and_no_advice(call, options):
    df = experiment(200, "zeros").assign(y=lambda d: 1000 * d.y, z=lambda d: d.x1 + d.y2)
    df["x1"] = df.x1.mask(df.index < 9)
    found = getattr(df.het, call)("y + z ~ D | x1 + g", **options)
    assert not re.search(r"\w=|df\.het|; (use|merge)|¶", paper_notes(found))
    assert "missing='indicator'" in str(found.summary()) or call == "moderators"
    assert "¶" not in str(found.summary()) + found[0].notes[0]


def test_a_warning_from_simulated_tests_reaches_a_paper_without_its_advice():
    found = experiment(100).het.placebo("y ~ D", inference="asymptotic", n_simulations=3, rng=1)
    assert "3 of the tests warned" in paper_notes(found) and "=" in " ".join(found.notes)
    assert not re.search(r"\w=", paper_notes(found))


@pytest.mark.parametrize("call", ["test", "effects", "moderators", "decompose", "sorted_groups"])
def test_an_ordinary_tables_notes_are_short_and_list_the_covariates_at_most_once(call):
    found = getattr(experiment(300).assign(y=lambda d: d.y + d.x1).het, call)(
        "y ~ D | x1 + x2", **FAST
    )
    notes = paper_notes(found, labels={"x1": "Schooling"})
    assert len(notes.split()) <= 85
    # The table of moderators names a term over its groups, and again beside its test.
    times = 2 if call == "moderators" else 1
    assert found.to_latex(labels={"x1": "Schooling"}).count("Schooling") == times


def test_keys_that_name_nulls_are_not_headed_as_subgroups():
    df = experiment(200)
    same, ratio = (df.het.test("y2 ~ D", effect=e, **FAST) for e in ("additive", "proportional"))
    nulls = pdhet.combine({"amount": same, "percent": ratio})
    assert nulls.to_csv().split(",")[1] == "Null" and "subgroup is" not in nulls.methods()
    halves = {name: part.het.test("y2 ~ D", **FAST) for name, part in df.groupby("x2")}
    assert pdhet.combine(halves).to_csv().split(",")[1] == "Subgroup"
    assert r"\multicolumn{2}{c}{Average effect}" in ratio.to_latex()


def test_plots_tell_the_effect_under_the_null_from_the_average_and_keep_their_titles():
    df, labels = experiment(600, "zeros"), {"y": "Weekly profit of all the household's firms " * 2}
    df["y"] *= 1 + 2 * df.D
    test, effects = (getattr(df.het, call)("y ~ D", **FAST) for call in ("test", "effects"))
    for ax in (test.plot("quantiles", labels=labels), effects.plot(labels=labels)):
        heights = {line.get_label(): line.get_ydata()[0] for line in ax.lines}
        assert (heights["Effect under the null"], heights["Average effect"]) == (0, test.ate)
        ax.figure.canvas.draw()
        assert all(ax.figure.bbox.contains(*p) for p in ax.title.get_window_extent().get_points())
    assert [band.get_label() for band in ax.collections] == ["Simultaneous 95% band"]
    assert not df.het.effects("x2 ~ D", **FAST).plot().collections
    assert not test.plot("quantiles").collections


@pytest.mark.parametrize(
    ("call", "formula", "options", "kind"),
    [
        ("test", "y ~ D", {"by": "x2"}, {}),
        ("moderators", "y ~ D | x1 + x2", {}, {}),
        ("moderators", "y + y2 ~ D | x1 + x2", {}, {}),
        ("decompose", "y ~ D | x1 + x2", {}, {"kind": "coefficients"}),
    ],
)
def test_labels_as_long_as_statas_leave_a_plot_its_room(call, formula, options, kind):
    text = "T5: Whether any household member had been ill for over 3 months in the last 12 months"
    labels = {name: f"{text} ({name})" for name in ("y", "x1", "x2")}
    found = getattr(experiment(200).het, call)(formula, **options, **FAST)
    for ax in np.ravel(found.plot(labels=labels, **kind)):
        ax.figure.canvas.draw()
        texts = [ax.title, ax.xaxis.label, ax.yaxis.label, *ax.get_yticklabels()]
        boxes = [text.get_window_extent() for text in texts if text.get_text()]
        assert all(ax.figure.bbox.contains(*p) for box in boxes for p in box.get_points())
        assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
        assert ax.bbox.width > 1.5 * ax.figure.dpi
