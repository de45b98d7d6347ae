"""Each side of the conditional test's thresholds."""

import numpy as np
import pandas as pd
import pytest
from samples import experiment
from thresholds.sides import FEW_DRAWS, choices, signs, warned

ALONE = {"method": "conditional", **FEW_DRAWS}


def alternating(n, **columns):
    return experiment(n).assign(D=np.arange(n) % 2, **columns)


@pytest.mark.parametrize(
    ("n_strata", "size", "is_term"),
    [(2, 40, True), (2, 38, False), (30, 40, True), (31, 40, False)],
)
def test_strata_are_a_term_if_at_most_thirty_average_forty_units(n_strata, size, is_term):
    df = alternating(n_strata * size, s=np.arange(n_strata * size) // size)
    assert ("conditional_net" in choices(df, strata="s")) is is_term


@pytest.mark.parametrize(
    ("rows", "cluster_size", "state"),
    [
        (40, 1, "not fired"),
        (39, 1, "too few units"),
        (50, 5, "not fired"),
        (45, 5, "too few units"),
    ],
)
def test_an_arm_needs_twenty_rows_and_five_units_a_covariate(rows, cluster_size, state):
    cluster = np.arange(2 * rows) // cluster_size
    df = experiment(2 * rows).assign(c=cluster, D=cluster % 2)
    assert choices(df, "y ~ D | x1 + w", cluster="c")["conditional_net"] == state
    warnings = warned(df.het.test, "y ~ D | x1 + w", cluster="c", **ALONE)
    assert ("few units for so many covariates" in warnings) is (state == "too few units")


def test_an_atom_needs_no_such_minimum():
    df = experiment(50, "binary")
    assert choices(df, "y ~ D | x1 + w")["conditional_net"] == "not fired"


@pytest.mark.parametrize(("heavy", "is_used"), [(5.7, True), (5.9, False)])
def test_weights_are_used_while_half_of_the_rows_count(heavy, is_used):
    # With a sixth of the rows at this weight and the rest at one, Kish's share is a half at 5.8.
    weights = np.where(np.arange(120) < 20, heavy, 1)
    options = choices(alternating(120, w=weights), "y ~ D | x1", weights="w")
    assert options["weights_in_conditional"] is is_used


@pytest.mark.parametrize(("n_flipped", "differs"), [(10, "spread"), (11, "level")])
def test_a_control_that_the_covariates_explain_by_90_percent_has_no_level(n_flipped, differs):
    # The dummies' squared correlation is (1 - 2 n_flipped / 400)², or 0.9025 and 0.8930.
    covariate = signs(400, 2)
    control = covariate * np.where(np.arange(400) < n_flipped, -1, 1)
    df = pd.DataFrame({"D": np.arange(400) % 2, "x": covariate, "z": control})
    df["y"] = experiment(400).y + 1.5 * df.D * (control - covariate) / 2
    terms = df.het.test("y ~ D | x", controls="z", **ALONE).terms
    assert terms.differs.iloc[-1] == differs
