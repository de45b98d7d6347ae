"""Covariates and labels that may not be what they were taken for."""

import re
from collections import Counter
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from pdhet.arrays import Floats
from pdhet.formulas.columns import Labels, as_number, label_key
from pdhet.notes import Note, info, warning
from pdhet.thresholds import BLOCK_LEVEL

_GROUPS = "school|village|county|state|district|site|firm|cluster|block|stratum|region|household"
_ID_NAME = re.compile(
    rf"(?i:{_GROUPS}|pair|(.*[\W_])?(id|code|fips|zip)([\W_\d].*)?|({_GROUPS}|area|hh|user)_?id.*)"
    r"|.*[a-z]I[Dd]"
    r"|(?i:(.*[\W_])?(strat|strata|stratum|blocks?|pair|fe)[\W_]?(id|no|num|number|var|\d*))"
    r"|(?i:stratif.*)"
)
#: Words such as "paid" and "bid" are no ids.
_UNIT_NAME = re.compile(
    r"(?i:.*(?<![ab])id|(person|subject|participant|respondent|patient|student|pupil|child|worker|user"
    r"|customer|individual|unit|hh|family|class|classroom)([\W_]?(no|num|number|name|key))?)"
)
#: Whole numbers that span more than this are not counted one by one.
_MAX_CODES = 2000


def is_named_like_an_id(name: Hashable) -> bool:
    return bool(_ID_NAME.fullmatch(str(name)))


def is_named_like_a_unit(name: Hashable) -> bool:
    """Whether the name may be that of a person's id. A loose match does, as values are checked."""
    return is_named_like_an_id(name) or bool(_UNIT_NAME.fullmatch(str(name)))


def count_codes(values: Floats, arms: Labels) -> Counter[tuple[int, Any]] | None:
    """Rows by value and arm, or None unless the values are whole numbers in a short range."""
    if not len(values):
        return Counter()
    # A few rows settle it for most columns.
    if (values[:100] % 1).any():
        return None
    low = values.min()
    high = values.max()
    if high - low > _MAX_CODES or max(-low, high) > 2**53:
        return None
    codes = values.astype(np.int64)
    if (codes != values).any():
        return None
    rows = np.bincount((codes - int(low)) * len(arms.levels) + arms.codes)
    cells = np.flatnonzero(rows)
    places, arm_codes = np.divmod(cells, len(arms.levels))
    keys = zip((places + int(low)).tolist(), (arms.levels[k] for k in arm_codes), strict=True)
    return Counter(dict(zip(keys, rows[cells].tolist(), strict=True)))


def look_like_blocks(counts: Mapping[tuple[int, Any], int]) -> bool:
    """Whether each code has the arms' shares more nearly than chance, as blocks of a design do.

    That is the lower tail of Pearson's chi-square. Each cell's squared error gains 1/12, the
    variance of rounding, since small counts often fit exactly by chance.
    """
    from scipy.special import chdtr

    codes = {code: place for place, code in enumerate({code for code, _ in counts})}
    arms = {arm: place for place, arm in enumerate({arm for _, arm in counts})}
    if len(codes) < 3 or len(arms) < 2:
        return False
    rows = np.zeros((len(codes), len(arms)))
    for (code, arm), count in counts.items():
        rows[codes[code], arms[arm]] = count
    expected = np.outer(rows.sum(axis=1), rows.sum(axis=0) / rows.sum())
    statistic = (((rows - expected) ** 2 + 1 / 12) / expected).sum()
    return bool(chdtr((len(codes) - 1) * (len(arms) - 1), statistic) <= BLOCK_LEVEL)


def id_note(name: Hashable) -> Note:
    return info(
        "numeric_identifier",
        "{column} looks like an identifier, but enters as one number with a slope. For blocks of "
        "the design use strata=, and for a level in each group write C({name}).",
        column=repr(name),
        name=str(name),
    )


def partly_labelled(name: Hashable, levels: list[Any]) -> list[Note]:
    """A note on numbers mixed with labels, as from a Stata scale whose ends alone have labels."""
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
    """Whether one character was added, dropped or changed, or two swapped, and none is a digit."""
    while a and b and a[0] == b[0]:
        a, b = a[1:], b[1:]
    while a and b and a[-1] == b[-1]:
        a, b = a[:-1], b[:-1]
    close = max(len(a), len(b)) == 1 or (len(a) == 2 and a == b[::-1])
    return close and not any(char.isdigit() for char in a + b)


def _wraps(rare: str, usual: str) -> bool:
    """Whether the two have the same letters, but for markup, colour codes or white space."""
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
