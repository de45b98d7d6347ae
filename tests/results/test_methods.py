"""`fit_options` holds what ran, and `methods()` says it in a paper's words."""

import pickle
import re
from functools import cache
from itertools import product

import branches
import pytest
from branches import X, counts, frame, long_tail, normal, two_modes, zeros
from samples import clustered

import pdhet

pytestmark = pytest.mark.filterwarnings("ignore::pdhet.HetWarning")
FAST = {"rng": 5, "n_resamples": 99}
run = cache(branches.run)

#: For each branch, a choice that marks it and the words that report it.
RECORDED = {
    "Hodges-Lehmann": ("alignment", "Hodges-Lehmann", "Hodges and Lehmann"),
    "lattice": ("lattice_step", 1, "steps of 1"),
    "two values": ("mid_p", True, "count half"),
    "enumerated": ("draws", "enumerated", "all 70 assignments"),
    "weights kept": ("weights_in_alignment", True, "weighted by w"),
    "weights left out": ("weights_in_alignment", False, "without the very unequal"),
    "least squares": ("refit", "least squares", "refits both arms by least squares."),
    "controls": ("pooled_fit", "Huber", "removes x1, by robust regression"),
    "atom": ("adjustment", "none", "with no slope on any covariate"),
    "atom in one group": ("adjustment", "some", "only those groups"),
    "heavy tails": ("clip", 2, "clipped at 2 robust"),
    "heavy tails and an edge": ("clip", 1.2, "pairwise-difference fit, clipped at 1.2 robust"),
    "modes": ("refit", "pairwise-difference", "one step of the pairwise-difference"),
    "an edge": ("refit_veto", "too little gain", "would gain too little"),
    "clipping vetoed": ("refit_veto", "covariates explain the spread", "would silence"),
    "precise alignment": ("alignment", "precision-weighted Huber", "weighted by its precision"),
    "precise refit": ("refit", "precision-weighted least squares", "those precision weights"),
    "ci": ("inference", "ci", "Berger and Boos"),
    "asymptotic": ("asymptotic_conditions_met", True, "meets the conditions"),
    "counted": ("draws", "counted", "each drawn as the number of treated"),
    "joint": ("joint", ("y", "y2"), "y and y2"),
    "joint, fixed frequencies": ("draws", "random", "Fourier frequencies"),
    "proportional with zeros": ("components", ("spread", "shape", "zeros"), "shares of zeros"),
    "take-up": ("two_stage_refit", True, "two stages"),
    "take-up, atom": ("atom", (0, 1), "of non-takers share the value 0"),
    "take-up, atom set aside": ("atom_set_aside", True, "not appear to be the compliers'"),
    "take-up, modes": ("alignment", "minimum distance", "Cramér-von Mises"),
    "dose that keeps ties": ("alignment", "tie-restoring", "restores the most ties"),
    "bounds": ("outcome_bounds", (-1, 1.5), "The bounds are -1 and 1.5"),
    "bounds on a lattice": ("lattice_step", 1, "agree in the two cut arms"),
    "bounds and modes": ("alignment", "pairwise-difference", "cut at a floor of 0"),
    "bounds and an atom": ("atom", (1, 1), "with no slope on any covariate"),
    "safety net": ("safety_net", "fired", "The net set the p-value"),
    "no net on heaps": ("safety_net", "heaped", "too heaped"),
    "ranks": ("finite_sample_valid", True, "valid in a sample of any size"),
    "ranks on a lattice": ("rank_degree", 32, "noise with standard deviation 0.62"),
    "ranks with covariates": ("finite_sample_valid", False, "guarantee does not cover"),
    "moderators": ("adjusted_for", ("x1", "g"), "x1 and g"),
    "moderators, unequal spread": ("clipping", "none", "Nothing was clipped"),
    "effects, atom": ("sd_trim", 0.05, "5%"),
    "effects, skewed baseline": ("slopes", "precision-weighted least squares", "precision"),
}


@pytest.mark.parametrize("name", RECORDED)
def test_each_branch_is_recorded_and_reported(name):
    option, value, words = RECORDED[name]
    assert run(name).fit_options[option] == value
    assert words in run(name).methods()


@pytest.mark.parametrize("name", branches.CALLS)
def test_a_paragraph_has_no_code_and_survives_a_pickle(name):
    result = run(name)
    assert not re.search(r"[_={}`\n]|\b(None|True|False|nan)\b", result.methods())
    copy = pickle.loads(pickle.dumps(result))
    assert (copy.methods(), copy.fit_options) == (result.methods(), result.fit_options)


def test_the_null_is_the_one_that_was_tested():
    assert "is the same for everyone." in run("atom").methods()
    assert "varies only with x1 and x2" in run("least squares").methods()


def test_a_paragraph_counts_the_rows_that_covariates_cost_and_writes_numbers_out():
    df = frame(lambda d: 1e5 * d.y, x1=lambda d: d.x1.mask(d.index < 37))
    text = df.het.test(X, **FAST).methods()
    assert "37 lack only a covariate" in text and re.search(r"bandwidth [\d,]+0, ", text)


def test_fit_options_are_read_only():
    with pytest.raises(TypeError):
        run("atom").fit_options["adjustment"] = "all"


FIVE = {"plain": normal, "score": counts, "pay": zeros, "profit": long_tail, "hours": two_modes}


def test_five_outcomes_that_take_five_branches_give_five_paragraphs():
    paragraphs = {frame(outcome).het.test(X, **FAST).methods() for outcome in FIVE.values()}
    assert len({re.sub(r"[\d.,]+", "", text) for text in paragraphs}) == 5


def test_a_collection_names_the_outcomes_whose_choices_differ():
    df = frame(normal, **FIVE)
    results = df.het.test("plain + pay + profit ~ D | x1 + x2", **FAST)
    assert results.fit_options["refit"] == ("least squares", "mean", "Huber")
    assert results.fit_options["n_resamples"] == 99
    text = results.methods(labels={"pay": "Earnings"})
    assert "For Earnings, at least 15% of controls" in text
    assert "For profit, as the tails are heavy" in text
    assert text.count("99 re-randomizations") == 1 and "Westfall-Young" in text


@pytest.mark.parametrize(
    ("call", "outcomes"),
    [
        *product(["test", "effects", "moderators", "decompose"], ["y", "y + y2"]),
        *product(["placebo", "power"], ["y"]),
    ],
)
def test_every_call_reports_its_design(call, outcomes):
    simulated = {"n_simulations": 2, **FAST}
    options = {"decompose": {}, "placebo": simulated, "power": simulated | {"sizes": [1]}}
    design = {"strata": "s", "cluster": "c", "weights": "w", **options.get(call, FAST)}
    result = getattr(clustered(40).het, call)(f"{outcomes} ~ D | x1", **design)
    assert (result.fit_options["cluster"], result.fit_options["weights"]) == ("c", "w")
    text = result.methods(labels={"c": "village"})
    assert "40 clusters (village)" in text and "2 strata" in text
    assert f"pdhet {pdhet.__version__}" in text
