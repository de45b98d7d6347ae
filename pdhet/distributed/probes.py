"""Catch a term that depends on other rows, by giving its rows other neighbours.

Within a partition, that misses a summary of a column that is constant there. So a few rows of each
partition travel with their values, and must keep them beside the rows of other partitions.
"""

from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pdhet.arrays import Ints
from pdhet.distributed.row_wise import depends_on_other_rows
from pdhet.errors import HetError
from pdhet.formulas.binding import Bound
from pdhet.formulas.columns import native
from pdhet.formulas.evaluation import Evaluated, evaluate
from pdhet.formulas.orders import stacked

#: A probe takes this many evenly spaced rows, and at most this many labels of each column.
_PROBE_ROWS = 16


@dataclass(frozen=True)
class Probe:
    """A few rows of a term's columns, and what the term gave them."""

    factor: Bound
    rows: pd.DataFrame
    evaluated: Evaluated


def _at(evaluated: Evaluated, rows: Ints) -> Evaluated:
    values = evaluated.values.iloc[rows].reset_index(drop=True)
    return Evaluated(values, evaluated.missing[rows], evaluated.undefined[rows])


def _agree(ours: Evaluated, theirs: Evaluated) -> bool:
    absent = ours.missing | ours.undefined
    if not np.array_equal(absent, theirs.missing | theirs.undefined):
        return False
    a = ours.values[~absent]
    b = theirs.values[~absent]
    if a.empty or a.shape != b.shape:
        return bool(a.empty)
    if a.ndim == 2 or (a.dtype.kind in "biuf" and b.dtype.kind in "biuf"):
        return np.allclose(a.to_numpy(float), b.to_numpy(float), 1e-6, 1e-300)
    return bool(a.tolist() == b.tolist())


def _extremes(column: pd.Series) -> list[Any]:
    column = column.reset_index(drop=True)
    has_ends = column.dtype.kind in "iufmM" and column.notna().any()
    return [column.idxmin(), column.idxmax()] if has_ends else []


def _spaced(count: int) -> Ints:
    return np.linspace(0, count - 1, min(count, _PROBE_ROWS)).astype(int)


def _telling_rows(column: pd.Series) -> list[Any]:
    """The rows where a hidden summary would show: the ends, a missing value and each label."""
    rows = [*_extremes(column), *np.flatnonzero(column.isna())[:1]]
    if column.dtype.kind not in "fmM":
        # Lists cannot be told apart in this way, nor can every mix of objects be sorted.
        with suppress(TypeError, NotImplementedError):
            firsts = column.reset_index(drop=True).dropna().drop_duplicates()
            rows += list(firsts.sort_values().index[_spaced(len(firsts))])
    return rows


def _thinned(factor: Bound, frame: pd.DataFrame, evaluated: Evaluated) -> Probe:
    columns = {label: native(frame[label]) for label in factor.columns}
    chosen = list(_spaced(len(frame)))
    if evaluated.values.ndim == 1:
        chosen += _extremes(evaluated.values)
    rows = np.unique(chosen + [row for c in columns.values() for row in _telling_rows(c)])
    few = _frame({label: c.iloc[rows] for label, c in columns.items()}, frame.index[rows])
    # A few rows of text may all look like numbers where their column does not.
    factor = replace(factor, words=factor.words | evaluated.findings.words)
    return Probe(factor, few, _at(evaluated, rows))


def _frame(columns: dict[Hashable, pd.Series], index: pd.Index) -> pd.DataFrame:
    by_position = {label: column.reset_index(drop=True) for label, column in columns.items()}
    return pd.DataFrame(by_position).set_axis(index)


def probe_partition(factor: Bound, frame: pd.DataFrame) -> Probe | None:
    """Check a term within one partition, and return its probe; None if there is nothing to check.

    Every row must keep its value in half of the partition, and the extreme rows on their own.
    """
    if factor.is_column or len(frame) == 0:
        return None
    whole = evaluate(factor, frame, whole=False)
    probe = _thinned(factor, frame, whole)
    if len(frame) == 1:
        return probe
    everyone = np.arange(len(frame))
    alone = {0, *(row for label in factor.columns for row in _extremes(frame[label]))}
    subsets = [everyone[1::2], everyone[::2][::-1], *np.array([*alone])[:, None]]
    for rows in subsets:
        try:
            part = evaluate(probe.factor, frame.iloc[rows], whole=False)
        except HetError:
            if whole.missing[rows].all():
                continue
            raise depends_on_other_rows(factor) from None
        if not _agree(_at(whole, rows), part):
            raise depends_on_other_rows(factor)
    return probe


def merge_probes(candidates: Sequence[Probe | None]) -> Probe | None:
    """Merge one term's probes of several partitions, whose rows must keep their values together."""
    probes = [probe for probe in candidates if probe is not None]
    if len(probes) < 2:
        return probes[0] if probes else None
    factor = replace(probes[0].factor, words=frozenset().union(*(p.factor.words for p in probes)))
    columns = {label: stacked([p.rows[label] for p in probes]) for label in factor.columns}
    index = probes[0].rows.index.append([p.rows.index for p in probes[1:]])
    places = np.split(np.arange(len(index)), np.cumsum([len(p.rows) for p in probes])[:-1])
    # Partitions often each count their rows from zero, and some functions need a unique index.
    indexes = [index]
    if not index.is_unique:
        indexes.append(pd.RangeIndex(len(index)))
    for labels in indexes:
        frame = _frame(columns, labels)
        with suppress(HetError):
            together = evaluate(factor, frame, whole=False)
            if all(
                _agree(_at(together, r), p.evaluated) for r, p in zip(places, probes, strict=True)
            ):
                return _thinned(factor, frame, together)
    raise depends_on_other_rows(factor)
