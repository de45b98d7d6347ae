"""Sampling weights reach every mean, sd and quantile."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import KINDS, experiment
from scipy.special import ndtri

FAST = {"rng": 1, "n_resamples": 39}


def estimates(df, formula, **options):
    test = df.het.test(formula, **FAST, **options)
    parts = df.het.decompose("y ~ D | x1 + x2", **options)
    compliers = df.het.decompose("y ~ D | x1", takeup="T", **options)
    groups = df.het.moderators("y ~ D | x1 + g", **FAST, **options).groups
    power = df.het.power(
        formula, sizes=[0], alternatives="scale", n_simulations=1, **FAST, **options
    )
    return [
        *(test.ate, test.control_mean, test.control_sd, test.treated_sd, *test._residual_sds),
        *(*parts.params, parts.explained_variance, *parts.sd_bounds, *parts.sd_bounds_nonnegative),
        *(compliers.ate, compliers.first_stage, *compliers.sd_bounds_nonnegative),
        *groups.effect,
        power.outcome_sd,
    ]


@settings(max_examples=12, deadline=None, derandomize=True)
@given(
    kind=st.sampled_from([*KINDS, "currency"]),
    formula=st.sampled_from(["y ~ D", "y ~ D | x1 + x2", "y ~ D | x2"]),
    controls=st.sampled_from([None, "y2"]),
    weighting=st.sampled_from(["at random", "by the outcome", "by a covariate", "equal"]),
    seed=st.integers(0, 99),
)
@pytest.mark.filterwarnings("ignore::pdhet.HetWarning")
def test_whole_number_weights_are_repeated_rows(kind, formula, controls, weighting, seed):
    df = experiment(200, kind, seed).assign(T=lambda d: d.D * (d.w < 2.5))
    df["y"] += df.D * df.x2 * (kind == "continuous")
    df["w"] = {
        "at random": df.w.round(),
        "by the outcome": 1 + 3 * (df.y > df.y.median()),
        "by a covariate": 1 + 4 * df.x2,
        "equal": 3,
    }[weighting]
    repeated = df.loc[df.index.repeat(df.w)]
    found = estimates(df, formula, weights="w", controls=controls)
    # `power` removes the effect under the null, which very unequal weights stay out of.
    wanted = estimates(repeated, formula, controls=controls)
    assert found[:-1] == pytest.approx(wanted[:-1], rel=1e-5, abs=1e-8)
    assert found[-1] == pytest.approx(wanted[-1], rel=0.01)
    found, wanted = (
        frame.het.effects(formula, controls=controls, **FAST, **options).quantile_effects.effect
        for frame, options in ((df, {"weights": "w"}), (repeated, {}))
    )
    shared = found.index.intersection(wanted.index)
    assert len(shared) > 10
    np.testing.assert_allclose(found[shared], wanted[shared], atol=1e-6 * df.y.std())


def test_dask_counts_whole_number_weights_too():
    df = experiment(1200).assign(w=lambda d: d.w.round())
    found = dd.from_pandas(df, 3).het.test("y ~ D", weights="w")
    assert found.control_sd == pytest.approx(df.loc[df.index.repeat(df.w)].query("D == 0").y.std())


def test_quantile_effects_are_at_the_weighted_mean_of_the_covariates():
    df = experiment(4000).assign(w=lambda d: 9.5 - 8.5 * d.x2, y=lambda d: d.y + 5 * d.D * d.x2)
    found = df.het.effects("y ~ D | x2", weights="w", **FAST)
    assert found.ate == pytest.approx(0.5, abs=0.15)
    assert found.quantile_effects.effect.mean() == pytest.approx(found.ate, abs=0.05)


def test_the_band_covers_when_weights_go_with_the_outcome():
    misses = 0
    for seed in range(60):
        rng = np.random.default_rng(seed)
        # The top 30% of a normal population is 4% of the sample, and is weighted back up.
        top, u, treated = rng.random(3000) < 0.04, rng.random(3000), np.arange(3000) % 2
        y = ndtri(np.where(top, 0.7 + 0.3 * u, 0.7 * u)) + treated
        df = pd.DataFrame({"y": y, "D": treated, "w": np.where(top, 0.3 / 0.04, 0.7 / 0.96)})
        band = df.het.effects("y ~ D", weights="w", n_resamples=99, rng=seed).quantile_effects
        misses += not ((band.lower <= 1) & (band.upper >= 1)).all()
    assert misses <= 5
