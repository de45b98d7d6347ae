"""The names of a term's groups. Ranges of a number go by their order."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

from pdhet.render.words import Namer

if TYPE_CHECKING:
    from pdhet.results.moderators import Moderators

_RANKS = {2: ("Lower", "Upper"), 3: ("Lowest", "Middle", "Highest")}
#: Ties or weights can leave a group further than this from a third of the rows.
_NEAR_A_THIRD = 1 / 12


def _are_thirds(result: Moderators, term: str) -> bool:
    sizes = [size for of_term, _, size in result._groups if of_term == term]
    return all(abs(size / sum(sizes) - 1 / 3) <= _NEAR_A_THIRD for size in sizes)


def _labels(result: Moderators, term: str) -> list[str]:
    return [label for of_term, label, _ in result._groups if of_term == term]


def is_named_by_rank(result: Moderators, term: str, name: Namer) -> bool:
    """Whether the term's groups are ranges, to which the user has given no labels."""
    labels = _labels(result, term)
    is_labelled = any(result._group_name(term, label, name) != label for label in labels)
    return term in result._ranged and len(labels) in _RANKS and not is_labelled


def ranges(result: Moderators, term: str) -> list[str]:
    """Each group's range of values, with true minus signs."""
    return [re.sub(r"(?<!e)-", "−", label) for label in _labels(result, term)]


def group_names(
    result: Moderators, term: str, name: Namer, beside: Sequence[Moderators] = ()
) -> list[str]:
    """The display names of the term's groups, such as "Lowest third (17 to 21)".

    `beside` are the results of a table with several. Their rows may be cut at different points, so
    there a name leaves its range out.
    """
    labels = _labels(result, term)
    if not is_named_by_rank(result, term, name):
        return [result._group_name(term, label, name) for label in labels]
    ranks = list(_RANKS[len(labels)])
    if all(_are_thirds(each, term) for each in (result, *beside)):
        ranks = [f"{rank} third" for rank in ranks]
    if len(beside) > 1:
        return ranks
    return [f"{rank} ({values})" for rank, values in zip(ranks, ranges(result, term), strict=True)]


def differences(result: Moderators, term: str, name: Namer) -> dict[int, str]:
    """The places of the groups that a table compares with the first, and each comparison's name."""
    if is_named_by_rank(result, term, name):
        first, *_, last = ranks = _RANKS[len(_labels(result, term))]
        return {len(ranks) - 1: f"{last} − {first.lower()}"}
    names = group_names(result, term, name)
    return {place: f"{names[place]} minus {names[0]}" for place in range(1, len(names))}
