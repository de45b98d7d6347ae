"""Both kinds of collection are looked up and sliced alike, and a part keeps its adjustment."""

import pickle
import re

import numpy as np
import pytest
from samples import experiment

import pdhet
from pdhet import Collection, HetError

FAST = {"rng": 1, "n_resamples": 99}
OUTCOMES = "y + y2 + w ~ D"
CALLS = {
    "test": lambda df: df.het.test(OUTCOMES, by="site", adjust="holm", **FAST),
    "moderators": lambda df: df.het.moderators(f"{OUTCOMES} | x1", by="site", **FAST),
    "decompose": lambda df: df.het.decompose(f"{OUTCOMES} | x1", by="site"),
    "sorted_groups": lambda df: df.het.sorted_groups(f"{OUTCOMES} | x1", by="site", rng=1),
    "effects": lambda df: df.het.effects(OUTCOMES, by="site", **FAST),
}
WITH_PVALUES = [name for name in CALLS if name != "effects"]


def flat(text):
    return " ".join(str(text).split())


@pytest.fixture(scope="module")
def df():
    df = experiment(600).assign(site=np.repeat(["north", "south"], 300))
    return df.assign(y=df.y + 0.4 * df.D * df.x1)


@pytest.fixture(scope="module")
def families(df):
    return {name: call(df) for name, call in CALLS.items()}


@pytest.mark.parametrize("call", CALLS)
def test_keys_slices_and_in(families, call):
    family = families[call]
    assert list(family["y2"]) == list(family[2:4]) == [family["y2", "north"], family[3]]
    assert list(family["south"]) == list(family[1::2])
    assert type(family[:1]) is type(family) and family[np.int64(-1)] is family[5]
    for key in ("y", "north", ("w", "south"), family[0]):
        assert key in family
    for key in ("x1", ("w", "east"), True):
        assert key not in family
        with pytest.raises(KeyError, match=r"not among the outcomes: 'y', .* subgroups: 'north'"):
            family[key]
    assert "w" not in family[:2] and family[5] not in family[:2]


@pytest.mark.parametrize("call", WITH_PVALUES)
def test_a_part_keeps_its_adjusted_pvalues(families, call):
    family = families[call]
    whole = family.pvalues_adj.tolist()
    assert family["y"].pvalues_adj.tolist() == whole[:2]
    assert family[::-1].pvalues_adj.tolist() == whole[::-1]
    assert family[1:]["south"][:2].pvalues_adj.tolist() == whole[1:4:2]
    assert pickle.loads(pickle.dumps(family[:1])).pvalues_adj.tolist() == whole[:1]


@pytest.mark.parametrize("call", WITH_PVALUES)
def test_methods_and_repr_of_a_part_give_the_familys_size(families, call):
    family = families[call]
    part = pickle.loads(pickle.dumps(family[:4]["y"]))
    assert "in a family of 6 tests, and this report covers 2 of them" in part.methods()
    assert "from a family of 6" in repr(part)
    for whole in (family, family[:]):
        assert "The 6 p-values are adjusted together by Holm's method" in whole.methods()
        assert "family of" not in repr(whole)


@pytest.mark.parametrize("call", WITH_PVALUES)
@pytest.mark.parametrize("n_shown", [1, 2])
def test_tables_of_a_part_give_the_familys_size_and_its_adjusted_pvalues(families, call, n_shown):
    family = families[call]
    part = family[2 : 2 + n_shown]
    for text in map(flat, (part.to_text(), part.summary())):
        assert re.search(rf"(cover the|family of) 6 .*shows {n_shown} of th", text)
        assert f"{family.pvalues_adj.iloc[2]:.3f}" in text
        assert "across columns" not in text
    assert "table shows" not in flat(family.to_text())


def test_a_summary_of_methods_side_by_side_says_what_its_count_rests_on(df):
    tests = [df.het.test("y + w ~ D", method=method, **FAST) for method in ("L", "D")]
    assert "cover the 4 tests" in flat(pdhet.combine(tests)["y"].summary())


@pytest.mark.parametrize("call", CALLS)
def test_an_empty_part_has_nothing_to_report(families, call):
    empty = families[call][6:]
    assert len(empty) == 0 and "y" not in empty and " 0 " in repr(empty)
    for report in (empty.to_text, empty.summary, empty.methods):
        with pytest.raises(HetError, match="no results to report"):
            report()


@pytest.mark.parametrize("call", WITH_PVALUES)
def test_collections_stored_without_a_familys_size_are_whole(families, call):
    family = families[call]
    state = family.__getstate__()
    for field in ("_family_size", "_adjusted", "_nets"):
        state["fields"].pop(field, None)
    old = object.__new__(type(family))
    old.__setstate__(state)
    assert old.to_text() == family.to_text()
    assert old[:2].pvalues_adj.tolist() == family.pvalues_adj.tolist()[:2]


def test_untested_outcomes_are_not_counted_in_the_family(df):
    family = df.assign(empty=np.nan).het.test("y + empty + y2 + w ~ D", **FAST)
    assert "in a family of 3 tests, and this report covers 1 of them" in family[:2].methods()


def test_gathering_a_part_anew_makes_it_a_family_of_its_own(families):
    tests = pdhet.combine(families["test"][:2], "holm")
    others = Collection(tuple(families["moderators"][:2]))
    for anew in (tests, others):
        assert anew.pvalues_adj.min() == pytest.approx(min(2 * anew.pvalues.min(), 1))
        assert "The 2 p-values are adjusted together" in anew.methods()


def test_moderators_with_different_terms_print_each_under_its_own_name(df):
    formulas = ("y ~ D | x1", "y2 ~ D | x2 + g")
    many = Collection([df.het.moderators(formula, **FAST) for formula in formulas])
    first, second = many.to_text(notes=False).split("y2")
    assert "x1" in first and "x2" not in first
    assert "x2" in second and "west" in second and "x1" not in second


def test_rows_with_different_terms_or_settings_each_get_their_own_legend(df):
    slopes = Collection([df.het.decompose(formula) for formula in ("y ~ D | x1", "w ~ D | x2")])
    assert "no slope on x1." in flat(slopes.to_text())
    assert "no slope on x2." in flat(slopes.to_text())
    plain = df.het.effects("y ~ D", **FAST)
    above = df.het.effects("w ~ D", threshold=0.5, alpha=0.1, **FAST)
    text = flat(Collection([plain, above]).to_text())
    for words in ("% rise", "% above", "95% confidence", "90% confidence"):
        assert words in text


def test_a_result_without_a_subgroup_does_not_hide_those_of_the_others(df, families):
    many = Collection([df.het.decompose("y ~ D | x1"), *families["decompose"]["y"]])
    assert "south" in many.to_text() and "south" in set(many.tidy().subgroup)


def test_results_of_different_calls_are_not_reported_together(families):
    mixed = Collection([families["effects"][0], families["moderators"][0]])
    with pytest.raises(HetError, match="not Effects and Moderators"):
        mixed.to_text()
    with pytest.raises(HetError, match=r"use pdhet\.combine"):
        Collection(list(families["test"])).summary()
