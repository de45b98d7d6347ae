"""What a result says of the terms along which the arms differ."""

import pickle

import numpy as np
import pytest
from samples import experiment, opposite_spreads

import pdhet

ALONE = {"method": "conditional", "n_resamples": 199, "rng": 1}


def words(result):
    return " ".join(str(result.summary()).split())


@pytest.fixture(scope="module")
def by_sex():
    df = opposite_spreads(1000).assign(sex=lambda d: np.where(d.x2, "women", "men $1"))
    return df, df.het.test("y ~ D | x1 + sex", n_resamples=199, rng=1)


def test_the_summary_gives_each_groups_change_in_spread(by_sex):
    df, result = by_sex
    sizes = df.y.abs().groupby([df.sex, df.D]).mean()
    row = result.terms.set_index("term").loc["sex"]
    assert (row.group, row.other_group) == ("sex is women", "sex is men $1")
    assert row.gap == pytest.approx(sizes["women", 1] / sizes["women", 0] - 1, abs=0.02)
    assert row.other_gap == pytest.approx(sizes["men $1", 1] / sizes["men $1", 0] - 1, abs=0.02)
    assert (
        f"The treated are {row.gap:.0%} more spread out than the controls where sex is women, and "
        f"{-row.other_gap:.0%} less where sex is men $1."
    ) in words(result)


def test_on_two_values_the_gaps_are_the_groups_effects():
    df = experiment(600).assign(y=lambda d: 1.0 * (d.y + d.D * (2 * d.x2 - 1) > 0))
    result = df.het.test("y ~ D | x2", **ALONE)
    means = df.groupby(["x2", "D"]).y.mean()
    effects = [means[x, 1] - means[x, 0] for x in (1, 0)]
    assert result.terms.loc[0, ["gap", "other_gap"]].tolist() == pytest.approx(effects)
    assert "points more likely than the controls to be at 1 where x2 is 1" in words(result)


def test_a_level_is_in_the_outcomes_units_and_names_its_stratum():
    df = experiment(900).assign(y=lambda d: 100 * (d.y + 1.5 * d.D * (d.g == "south")))
    result = df.het.test("y ~ D", strata="g", **ALONE)
    row = result.terms.iloc[0]
    assert row.gap - row.other_gap == pytest.approx(150, abs=25)
    assert "higher than the null predicts where g is south" in words(result)


def test_no_term_is_named_unless_the_test_rejects():
    result = opposite_spreads(400, 0.17).het.test("y ~ D | x2", n_resamples=199, rng=1)
    assert result.terms.pvalue_adj.min() <= 0.05 < result.pvalue
    assert "spread out than the controls" not in words(result)


def test_the_plot_has_a_bar_for_each_side_and_keeps_text_as_text(by_sex):
    _, result = by_sex
    ax = pickle.loads(pickle.dumps(result)).plot("terms", labels={"sex": "Sex"})
    row = result.terms.set_index("term").loc["sex"]
    widths = [bar.get_width() for bar in ax.patches]
    assert widths[:2] == pytest.approx([100 * row.other_gap, 100 * row.gap])
    labels = [label.get_text() for label in ax.get_yticklabels()]
    assert labels[:3] == ["Sex: spread", r"Sex is men \$1", "Sex is women"]


def test_the_plot_needs_terms():
    with pytest.raises(pdhet.HetError, match="conditional test ran"):
        experiment().het.test("y ~ D", n_resamples=19).plot("terms")
