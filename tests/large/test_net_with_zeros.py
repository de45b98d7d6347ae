"""Under a proportional effect, the net's p-value covers the zeros on every route."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import pdhet

RATIO = {"effect": "proportional", "rng": 1}


def spending(more_zeros, seed=0, n=2000):
    rng = np.random.default_rng(seed)
    treated = np.arange(n) % 2
    is_positive = rng.random(n) > 0.3 + more_zeros * treated
    return pd.DataFrame({"D": treated, "y": rng.lognormal(size=n) * is_positive})


def on_each_route(df):
    counted = pdhet.heterogeneity_test(
        "y ~ D", dd.from_pandas(df, npartitions=2), n_resamples=499, **RATIO
    )
    assert counted.fit_options["draws"] == "counted"
    return [
        df.het.test("y ~ D", n_resamples=499, **RATIO).rank_pvalue,
        df.het.test("y ~ D", inference="asymptotic", **RATIO).rank_pvalue,
        counted.rank_pvalue,
    ]


def test_a_gap_in_the_zeros_alone_shows_on_every_route():
    assert max(on_each_route(spending(0.2))) < 0.02


def test_the_routes_agree_on_a_gap_that_could_be_chance():
    drawn, *summed = on_each_route(spending(0.05))
    assert 0.01 < drawn < 0.3
    assert summed == pytest.approx([drawn, drawn], abs=0.05)
