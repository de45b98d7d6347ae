"""Seeded numbers that a release gave, and that no correction has touched, stay as they were.

`python tests/test_released.py`, run on that release, prints the record.
"""

import json
import warnings
from pathlib import Path

import pytest
from samples import KINDS, clustered, experiment

import pdhet

RECORD = Path(__file__).with_name("released.json")
X = "y ~ D | x1 + g"
SURVEY = {"strata": "s", "cluster": "c", "weights": "w"}
CALLS = {
    **{f"{kind} {n}": (kind, n, "y ~ D", {}) for kind in [*KINDS, "binary"] for n in (90, 900)},
    **{f"paper {kind}": (kind, 150, X, {"recipe": "paper"}) for kind in [*KINDS, "currency"]},
    **{m: ("heavy", 150, "y ~ D", {"method": m}) for m in ("L", "D", "frt", "martingale")},
    **{i: ("continuous", 150, X, {"method": "L", "inference": i}) for i in ("bootstrap", "ci")},
    "asymptotic": ("continuous", 900, X, {"inference": "asymptotic"}),
    "covariates": ("continuous", 400, X, {}),
    "controls": ("continuous", 400, "y ~ D", {"controls": "x1 + bs(w, df=4)"}),
    "kernel learner": ("continuous", 150, "y ~ D | x1", {"learner": "kernel"}),
    "survey": (None, 40, "y ~ D", SURVEY),
    "survey with covariates": (None, 40, "y ~ D | x1", SURVEY),
}


def numbers(kind, n, formula, options):
    df = clustered(n) if kind is None else experiment(n, kind)
    with warnings.catch_warnings(action="ignore", category=pdhet.HetWarning):
        result = df.het.test(formula, rng=5, n_resamples=299, **options)
    return [result.pvalue, result.ate]


@pytest.mark.parametrize("name", CALLS)
def test_a_seeded_pvalue_is_the_released_one(name):
    assert numbers(*CALLS[name]) == pytest.approx(json.loads(RECORD.read_text())[name], rel=1e-7)


if __name__ == "__main__":
    print(json.dumps({name: numbers(*call) for name, call in CALLS.items()}, indent=1))
