"""Covariates and labels that may not be what they were taken for."""

import re
from collections.abc import Hashable, Mapping
from typing import Any

from pdhet.formulas.columns import as_number, label_key
from pdhet.notes import Note, info, warning

_GROUPS = "school|village|county|state|district|site|firm|cluster|block|stratum|region|household"
_ID_NAME = re.compile(
    rf"(?i:{_GROUPS}|pair|(.*[\W_])?(id|code|fips|zip)([\W_\d].*)?|({_GROUPS}|area|hh|user)_?id.*)"
    r"|.*[a-z]I[Dd]"
)


def is_named_like_an_id(name: Hashable) -> bool:
    return bool(_ID_NAME.fullmatch(str(name)))


def id_note(name: Hashable) -> Note:
    return info(
        "numeric_identifier",
        "{column} looks like an identifier, but enters as one number with a slope. For blocks of "
        "the design use strata=, and for a level in each group write C({name}).",
        column=repr(name),
        name=str(name),
    )


def partly_labelled(name: Hashable, levels: list[Any]) -> list[Note]:
    """As `pd.read_stata` reads a scale whose ends alone have labels."""
    numbers = sum(not isinstance(level, str) and as_number(level) is not None for level in levels)
    if not 0 < numbers < len(levels):
        return []
    return [
        info(
            "partly_labelled",
            "{column} mixes numbers and labels, and enters as {count} categories. If it is a "
            "partly labelled Stata scale, read it with convert_categoricals=False.",
            column=repr(name),
            count=len(levels),
        )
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


def misspellings(name: Hashable, counts: Mapping[Any, int]) -> list[Note]:
    """Warnings about rare levels that are one typing error from a common one."""
    keys = {level: str(label_key(level)) for level in counts if isinstance(level, str)}
    common = [level for level in keys if counts[level] >= 10 and len(keys[level]) > 3]
    return [
        warning(
            "misspelt_level",
            "In {column}, {rare} has {rows} row(s) and counts as a level of its own.¶ If it "
            "is a misspelling of {usual}, correct it.",
            column=repr(name),
            rare=repr(rare),
            rows=counts[rare],
            usual=repr(usual),
        )
        for usual in common
        for rare in keys
        if 10 * counts[rare] <= counts[usual]
        and (
            _one_typo_apart(keys[rare], keys[usual])
            or (counts[rare] == 1 and _wraps(keys[rare], keys[usual]))
        )
    ]
