"""Either side of each threshold of `moderators` and `effects`."""

import numpy as np
import pytest
from thresholds.sides import FEW_DRAWS, arms, bell, sample_of, signs, tied

from pdhet.estimation import clipped_residuals


def entering(columns, scores):
    n = len(scores)
    sample = sample_of(arms(bell(n // 2), bell(n - n // 2)))
    return len(clipped_residuals._most_related(sample, columns, np.ones((n, 1)), scores))


@pytest.mark.parametrize(("z", "entered"), [(1.48, 0), (1.52, 1)])
def test_a_term_enters_the_outcomes_fit_at_1_5_standard_errors(z, entered):
    correlation = z / np.sqrt(100)
    column = correlation * signs(100) + np.sqrt(1 - correlation**2) * signs(100, 2)
    assert entering(column[:, None], signs(100)) == entered


@pytest.mark.parametrize(("rows", "entered"), [(47, 2), (48, 3), (479, 29), (480, 30), (496, 30)])
def test_one_column_enters_for_each_16_rows_up_to_30(rows, entered):
    columns = bell(rows)[:, None] + np.random.default_rng(0).normal(size=(rows, 40))
    assert entering(columns, bell(rows)) == entered


@pytest.mark.parametrize(("large", "differ"), [(6, False), (7, True)])
def test_the_arms_spreads_differ_from_2_5_standard_errors(large, differ):
    # The difference is about the root of the number of large residuals, all in one arm.
    df = arms(signs(500), signs(500) * np.where(np.arange(500) < large, 3, 1))
    assert clipped_residuals._spreads_differ(sample_of(df), df.y.to_numpy()) == differ


@pytest.mark.parametrize(("positive", "top_alone"), [(49, True), (51, False)])
def test_quantile_effects_show_the_top_alone_if_under_a_tenth_are_positive(positive, top_alone):
    y = tied(500, 500 - positive)
    found = arms(y, y).het.effects("y ~ D", **FEW_DRAWS)
    assert ("lowest_quantile" in found.fit_options) == top_alone
