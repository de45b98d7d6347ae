"""Either side of each threshold of `moderators` and `effects`."""

import numpy as np
import pytest
from scipy import stats
from thresholds.sides import FEW_DRAWS, arms, bell, sample_of, signs, tied

from pdhet.analyses.moderators import clipped_residuals
from pdhet.analyses.moderators import scores as moderation


def entering(columns, scores):
    n = len(scores)
    sample = sample_of(arms(bell(n // 2), bell(n - n // 2)))
    return len(
        clipped_residuals._most_related(
            sample, [c.copy for c in columns.T], np.ones((n, 1)), scores
        )
    )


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
    assert clipped_residuals._variances_differ(sample_of(df), df.y.to_numpy()) == differ


@pytest.mark.parametrize(("positive", "top_alone"), [(49, True), (51, False)])
def test_quantile_effects_show_the_top_alone_if_under_a_tenth_are_positive(positive, top_alone):
    y = tied(500, 500 - positive)
    found = arms(y, y).het.effects("y ~ D", **FEW_DRAWS)
    assert ("lowest_quantile" in found.fit_options) == top_alone


@pytest.mark.parametrize(
    ("y", "window"),
    [
        (bell(200), (0.01, 0.99)),
        (bell(200) * np.where(abs(bell(200)) > 1.5, 3, 1), (0.09, 0.91)),
        (np.sinh(2 * bell(200)), (0.2, 0.8)),
        (np.exp(bell(200)), (0.02, 0.7)),
        (-np.exp(bell(200)), (0.3, 0.98)),
    ],
    ids=["normal", "outliers", "heavy tails", "right skew", "left skew"],
)
def test_each_shape_of_residuals_is_clipped_at_its_own_quantiles(y, window):
    found = arms(y, y).het.moderators("y ~ D | x", **FEW_DRAWS)
    assert found.fit_options["clip_quantiles"] == window


def test_the_omnibus_statistic_is_a_weighted_harmonic_mean_of_tail_probabilities():
    def inverse_tail(draws):
        scale = draws.var() / draws.mean()
        return 1 / stats.gamma.sf(draws, draws.mean() / scale, scale=scale)

    first, second, linear = values = np.random.default_rng(0).chisquare(3, (3, 50))
    one_by_one = (inverse_tail(first) + inverse_tail(second)) / 2
    total = 0.23 * one_by_one + 0.04 * inverse_tail(first + second) + 0.73 * inverse_tail(linear)
    assert moderation.omnibus_and_terms(values.T)[0].scores == pytest.approx(np.log10(total))


def sd_trim(y):
    return arms(y, y).het.effects("y ~ D", **FEW_DRAWS).fit_options["sd_trim"]


@pytest.mark.parametrize(("tails", "trim"), [(1.6, 0), (1.72, 0.05), (2.12, 0.05), (2.28, 0.15)])
def test_the_sds_limit_trims_what_would_best_bound_a_change_of_scale_by_half(tails, trim):
    # Planning for a change of 0.47 or 0.53 would move each switch past one of these.
    assert sd_trim(np.sinh(tails * bell(200))) == trim


def test_the_sds_limit_trims_one_percent_beside_a_lone_outlier():
    assert sd_trim(np.r_[bell(199), 1000]) == 0.01
