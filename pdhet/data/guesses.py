"""Covariates and labels that may not be what they were taken for."""

import re
from collections.abc import Hashable, Mapping
from typing import Any

from pdhet.formulas.columns import as_number, label_key

_GROUPS = "school|village|county|state|district|site|firm|cluster|block|stratum|region|household"
_ID_NAME = re.compile(
    rf"(?i:{_GROUPS}|pair|(.*[\W_])?(id|code|fips|zip)([\W_\d].*)?|({_GROUPS}|area|hh|user)_?id.*)"
    r"|.*[a-z]I[Dd]"
)


def is_named_like_an_id(name: Hashable) -> bool:
    return bool(_ID_NAME.fullmatch(str(name)))


def id_note(name: Hashable) -> str:
    return (
        f"{name!r} looks like an identifier, but enters as one number with a slope. For blocks of "
        f"the design use strata=, and for a level in each group write C({name})."
    )


def partly_labelled(name: Hashable, levels: list[Any]) -> list[str]:
    """As `pd.read_stata` reads a scale whose ends alone have labels."""
    numbers = sum(not isinstance(level, str) and as_number(level) is not None for level in levels)
    if not 0 < numbers < len(levels):
        return []
    return [
        f"{name!r} mixes numbers and labels, and enters as {len(levels)} categories. If it is a "
        "partly labelled Stata scale, read it with convert_categoricals=False."
    ]


def _one_typo_apart(a: str, b: str) -> bool:
    """One character added, dropped or changed, or two swapped; but not a digit."""
    while a and b and a[0] == b[0]:
        a, b = a[1:], b[1:]
    while a and b and a[-1] == b[-1]:
        a, b = a[:-1], b[:-1]
    close = max(len(a), len(b)) == 1 or (len(a) == 2 and a == b[::-1])
    return close and not any(char.isdigit() for char in a + b)


def _wraps(rare: str, usual: str) -> bool:
    """The same letters, but for markup, colour codes or white space."""
    return re.sub(r"<[^>]*>|\x1b\[[\d;]*m|[\W_]", "", rare) == re.sub(r"[\W_]", "", usual)


def misspellings(name: Hashable, counts: Mapping[Any, int]) -> list[str]:
    """Warnings about rare levels that are one typing error from a common one."""
    keys = {level: str(label_key(level)) for level in counts if isinstance(level, str)}
    common = [level for level in keys if counts[level] >= 10 and len(keys[level]) > 3]
    return [
        f"In {name!r}, {rare!r} has {counts[rare]} row(s) and counts as a level of its own. If it "
        f"is a misspelling of {usual!r}, correct it."
        for usual in common
        for rare in keys
        if 10 * counts[rare] <= counts[usual]
        and (
            _one_typo_apart(keys[rare], keys[usual])
            or (counts[rare] == 1 and _wraps(keys[rare], keys[usual]))
        )
    ]
