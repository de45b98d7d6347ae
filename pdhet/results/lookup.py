"""Which results a key in square brackets asks for."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pdhet.prose import listed
from pdhet.render.levels import flat, level_text


def plain_key(key: Any) -> Any:
    """A NumPy scalar would compare itself with each entry of a tuple, and not with the tuple."""
    if isinstance(key, tuple):
        return tuple(map(plain_key, key))
    if isinstance(key, np.datetime64):
        return pd.Timestamp(key)
    if isinstance(key, np.timedelta64):
        return pd.Timedelta(key)
    return key.item() if isinstance(key, np.generic) else key


def _keys(result: Any) -> list[Any]:
    outcome, group = result.outcome, result.subgroup
    keys = [outcome, (outcome, result.treatment), (outcome, getattr(result, "method", ()))]
    if group is None:
        return keys
    return [*keys, group, (outcome, group), (outcome, group, result.treatment)]


def _spelled(key: Any) -> list[str]:
    return [level_text(part) for part in flat(key)]


def matching(results: Sequence[Any], key: Any) -> list[Any]:
    """By the key as it is; failing that, by the text that results keep of its values."""
    key = plain_key(key)
    if type(key) is int:
        return [r for r in results if key == r.outcome]
    grouped = [r for r in results if r.subgroup is not None]
    # Where subgroups and arms are both coded 0 and 1, a pair means the subgroup.
    found = [r for r in grouped if key == (r.outcome, r.subgroup)]
    found = found or [r for r in results if key in _keys(r)]
    wanted = _spelled(key)
    found = found or [r for r in grouped if wanted == _spelled((r.outcome, r.subgroup))]
    return found or [r for r in grouped if wanted in map(_spelled, _keys(r))]


def not_among(results: Sequence[Any], key: Any) -> str:
    """What to say of a key that matches no result."""
    outcomes = ", ".join(dict.fromkeys(repr(r.outcome) for r in results))
    message = f"{key!r} is not among the outcomes: {outcomes}"
    if groups := dict.fromkeys(repr(r.subgroup) for r in results if r.subgroup is not None):
        message += f"; nor among the subgroups: {listed(groups)}"
    return message
