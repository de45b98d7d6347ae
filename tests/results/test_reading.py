"""What a referee would take from a table, a summary or a plot."""

import csv
import io
import pickle

import numpy as np
import pytest
import statsmodels.formula.api as smf
from samples import experiment

import pdhet
from pdhet.notes import info
from pdhet.render.notes import keyed
from pdhet.render.numbers import amount

FAST = {"rng": 0, "n_resamples": 99}


@pytest.fixture(scope="module")
def df():
    return experiment(600).assign(
        pay=lambda d: 2e4 + 8e3 * d.y * (1 + d.D),
        works=lambda d: d.x2,
        hours=lambda d: np.maximum(d.y + d.D, 0),
        lost=lambda d: d.y.mask((d.D == 1) & (d.x1 > 0.5)),
        spike=lambda d: d.y.mask(d.index == 0, 1e3),
    )


def rows(result, **options):
    return list(csv.reader(io.StringIO(result.to_csv(**options))))


def words(result):
    return " ".join(str(result.summary()).split())


def test_the_default_columns_keep_the_test_apart_from_the_average_effect(df):
    result = df.het.test("pay ~ D", **FAST)
    assert rows(result)[:2] == [
        ["Outcome", "N", "Control mean", "ATE", "SE", "p-value"],
        [
            "pay",
            "600",
            *(f"{v:.0f}" for v in (df.pay[df.D == 0].mean(), result.ate, result.ate_se)),
            "0.010",
        ],
    ]
    for text in (result.to_latex(), result.to_html(), result.to_text(), result.to_markdown()):
        assert all(
            part in text
            for part in ("Average effect", "Heterogeneity test", f"({result.ate_se:,.0f})")
        )
    assert "Statistic" in rows(df.het.test("pay ~ D", method="L", **FAST))[0]


def test_the_components_and_the_sds_are_columns(df):
    result = df.het.test("pay ~ D", **FAST)
    shown = rows(result, columns=["control_sd", "treated_sd", "pvalue_shape"], digits=0)[1][1:]
    sds = df.groupby("D").pay.std()
    assert shown == [f"{sds[0]:.0f}", f"{sds[1]:.0f}", f"{result.components.pvalue['shape']:.3f}"]


def test_digits_suit_the_scale():
    pairs = [
        (5528.483, 352.7),
        (0.256, 1.266),
        (2400.0, None),
        (0.04519, 0.0032),
        (-0.2, 300),
        (0, None),
    ]
    assert [amount(*pair).text for pair in pairs] == ["5,528", "0.26", "2,400", "0.0452", "0", "0"]


def test_each_caveat_is_said_once_and_keyed_to_its_rows(df):
    many = df.assign(again=1 - df.works).het.test(
        "y + works + again + hours + lost + spike ~ D", **FAST
    )
    table = [row[0] for row in rows(many)]
    assert table[1:7] == ["y", "works [a]", "again [a]", "hours [b]", "lost [c]", "spike [d]"]
    for note, part in zip(table[-4:], ("two values", "floor", "attrition", "One row"), strict=True):
        assert part in note
    assert r"works\textsuperscript{a}" in many.to_latex()
    assert rows(many, notes=False)[2][0] == "works"


def test_a_joint_tests_caveats_name_their_outcomes(df):
    result = df.het.joint_test("pay + works + hours + spike ~ D", **FAST)
    assert result.pvalue <= 0.05
    binary, floor, dominated = (row[0] for row in rows(result)[-3:])
    assert binary.startswith("Two values") and binary.endswith(": works.")
    assert floor.startswith("A floor") and floor.endswith(": hours.")
    assert dominated.startswith("One row") and dominated.endswith(": spike.")
    assert df.het.joint_test("pay + y ~ D", **FAST).caveats == ()


def test_a_joint_test_takes_its_outcomes_labels(df):
    result = df.assign(again=df.x1 > 0).het.joint_test("pay + works + again ~ D", **FAST)
    labels = {"pay": "Pay ($)", "works": "Employed"}
    table = [row[0] for row in rows(result, labels=labels)]
    assert table[1] == "Pay ($) + Employed + again" and table[-1].endswith(": Employed and again.")
    assert "Employed" in result.plot("null", labels=labels).get_title()
    assert rows(result, labels=labels | {result.outcome: "All three"})[1][0] == "All three"


def test_notes_of_one_kind_merge_their_quantities_and_never_their_text():
    def notes(rows, term):
        lost = info("lost", "Lost {rows:,} rows, p = {p}.", rows=rows, p=0.2)
        return [lost, info("left_out", "Left out: {term:label}.", term=term)]

    assert keyed(["y", "z"], [notes(9, "x > 1"), notes(1200, "x > 5 {")], str.upper) == (
        ["y [a]", "z [b]"],
        ["Lost 9 to 1,200 rows, p = 0.2.", "[a] Left out: X > 1.", "[b] Left out: X > 5 {."],
    )


def test_side_by_side_columns_say_whose_null_is_whose(df):
    pair = pdhet.combine(
        [df.het.test("y ~ D", method="L", **FAST), df.het.test("y ~ D | x1", method="D", **FAST)]
    )
    notes = [row[0] for row in rows(pair)[2:4]]
    assert notes[0].startswith("Null hypothesis for L:") and notes[0].endswith(
        "the same for everyone."
    )
    assert notes[1].startswith("Null hypothesis for D:") and "only with x1" in notes[1]


