"""Which results a key in square brackets asks for."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pdhet.prose import listed
from pdhet.render.levels import flat, level_text


def plain_key(key: Any) -> Any:
    """The key with Python's or pandas' scalars in place of NumPy's.

    A NumPy scalar would compare itself with each entry of a tuple, and not with the tuple.
    """
    if isinstance(key, tuple):
        return tuple(map(plain_key, key))
    if isinstance(key, np.datetime64):
        return pd.Timestamp(key)
    if isinstance(key, np.timedelta64):
        return pd.Timedelta(key)
    return key.item() if isinstance(key, np.generic) else key


def _keys(result: Any) -> list[Any]:
    """Every key that asks for this result."""
    outcome = result.outcome
    keys = [outcome, (outcome, result.treatment), (outcome, getattr(result, "method", ()))]
    group = result.subgroup
    if group is not None:
        keys += [group, (outcome, group), (outcome, group, result.treatment)]
    return keys


def _spelled(key: Any) -> list[str]:
    return [level_text(part) for part in flat(key)]


def matching(results: Sequence[Any], key: Any) -> list[Any]:
    """The results that the key asks for, by the first way of reading it that finds any.

    It is compared as it is, and then as text, which is how results keep dates and intervals. Each
    time a pair is first read as an outcome and a subgroup, since arms may have the same codes.
    """
    key = plain_key(key)
    if type(key) is int:
        return [result for result in results if key == result.outcome]
    grouped = [result for result in results if result.subgroup is not None]
    spelled = _spelled(key)
    return (
        [result for result in grouped if key == (result.outcome, result.subgroup)]
        or [result for result in results if key in _keys(result)]
        or [result for result in grouped if spelled == _spelled((result.outcome, result.subgroup))]
        or [result for result in grouped if spelled in map(_spelled, _keys(result))]
    )


def not_among(results: Sequence[Any], key: Any) -> str:
    """What to say of a key that matches no result."""
    outcomes = ", ".join(dict.fromkeys(repr(r.outcome) for r in results))
    message = f"{key!r} is not among the outcomes: {outcomes}"
    groups = dict.fromkeys(repr(r.subgroup) for r in results if r.subgroup is not None)
    if groups:
        message += f"; nor among the subgroups: {listed(groups)}"
    return message
