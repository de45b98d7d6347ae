"""The interaction table, the groups' table and the forest plot print the result's own numbers."""

import csv

import numpy as np
import pytest
from samples import experiment

import pdhet

FAST = {"rng": 1, "n_resamples": 99}


@pytest.fixture(scope="module")
def df():
    df = experiment(600)
    return df.assign(y2=df.y2.mask(df.x1 > 1), heaped=df.w.clip(lower=2))


@pytest.fixture(scope="module")
def many(df):
    return df.het.moderators("y + y2 ~ D | x2 + x1 + g + heaped", **FAST)


def rows_of(result, **options):
    return list(csv.reader(result.to_csv(digits=4, notes=False, **options).splitlines()))


def numbers(cells):
    return [float(cell.strip("[]")) for cell in cells if cell]


def flat(text):
    return " ".join(text.split())


def test_the_interaction_table_has_outcomes_in_columns(many):
    labels = {"y2": "Pay", "D": "Offer", ("g", "west"): "West"}
    head, *rows = rows_of(many.interaction_table(), labels=labels)
    assert head == ["", "y: Coef.", "y: p-value", "Pay: Coef.", "Pay: p-value"]
    assert rows[6][0] == "Offer × g: West"
    for place, found in enumerate(many):
        printed = [row[1 + 2 * place : 3 + 2 * place] for row in rows]
        wanted = found.interactions[["coef", "pvalue", "se", "pvalue_adj"]].to_numpy().ravel()
        wanted = [*wanted, found.ate, found.ate_se, found.nobs]
        assert numbers(np.ravel(printed)) == pytest.approx(wanted, abs=1e-4)
    assert "The omitted category is north (g)." in flat(many.interaction_table().to_text())


def test_the_interaction_table_takes_the_table_options(many):
    table = many.interaction_table()
    head, *rows = rows_of(table, columns=["coef"], labels={("g", "west"): "West"})
    assert head == ["outcome", "term", "level", "coef"]
    assert [row[2] for row in rows[:4]] == ["", "", "south", "West"]
    assert [row[0] for row in rows_of(table, groups={"Place": ["g"]})[1:3]] == [
        "Place",
        "D × g: south",
    ]


def test_a_collection_stacks_its_groups_and_interactions(many, df):
    for name in ("groups", "interactions"):
        stacked = getattr(many, name)
        own = stacked[stacked.outcome == "y2"].drop(columns=["outcome", "treatment"])
        assert own.reset_index(drop=True).equals(getattr(many["y2"], name))
    assert not hasattr(df.het.decompose("y + w ~ D | x1"), "interactions")


def test_the_groups_table_keeps_each_number_with_its_name(many):
    head, *rows = rows_of(many)
    assert head[1:5] == ["y: Effect", "y: SE", "y: Control mean", "y: N"]
    names = [row[0] for row in rows]
    assert names[:9] == [
        *("x2", "0", "1", "1 minus 0"),
        *("x1", "Lowest third", "Middle third", "Highest third", "Highest − lowest"),
    ]
    # Three fifths of the rows share the least value of this term, so its groups are no thirds.
    assert names[names.index("heaped") + 1] == "Lowest"
    for place, found in enumerate(many):
        printed = [numbers(row[1 + 4 * place : 5 + 4 * place]) for row in rows]
        top = found.groups.iloc[4]
        assert printed[7] == pytest.approx(
            [top.effect, top.se, top.control_mean, top.nobs], abs=1e-4
        )
        assert printed[8] == pytest.approx([top.difference, top.difference_se], abs=1e-4)
        tests = [*found.tidy().iloc[:, 2:].to_numpy(), [found.pvalue, many.pvalues_adj.iloc[place]]]
        assert np.array(printed[-5:]) == pytest.approx(np.array(tests))
    assert names[-6:-4] == ["Tests of a constant effect: p-value [adjusted]", "x2"]
    assert "Each column is cut by its own values of x1" in flat(many.to_text())


def test_one_outcomes_table_has_its_ranges_and_intervals(many):
    found = many["y"]
    lowest = found.groups.iloc[2]
    name, *cells = rows_of(found)[6]
    assert name == f"Lowest third ({lowest.group.replace('-', '−')})"
    assert numbers(cells[2:4]) == pytest.approx([lowest.lower, lowest.upper], abs=1e-4)
    assert rows_of(found, labels={("x1", lowest.group): "Young"})[6][0] == "Young"


def test_many_outcomes_go_on_in_tables_that_fit_the_page(df):
    outcomes = {f"z{j}": 1e4 * df.y + j for j in range(7)}
    many = df.assign(**outcomes).het.moderators("~ D | x2", outcomes=list(outcomes), **FAST)
    for result in (many, many.interaction_table()):
        # A table that is too wide would warn.
        latex = result.to_latex()
        assert latex.count(r"\toprule") > 1 and latex.count("Notes:") == 1
    assert "Varies with" in many.to_text(groups={"First": ["z0"]})


def test_the_forest_plot_prints_n_and_each_interval(many):
    found = many["y"]
    ax = found.plot()
    group = found.groups.iloc[3]
    (row,) = (t for t in ax.get_yticklabels() if t.get_text().startswith("Middle third"))
    n, estimate = (text.get_text() for text in ax.texts if text.xy[1] == row.get_position()[1])
    printed = numbers(estimate.replace("−", "-").replace(",", "").split())
    assert int(n) == group.nobs
    assert printed == pytest.approx([group.effect, group.lower, group.upper], abs=0.006)
    ax.figure.draw_without_rendering()
    assert max(text.get_window_extent().x1 for text in ax.texts) <= ax.figure.bbox.x1


@pytest.mark.parametrize(
    ("arms", "labels", "sentence"),
    [
        ((0, 1), {"D": "the voucher"}, "The treatment is the voucher."),
        ((False, True), {}, "The treatment is D."),
        ((0, 1), {0: "nothing", 1: "cash"}, "Effects compare cash with nothing."),
        ((1, 2), {}, "Effects compare D = 2 with D = 1."),
    ],
)
def test_the_arms_are_a_sentence(df, arms, labels, sentence):
    found = df.assign(D=np.take(arms, df.D)).het.moderators("y ~ D | x2", **FAST)
    assert sentence in flat(found.to_text(labels=labels))


def test_a_note_for_some_columns_names_them_in_a_sentence(df):
    df = df.assign(arm=df.D * (1 + df.x2.astype(int)), gave=df.y + 3 * df.w)
    text = flat(df.het.moderators("gave + y ~ arm | w", **FAST).to_text(labels={"gave": "Gave"}))
    assert "Each arm is compared with arm = 0." in text
    assert "For Gave (arm = 1) and Gave (arm = 2), terms that predict the outcome" in text
    df["gave"] = df.gave.mask((df.D == 1) & (df.w > 2))
    text = flat(df.het.moderators("gave + y ~ D | x2", **FAST).to_text())
    assert "For gave, the outcome is missing for" in text


def test_results_of_different_designs_each_state_their_own(df):
    plain = df.het.moderators("y ~ D | x2", **FAST)
    weighted = df.het.moderators("w ~ D | x2", weights="heaped", **FAST)
    both = pdhet.combine([plain, weighted])
    for text in (both.to_text(), both.interaction_table().to_text()):
        assert "Design for w: complete randomization of units, weighted" in flat(text)
    assert "[b] Design: complete randomization of units, weighted" in flat(
        both.to_text(groups={"All": ["y", "w"]})
    )
