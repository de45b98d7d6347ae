"""The frames of several results, as one."""

from collections.abc import Sequence
from operator import attrgetter

import pandas as pd

from pdhet.results.subgroups import InSubgroup


def naming_fields(results: Sequence[InSubgroup]) -> list[str]:
    """The fields that tell the results apart."""
    if any(result._by for result in results):
        return ["outcome", "treatment", "subgroup"]
    return ["outcome", "treatment"]


def stacked(results: Sequence[InSubgroup], frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Each result's frame, under its outcome, arm and any subgroup."""
    fields = naming_fields(results)
    named = []
    for result, frame in zip(results, frames, strict=True):
        keys = pd.DataFrame([attrgetter(*fields)(result)] * len(frame), columns=fields)
        named.append(pd.concat([keys, frame.drop(columns=fields, errors="ignore")], axis=1))
    return pd.concat(named, ignore_index=True)
