"""A CSV has no parentheses, so it names its standard errors."""

import csv

import pytest
from samples import experiment

FAST = {"rng": 1, "n_resamples": 39}


def test_each_row_of_a_table_of_moderators_has_a_name():
    many = experiment(300).het.moderators("y + y2 + w ~ D | g", **FAST)
    _, *rows = csv.reader(many.to_csv(digits=4).splitlines())
    by_name = {row[0]: row[1:3] for row in rows}
    north = many["y"].groups.iloc[0]
    assert "" not in by_name
    assert by_name["north: SE"] == [f"{north.se:.4f}", f"[{north.control_mean:.4f}]"]
    assert ": SE" not in many.to_text()
    assert all(row[0] for row in csv.reader(many.interaction_table().to_csv().splitlines()[1:]))


@pytest.mark.parametrize("call", ["test", "moderators", "decompose"])
def test_only_other_formats_promise_parentheses(call):
    result = getattr(experiment(300).het, call)("y ~ D | x1", **FAST)
    assert "in parentheses" in result.to_markdown()
    assert "in parentheses" not in result.to_csv() and "marked SE" in result.to_csv()
    assert "Mine, in parentheses" in result.to_csv(notes="Mine, in parentheses")
