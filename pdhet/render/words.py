"""Lists, ranges and display names in running text."""

from collections.abc import Callable, Container, Mapping, Sequence
from typing import Any, TypeAlias

import pandas as pd

from pdhet.errors import HetError
from pdhet.render.levels import level_text
from pdhet.render.terms import TermWriter, factors_of, split_outside_brackets, unwrapped

#: From an outcome, a term or a level to its display name.
Namer: TypeAlias = Callable[[Any], str]


class Whole(str):
    """Text that is no term, such as a level. It takes its own label, and none for its parts."""


def _label_table(labels: Any) -> dict[str, str]:
    """The user's labels by their keys' text, without the empty ones."""
    if labels is None:
        return {}
    if not isinstance(labels, Mapping | pd.Series):
        raise HetError("labels= maps names to display names, as in {'profit': 'Profit (BAM)'}.")
    given = [
        (key, str(text)) for key, text in labels.items() if not pd.isna(text) and str(text).strip()
    ]
    of_levels = {
        str(_level_key(*key)): text
        for key, text in given
        if isinstance(key, tuple) and len(key) == 2
    }
    return of_levels | {str(key): text for key, text in given}


def namer(labels: Any, in_prose: bool = False) -> Namer:
    """The function that gives display names under the user's `labels=`.

    A key gets its label. A term that has none is written with its columns' labels. With
    `in_prose`, terms lose the formula's own syntax even where no column has a label.
    """
    known = _label_table(labels)

    def label(key: Any) -> str:
        return known.get(str(key), str(key))

    def level_label(column: str, level: str) -> str:
        # A level's label alone may be meant for an arm, which only a result can tell.
        return level_name(column, level, label, taken=[level])

    writer = TermWriter(label, level_label, in_prose)

    def name(key: Any) -> str:
        is_term = isinstance(key, str) and not isinstance(key, Whole) and key not in known
        return writer.term(key) if is_term else label(key)

    return name


def _level_key(column: Any, level: Any) -> tuple[str, str]:
    text = level_text(level)
    # A result keeps a truth value as text, and the user's key may be True or 1.
    return str(column), {"True": "1", "False": "0"}.get(text, text)


def level_name(column: str, level: Any, name: Namer, taken: Container[str] = ()) -> str:
    """A level's display name: the label of (column, level), or else that of the level alone.

    `taken` are the keys whose labels belong to something else, such as the arms. A level of a
    product of factors is named factor by factor.
    """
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
    """A coefficient's display name. Unlike `name`, it lets a dummy take its level's own label.

    `taken` is as in `level_name`.
    """
    writer = TermWriter(
        lambda key: name(Whole(key)), lambda column, level: level_name(column, level, name, taken)
    )
    return writer.term(coefficient)


def count_range(counts: Sequence[int]) -> str:
    """The smallest and the largest count, as "90 to 1,200", or one number if they are equal."""
    if min(counts) == max(counts):
        return f"{min(counts):,}"
    return f"{min(counts):,} to {max(counts):,}"


def percent_level(share: float) -> str:
    """A level of significance or confidence, with no needless decimals: "5%" or "99.5%"."""
    return f"{100 * share:g}%"


#: For text that takes no `labels=`, where a product's factors may still need brackets.
UNLABELLED = namer(None)
