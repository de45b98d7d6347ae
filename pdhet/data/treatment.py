"""The arms of the experiment, and which is the control."""

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from pdhet.errors import HetError
from pdhet.formulas.columns import as_number, label_key, numeric_levels
from pdhet.notes import Note, caveat, warning

MAX_ARMS = 30

#: Names for the control arm, the surest first. The first two are whole names.
_CONTROL_NAMES = [
    re.compile(pattern)
    for pattern in (
        r"controls?|ctrl|ctl",
        r"placebo|no|none|false|untreated|comparison",
        r"(.*[\W_])?(controls?|placebo|comparison)([\W_].*)?",
        r"(no|not|non)[\W_].*",
    )
]


@dataclass(frozen=True)
class Arms:
    #: The control arm first.
    levels: list[Any]
    #: On each factor whose control arm was a guess.
    notes: tuple[Note, ...] = ()
    #: The factors whose control arm is only their first level.
    by_order: tuple[Hashable, ...] = ()

    def code_of(self, level: Any) -> int | None:
        return next((i for i, arm in enumerate(self.levels) if _same(arm, level)), None)


def _same(a: Any, b: Any) -> bool:
    if isinstance(a, tuple) and isinstance(b, tuple):
        return len(a) == len(b) and all(map(_same, a, b))
    number = as_number(a)
    if type(a) is int and type(b) is int:
        return a == b
    if number is not None and as_number(b) is not None:
        return number == as_number(b)
    return str(label_key(a)).lower() == str(label_key(b)).lower()


def _tidy(number: float) -> float:
    return int(number) if number.is_integer() else number


def continuous_error(levels: list[Any], name: Hashable) -> HetError:
    return HetError(
        f"The treatment {name!r} has {len(levels):,} distinct values, such as {levels[0]!r} and "
        f"{levels[1]!r}, so it looks continuous. pdhet compares discrete arms, at most "
        f"{MAX_ARMS}: pass the assignment itself."
    )


def find_arms(counts: Mapping[Any, int], declared: bool, name: Hashable, control: Any) -> Arms:
    """The treatment's levels as arms, with the control first.

    `counts` is rows by level, in the levels' order. `declared` says that they are a categorical's.
    """
    levels = list(counts)
    if len(levels) > MAX_ARMS or (len(levels) > 2 and 2 * len(levels) > sum(counts.values())):
        raise continuous_error(levels, name)
    if not declared and any(isinstance(level, str) for level in levels):
        levels = _with_text_read_as_numbers(counts, name, control)
    levels = [_tidy(level) if isinstance(level, float) else level for level in levels]
    if any(isinstance(level, float) and abs(level) == float("inf") for level in levels):
        raise HetError(f"The treatment {name!r} has infinite values.")
    if len(levels) < 2:
        contents = f"only one level, {levels[0]!r}" if levels else "no values"
        raise HetError(f"The treatment {name!r} has {contents}. The test compares two arms.")
    place, guess = _control_place(levels, name, control)
    ordered = [levels[place], *levels[:place], *levels[place + 1 :]]
    if guess is None:
        return Arms(ordered)
    template = "{level}, {guess} {column}, is the control arm¶; control= sets it."
    note = caveat(
        "guessed_control", template, level=repr(ordered[0]), guess=guess, column=repr(name)
    )
    by_order = (name,) if named_control(levels, control) is None else ()
    return Arms(ordered, (note,), by_order)


def _with_text_read_as_numbers(
    counts: Mapping[Any, int], name: Hashable, control: Any
) -> list[Any]:
    """A word among numbers is refused as a stray entry, unless `control` names it as an arm."""
    words = [level for level in counts if as_number(level) is None]
    named = [word for word in words if control is not None and _same(word, control)]
    others = {level: rows for level, rows in counts.items() if level not in named}
    if words != named:
        # The refusal quotes the first word, which must not be the one that is known for an arm.
        others |= {word: counts[word] for word in named}
    remedy = ". If these are arms, make it a categorical, or name its one word with control="
    numbers = numeric_levels(others, name, remedy)
    return list(counts) if numbers is None else [*named, *sorted(set(numbers))]


def factorial_arms(
    cells: list[tuple[Any, ...]],
    factors: Sequence[tuple[Hashable, Mapping[Any, int], bool]],
    control: Any,
) -> Arms:
    """Each cell is an arm, and the control is the cell of each factor's own control.

    `factors` holds each one's name, rows by level, and whether it is a categorical.
    """
    name = ":".join(str(label) for label, _, _ in factors)
    if control is not None and (
        not isinstance(control, tuple | list) or len(control) != len(factors)
    ):
        raise HetError(f"control= for {name} takes a level of each factor, such as {cells[0]!r}.")
    by_factor = [
        find_arms(counts, declared, label, level)
        for (label, counts, declared), level in zip(
            factors, control or [None] * len(factors), strict=True
        )
    ]
    if len(cells) > MAX_ARMS:
        raise continuous_error(cells, name)
    codes = {
        tuple(arms.code_of(level) or 0 for arms, level in zip(by_factor, cell, strict=True))
        for cell in cells
    }
    levels = [
        tuple(arms.levels[k] for arms, k in zip(by_factor, code, strict=True))
        for code in sorted(codes)
    ]
    if any(min(codes)):
        wanted = tuple(arms.levels[0] for arms in by_factor)
        raise HetError(
            f"No row is in the control cell {wanted!r} of {name}. Set another with control=."
        )
    notes = tuple(note for arms in by_factor for note in arms.notes)
    by_order = tuple(label for arms in by_factor for label in arms.by_order)
    return Arms(levels, notes, by_order)


def stray_arms(arms: Arms, counts: Mapping[Any, int]) -> list[Note]:
    """Cautions about a third arm so small that it is probably a typing error."""
    arm_rows = [sum(n for level, n in counts.items() if _same(arm, level)) for arm in arms.levels]
    return [
        warning(
            "stray_arm",
            "The treatment level {level} has only {rows} row(s), and counts as an arm of its "
            "own.¶ If it is a misspelling, correct it.",
            level=repr(level),
            rows=rows,
        )
        for level, rows in zip(arms.levels, arm_rows, strict=True)
        if rows < 3 and len(arms.levels) > 2
    ]


def is_among(level: Any, levels: Sequence[Any]) -> bool:
    return any(_same(level, other) for other in levels)


def named_control(levels: list[Any], control: Any) -> int | None:
    """The place of the level that `control=`, a zero or its name marks as the control, if any."""
    if control is not None:
        return Arms(levels).code_of(control)
    zeros = [i for i, level in enumerate(levels) if as_number(level) == 0]
    named = (
        [i for i, level in enumerate(levels) if pattern.fullmatch(str(label_key(level)))]
        for pattern in _CONTROL_NAMES
    )
    candidates = zeros or next((places for places in named if places), [])
    return candidates[0] if len(candidates) == 1 else None


def _control_place(levels: list[Any], name: Hashable, control: Any) -> tuple[int, str | None]:
    """The control arm's place, and what it was guessed from."""
    listed = ", ".join(map(repr, levels))
    place = named_control(levels, control)
    if place is not None:
        sure = control is not None or as_number(levels[place]) == 0
        sure |= any(p.fullmatch(str(label_key(levels[place]))) for p in _CONTROL_NAMES[:2])
        return place, None if sure else "by part of its name in"
    if control is not None:
        raise HetError(f"control={control!r} is not a level of {name!r}, which has {listed}.")
    if len(levels) > 2:
        raise HetError(f"{name!r} has the levels {listed}. Say which is the control with control=.")
    return 0, "the first level of"
