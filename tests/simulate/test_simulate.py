"""The simulation runner, and the checks on the user's own data."""

import numpy as np
import pytest
from samples import clustered, experiment

from pdhet import HetError, simulate

TESTS = {"L": {"method": "L", "n_resamples": 19}}
GRID = {"n": [40], "sigma": [0, 3]}


def test_the_processes():
    arms = simulate.scale(200_000, "exponential", 0.5, treated_share=0.2, rng=0).groupby("D").y
    assert arms.size().tolist() == [160_000, 40_000]
    assert [*arms.mean(), *arms.std()] == pytest.approx([1, 2.5, 1, 1.5], rel=0.02)
    found = simulate.covariate_design(200_000, True, True, rng=0).het.decompose(
        "y ~ D | x1 + x2 + x3 + x4"
    )
    np.testing.assert_allclose(found.params, [0.2, 0.1, 0, 0.4, 0], atol=0.015)
    assert found.sd_bounds_nonnegative[1] ** 2 == pytest.approx(0.26 + 0.26 + 0.04, rel=0.02)


@pytest.mark.slow
def test_rates_depend_on_the_seed_and_setting_alone():
    options = {"n_simulations": 110, "rng": 1}
    both = simulate.rejection_rates(simulate.scale, GRID, TESTS, **options)
    alone = simulate.rejection_rates(
        simulate.scale, [{"sigma": 3, "n": 40}], TESTS, n_jobs=2, **options
    )
    assert both.rejection_rate[0] < 0.15 < 0.7 < both.rejection_rate[1] == alone.rejection_rate[0]
    assert both.mc_se[0] == pytest.approx(
        (both.rejection_rate[0] * (1 - both.rejection_rate[0]) / 110) ** 0.5
    )


CALLS = []


def counted(rng, n):
    CALLS.append(n)
    return simulate.shift(n, rng=rng)


def test_a_run_resumes_from_its_checkpoint(tmp_path):
    def run(count, tests=TESTS, **options):
        CALLS.clear()
        return simulate.replications(
            counted, {"n": 30}, tests, n_simulations=count, rng=1, **options
        )

    path = tmp_path / "run.jsonl"
    run(100, checkpoint=path)
    with path.open("a") as file:
        file.write('{"format": 1, "key": "cut sho')
    resumed = run(130, checkpoint=path)
    assert len(CALLS) == 30
    assert resumed.equals(run(130))
    assert run(130, checkpoint=path).equals(resumed) and not CALLS
    run(5, {"L": {"method": "L", "n_resamples": 39}}, checkpoint=path)
    assert len(CALLS) == 5


def test_another_file_is_not_taken_for_a_checkpoint(tmp_path):
    (tmp_path / "data.csv").write_text("y,D\n1,0\n")
    with pytest.raises(HetError, match="not a checkpoint"):
        simulate.replications(simulate.shift, {"n": 30}, rng=1, checkpoint=tmp_path / "data.csv")


def test_refusals_are_counted_and_mistakes_are_raised():
    def sometimes_flat(rng):
        frame = simulate.shift(30, effect=0, rng=rng)
        return frame.assign(y=frame.y * (rng.random() < 0.5))

    rates = simulate.rejection_rates(
        sometimes_flat, tests=TESTS | {"own": lambda frame, seed: 0.0}, n_simulations=30, rng=0
    )
    assert 5 < rates.n_refused[0] == 30 - rates.n_simulations[0] < 25
    assert rates.rejection_rate[1] == 1
    with pytest.raises(HetError, match="method"):
        simulate.rejection_rates(sometimes_flat, tests={"typo": {"method": "Z"}})


@pytest.mark.slow
@pytest.mark.parametrize("source", ["aligned", "control"])
def test_placebo_exposes_the_published_recipe_and_clears_the_default(source):
    df = experiment(400, "currency").assign(y=lambda d: d.y + 500 * d.D)
    options = {"n_simulations": 80, "n_resamples": 39, "source": source, "rng": 0}
    published = df.het.placebo("y ~ D", recipe="paper", method="HKZ", **options)
    default = df.het.placebo("y ~ D", **options)
    assert published.over_rejects and not default.over_rejects
    assert default.conf_int()[0] <= default.rejection_rate <= default.conf_int()[1]
    assert default.nobs == {"aligned": 400, "control": 240}[source]
    np.testing.assert_array_equal(
        df.het.placebo("y ~ D", n_jobs=2, **options).pvalues, default.pvalues
    )


@pytest.mark.slow
@pytest.mark.parametrize("source", ["aligned", "control"])
def test_placebo_follows_the_design(source):
    df = clustered(60).assign(y=lambda d: d.y * np.exp(d.c % 5))
    check = df.het.placebo(
        "y ~ D", strata="s", cluster="c", source=source, n_simulations=100, n_resamples=39, rng=0
    )
    assert check.rejection_rate <= 0.12


@pytest.mark.slow
def test_power_is_in_the_outcomes_units():
    df, options = experiment(300), {"n_simulations": 30, "n_resamples": 39, "rng": 0}
    found = df.het.power("y ~ D", sizes=[0, 0.5, 3], **options)
    assert (found.power.loc[0] < 0.2).all() and found.power.loc[3, "random"] == 1
    assert 0 < found.minimum_detectable["scale"] <= 0.5 < found.minimum_detectable["random"]
    cents = df.assign(y=100 * df.y).het.power("y ~ D", sizes=[0, 50, 300], **options)
    np.testing.assert_array_equal(cents.power, found.power)
    assert np.isnan(df.het.power("y ~ D", sizes=0.01, **options).minimum_detectable).all()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y + y2 ~ D", {}, "one outcome"),
        ("y ~ g", {"control": "west"}, "two arms"),
        ("y ~ D", {"adjust": "holm"}, "adjust="),
        ("y ~ D", {"n_simulations": 0}, "n_simulations"),
    ],
)
def test_refusals(formula, options, message):
    for call in (experiment().het.placebo, experiment().het.power):
        with pytest.raises(HetError, match=message):
            call(formula, **options)
