"""No interval reaches past what the outcome allows."""

import numpy as np
import pandas as pd
import pytest
from samples import experiment

FAST = {"rng": 1, "n_resamples": 199}


@pytest.mark.filterwarnings("ignore:The normal law")
@pytest.mark.parametrize("inference", ["auto", "asymptotic"])
@pytest.mark.parametrize("top", [1, 4])
def test_a_tiny_groups_interval(top, inference):
    df = experiment(200, "binary").sort_values("D").reset_index(drop=True)
    df.loc[[0, 1, 198, 199], ["g", "y"]] = [["isle", 0.0], ["isle", 1.0]] * 2
    df["y"] = 1 + top * df.y
    groups = df.het.moderators("y ~ D | g + x1 + w", inference=inference, **FAST).groups
    assert (groups.lower.min(), groups.upper.max()) == (-top, top)
    assert (groups.upper[groups.group != "isle"] < top).all()


def test_the_sd_of_effects_on_a_binary_outcome():
    even = pd.DataFrame({"D": np.arange(12) % 2, "y": np.arange(12) // 2 % 2})
    assert even.het.effects("y ~ D", **FAST).sd_interval[1] == 1


@pytest.mark.filterwarnings("ignore:The first stage is weak")
def test_the_compliers_effect_on_a_binary_outcome():
    df = pd.DataFrame({"D": np.arange(200) % 2, "y": np.arange(200) // 2 % 2})
    result = df.assign(T=1 * (np.arange(200) == 1)).het.test("y ~ D", takeup="T", **FAST)
    assert result.ate_se > 5 and "interval -1.00 to 1.00" in str(result.summary())
