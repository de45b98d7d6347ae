"""One wave of a long frame has one row a cluster, in another order than the clusters' own."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import pdhet

N_PEOPLE = 80
X = "y ~ D | x"


def _of_test(result):
    return [result.pvalue, result.rank_pvalue], [result.statistic, result.ate, result.ate_se]


def _of_effects(result):
    limits = [*result.sd_interval, *result.share_positive, *result.share_negative]
    return [], [*limits, *result.quantile_effects.to_numpy().ravel()]


def _of_moderators(result):
    groups = result.groups[["effect", "se", "lower", "upper", "difference_se"]]
    return [result.pvalue, *result.tidy().pvalue_adj], groups.to_numpy().ravel()


#: The call, its formula, its options, and the resampled p-values and other numbers to compare.
CALLS = {
    "default": ("test", "y ~ D", {}, _of_test),
    "covariates": ("test", X, {"controls": "z"}, _of_test),
    "ranks": ("test", "y ~ D", {"method": "ranks"}, _of_test),
    "modulus": ("test", "y ~ D", {"method": "modulus"}, _of_test),
    "bootstrap": ("test", "y ~ D", {"method": "L", "inference": "bootstrap"}, _of_test),
    "ci": ("test", "y ~ D", {"inference": "ci", "grid_size": 3}, _of_test),
    "asymptotic": ("test", X, {"inference": "asymptotic"}, _of_test),
    "kernel learner": ("test", X, {"learner": "kernel"}, _of_test),
    "take-up": ("test", "y ~ D", {"takeup": "took"}, _of_test),
    "proportional": ("test", "spent ~ D", {"effect": "proportional"}, _of_test),
    "bounds": ("test", "spent ~ D", {"bounds": (0, None)}, _of_test),
    "joint": ("joint_test", "y + z ~ D", {}, _of_test),
    "effects": ("effects", X, {}, _of_effects),
    "moderators": ("moderators", "y ~ D | x + z", {}, _of_moderators),
    "decompose": ("decompose", X, {}, lambda r: ([], [r.pvalue, *r.params, *r.bse])),
    "sorted_groups": (
        "sorted_groups",
        X,
        {"n_repeats": 1},
        lambda r: ([], [r.pvalue, *r.tidy().upper]),
    ),
    "placebo": ("placebo", "y ~ D", {"n_simulations": 2}, lambda r: (r.pvalues, [])),
    "power": (
        "power",
        "y ~ D",
        {"n_simulations": 2, "sizes": [0.5], "alternatives": "scale"},
        lambda r: (r._pvalues.ravel(), []),
    ),
}


def long_frame(seed):
    """Two waves of the same people, in two strata with unequal shares, with shuffled rows."""
    rng = np.random.default_rng(seed)
    person = np.arange(N_PEOPLE)
    treated = person < np.where(person % 2, 0.4, 0.6) * N_PEOPLE
    people = pd.DataFrame({"id": person, "D": 1 * treated, "s": person % 2})
    people["w"] = rng.uniform(1, 2, N_PEOPLE)
    people["took"] = people.D * (rng.random(N_PEOPLE) < 0.8)
    frame = pd.concat([people.assign(wave=wave) for wave in (0, 1)], ignore_index=True)
    frame[["x", "z", "noise"]] = rng.normal(size=(len(frame), 3))
    frame["y"] = frame.x + frame.D + frame.noise
    frame["spent"] = np.maximum(frame.y + 1, 0)
    return frame.iloc[rng.permutation(len(frame))]


@pytest.mark.parametrize("name", CALLS)
@settings(max_examples=4, deadline=None, derandomize=True, phases=[Phase.generate])
@given(
    seed=st.integers(0, 1000),
    design=st.sampled_from([{}, {"strata": "s"}, {"weights": "w"}]),
    under_by=st.booleans(),
)
def test_a_wave_of_a_long_frame_gives_what_it_gives_by_itself(name, seed, design, under_by):
    call, formula, options, numbers = CALLS[name]
    options = options | design | {"rng": 1, "n_resamples": 59}
    frame = long_frame(seed)
    # In the order in which the long frame first has its people, the wave gets the same draws.
    wave = frame[frame.wave == 1].set_index("id").loc[frame.id.unique()]
    with warnings.catch_warnings(action="ignore", category=pdhet.HetWarning):
        alone = getattr(wave.het, call)(formula, **options)
        if under_by and call not in ("placebo", "power"):
            _, inside = getattr(frame.het, call)(formula, cluster="id", by="wave", **options)
        else:
            blanked = {column: frame[column].where(frame.wave == 1) for column in ("y", "spent")}
            inside = getattr(frame.assign(**blanked).het, call)(formula, cluster="id", **options)
    (pvalues, others), (expected_pvalues, expected_others) = numbers(inside), numbers(alone)
    # Refitted residuals are summed on a grid, by row or by unit. That moves a statistic's third
    # figure, and so can carry a draw or two past the data.
    np.testing.assert_allclose(pvalues, expected_pvalues, atol=2.01 / 60)
    np.testing.assert_allclose(others, expected_others, rtol=5e-3, atol=1e-3)


def test_a_tripled_spread_is_found_whatever_the_order_of_the_second_wave():
    baseline = pd.DataFrame({"id": np.arange(400), "D": np.repeat([0, 1], 200)})
    noise = np.random.default_rng(0).normal(size=400)
    endline = baseline.assign(y=noise * (1 + 2 * baseline.D)).sample(frac=1, random_state=1)
    panel = pd.concat([baseline, endline])
    result = panel.het.test("y ~ D", cluster="id", method="ranks", n_resamples=199, rng=1)
    assert result.pvalue == 0.005
    assert result.fit_options["finite_sample_valid"]


def test_clusters_with_one_positive_outcome_each_keep_their_arms():
    """The proportional null tests the positive rows alone, which makes those clusters one row."""
    frame = long_frame(0)
    frame["spent"] = np.exp(frame.noise) * (frame.wave == 1)
    options = {"effect": "proportional", "method": "ranks", "rng": 1, "n_resamples": 99}
    shuffled = frame.het.test("spent ~ D", cluster="id", **options)
    place = {person: place for place, person in enumerate(frame.id.unique())}
    in_order = frame.sort_values("id", key=lambda ids: ids.map(place))
    assert shuffled.pvalue == in_order.het.test("spent ~ D", cluster="id", **options).pvalue
