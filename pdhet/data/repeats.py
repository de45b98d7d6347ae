"""Signs that a person has several rows, where no cluster= says so.

Rows that coincide are no sign, since discrete data have many. The signs are patterns that
independent rows, each assigned by itself, would hardly show.
"""

from collections.abc import Hashable, Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from pdhet.arrays import Bools, Floats, Ints
from pdhet.data.guesses import is_named_like_a_unit
from pdhet.notes import Note, caveat
from pdhet.thresholds import (
    COPIES_MARGIN,
    MIN_REPEATED_PER_ARM,
    MIN_SAME_ARM_EXCESS,
    SAME_ARM_LEVEL,
)

#: Of a larger sample, the rows of only some keys are looked at: about this many.
_SAMPLED_ROWS = 20_000
_SAMPLED_IDS = 2000
_ODD_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)


class KeyedRows(NamedTuple):
    """Rows that are alike have one key."""

    keys: Ints
    treated: Bools
    #: Each row's chance of treatment. Rows with different chances must have different keys.
    chances: Floats


def row_summaries(tables: Iterable[Floats], n_rows: int) -> Floats:
    """One number for each row of these tables, which is seldom equal for rows that differ."""
    summaries = np.zeros(n_rows)
    n_columns = 0
    for table in tables:
        places = n_columns + np.arange(table.shape[1])
        n_columns += len(places)
        # Column by column, since a matrix product may round equal rows differently.
        for column, factor in zip(table.T, np.exp(np.sin(places + 1.0)), strict=True):
            summaries += factor * column
    return summaries


def sampled_rows(
    summaries: Floats, treated: Bools, stratum: Ints | None, shares: Floats, n_rows: int
) -> KeyedRows:
    """Some of a sample of `n_rows`, chosen by a hash of the key, so that equal rows go together.

    `shares` is each stratum's treated share.
    """
    hashes = summaries.view(np.uint64) * _ODD_MULTIPLIER
    hashes ^= hashes >> np.uint64(32)
    hashes *= _ODD_MULTIPLIER
    limit = np.uint64((2**64 - 1) * min(_SAMPLED_ROWS, n_rows) // n_rows)
    rows = np.flatnonzero(hashes <= limit)
    strata = np.zeros(len(rows), int) if stratum is None else stratum[rows]
    return KeyedRows(hashes[rows].view(np.int64) ^ strata, treated[rows], shares[strata])


def share_their_arm(rows: KeyedRows) -> bool:
    """Whether rows with one key are in one arm far more often than chance.

    Assigned one by one, m rows are all in one arm with chance pᵐ + (1 - p)ᵐ. Among n keys whose
    mean chance is c, a share s or more has probability at most exp(-n KL(s, c)) (Hoeffding 1963).
    """
    from scipy.special import rel_entr

    key = pd.factorize(rows.keys)[0]
    sizes = np.bincount(key)
    repeated = sizes > 1
    n_treated = np.bincount(key, rows.treated)[repeated]
    chance = (np.bincount(key, rows.chances) / sizes)[repeated]
    sizes = sizes[repeated]
    in_one_arm = np.count_nonzero(n_treated == 0), np.count_nonzero(n_treated == sizes)
    if min(in_one_arm) < MIN_REPEATED_PER_ARM:
        return False
    observed = sum(in_one_arm) / len(sizes)
    expected = np.mean(chance**sizes + (1 - chance) ** sizes)
    if observed - expected < MIN_SAME_ARM_EXCESS * (1 - expected):
        return False
    divergence = rel_entr(observed, expected) + rel_entr(1 - observed, 1 - expected)
    return bool(len(sizes) * divergence >= -np.log(SAME_ARM_LEVEL))


def are_copied(rows: KeyedRows) -> bool:
    """Whether too many keys appear exactly k times in an arm, for some k past one.

    Among independent rows of any distribution, the expected numbers N(k) of such keys are a mixture
    of Poisson terms. So k N(k)² ≤ (k + 1) N(k - 1) N(k + 1), by the Cauchy-Schwarz inequality.
    Each count's root, whose standard error is a half, is first moved in favour of that.
    """
    key = pd.factorize(rows.keys)[0]
    roots = np.sqrt(np.r_[np.bincount(np.bincount(2 * key + rows.treated)), 0])
    times = np.arange(2, len(roots) - 1)
    least = np.maximum(roots[times] - COPIES_MARGIN / 2, 0)
    most = (roots[times - 1] + COPIES_MARGIN / 2) * (roots[times + 1] + COPIES_MARGIN / 2)
    return bool((times * least**4 > (times + 1) * most**2).any())


def id_columns(frame: pd.DataFrame, used: Iterable[Hashable]) -> list[pd.Series]:
    """The columns and the levels of the index that may name people, but for those `used`."""
    taken = set(used)
    columns = [
        frame.iloc[:, place]
        for place, name in enumerate(frame.columns)
        if is_named_like_a_unit(name) and name not in taken
    ]
    levels = [
        pd.Series(frame.index.get_level_values(place))
        for place, name in enumerate(frame.index.names)
        if is_named_like_a_unit(name)
    ]
    return columns + levels


def rows_by_id(
    ids: pd.Series, rows: Bools, treated: Bools, stratum: Ints | None, shares: Floats
) -> KeyedRows | None:
    """The sample's `rows` keyed by their `ids`; None if ids, such as lists, cannot be compared."""
    try:
        if not rows.all():
            ids = ids[rows]
        places = np.arange(len(ids))
        if len(ids) > _SAMPLED_ROWS:
            sampled = ids.iloc[:: len(ids) // _SAMPLED_IDS]
            places = np.flatnonzero(ids.isin(sampled.dropna()))
        codes = pd.factorize(ids.iloc[places])[0]
    except (TypeError, ValueError, NotImplementedError):
        return None
    has_id = codes >= 0
    places = places[has_id]
    codes = codes[has_id]
    strata = np.zeros(len(places), int) if stratum is None else stratum[places]
    return KeyedRows(codes * len(shares) + strata, treated[places], shares[strata])


_REMEDY = (
    " Rows count as independent, so the evidence may be overstated.¶ If a person or a group that "
    "was assigned together has several rows, pass its identifier as cluster=."
)


def repeated_id_note(name: Hashable) -> Note:
    template = "Rows repeat values of {column:label}, each within one arm." + _REMEDY
    return caveat("repeated_units", template, column=name)


def repeated_row_notes(by_terms: KeyedRows | None, by_everything: KeyedRows | None) -> list[Note]:
    """A caveat on repeats among rows keyed by covariates and controls, or by the outcome too."""
    if by_terms is not None and share_their_arm(by_terms):
        sign = "Rows with the same covariates repeat within an arm far more often than chance."
    elif by_everything is not None and are_copied(by_everything):
        sign = "Many rows look like duplicates of others."
    else:
        return []
    return [caveat("repeated_units", sign + _REMEDY)]
