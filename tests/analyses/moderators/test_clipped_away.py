"""A large effect on a few people shows in the groups' means, and not in the clipped test."""

import numpy as np
import pandas as pd
import pytest

CAVEAT = "differ in their average effects"


def moderators(n_gainers, gain, n=2000, **options):
    """The same noise in each arm and sex, so that the gainers alone make a difference."""
    noise = np.tile(np.random.default_rng(0).normal(size=n // 4), 4)
    df = pd.DataFrame({"D": np.repeat([0, 1, 0, 1], n // 4), "woman": np.repeat([0, 1], n // 2)})
    df["y"] = noise + gain * (df.index >= n - n_gainers)
    return df.het.moderators("y ~ D | woman", rng=1, n_resamples=199, **options)


@pytest.mark.parametrize("inference", ["permutation", "asymptotic"])
@pytest.mark.parametrize(("n_gainers", "is_significant"), [(16, False), (17, True)])
def test_a_significant_difference_beside_a_silent_test_gets_a_caveat(
    n_gainers, is_significant, inference
):
    found = moderators(n_gainers, 6, inference=inference)
    women = found.groups.iloc[1]
    assert found.pvalue > 0.05
    assert (women.difference / women.difference_se > 1.96) == is_significant
    assert (CAVEAT in " ".join(found.to_text().split())) == is_significant


def test_a_term_that_is_named_needs_no_such_caveat():
    found = moderators(500, 0.5)
    assert found.pvalue <= 0.05
    assert CAVEAT not in " ".join(found.notes)
