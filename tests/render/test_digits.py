"""`digits=` gives that many decimals, in the table of every call."""

import csv
import io
import re
from functools import cache

import numpy as np
import pytest
from samples import experiment

from pdhet.render.numbers import fixed

pytestmark = pytest.mark.filterwarnings("ignore::pdhet.HetWarning")
FAST = {"rng": 1, "n_resamples": 39}
SIMULATED = {**FAST, "n_simulations": 3}
CALLS = {
    "test": lambda het: het.test("y + y2 ~ D", method="L", takeup="T", **FAST),
    "moderators": lambda het: het.moderators("y ~ D | x1 + g", takeup="T", **FAST),
    "several moderators": lambda het: het.moderators("y + y2 ~ D | x1", takeup="T", **FAST),
    "effects": lambda het: het.effects("y + y2 ~ D", **FAST),
    "decompose": lambda het: het.decompose("y ~ D | x1 + g", takeup="T"),
    "several decompositions": lambda het: het.decompose("y + y2 ~ D | x1"),
    "sorted_groups": lambda het: het.sorted_groups("y ~ D | x1 + g", rng=1, n_repeats=1),
    "placebo": lambda het: het.placebo("y ~ D", **SIMULATED),
    "power": lambda het: het.power("y ~ D", sizes=[1, 2], **SIMULATED),
}


@cache
def result_of(call):
    df = experiment(300, share=0.5)
    df = df.assign(T=df.D * (df.w > 1), y=df.y + df.D * (1 + df.x1))
    return CALLS[call](df.het)


@pytest.mark.parametrize("digits", [2, 4])
@pytest.mark.parametrize("call", CALLS)
def test_every_cell_has_the_decimals_asked_for(call, digits):
    rows = csv.reader(io.StringIO(result_of(call).to_csv(digits=digits, notes=False)))
    cells = [cell for row in rows for cell in row[1:]]
    numbers = [match[1] for cell in cells if (match := re.fullmatch(r"\[?-?(\d+\.\d+)\]?", cell))]
    visible = [number for number in numbers if float(number) >= 10**-digits or not float(number)]
    assert {len(number.partition(".")[2]) for number in visible} == {digits}


def test_a_cumulative_percentage_has_them_too():
    text = result_of("test").to_csv(digits=2, probability="cumulative", columns=["pvalue"])
    assert re.fullmatch(r"y,\d+\.\d\d", text.splitlines()[1])


@pytest.mark.parametrize(
    ("value", "digits", "text"),
    [
        (0.054, 2, "0.05"),
        (0.0051, 2, "0.01"),
        (-0.0049, 2, "-0.0049"),
        (5.3, 0, "5"),
        (-0.0, 1, "0.0"),
        (1234.5, 2, "1,234.50"),
        (np.nan, 2, ""),
    ],
)
def test_only_a_number_that_would_vanish_gets_more(value, digits, text):
    assert fixed(value, digits).text == text
