"""Either side of each threshold of take-up and of the proportional null."""

from contextlib import nullcontext

import numpy as np
import pytest
from thresholds.sides import FEW_DRAWS, arms, bell, sample_of, tied, warned

from pdhet.compute.rounding import relative_precision
from pdhet.estimation import complier_alignment
from pdhet.estimation.regression import fit_sample
from pdhet.pipeline import call


def last(n, ones):
    return 1.0 * (np.arange(n) >= n - ones)


@pytest.mark.parametrize(("takers", "weak"), [(9, True), (10, False)])
def test_a_first_stage_is_weak_below_an_f_of_ten(takers, weak):
    # F = 199 takers / (200 - takers), which is 9.4 and 10.5.
    df = arms(bell(200), bell(200), T=last(400, takers))
    assert ("first stage is weak" in warned(df.het.test, takeup="T", **FEW_DRAWS)) == weak


@pytest.mark.parametrize(("takers", "weak"), [(9, True), (10, False)])
def test_a_ratio_is_weak_below_an_f_of_ten_among_the_positive_rows(takers, weak):
    takeup = np.r_[np.zeros(300), np.ones(100), last(200, takers)]
    df = arms(tied(300, 100), tied(300, 100), T=takeup)
    text = warned(df.het.test, takeup="T", effect="proportional", **FEW_DRAWS)
    assert ("under 10" in text) == weak


@pytest.mark.parametrize(("excess", "found"), [(46, True), (47, False)])
def test_the_arms_shares_at_the_takers_atoms_differ_by_at_most_3_3_errors(excess, found):
    # The gaps are 3.27 and 3.34 standard errors.
    offered = np.r_[tied(200, 100), 1 + tied(200, 100 + excess)]
    sample = sample_of(arms(tied(400, 200), offered, T=last(800, 200)))
    assert (complier_alignment.atom_of_takers(sample, fit_sample(sample)[0]) is not None) == found


@pytest.mark.parametrize(("takers", "clear"), [(6, False), (7, True)])
def test_compliers_are_clearly_at_an_atom_from_2_5_standard_errors(takers, clear):
    # No control takes the treatment, so the evidence is the root of the takers at the atom.
    offered = np.r_[tied(80, 20), tied(20, takers)]
    sample = sample_of(arms(tied(100, 60), offered, T=last(200, 20)))
    atom = complier_alignment.atom_of_takers(sample, fit_sample(sample)[0])
    assert complier_alignment.compliers_are_at_atom(sample, atom) == clear


@pytest.mark.parametrize(("shift", "better"), [(19, False), (21, True)])
def test_an_effect_aligns_clearly_better_by_half_a_standard_error(shift, better):
    # The gap's standard error is 40 rows of an arm.
    sample = sample_of(arms(np.arange(3200), np.arange(3200)))
    exact, other = np.zeros(6400), np.full(6400, shift)
    assert complier_alignment._aligns_clearly_better(sample, exact, other) == better


@pytest.mark.parametrize(("zeros", "restored"), [(4, False), (5, True)])
def test_ties_are_restored_to_a_mode_of_five_rows(zeros, restored):
    sample = sample_of(arms(tied(20, zeros), 1 + tied(20, zeros)))
    assert (complier_alignment._tie_restoring_effect(sample) is not None) == restored


def takes_for_zero(*small):
    """Beside values whose upper quartile is one."""
    df = arms(np.r_[small, np.linspace(0.1, 1, 20), np.ones(20)], np.linspace(0.1, 1, 40))
    found = df.het.test("y ~ D", effect="proportional", **FEW_DRAWS)
    return "rounding error" in " ".join(found.caveats)


@pytest.mark.parametrize(("roundings", "zero"), [(99.5, True), (100.5, False)])
def test_a_value_within_100_roundings_counts_as_zero(roundings, zero):
    assert takes_for_zero(roundings * relative_precision(np.array([0.1]))) == zero


@pytest.mark.parametrize(("gap", "zero"), [(990, False), (1010, True)])
def test_a_value_counts_as_zero_only_if_the_next_is_1000_times_its_size(gap, zero):
    residue = 10 * relative_precision(np.array([0.1]))
    assert takes_for_zero(residue, gap * residue) == zero


def taken_by(takers, dose=1.0):
    """Two equal arms of 25,000 skewed rows. The takers are spread evenly over the outcome."""
    arm, taken = np.exp(bell(25_000) / 2), np.zeros(50_000)
    taken[np.linspace(25_000, 49_999, takers + 2).astype(int)[1:-1]] = dose
    return arms(arm, arm, T=taken)


def takers_for(variance):
    """So that the Wald estimate has this variance, in squared bandwidths."""
    df = taken_by(1)
    bandwidth = df.het.test("y ~ D", inference="asymptotic").bandwidth
    return round((2 * 25_000 * df.y.var() / variance) ** 0.5 / bandwidth)


@pytest.mark.parametrize("dose", [1, -40])
@pytest.mark.parametrize(("variance", "is_loose"), [(0.0049, False), (0.0051, True)])
def test_the_asymptotic_test_warns_past_an_effects_variance_of_0_005(variance, is_loose, dose):
    df = taken_by(takers_for(variance), dose)
    text = warned(df.het.test, takeup="T", inference="asymptotic")
    assert ("to fix the effect" in text) == is_loose


@pytest.mark.parametrize(
    ("variance", "chosen"), [(0.00098, "asymptotic"), (0.00102, "permutation")]
)
def test_auto_draws_rows_past_an_effects_variance_of_0_001(variance, chosen, monkeypatch):
    monkeypatch.setitem(call._DEFAULTS, "n_resamples", FEW_DRAWS["n_resamples"])
    df = taken_by(takers_for(variance))
    assert df.het.test("y ~ D", takeup="T", rng=1).inference == chosen


@pytest.mark.parametrize(("inside", "is_loose"), [(250, True), (2500, False)])
def test_few_rows_inside_the_bounds_leave_the_effect_as_loose(inside, is_loose):
    arm = np.r_[np.zeros(25_000 - inside), np.exp(bell(inside) / 2)]
    text = warned(arms(arm, arm).het.test, bounds=(0, None), inference="asymptotic")
    assert ("to fix the effect" in text) == is_loose


def test_one_large_dose_does_not_make_the_effect_look_loose():
    df = taken_by(takers_for(0.002))
    df.loc[df["T"].idxmax(), "T"] = 20.5
    assert "to fix the effect" not in warned(df.het.test, takeup="T", inference="asymptotic")


@pytest.mark.parametrize(("variance", "is_loose"), [(0.003, False), (0.01, True)])
def test_past_the_row_limit_auto_does_without_its_margin(variance, is_loose, monkeypatch):
    monkeypatch.setattr("pdhet.inference.route.MAX_RESAMPLED_ROWS", 40_000)
    df = taken_by(takers_for(variance))
    with pytest.warns(match="to fix the effect") if is_loose else nullcontext():
        found, asked = (
            df.het.test("y ~ D", takeup="T", inference=i) for i in ("auto", "asymptotic")
        )
    assert (found.inference, found.pvalue) == ("asymptotic", asked.pvalue)
    assert found.fit_options["asymptotic_conditions_met"] != is_loose
