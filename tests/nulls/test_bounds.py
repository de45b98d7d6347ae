"""`bounds=`: the window, the effect before the cut, the refit, and what results say."""

import pickle

import numpy as np
import pytest
from samples import clustered, experiment, shuffles

import pdhet
from pdhet.data.design import Design
from pdhet.data.draws import Batch
from pdhet.data.sample import Sample
from pdhet.estimation.censored_model import CensoredModel
from pdhet.estimation.censoring import cut_to_window
from pdhet.estimation.regression import fit_sample
from pdhet.options import Options

FAST = {"rng": 1, "n_resamples": 199}
SCORE = {"bounds": (0, 100), **FAST}


def exam(n=1000, widening=1.0, slope=0):
    df = experiment(n, share=0.5)
    latent = 65 + 30 * df.y * np.where(df.D, widening, 1) + df.D * (15 + slope * df.x1)
    return df.assign(latent=latent, y=latent.clip(0, 100))


def sample_of(y, treated, bounds=(0, 100)):
    nothing = np.empty((len(y), 0))
    return Sample(np.asarray(y), nothing, nothing, None, Design(treated == 1), bounds=bounds)


@pytest.mark.parametrize("bounds", [(0, 100), (0, np.inf), (-np.inf, 100)])
def test_at_the_true_effect_the_cut_outcome_is_the_same_in_either_arm(bounds):
    df = experiment(300)
    untreated, effect = 50 + 60 * df.y.to_numpy(), 20 * df.x1.to_numpy()
    first, second = (
        cut_to_window(sample_of(np.clip(untreated + d * effect, *bounds), d, bounds), effect)
        for d in (df.D.to_numpy(), 1 - df.D.to_numpy())
    )
    np.testing.assert_allclose(first.values, second.values)
    assert (first.inside == second.inside).all() and 0.3 < first.inside.mean() < 0.9


def test_a_ceiling_passes_for_heterogeneity_only_without_bounds():
    df = exam()
    plain, bounded = df.het.test("y ~ D", **FAST), df.het.test("y ~ D", **SCORE)
    assert plain.pvalue <= 0.01 < 0.1 < bounded.pvalue
    assert "piles up at a ceiling of 100" in plain.to_latex() and "bounds=" in str(plain.summary())
    latent = df.het.test("latent ~ D", **FAST)
    assert bounded.null_effect == pytest.approx(latent.null_effect, abs=1)
    assert bounded.ate == plain.ate < bounded.null_effect - 2
    assert (
        "cut at a floor of 0 and a ceiling of 100" in pickle.loads(pickle.dumps(bounded)).methods()
    )
    assert exam(widening=1.5).het.test("y ~ D", **SCORE).pvalue == 0.005


def test_a_side_without_a_bound_keeps_its_caveat():
    caveats = exam(widening=2).het.test("y ~ D", bounds=(0, None), **FAST).caveats
    assert len(caveats) == 1 and "ceiling" in caveats[0]


def test_covariates_explain_an_effect_that_is_linear_before_the_cut():
    df = exam(slope=30)
    assert df.het.test("y ~ D", **SCORE).pvalue <= 0.01
    assert df.het.test("y ~ D | x1", controls="x2", **SCORE).pvalue > 0.1


def test_one_step_follows_the_effect_estimated_in_full_in_each_draw():
    df = exam(2000).assign(latent=lambda d: d.latent - 15 * d.D)
    observed = sample_of(df.latent.clip(0, 100), df.D.to_numpy())
    model = CensoredModel(observed, fit_sample(observed)[0], Options())
    draws, untreated = shuffles(df.D, 20), observed.y - model.effect * observed.treated
    fast = model.refit.residuals(model.schedule(), Batch(draws == 1))
    moved, inside = model.schedule().control - fast, model.refit.inside
    one_step = [
        m[inside & (d == 1)][0] - m[inside & (d == 0)][0] for m, d in zip(moved, draws, strict=True)
    ]
    redrawn = (sample_of(untreated.clip(0, 100), d) for d in draws)
    in_full = [CensoredModel(s, fit_sample(s)[0], Options()).effect[0] for s in redrawn]
    assert np.std(np.subtract(one_step, in_full)) < 0.1 * np.std(in_full)


def test_units_and_direction_change_nothing_and_observed_bounds_are_the_extremes():
    df = exam(300)
    wanted = df.het.test("y ~ D | x1", **SCORE).pvalue
    assert df.het.test("y ~ D | x1", bounds="observed", **FAST).pvalue == wanted
    flipped = df.assign(y=1 - df.y / 100).het.test("y ~ D | x1", bounds=[0, 1], **FAST)
    assert flipped.pvalue == pytest.approx(wanted)


def test_each_outcome_has_its_own_observed_bounds_in_every_subgroup():
    df = exam(400).assign(y2=lambda d: d.y2.clip(0.1, 2))
    many = df.het.test("y + y2 ~ D", by="x2", bounds="observed", **FAST)
    assert many.fit_options["outcome_bounds"] == ((0, 100), (0, 100), (0.1, 2), (0.1, 2))


def test_it_follows_the_design():
    df = clustered(60).assign(y=lambda d: (d.y + d.D).clip(upper=2.5))
    design = {"strata": "s", "cluster": "c", "weights": "w", "bounds": (None, 2.5), **FAST}
    assert df.het.test("y ~ D | x1", **design).pvalue > 0.05


def test_placebo_and_power_cut_what_they_simulate():
    df, options = exam(400), {"bounds": "observed", "rng": 1, "n_resamples": 39}
    assert df.het.placebo("y ~ D", n_simulations=60, **options).rejection_rate < 0.15
    found = df.het.power("y ~ D", sizes=[1, 25], n_simulations=20, **options)
    assert found.power.iloc[0].max() <= 0.25 and found.power["scale"].iloc[1] >= 0.9
    assert found.outcome_sd == pytest.approx(30, abs=4) and "cut at" in found.methods()


def test_single_precision_does_not_put_a_bound_outside_itself():
    df = exam(300).assign(y=lambda d: (d.y / 1000).astype("float32"))
    assert (
        df.het.test("y ~ D", bounds=(0, 0.1), **FAST).pvalue
        == exam(300).het.test("y ~ D", **SCORE).pvalue
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": (0, 99)}, r"'y' has \d+ value\(s\) above the bound of 99, as far as 100\."),
        ({"bounds": (5, None)}, r"below the bound of 5, as far as 0\."),
        ({"bounds": (100, 0)}, "lower one below the upper"),
        ({"bounds": (None, None)}, "needs a bound"),
        ({"bounds": 100}, "'observed' or"),
        ({"bounds": (0, "100")}, "'observed' or"),
        ({"bounds": (0, 100), "takeup": "x2"}, "with no other null"),
        ({"bounds": (0, 100), "method": "ranks"}, "What works for this call"),
        ({"bounds": (0, 100), "inference": "ci"}, "What works for this call"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(pdhet.HetError, match=message):
        exam(200).het.test("y + y2 ~ D" if "(0, 99)" in str(options) else "y ~ D", **options)


def test_an_outcome_with_nothing_between_its_bounds_is_refused():
    with pytest.raises(pdhet.HetError, match="between the bounds"):
        experiment(kind="binary").het.test("y ~ D", bounds=(0, 1))
