"""The quantile band's errors in rank, under pairs, strata and ties."""

import numpy as np
import pandas as pd
import pytest

from pdhet.analyses.effects.rank_errors import RankErrors, correlations, effective_sizes
from pdhet.data.design import Design

DRAWS = {"rng": 1, "n_resamples": 199}


def widths(df, **design):
    band = df.het.effects("y ~ D", **design, **DRAWS).quantile_effects
    return band.upper - band.lower


@pytest.mark.parametrize("size", [2, 20])
def test_strata_that_predict_the_outcome_narrow_the_band(size):
    rng = np.random.default_rng(0)
    stratum = np.arange(2000) // size
    y = rng.normal(size=2000)[stratum] + 0.2 * rng.normal(size=2000)
    df = pd.DataFrame({"y": y, "noise": rng.normal(size=2000), "D": np.arange(2000) % 2})
    df["s"] = stratum
    assert widths(df, strata="s").median() < 0.7 * widths(df).median()
    unrelated = df.assign(y=df.noise)
    assert widths(unrelated, strata="s").median() == pytest.approx(widths(unrelated).median(), 0.1)


def test_a_clusters_tied_rows_do_not_count_as_one():
    """Clusters that explain nothing leave the band about as wide as it is without them."""
    rng = np.random.default_rng(0)
    cluster = np.arange(4000) // 40
    y = rng.lognormal(size=4000) * (rng.random(4000) < 0.3)
    df = pd.DataFrame({"y": y, "D": cluster % 2, "c": cluster})
    assert widths(df, cluster="c")[0.9] < 1.3 * widths(df)[0.9]


def test_sizes_and_correlations_are_those_of_a_loop_over_pairs():
    rng = np.random.default_rng(0)
    unit = np.arange(400) // 5
    design = Design(np.arange(80) % 2 == 1, np.arange(80) // 2, unit)
    y = np.round(rng.normal(size=40)[unit // 2] + rng.normal(size=400))
    errors, by_hand = [], []
    for arm in (0, 1):
        in_arm = unit % 2 == arm
        errors.append(RankErrors.of(design, y, in_arm / 200, np.array([1.0])))
        ends = []
        for is_below in (y[in_arm] < 1, y[in_arm] <= 1):
            deviations = (is_below - is_below.mean()) / is_below.std() / 200
            ends.append(deviations.reshape(40, 5).sum(axis=1))
        by_hand.append(ends)
    variance = max(end @ end for end in by_hand[0]) * 40 / 39
    assert effective_sizes(errors[0], 40, 0) == pytest.approx([1 / variance])
    least = min(np.corrcoef(*ends)[0, 1] for ends in zip(*by_hand, strict=True))
    assert correlations(*errors, design) == pytest.approx([least])
