"""What a refusal or a warning suggests has to work."""

import re

import dask.dataframe as dd
import numpy as np
import pytest
from samples import experiment

import pdhet

OPTIONS = {
    "takeup": {"takeup": "T"},
    "effect": {"effect": "proportional"},
    "bounds": {"bounds": "observed"},
    "learner": {"learner": "kernel"},
    "grid_size": {"grid_size": 3, "inference": "ci"},
}


@pytest.mark.parametrize("keyword", OPTIONS)
def test_joint_test_is_no_remedy_for_an_option_that_it_refuses(keyword):
    df = experiment(90).assign(T=lambda d: d.D * (d.w > 1))
    with pytest.raises(TypeError, match="is not an argument of effects") as refusal:
        df.het.effects("y2 ~ D | x1", **OPTIONS[keyword])
    named = re.search(r"It is one of (.*), and effects", str(refusal.value))[1].split(", ")
    assert "heterogeneity_test" in named and "joint_test" not in named
    with pytest.raises(pdhet.HetError, match="joint_test"):
        df.het.joint_test("w + y2 ~ D | x1", **OPTIONS[keyword])


def test_joint_test_is_a_remedy_for_one_that_it_takes():
    with pytest.raises(TypeError, match="joint_test"):
        experiment(90).het.effects("y ~ D", theta=1)


def test_permutation_is_suggested_only_where_rows_can_be_drawn():
    df = experiment(400).assign(y=lambda d: np.exp(2 * d.y))
    with pytest.warns(pdhet.HetWarning, match="normal law is unreliable.*'permutation'"):
        df.het.moderators("y ~ D | x1", inference="asymptotic", rng=1)
    with pytest.warns(pdhet.HetWarning, match="normal law is unreliable"):
        result = dd.from_pandas(df, npartitions=2).het.moderators("y ~ D | x1", rng=1)
    assert "permutation" not in " ".join(result.notes)
