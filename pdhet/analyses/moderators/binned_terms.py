"""Candidate moderators cut into a few bins each, so that a pass can code any block of rows."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pdhet.analyses.moderators.scores import Features
from pdhet.analyses.moderators.terms import ranges, thirds
from pdhet.arrays import Floats, Ints
from pdhet.compute.order_statistics import (
    Tally,
    joined_tally,
    median,
    merged_tally,
    sparing,
    tally,
    thin,
)
from pdhet.compute.passes import Algorithm, Pass
from pdhet.data.sample import DesignCounts, Rows
from pdhet.thresholds import MAX_NORMAL_SCORE

#: A number's bins are even in its normal scores. With so many, steps lose under 1% of a curve.
_BINS = 40
#: A tally with more values than this may have lost some of them.
_MANY_VALUES = 1000


class BinnedTerm(NamedTuple):
    #: Its column among the rows' moderators.
    place: int
    #: The largest value of each bin. Missing values fall in one more.
    cuts: Floats
    features: Features
    #: Each bin's group, and the groups' labels. Missing values have a last group, with no label.
    group: Ints
    labels: list[str]
    #: A number's median; None for a category.
    centre: float | None
    is_cut_into_ranges: bool
    has_gaps: bool

    def bins(self, rows: Rows) -> Ints:
        values = rows.moderators
        assert values is not None
        return rows.shared(
            ("bins", self.place), lambda: self.cuts.searchsorted(values[:, self.place])
        )

    def groups(self, rows: Rows) -> Ints:
        return self.group[self.bins(rows)]


class TermCensus(NamedTuple):
    #: Of both arms. None if no row has the term.
    values: Tally | None
    #: In each arm.
    n_known: tuple[int, int]


def survey_terms(arm_rows: tuple[int, int], counts: DesignCounts) -> Algorithm[list[TermCensus]]:
    def block(rows: Rows, arm: int) -> Any:
        assert rows.moderators is not None
        weights, found = None if rows.weight is None else counts.sampling_weights(rows), []
        for column in rows.moderators.T:
            known = ~np.isnan(column)
            values, parts = column[known], []
            if len(values):
                some = sparing(values, None if weights is None else weights[known], arm_rows[arm])
                # A sample of the block may lack its extremes.
                ends = Tally(np.array([values.min(), values.max()]), np.full(2, 1e-9))
                parts = [thin(tally(*some)), ends]
            found.append((len(values), parts))
        return tuple(found)

    def shrink(terms: Any) -> Any:
        return tuple((rows, parts and _with_ends(parts)) for rows, parts in terms)

    control, treated = yield Pass(block, shrink)
    return [
        TermCensus(
            joined_tally(_with_ends(parts)) if (parts := a[1] + b[1]) else None, (a[0], b[0])
        )
        for a, b in zip(control, treated, strict=True)
    ]


def _with_ends(parts: Sequence[Tally]) -> list[Tally]:
    ends = [min(part.values[0] for part in parts), max(part.values[-1] for part in parts)]
    return [merged_tally(parts), Tally(np.array(ends), np.full(2, 1e-9))]


def binned(place: int, census: TermCensus, levels: list[str] | None, n_rows: int) -> BinnedTerm:
    from scipy.special import ndtr

    assert census.values is not None
    values, weights = census.values
    below, last = np.cumsum(weights), np.arange(len(values))
    if levels is not None:
        ends, labels = last, [levels[int(value)] for value in values]
    else:
        ends = thirds(weights)
        # Where values were lost, the next after a cut is not known, and ranges share their ends.
        starts = np.r_[0, ends[:-1] + (len(values) <= _MANY_VALUES)]
        labels = ranges(values[starts], values[ends])
        if len(values) > _BINS:
            shares = ndtr(np.linspace(-MAX_NORMAL_SCORE, MAX_NORMAL_SCORE, _BINS - 1))
            last = np.union1d(below.searchsorted(shares * below[-1]), ends)
    return BinnedTerm(
        place,
        np.r_[values[last[:-1]], np.inf],
        Features.of(np.diff(below[last], prepend=0) / below[-1], levels is not None),
        np.r_[ends.searchsorted(last), len(ends)],
        labels,
        None if levels is not None else median(values, weights),
        levels is None and len(values) > 3,
        sum(census.n_known) < n_rows,
    )
