"""Rows lost to missing values, by arm: a loss that falls on one arm undoes the randomization."""

from collections import Counter
from collections.abc import Hashable, Iterable
from typing import Any, TypeAlias

import numpy as np

from pdhet.arrays import Bools, Ints
from pdhet.data.reader import Complete
from pdhet.data.treatment import Arms, is_among, named_control
from pdhet.errors import HetError
from pdhet.thresholds import MAX_ATTRITION_GAP

#: Dropped rows by the treatment's level and the column that they lack; under None, by level alone.
#: They add up over partitions.
Losses: TypeAlias = Counter[tuple[Any, str | None]]

_ATTRITION = "selective attrition can look like heterogeneity."


def count_losses(data: Complete, within: Bools | None = None) -> Losses:
    """`within` picks a subgroup among all the frame's rows."""
    losses: Losses = Counter()
    codes, levels = data.assigned.codes, data.assigned.levels
    for column, lacking in [*data.lacking.items(), (None, ~data.kept)] if data.lacking else ():
        lost = codes[lacking if within is None else lacking & within]
        counts = np.bincount(lost[lost >= 0])
        losses.update({(levels[code], column): int(counts[code]) for code in counts.nonzero()[0]})
    return losses


def of_factor(losses: Losses, place: int) -> Losses:
    """By the levels of one factor of a factorial treatment."""
    own: Losses = Counter()
    for (cell, column), rows in losses.items():
        own[cell[place], column] += rows
    return own


def _cause(losses: Losses, level: Any) -> str:
    own = {column: n for (lost, column), n in losses.items() if lost == level and column}
    return max(own, key=own.__getitem__)


def check_control_is_left(
    losses: Losses, complete: Iterable[Any], name: Hashable, control: Any
) -> None:
    """Refuse to let another arm stand in for one that missing values have emptied."""
    left = list(complete)
    lost = [level for level, column in losses if column is None and not is_among(level, left)]
    emptied = lost[:1] if len(left) < 2 else []
    place = named_control([*left, *lost], control) if lost else None
    if place is not None and place >= len(left):
        emptied = [lost[place - len(left)]]
    for level in emptied:
        raise HetError(
            f"No row of the arm {level!r} of {name!r} is complete, as they lack "
            f"{_cause(losses, level)}. Fill in what a blank means there, such as 0 for take-up "
            "that was not on offer, or leave the column out."
        )


def emptied_arm_notes(losses: Losses, arms: Arms) -> list[str]:
    return [
        f"The arm {level!r} is left out, as its {rows:,} row(s) lack {_cause(losses, level)}."
        for (level, column), rows in losses.items()
        if column is None and arms.code_of(level) is None
    ]


def missingness_note(observed: Ints, eligible: Ints, what: str = "The outcome") -> list[str]:
    """Both counts are of rows, the control arm's first."""
    control, treated = 1 - observed / eligible
    if abs(treated - control) <= MAX_ATTRITION_GAP:
        return []
    return [
        f"{what} is missing for {treated:.0%} of the treated and {control:.0%} of the "
        f"controls; {_ATTRITION}"
    ]


def column_missingness_notes(losses: Losses, arms: Arms, arm: int, complete: Ints) -> list[str]:
    """The same for every other column. `complete` counts the two arms' rows that were kept."""
    lost: dict[str | None, Ints] = {}
    for (level, column), rows in losses.items():
        if (code := arms.code_of(level)) in (0, arm):
            lost.setdefault(column, np.zeros(2, int))[int(code == arm)] += rows
    assigned = complete + lost.pop(None, 0)
    return [
        note
        for column, rows in lost.items()
        for note in missingness_note(assigned - rows, assigned, str(column))
    ]


def is_attrition_note(note: str) -> bool:
    return note.endswith(_ATTRITION)
