"""`moderators` where a skewed arm is small."""

import numpy as np
import pandas as pd
import pytest

from pdhet.analyses.moderators.skewed_errors import ErrorParts, skewed_errors

DRAWS = {"rng": 1, "n_resamples": 99}


def tenth_treated(seed, n=500):
    rng = np.random.default_rng(seed)
    treated = 1 * (rng.permutation(n) < n // 10)
    x, u, v = rng.normal(size=(3, n))
    return pd.DataFrame({"D": treated, "x": x, "u": u, "w": np.exp(0.5 * u + 0.8 * v)})


def test_joint_intervals_cover_where_only_the_small_arm_is_skewed():
    misses = 0
    for seed in range(60):
        df = tenth_treated(seed)
        df["y"] = np.where(df.D, 2 * np.exp(df.u), df.u)
        groups = df.het.moderators("y ~ D | x", **DRAWS).groups
        misses += not groups.lower.max() < 2 * np.exp(0.5) < groups.upper.min()
    assert misses <= 6


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("takeup", [None, "D", "declined"])
def test_an_interval_is_longer_on_the_side_of_the_tail(sign, takeup):
    df = tenth_treated(0, 1000)
    df = df.assign(y=sign * np.exp(df.u) * 2**df.D, declined=1 - df.D)
    groups = df.het.moderators("y ~ D | x", takeup=takeup, **DRAWS).groups
    lean = groups.upper + groups.lower - 2 * groups.effect
    assert (lean * sign * (-1 if takeup == "declined" else 1)).sum() > 0.5


def test_a_group_borrows_from_its_terms_other_groups():
    """Two groups of 11 units, whose units have variances 1 and 7, and together a skewness of 1."""
    units = np.array([[11.0, 11.0]])
    parts = ErrorParts(np.array([[1, 7]]) / units, np.array([[0, 16]]) / units**2, units)
    errors = skewed_errors(parts, np.array([0, 0]))
    assert errors.error**2 == pytest.approx([(10 * 1 + 4 * 4) / 14 / 11, 7 / 11])
    below, above = errors.margins(2.0, np.full(2, 2.2))
    assert below == pytest.approx(2.2 * errors.error)
    assert above == pytest.approx((2.2 + 1.5 * 11**-0.5 * 9 / 6) * errors.error)
