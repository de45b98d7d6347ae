"""Either side of each threshold for a caveat or a warning."""

import numpy as np
import pytest
from thresholds.sides import FEW_DRAWS, arms, bell, tied, warned

import pdhet


def caveats(df):
    return " ".join(df.het.test("y ~ D", **FEW_DRAWS).caveats)


def dominated(rows, share):
    """The last treated row holds this share of its arm's variance."""
    rest, own = bell(rows - 1), (rows - 1) / rows
    return arms(bell(100), np.r_[rest, np.sqrt(share * (rest @ rest) / (own * (own - share)))])


@pytest.mark.parametrize(("missing", "noted"), [(169, False), (171, True)])
def test_attrition_is_noted_past_a_gap_of_five_points(missing, noted):
    df = arms(*(np.r_[bell(400 - lost), np.full(lost, np.nan)] for lost in (150, missing)))
    assert ("selective attrition" in caveats(df)) == noted


@pytest.mark.parametrize(("zeros", "noted"), [(19, False), (21, True)])
def test_a_floor_is_noted_from_five_percent_of_zeros(zeros, noted):
    assert ("floor at zero" in caveats(arms(tied(400, zeros), 3 * tied(400, zeros)))) == noted


@pytest.mark.parametrize(("share", "noted"), [(0.49, False), (0.51, True)])
def test_a_row_is_noted_if_it_holds_half_of_an_arms_variance(share, noted):
    assert ("One row holds" in caveats(dominated(100, share))) == noted


@pytest.mark.parametrize(("rows", "noted"), [(29, False), (30, True)])
def test_a_dominant_row_is_noted_from_30_rows_in_each_arm(rows, noted):
    assert ("One row holds" in caveats(dominated(rows, 0.8))) == noted


@pytest.mark.parametrize(("members", "warns"), [(23, False), (24, True)])
def test_a_moderator_is_unbalanced_past_five_standard_errors(members, warns):
    # All are controls, so z² = members / (1 - members / 400), and z is 4.94 and 5.05.
    df = arms(bell(200), bell(200), x=1.0 * (np.arange(400) < members))
    assert ("more than chance" in warned(df.het.moderators, "y ~ D | x", **FEW_DRAWS)) == warns


@pytest.mark.parametrize(("members", "warns"), [((4, 5), True), ((5, 5), False)])
def test_a_slope_needs_ten_effective_units(members, warns):
    # The rows outside the group count a little too, which makes 9.3 and 10.9 units.
    x = np.concatenate([1.0 * (np.arange(120) < own) for own in members])
    df = arms(bell(120), bell(120), x=x)
    assert ("effective sample size" in warned(df.het.decompose, "y ~ D | x")) == warns


@pytest.mark.parametrize(("zeros", "warns"), [(24, False), (26, True)])
@pytest.mark.parametrize("options", [{"learner": "kernel"}, {"method": "frt", "grid_size": 3}])
def test_learners_and_frt_warn_past_a_quarter_of_ties(options, zeros, warns):
    df = arms(tied(100, zeros), tied(100, zeros))
    assert ("Over a quarter" in warned(df.het.test, "y ~ D | x", **FEW_DRAWS | options)) == warns


@pytest.mark.parametrize(("zeros", "warns"), [(29, False), (31, True)])
def test_subsampling_warns_past_15_percent_of_ties(zeros, warns):
    df = arms(tied(200, zeros), tied(200, zeros))
    assert ("are tied" in warned(df.het.test, method="subsampling", **FEW_DRAWS)) == warns


def test_the_martingale_test_refuses_past_15_percent_of_ties():
    below, above = (arms(tied(100, 15), tied(100, zeros)) for zeros in (14, 16))
    assert 0 < below.het.test("y ~ D", method="martingale", **FEW_DRAWS).pvalue <= 1
    with pytest.raises(pdhet.HetError, match="needs a smooth density"):
        above.het.test("y ~ D", method="martingale", **FEW_DRAWS)


@pytest.mark.parametrize(("moved", "warns"), [(102, False), (98, True)])
def test_the_variance_ratio_test_warns_past_a_kurtosis_of_four(moved, warns):
    # The kurtosis is one over the share of rows off zero.
    df = arms(bell(400), np.r_[np.tile([-1, 1], moved // 2), np.zeros(400 - moved)])
    assert ("heavy tails" in warned(df.het.test, method="variance_ratio")) == warns


@pytest.mark.parametrize(("rows", "warns"), [(99, True), (100, False)])
def test_the_variance_ratio_test_needs_100_rows_in_each_arm(rows, warns):
    df = arms(bell(200), bell(rows))
    assert ("small arms" in warned(df.het.test, method="variance_ratio")) == warns


@pytest.mark.parametrize(
    ("n", "at_top", "piles"),
    [
        (1000, (9, 9), True),
        (1000, (8, 9), False),
        (100, (1, 4), True),
        (100, (2, 2), False),
        (100, (0, 9), False),
    ],
)
def test_a_pile_has_five_rows_and_nearly_a_percent_and_is_in_both_arms(n, at_top, piles):
    control, treated = (np.r_[bell(n - k), [20] * k] for k in at_top)
    result = arms(control, np.minimum(4 * treated, 20)).het.test("y ~ D", **FEW_DRAWS)
    assert result.pvalue <= 0.05 and ("ceiling of 20" in result.to_latex()) == piles
