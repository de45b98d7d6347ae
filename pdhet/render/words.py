"""Lists, ranges and display names in running text."""

from collections.abc import Callable, Container, Mapping, Sequence
from typing import Any, TypeAlias

import pandas as pd

from pdhet.errors import HetError
from pdhet.render.levels import level_text
from pdhet.render.terms import TermWriter, factors_of, split_outside_brackets, unwrapped

Namer: TypeAlias = Callable[[Any], str]


class Whole(str):
    """Text that is no term, such as a level. It takes its own label, and none for its parts."""


def namer(labels: Any, in_prose: bool = False) -> Namer:
    """A key's label, or else the key as a term with its columns' labels.

    `in_prose` leaves the formula's own syntax out of terms without a label too.
    """
    if labels is not None and not isinstance(labels, Mapping | pd.Series):
        raise HetError("labels= maps names to display names, as in {'profit': 'Profit (BAM)'}.")
    pairs = () if labels is None else labels.items()
    given = [(key, str(text)) for key, text in pairs if not pd.isna(text) and str(text).strip()]
    known = {
        str(_level_key(*key)): text
        for key, text in given
        if isinstance(key, tuple) and len(key) == 2
    } | {str(key): text for key, text in given}

    def label(key: Any) -> str:
        return known.get(str(key), str(key))

    # A level's label alone may be meant for an arm, which only a result can tell.
    writer = TermWriter(
        label, lambda column, level: level_name(column, level, label, [level]), in_prose
    )

    def name(key: Any) -> str:
        is_term = isinstance(key, str) and not isinstance(key, Whole) and key not in known
        return writer.term(key) if is_term else label(key)

    return name


def _level_key(column: Any, level: Any) -> tuple[str, str]:
    text = level_text(level)
    # A result keeps a truth value as text, and the user's key may be True or 1.
    return str(column), {"True": "1", "False": "0"}.get(text, text)


def level_name(column: str, level: Any, name: Namer, taken: Container[str] = ()) -> str:
    """The label of (column, level), or else of the level alone unless that key is `taken`."""
    for spelling in (column, unwrapped(column)):
        key = _level_key(spelling, level)
        if name(key) != str(key):
            return name(key)
    text = Whole(level)
    if text not in taken and name(text) != text:
        return name(text)
    factors = factors_of(column)
    levels = split_outside_brackets(str(level), ", ")
    if 1 < len(factors) == len(levels):
        crossed = zip(factors, levels, strict=True)
        return ", ".join(level_name(factor, part, name, taken) for factor, part in crossed)
    return str(level)


def coefficient_name(coefficient: str, name: Namer, taken: Container[str]) -> str:
    """As `name` has it, but a dummy also takes its level's label alone unless that is `taken`."""
    writer = TermWriter(
        lambda key: name(Whole(key)), lambda column, level: level_name(column, level, name, taken)
    )
    return writer.term(coefficient)


def count_range(counts: Sequence[int]) -> str:
    return f"{min(counts):,}" + (f" to {max(counts):,}" if max(counts) > min(counts) else "")


#: For text that takes no `labels=`, where a product's factors may still need brackets.
UNLABELLED = namer(None)
