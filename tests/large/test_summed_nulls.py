"""The tests by sums under other nulls, against row draws and against Dask."""

import dask.dataframe as dd
import numpy as np
import pytest
from samples import experiment

import pdhet
from pdhet.compute.passes import run
from pdhet.data.design import Design
from pdhet.data.sample import Sample
from pdhet.estimation import linearized
from pdhet.estimation.regression import fit_sample
from pdhet.estimation.standard_errors import effect_covariance
from pdhet.estimation.two_stage import two_stage

ASYMPTOTIC = {"inference": "asymptotic"}
RATIO = {"effect": "proportional"}
DESIGN = {"strata": "x2", "cluster": "c", "weights": "w"}


def trial(n=4000, widening=0.0):
    df = experiment(n, share=0.5).assign(T=lambda d: 1.0 * (d.y2.rank(pct=True) < 0.2 + 0.5 * d.D))
    df["c"] = 4 * (df.index // 6) + 2 * df.x2 + df.D

    def latent(treated):
        return df.x1 / 2 + df.y * (1 + widening * treated) + 0.5 * treated

    cut, spend = latent(df.D).clip(-1, 1.5), np.exp(latent(df.D)) * (df.y2 < 1)
    return df.assign(taken=latent(df["T"]), cut=cut, spend=spend, score=(2 * latent(df.D)).round())


NULLS = {"taken": {"takeup": "T"}, "cut": {"bounds": (-1, 1.5)}, "spend": RATIO}


def test_the_instrumented_fit_by_sums_is_two_stage_least_squares():
    df = trial(900)
    x, design = df[["x1", "x2"]].to_numpy(), Design(df.D.to_numpy() == 1)
    sample = Sample(
        df.taken.to_numpy(), x, df[["y2"]].to_numpy(), df.w.to_numpy(), design, df["T"].to_numpy()
    )
    (fit,) = fit_sample(sample)
    found, slow = linearized.linearized_takeup(sample, fit), two_stage(sample, fit)
    np.testing.assert_allclose(found.fit.effect, slow.effect)
    covariance = run(effect_covariance(found.fit, sample.design_counts), found.rows)
    np.testing.assert_allclose(covariance, slow.covariance)


@pytest.mark.parametrize("outcome", NULLS)
@pytest.mark.parametrize(("terms", "design"), [("", {}), (" | x1", DESIGN)])
def test_the_normal_law_of_spread_is_that_of_row_draws(outcome, terms, design):
    df, options = trial(6000, widening=0.08), {"method": "L", **NULLS[outcome], **design}
    fast = df.het.test(f"{outcome} ~ D{terms}", **ASYMPTOTIC, **options)
    slow = df.het.test(f"{outcome} ~ D{terms}", rng=1, n_resamples=399, **options)
    assert (fast.inference, slow.inference) == ("asymptotic", "permutation")
    assert fast.pvalue**0.5 == pytest.approx(slow.pvalue**0.5, abs=0.12)
    assert fast.null_effect == pytest.approx(slow.null_effect, abs=0.05)
    assert fast.ratio == pytest.approx(slow.ratio, nan_ok=True)
    assert fast.plot() is not None and "=" not in fast.methods()


@pytest.mark.parametrize("outcome", NULLS)
def test_a_large_sample_turns_asymptotic_and_finds_only_real_variation(outcome):
    true, false = (
        trial(50_000, w).het.test(f"{outcome} ~ D | x1", **NULLS[outcome]) for w in (0, 0.1)
    )
    assert true.fit_options["asymptotic_conditions_met"] and true.inference == "asymptotic"
    assert true.pvalue > 0.01 > 100 * false.pvalue


@pytest.mark.parametrize(("steps_in_sd", "is_known"), [(2, True), (30, False)])
def test_an_effect_is_rounded_to_a_grid_that_is_coarse_beside_its_error(steps_in_sd, is_known):
    df = trial(20_000).assign(y=lambda d: (steps_in_sd * d.y).round() + 2 * d["T"])
    found = df.het.test("y ~ D", takeup="T", **ASYMPTOTIC)
    assert (found.null_effect == 2, "lattice_step" in found.fit_options) == (is_known, is_known)
    assert found.fit_options["safety_net"] == ("not fired" if is_known else "no law")


def test_a_whole_score_between_bounds_has_a_whole_effect():
    df = trial(20_000).assign(y=lambda d: d.score.clip(-2, 3))
    found = df.het.test("y ~ D | x1", bounds="observed", **ASYMPTOTIC)
    assert found.null_effect == 1 and found.pvalue > 0.01


def test_rare_events_are_counted_and_agree_with_row_draws():
    df = trial(50_000, 0.1).assign(y=lambda d: d.spend * (d.y2 < 0.008))
    fast = df.het.test("y ~ D", rng=1, **RATIO)
    slow = df.het.test(
        "y ~ D", rng=1, n_resamples=399, assignments=None, adjust="westfall-young", **RATIO
    )
    assert (fast.fit_options["draws"], slow.fit_options["draws"]) == ("counted", "random")
    assert fast.components.pvalue.tolist() == pytest.approx(slow.components.pvalue, abs=0.08)
    assert fast.pvalue == pytest.approx(slow.pvalue, abs=0.08)
    assert df.het.test("y ~ D", rng=1, takeup="T").fit_options["draws"] == "counted"


def test_the_zeros_alone_are_a_test_of_two_shares():
    df = trial(50_000).assign(y=lambda d: 1 * (d.y2 < 0.1 + 0.008 * d.D))
    found, shares = df.het.test("y ~ D", **RATIO), df.groupby("D").y.mean()
    z = np.diff(shares).item() / np.sqrt((shares * (1 - shares)).sum() / 24_999)
    assert found.statistic == pytest.approx(abs(z)) and "Only the zeros" in found.caveats[0]


@pytest.mark.filterwarnings("ignore::pdhet.HetWarning")
@pytest.mark.parametrize("design", [{}, DESIGN])
def test_dask_takes_a_proportional_effect_and_subgroups(design):
    df = trial().sort_values("spend", ignore_index=True)
    df["g"] = df.g.mask(df.index % 50 == 0).mask(df.index > 3900, df.g.str.upper())
    options = {"by": "g", "bandwidth": 1, **RATIO, **ASYMPTOTIC, **design}
    lazy, eager = (
        frame.het.test("spend ~ D | x1", **options) for frame in (dd.from_pandas(df, 4), df)
    )
    columns = ["subgroup", "nobs", "n_dropped"]
    assert lazy.tidy()[columns].equals(eager.tidy()[columns]) and len(lazy) == 3
    for column in ("pvalue", "ratio", "ate_se"):
        np.testing.assert_allclose(lazy.tidy()[column], eager.tidy()[column], rtol=1e-5)


@pytest.mark.parametrize(
    ("outcome", "options", "message"),
    [
        (lambda d: d.spend - 0.1, RATIO, "negative"),
        (lambda d: d.spend + 1e-17 * d.x2, RATIO, "rounding error in place of zero"),
        (lambda d: d.taken, {"takeup": "T"}, "of a pandas frame"),
        (lambda d: d.cut, {"bounds": "observed"}, "of a pandas frame"),
    ],
)
def test_what_dask_refuses(outcome, options, message):
    with pytest.raises(pdhet.HetError, match=message):
        dd.from_pandas(trial(900).assign(y=outcome), 2).het.test("y ~ D", **options)
