"""The single-precision sums of power simulations, against the exact ones on the same draws."""

from dataclasses import replace

import numpy as np
import pytest
from samples import experiment

from pdhet.analyses.test.engine import infer_together
from pdhet.compute.workers import Workers
from pdhet.data.design import Design
from pdhet.data.sample import Sample
from pdhet.nulls.table import null_of
from pdhet.options import Options

OPTIONS = Options(n_resamples=199, seed=1)


def sample(kind, n=400, strata=False, weights=False):
    df = experiment(n, kind.replace("outlier", "continuous"))
    y = df.y.to_numpy().copy()
    treated = np.arange(n) % 4 == 0
    nothing = np.empty((n, 0))
    if kind == "outlier":
        y[0] += 300
    design = Design(treated, np.arange(n) // 40 if strata else None)
    return Sample(y, nothing, nothing, df.w.to_numpy() if weights else None, design)


def exact_and_rough(sample, null=(), **changes):
    options = replace(OPTIONS, **changes)
    null = null_of(dict(null))
    return [
        infer_together([(sample, None)], replace(options, rough=rough), null, Workers())[0]
        for rough in (False, True)
    ]


@pytest.mark.parametrize("method", ["adaptive", "L", "D"])
@pytest.mark.parametrize(
    ("kind", "n", "strata"),
    [
        ("continuous", 120, False),
        ("continuous", 4800, True),
        ("zeros", 400, False),
        ("outlier", 400, True),
    ],
)
def test_rough_draws_are_close_to_exact_ones(kind, n, strata, method):
    exact, rough = exact_and_rough(sample(kind, n, strata), method=method)
    error = np.abs(rough.null_distribution - exact.null_distribution).max()
    assert 0 < error < 5e-3 * exact.null_distribution.std()
    assert rough.pvalue == exact.pvalue


@pytest.mark.parametrize("method", ["adaptive", "L", "D"])
@pytest.mark.parametrize("kind", ["continuous", "zeros"])
@pytest.mark.parametrize("weights", [False, True])
def test_they_are_close_with_weights_and_unequal_shares(kind, weights, method):
    treated = np.arange(400) % np.repeat([2, 5], 200) == 0
    design = Design(treated, np.arange(400) // 200, share=np.repeat([0.5, 0.2], 200))
    given = replace(sample(kind, weights=weights), design=design)
    exact, rough = exact_and_rough(given, method=method)
    error = np.abs(rough.null_distribution - exact.null_distribution).max()
    assert 0 < error < 5e-3 * exact.null_distribution.std()
    assert rough.pvalue == exact.pvalue


@pytest.mark.parametrize(
    ("given", "changes"),
    [
        (sample("tied"), {}),
        (sample("heavy", 4000), {}),
        (replace(sample("continuous"), weights=np.r_[50.0, np.ones(399)]), {}),
        (sample("continuous"), {"bandwidth": 100.0}),
        (sample("continuous"), {"inference": "bootstrap", "method": "L"}),
        (sample("zeros", 600), {"null": {"effect": "proportional"}}),
    ],
)
def test_sums_stay_exact_where_rounding_would_show(given, changes):
    exact, rough = exact_and_rough(given, **changes)
    np.testing.assert_array_equal(rough.null_distribution, exact.null_distribution)
