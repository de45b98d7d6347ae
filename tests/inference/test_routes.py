"""Which way each call takes, for a grid of call, null, inference, size and kind of frame.

`python tests/inference/test_routes.py > tests/inference/routes.json` records the grid again.
"""

import itertools
import json
import warnings
from functools import cache
from pathlib import Path
from unittest import mock

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import pdhet

RECORD = Path(__file__).with_name("routes.json")
#: A smooth outcome meets the normal law's conditions. A sparse one fails them, and can be counted.
CALLS = {
    "test, smooth": ("test", "smooth ~ D | x"),
    "test, sparse": ("test", "sparse ~ D"),
    "test, outlier": ("test", "outlier ~ D | x"),
    "moderators, smooth": ("moderators", "smooth ~ D | x"),
    "moderators, outlier": ("moderators", "outlier ~ D | x"),
    "effects, smooth": ("effects", "smooth ~ D"),
    "effects, sparse": ("effects", "sparse ~ D"),
}
NULLS = {
    "additive": {},
    "take-up": {"takeup": "took"},
    "proportional": {"effect": "proportional"},
    "bounds": {"bounds": (0, None)},
    "two nulls": {"takeup": "took", "effect": "proportional"},
}
INFERENCES = {
    "auto": {},
    "n_resamples": {"n_resamples": 39},
    "permutation": {"inference": "permutation"},
    "asymptotic": {"inference": "asymptotic"},
}


def is_in_grid(call, null, inference, n_rows, frame):
    """`effects` has no other null. The cells that would only repeat a slow one are left out."""
    if call.startswith("effects") or call.endswith("outlier"):
        return null == "additive"
    return n_rows == 50_000 or inference == "auto" or frame == "Dask"


GRID = itertools.product(CALLS, NULLS, INFERENCES, (49_999, 50_000), ("pandas", "Dask"))
CELLS = {"; ".join(map(str, cell)): cell for cell in GRID if is_in_grid(*cell)}


@cache
def trial(n_rows, frame):
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(2, n_rows))
    df = pd.DataFrame({"D": np.arange(n_rows) % 2, "x": x, "smooth": 20 + x + noise})
    df["took"] = df.D * (rng.random(n_rows) < 0.9)
    df["sparse"] = rng.integers(1, 6, n_rows) * (rng.random(n_rows) < 0.003)
    df["outlier"] = df.smooth.mask(df.index == 0, 1e4)
    return dd.from_pandas(df, npartitions=2) if frame == "Dask" else df


def route(call, null, inference, n_rows, frame):
    name, formula = CALLS[call]
    method = getattr(trial(n_rows, frame).het, name)
    # Fewer draws by default keep this quick. Passing n_resamples would change the route.
    few_draws = mock.patch.dict("pdhet.pipeline.call._DEFAULTS", n_resamples=39)
    with few_draws, warnings.catch_warnings(action="ignore", category=pdhet.HetWarning):
        try:
            result = method(formula, rng=1, **NULLS[null], **INFERENCES[inference])
        except pdhet.HetError:
            return "refused"
    words = [result.fit_options.get("draws", "asymptotic")]
    if (are_met := result.fit_options.get("asymptotic_conditions_met")) is not None:
        words.append("conditions met" if are_met else "conditions failed")
    if any("unreliable here" in note for note in result.notes):
        words.append("with a warning")
    return ", ".join(words)


@pytest.mark.slow
@pytest.mark.parametrize("cell", CELLS)
def test_each_call_takes_its_recorded_route(cell):
    assert route(*CELLS[cell]) == json.loads(RECORD.read_text())[cell]


if __name__ == "__main__":
    print(json.dumps({name: route(*cell) for name, cell in CELLS.items()}, indent=1))
