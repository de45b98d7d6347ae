"""Either side of what sets the rank test's degree and its ranks."""

import numpy as np
import pytest
from samples import experiment
from thresholds.sides import warned

import pdhet
from pdhet.compute.order_statistics import tally
from pdhet.statistics.ranks.coarseness import Coarseness


def options(df, **design):
    return df.het.test("y ~ D", method="ranks", rng=1, n_resamples=19, **design).fit_options


@pytest.mark.parametrize(
    ("arm", "degree"), [(10, 4), (47, 4), (48, 8), (95, 8), (96, 16), (191, 16), (192, 32)]
)
def test_each_polynomial_needs_six_rows_of_the_smaller_arm(arm, degree):
    df = experiment(500).assign(D=np.arange(500) < arm)
    assert options(df)["rank_degree"] == degree


@pytest.mark.parametrize(("n", "is_valid"), [(59, False), (60, True)])
def test_ranks_are_within_strata_of_twenty_rows(n, is_valid):
    df = experiment(n).assign(s=np.arange(n) % 3)
    assert options(df, strata="s")["finite_sample_valid"] == is_valid


def heaped(rows):
    """Of 1,000 controls. Chance accounts for twice the root of these rows."""
    df = experiment(2000).assign(D=np.arange(2000) >= 1000)
    return df.assign(y=df.y.mask(df.index < rows, 0.0))


@pytest.mark.parametrize(("rows", "degree"), [(17, 32), (18, 16), (51, 8), (52, 4), (94, 4)])
def test_a_heap_limits_the_degree(rows, degree):
    assert options(heaped(rows))["rank_degree"] == degree


@pytest.mark.parametrize(("rows", "is_heap"), [(230, False), (231, True)])
def test_a_heap_is_a_fifth_of_a_percent(rows, is_heap):
    arm = tally(np.r_[np.zeros(rows), np.random.default_rng(0).normal(size=100_000 - rows)])
    assert (Coarseness.of([arm, arm]).heap > 0) == is_heap


def test_a_heap_that_leaves_no_degree_is_refused():
    with pytest.raises(pdhet.HetError, match="8% of an arm is heaped"):
        options(heaped(95))


@pytest.mark.parametrize(("arm", "warns"), [(19, True), (20, False)])
def test_it_warns_under_ten_units_an_arm_for_each_covariate(arm, warns):
    df = experiment(100).assign(D=np.arange(100) < arm)
    said = warned(df.het.test, "y ~ D | x1 + w", method="ranks", n_resamples=19)
    assert ("under 10 units" in said) == warns
