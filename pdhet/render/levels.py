"""Results keep a level such as a date or an interval as text. This finds it again by its value."""

import re
from contextlib import suppress
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd

_INTERVAL = re.compile(r"([(\[])([^,]+), ([^,]+)([)\]])")
_WHOLE_FLOAT = re.compile(r"-?\d+\.0")
_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d[\d:.+-]*)?")
_DURATION = re.compile(r"(-?\d+ days?,? \+?)?\d+:\d\d:\d\d(\.\d+)?")


def level_text(level: Any) -> str:
    """One spelling for a level, whether it comes as a value or as text.

    Equal values are spelled alike too: a date and its midnight, 2.0 and 2, or True and 1.
    """
    if isinstance(level, timedelta | np.timedelta64):
        level = pd.Timedelta(level)
    if isinstance(level, np.datetime64):
        level = pd.Timestamp(level)
    if isinstance(level, np.generic):
        level = level.item()
    text = str(int(level) if isinstance(level, bool) else level)
    if interval := _INTERVAL.fullmatch(text):
        left, low, high, right = interval.groups()
        return f"{left}{level_text(low)}, {level_text(high)}{right}"
    if _WHOLE_FLOAT.fullmatch(text):
        return text.removesuffix(".0")
    # Text may only look like a time.
    with suppress(ValueError, OverflowError):
        if _DATE.fullmatch(text):
            moment = pd.Timestamp(text)
            return str(moment.tz_convert("UTC") if moment.tz else moment)
        if _DURATION.fullmatch(text):
            return str(pd.Timedelta(text))
    return text


def flat(level: Any) -> tuple[Any, ...]:
    """The parts of a level, however its tuples nest."""
    if isinstance(level, tuple):
        return tuple(part for inner in level for part in flat(inner))
    return (level,)
