"""Seeded numbers for each branch of the default, each null, `moderators` and `effects`.

A change to a constant or to a branch moves one of them. If that is a correction, list it on the
upgrade page, and record the new numbers with `python tests/test_pinned.py > tests/pinned.json`.
"""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest
from branches import CALLS, run

import pdhet

RECORD = Path(__file__).with_name("pinned.json")


def numbers(name):
    with warnings.catch_warnings(action="ignore", category=pdhet.HetWarning):
        found = run(name)
    if isinstance(found, pdhet.Moderators):
        return [found.pvalue, *found.tidy().pvalue, *found.groups.upper]
    if isinstance(found, pdhet.SortedGroups):
        return [found.pvalue, *found.tidy().upper]
    if isinstance(found, pdhet.Effects):
        limits = (*found.sd_interval, *found.share_positive, *found.share_negative)
        return [*limits, *found.quantile_effects.mean()]
    draws = [] if found.null_distribution is None else [np.mean(found.null_distribution)]
    return [found.pvalue, found.statistic, *draws]


@pytest.mark.parametrize("name", CALLS)
def test_seeded_numbers_stay_the_same(name):
    assert numbers(name) == pytest.approx(json.loads(RECORD.read_text())[name], rel=1e-5, abs=1e-9)


if __name__ == "__main__":
    lines = (f" {json.dumps(name)}: {json.dumps(numbers(name))}" for name in CALLS)
    print("{\n" + ",\n".join(lines) + "\n}")
