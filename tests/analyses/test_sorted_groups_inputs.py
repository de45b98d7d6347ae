"""`sorted_groups` on covariates with gaps, and on more of them than an arm has rows."""

import numpy as np
import pytest
from samples import experiment

FEW = {"rng": 1, "n_repeats": 2}


@pytest.mark.parametrize(("column", "term"), [("x1", "x1"), ("g", "g"), ("x1", "bs(x1, df=4)")])
def test_the_top_group_is_seen_to_be_those_who_lack_a_covariate(column, term):
    df = experiment(1000, share=0.5)
    lacks = np.arange(1000) % 4 == 0
    df["y"] += 4 * df.D * lacks
    df[column] = df[column].mask(lacks)
    result = df.het.sorted_groups(f"y ~ D | {term} + x2", missing="indicator", **FEW)
    shares = result.characteristics.loc[f"{term} (missing)"]
    assert shares.top > 0.9
    assert shares.bottom < 0.05
    assert "x2 (missing)" not in result.characteristics.index
    assert "Label (missing)" in result.to_text(labels={term: "Label"})
