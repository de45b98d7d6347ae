"""Either side of each threshold that decides which inference runs, and whether it warns."""

from dataclasses import replace

import numpy as np
import pytest
from thresholds.sides import FEW_DRAWS, arms, bell, choices, sample_of, signs, tied, warned

from pdhet.compute.passes import run
from pdhet.estimation.regression import fit_sample
from pdhet.inference.route import route_of_test
from pdhet.large.influence import influence
from pdhet.large.residual_summary import summarize_residuals
from pdhet.nulls.additive import Additive
from pdhet.options import Options


def doubts(df, formula="y ~ D", **options):
    return warned(df.het.test, formula, inference="asymptotic", **options)


def counts(n, values=10):
    return np.arange(n) % values


def humps(gap):
    """The slope's error grows with the gap between two humps, and blurs them."""
    rng = np.random.default_rng(1)
    return arms(*(rng.normal(size=300) + gap * signs(300) for _ in range(2)))


@pytest.mark.parametrize(("rows", "many"), [(49_999, False), (50_000, True)])
def test_auto_may_be_asymptotic_or_count_its_draws_from_50_000_rows(rows, many):
    units = np.array([[25_000, rows - 25_000]])
    assert route_of_test(Options(), Additive(), rows, units).lets_data_choose == many
    df = arms(counts(25_000), counts(rows - 25_000))
    assert choices(df)["draws"] == ("counted" if many else "random")


@pytest.mark.parametrize(("rows", "warns"), [(249, True), (250, False)])
def test_the_asymptotic_test_needs_250_rows_in_each_arm(rows, warns):
    assert ("an arm has only" in doubts(arms(bell(300), bell(rows)))) == warns


@pytest.mark.parametrize(("effective", "warns"), [(124.5, True), (125.5, False)])
def test_the_asymptotic_test_needs_125_effective_rows_in_each_arm(effective, warns):
    # Kish's size is (100 + 200 w)² / (100 + 200 w²).
    light = np.roots([200 * (200 - effective), 40_000, 100 * (100 - effective)]).max()
    df = arms(bell(300), bell(300), w=np.r_[np.ones(300), np.tile([light, 1, light], 100)])
    assert ("effective sample size" in doubts(df, weights="w")) == warns


@pytest.mark.parametrize(("clusters", "warns"), [(99, True), (100, False)])
def test_the_asymptotic_test_needs_100_clusters_in_each_arm(clusters, warns):
    df = arms(bell(300), bell(300), c=np.r_[np.arange(300), 300 + counts(300, clusters)])
    assert ("clusters" in doubts(df, cluster="c")) == warns


@pytest.mark.parametrize(("rows", "warns"), [(299, True), (300, False)])
def test_the_asymptotic_test_needs_50_rows_in_each_arm_for_each_column(rows, warns):
    columns = np.random.default_rng(1).normal(size=(6, 400 + rows))
    df = arms(bell(400), bell(rows), **dict(zip("abcdef", columns, strict=True)))
    assert ("for 6 columns" in doubts(df, "y ~ D | a + b + c + d + e + f")) == warns


@pytest.mark.parametrize(("others", "warns"), [(99, True), (100, False)])
def test_the_asymptotic_test_needs_100_rows_off_each_arms_mode(others, warns):
    assert ("its usual value" in doubts(arms(bell(300), tied(300, 300 - others)))) == warns


@pytest.mark.parametrize(("zeros", "warns"), [(258, False), (262, True)])
def test_covariates_blur_a_value_that_over_65_percent_of_an_arm_share(zeros, warns):
    assert ("covariates blur" in doubts(arms(bell(400), tied(400, zeros)), "y ~ D | x")) == warns


@pytest.mark.parametrize(("share", "warns"), [(0.49, False), (0.51, True)])
def test_the_asymptotic_test_warns_if_one_row_holds_half_of_an_arms_variance(share, warns):
    rest = bell(999)
    df = arms(bell(1000), np.r_[rest, np.sqrt(share / (1 - share) * (rest @ rest))])
    assert ("one row holds" in doubts(df)) == warns


@pytest.mark.parametrize(("gap", "warns"), [(4.38, False), (4.5, True)])
def test_the_slopes_errors_may_add_as_much_variance_as_there_is_without_them(gap, warns):
    # The ratios are 0.95 and 1.05.
    assert ("errors in the fitted slopes" in doubts(humps(gap), "y ~ D | x")) == warns


@pytest.mark.parametrize(("rows", "met"), [(1249, False), (1250, True)])
def test_auto_asks_for_five_times_the_asymptotic_tests_minimum(rows, met):
    found = arms(counts(50_000), counts(rows)).het.test("y ~ D", rng=0)
    assert found.fit_options["asymptotic_conditions_met"] == met


@pytest.mark.parametrize(("zeros", "corrected"), [(99, True), (101, False)])
def test_a_quarter_of_an_arm_at_one_value_stops_the_second_order_correction(zeros, corrected):
    df = arms(bell(400), np.r_[np.zeros(zeros), bell(400 - zeros) + 0.01])
    found = df.het.test("y ~ D | x", inference="asymptotic")
    assert found.fit_options["second_order_correction"] == corrected


def share_of_variance_removed(df):
    sample = replace(sample_of(df), covariates=df[["x"]].to_numpy())
    fit = fit_sample(sample)[0]
    summary = run(summarize_residuals(fit), sample.rows)
    corrected, plain = (
        run(influence(fit, sample.design_counts, own, 1.0, [1.0], False), sample.rows).covariance
        for own in (summary, replace(summary, modal_share=1.0))
    )
    return 1 - corrected[0, 0] / plain[0, 0]


def test_the_second_order_correction_removes_at_most_30_percent_of_the_variance():
    assert 0.27 < share_of_variance_removed(humps(5.7)) < 0.295
    assert share_of_variance_removed(humps(6.2)) == pytest.approx(0.3)


@pytest.mark.parametrize(("rows", "draws"), [(4999, "random"), (5000, "counted")])
def test_draws_are_counted_from_5000_rows_in_a_comparison(rows, draws):
    # The frame must be large, and a comparison may use few of its rows.
    df = arms(counts(25_000), counts(25_000))
    df.loc[np.random.default_rng(0).permutation(50_000)[rows:], "y"] = np.nan
    assert choices(df)["draws"] == draws


@pytest.mark.parametrize(("cells", "draws"), [(625, "counted"), (626, "random")])
def test_draws_are_counted_from_eight_rows_for_each_cell(cells, draws):
    def arm(values):
        return np.r_[np.arange(values), np.zeros(2500 - values), np.full(22_500, np.nan)]

    assert choices(arms(arm(300), arm(cells)))["draws"] == draws


@pytest.mark.parametrize(("rows", "fixed"), [(500, False), (501, True)])
def test_the_joint_test_sums_over_fixed_frequencies_past_500_rows(rows, fixed):
    found = arms(bell(250), bell(rows - 250)).het.joint_test("y + x ~ D", **FEW_DRAWS)
    assert ("frequencies" in found.fit_options.get("kernel_sums", "")) == fixed