def test_the_summary_says_what_was_found(df):
    sds, text = df.groupby("D").pay.std(), words(df.het.test("pay ~ D", **FAST))
    assert (
        "The treated arm is more spread out" in text
        and f"{sds[1]:,.0f} against {sds[0]:,.0f}" in text
    )
    assert all(part in text for part in ("95% interval", "Spread asks", "df.het.effects"))
    assert "The control arm is more spread out" in words(df.het.test("pay ~ D", control=1, **FAST))
    null = words(df.het.test("y ~ D", **FAST))
    assert "more spread out" not in null and "df.het.power" in null


def test_every_other_result_prints_as_one_table(df):
    results = [
        df.het.decompose("pay ~ D | x1"),
        df.het.effects("pay ~ D", **FAST),
        df.het.moderators("pay ~ D | x1", **FAST),
        df.het.placebo("pay ~ D", n_simulations=3, **FAST),
        df.het.power("pay ~ D", sizes=[2400], n_simulations=2, **FAST),
    ]
    for result in results:
        text = result.to_latex()
        assert text.count(r"\begin{table}") == text.count(r"\midrule") == 1 and "e+0" not in text
        assert "Pay" in result.plot(labels={"pay": "Pay"}).get_title()


def test_the_default_plot_shows_where_the_arms_differ(df):
    ax = df.het.test("pay ~ D", **FAST).plot(labels={1: "cash", 0: "nothing"})
    x, gap = ax.lines[0].get_data()
    assert np.interp(0, x, gap) < -15 and gap.max() > 3
    assert "cash against nothing" in ax.get_title()


def test_a_rare_outcome_draws_no_flat_line():
    df = experiment(20_000).assign(y=lambda d: d.y2 * (d.x1 > 2.3) * (1 + 2 * d.D))
    for ax in (
        df.het.test("y ~ D", **FAST).plot("quantiles"),
        df.het.effects("y ~ D", **FAST).plot(),
    ):
        levels, effects = ax.lines[0].get_data()
        assert levels.min() > 0.95 and effects.max() > 2


def test_scores_draw_no_saw_teeth():
    df = experiment(4000).assign(y=lambda d: (6 * d.y + 2.5 * d.D).round())
    effects = df.het.test("y ~ D", **FAST).plot("quantiles").lines[0].get_ydata()
    assert np.abs(np.diff(effects)).max() < 0.1


def test_a_family_draws_a_panel_an_outcome(df):
    many = df.het.test("pay + y ~ D", **FAST)
    assert [ax.get_title().split(":")[0] for ax in many.plot("quantiles", {"y": "Y"})] == [
        "pay",
        "Y",
    ]


def test_a_decomposition_draws_its_slopes(df):
    parts = df.het.decompose("y ~ D | x1 + x2")
    np.testing.assert_array_equal(parts.plot("coefficients").lines[0].get_xdata(), parts.params[1:])


@pytest.mark.parametrize(
    ("call", "formula", "options"),
    [
        ("effects", "y ~ D", FAST),
        ("effects", "y + y2 ~ D", FAST),
        ("moderators", "y ~ D | x1", FAST),
        ("decompose", "y ~ D | x1", {}),
        ("placebo", "y ~ D", {"n_simulations": 2, **FAST}),
        ("power", "y ~ D", {"n_simulations": 1, "sizes": [1], **FAST}),
    ],
)
def test_every_table_gives_its_design_and_a_dominant_row(df, call, formula, options):
    df = df.assign(y=df.y.mask(df.index == 0, 1e4))
    result = getattr(df.het, call)(formula, strata="g", weights="w", **options)
    stored = pickle.loads(pickle.dumps(result))
    text = " ".join(stored.to_markdown(labels={"g": "Region"}).split())
    assert text.count("Design: units randomized within 3 strata (Region), weighted by w.") == 1
    assert text.count("One row holds") == 1


@pytest.mark.parametrize("call", ["test", "effects", "moderators", "decompose"])
def test_a_title_names_the_treatment_of_numbered_arms(df, call):
    result = getattr(df.het, call)("y ~ D | x1", **({} if call == "decompose" else FAST))
    assert "Offer 1 against 0" in result.plot(labels={"D": "Offer"}).get_title()


def test_the_quantile_effects_of_scores_have_no_saw_teeth():
    df = experiment(3000).assign(y=lambda d: 5 * np.round(3 * d.y + 0.5 * d.D))
    points, line = df.het.effects("y ~ D", **FAST).plot().lines[:2]
    steps = [np.abs(np.diff(drawn.get_ydata())).sum() for drawn in (points, line)]
    assert points.get_linestyle() == "None" and steps[1] < steps[0] / 3


def test_a_slopes_test_stands_beside_the_estimate_that_it_tests(df):
    # The covariate differs between strata, and so does the untreated outcome.
    level = df.g.map({"north": 0, "south": 3, "west": 6}).astype(float)
    df = df.assign(x=df.x1 + level, y=df.y + 9 * (level == 3))
    result = df.het.decompose("y ~ D | x", strata="g")
    head, *rows = csv.reader(io.StringIO(result.to_csv(digits=4, notes=False)))
    (slope,) = (dict(zip(head, row, strict=True)) for row in rows if "x" in row[:2])
    within = smf.ols("y ~ D * x + g", df.assign(x=df.x - df.x.mean())).fit().params["D:x"]
    assert float(slope["Within strata"]) == pytest.approx(within, abs=0.01)
    assert abs(float(slope["Coef."]) - within) > 0.03
    dot = result.plot("coefficients").lines[0].get_xdata()[0]
    assert dot == pytest.approx(float(slope["Within strata"]), abs=1e-4)
