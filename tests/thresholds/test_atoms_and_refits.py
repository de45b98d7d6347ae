"""Either side of each threshold that decides how the effect is estimated and each draw refitted."""

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import ndtri
from thresholds.sides import arms, bell, choices, signs, tied

from pdhet.estimation import pairwise_regression, robust
from pdhet.estimation.refit import orthonormal_basis

X = "y ~ D | x"


def inner_atom(at_atom, runner_up=1):
    """200 rows, in which zero is neither the floor nor the ceiling."""
    return np.r_[np.zeros(at_atom), np.full(runner_up, 0.5), 0.01 + bell(200 - at_atom - runner_up)]


@pytest.mark.parametrize(("zeros", "found"), [(59, False), (61, True)])
def test_an_atom_holds_15_percent_of_each_arm(zeros, found):
    assert ("atom" in choices(arms(tied(400, 100), tied(400, zeros)), X)) == found


@pytest.mark.parametrize(("zeros", "found"), [(4, False), (5, True)])
def test_an_atom_holds_five_rows_of_each_arm(zeros, found):
    assert ("atom" in choices(arms(tied(20, 8), tied(20, zeros)), X)) == found


@pytest.mark.parametrize(("zeros", "found"), [(59, False), (60, True)])
def test_an_inner_atom_is_three_times_as_common_as_any_other_value(zeros, found):
    df = arms(inner_atom(80), inner_atom(zeros, runner_up=20), x=signs(400))
    assert ("atom" in choices(df, X)) == found


@pytest.mark.parametrize(("pvalue", "found"), [(0.0095, False), (0.0105, True)])
def test_an_inner_atom_is_balanced_in_the_covariates_at_the_one_percent_level(pvalue, found):
    # With 80 rows of each arm at the atom, z² = 40 gap² / (1 + gap² / 4).
    gap = (40 / ndtri(pvalue / 2) ** 2 - 1 / 4) ** -0.5
    df = arms(inner_atom(80), inner_atom(80), x=np.r_[signs(200), signs(200) + gap])
    assert ("atom" in choices(df, X)) == found


@pytest.mark.parametrize(("heavy", "kept"), [(49, False), (51, True)])
def test_the_alignment_keeps_weights_that_leave_half_of_the_rows_effective(heavy, kept):
    df = arms(bell(100), bell(100), w=np.tile(np.where(np.arange(100) < heavy, 1, 1e-4), 2))
    assert choices(df, weights="w")["weights_in_alignment"] == kept


@pytest.mark.parametrize(("ratio", "heavy"), [(1.38, False), (1.42, True)])
def test_tails_are_heavy_if_clipping_divides_the_variance_by_1_4(ratio, heavy):
    # Two rows in a hundred are clipped, at two robust sds.
    clipped = (0.98 + 0.02 * (2 * 1.4826) ** 2) / 0.98**2
    outlier = np.sqrt((ratio * clipped - 0.98) / 0.02)
    assert robust.has_heavy_tails(np.r_[signs(98), outlier, -outlier], None) == heavy


@pytest.mark.parametrize(("rows", "estimator"), [(59, "Huber"), (60, "pairwise-difference")])
def test_pairwise_regression_needs_ten_rows_for_each_coefficient(rows, estimator):
    rng = np.random.default_rng(0)
    # Each row of covariates is at both modes, so that the first fit leaves them sharp.
    basis = orthonormal_basis(rng.normal(size=(30, 5)).repeat(2, axis=0)[:rows])
    y = signs(rows) + rng.normal(0, 0.02, rows)
    assert robust.robust_fit(basis, y).estimator == estimator


@pytest.mark.parametrize(("ties", "estimator"), [(99, "pairwise-difference"), (101, "Huber")])
def test_a_lone_constant_gets_no_pairwise_fit_beside_a_quarter_of_ties(ties, estimator):
    y = signs(400) + np.r_[np.zeros(2 * ties), bell(400 - 2 * ties) / 50]
    assert robust.robust_fit(np.ones((400, 1)), y).estimator == estimator


@pytest.fixture(scope="module")
def humps():
    """Residuals, and the least variance that any of the first widths promises on them."""
    residuals = signs(400) + bell(400) / 5
    limits = (pairwise_regression._influence(residuals, 0.5**k, np.ones(400))[1] for k in range(4))
    return residuals, min(limits)


@pytest.mark.parametrize(("gain", "used"), [(1.95, False), (2.05, True)])
def test_pairwise_regression_must_halve_the_variance_and_its_refit_quarter_it(humps, gain, used):
    residuals, limit = humps
    basis = orthonormal_basis(signs(400, 2)[:, None])
    change = pairwise_regression.pairwise_difference_fit(basis, residuals, None, 1, gain * limit)
    scores = pairwise_regression.pairwise_scores(residuals, None, 1, gain**2 * limit)
    assert (change is not None, scores is not None) == (used, used)


def two_spreads(ratio):
    """Heavy tails, which are `ratio` times as wide in one of two groups."""
    errors = np.sinh(1.2 * bell(100))
    y = np.r_[errors, ratio * errors]
    return arms(y, y, x=signs(400, 100))


@pytest.mark.parametrize(("ratio", "refit"), [(2.19, "Huber"), (2.28, "least squares")])
def test_refits_do_not_clip_if_covariates_explain_a_tenth_of_the_spread(ratio, refit):
    # The shares are 0.095 and 0.105.
    assert choices(two_spreads(ratio), X)["refit"] == refit


@pytest.mark.parametrize(("share", "weighted"), [(0.19, False), (0.21, True)])
def test_the_alignment_is_weighted_if_covariates_explain_a_fifth_of_the_spread(share, weighted):
    x, other = signs(800, 2), signs(800, 4)
    residuals = signs(800) * (10 + np.sqrt(share) * x + np.sqrt(1 - share) * other)
    relative_sd = robust.alignment_relative_sd(residuals, orthonormal_basis(x[:, None]))
    assert (relative_sd is not None) == weighted


@pytest.mark.parametrize(("gain", "weighted"), [(4.9, False), (5.1, True)])
def test_refits_are_weighted_if_that_divides_a_slopes_variance_by_five(gain, weighted):
    def gain_at(far):
        x = np.repeat([1, 2, far], [200, 190, 10])
        table = np.column_stack([np.ones(400), x])
        plain = np.linalg.pinv(table) * x
        ratios = plain @ plain.T @ (table.T / x**2) @ table
        return x, np.linalg.eigvals(ratios).real.max()

    x = gain_at(brentq(lambda far: gain_at(far)[1] - gain, 3, 100))[0]
    spread = robust.refit_relative_sd(signs(400) * x, orthonormal_basis(x[:, None]))
    assert (spread is not None) == weighted


@pytest.mark.parametrize(("share", "bimodal"), [(0.79, False), (0.81, True)])
def test_residuals_are_bimodal_if_two_groups_explain_80_percent_of_them(share, bimodal):
    residuals = np.sqrt(share) * signs(100) + np.sqrt(1 - share) * signs(100, 2)
    assert robust.is_bimodal(residuals) == bimodal


@pytest.mark.parametrize(
    ("rows", "pairwise", "clip"),
    [(20, False, 9 / 20**0.5), (21, False, 2), (56, True, 9 / 56**0.5), (57, True, 1.2)],
)
def test_a_refits_clip_loosens_with_few_rows_for_each_coefficient(rows, pairwise, clip):
    assert robust.refit_threshold(rows, pairwise) == pytest.approx(clip)
