"""Candidate moderators cut into a few bins each, so that a pass can code any block of rows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pdhet.analyses.moderators.term_features import TermFeatures
from pdhet.analyses.moderators.terms import ends_of_thirds, range_labels
from pdhet.arrays import Floats, Ints
from pdhet.compute.order_statistics import (
    Tally,
    joined_tally,
    median,
    sampled_if_huge,
    tally,
    thin,
    thinned_tally,
)
from pdhet.compute.passes import Algorithm, Pass
from pdhet.data.sample import DesignCounts, Rows
from pdhet.thresholds import MAX_NORMAL_SCORE

#: A number's bins are even in its normal scores. With so many, steps lose under 1% of a curve.
_BINS = 40
#: A tally with more values than this may have lost some of them.
_MANY_VALUES = 1000


class BinnedTerm(NamedTuple):
    """A term as a step function of its values, with all that the later passes need of it."""

    #: Its column among the rows' moderators.
    place: int
    #: The largest value of each bin. Missing values fall in one more.
    cuts: Floats
    #: Its table has a row for each bin.
    features: TermFeatures
    #: Each bin's group. Missing values have a last group, with no label.
    group: Ints
    labels: list[str]
    #: A number's median; None for a category.
    centre: float | None
    is_cut_into_ranges: bool

    def bins(self, rows: Rows) -> Ints:
        values = rows.moderators
        assert values is not None
        return rows.shared(
            ("bins", self.place), lambda: self.cuts.searchsorted(values[:, self.place])
        )

    def groups(self, rows: Rows) -> Ints:
        return self.group[self.bins(rows)]


class TermCensus(NamedTuple):
    """What one pass learns of a term."""

    #: Its values in both arms, with their sampling weights. None if no row has the term.
    tally: Tally | None
    #: The rows that have it, in each arm.
    n_known: tuple[int, int]

    @property
    def varies(self) -> bool:
        return self.tally is not None and len(self.tally.values) > 1


class _TermSums(NamedTuple):
    """One term in some rows of an arm. Blocks merge by adding the counts and joining the lists."""

    n_known: int
    tallies: list[Tally]

    def shrunk(self) -> "_TermSums":
        return (
            _TermSums(self.n_known, _merged_with_extremes(self.tallies)) if self.tallies else self
        )


def survey_terms(arm_rows: tuple[int, int], counts: DesignCounts) -> Algorithm[list[TermCensus]]:
    """Tally every term's values in one pass. A long tally is thinned, but keeps its extremes."""

    def block(rows: Rows, arm: int) -> tuple[_TermSums, ...]:
        assert rows.moderators is not None
        weights = None if rows.weight is None else counts.sampling_weights(rows)
        return tuple(_tally_column(column, weights, arm_rows[arm]) for column in rows.moderators.T)

    def shrink(terms: tuple[_TermSums, ...]) -> tuple[_TermSums, ...]:
        return tuple(term.shrunk() for term in terms)

    controls, treated = yield Pass(block, shrink)
    return [_census(*arms) for arms in zip(controls, treated, strict=True)]


def _tally_column(column: Floats, weights: Floats | None, arm_rows: int) -> _TermSums:
    known = ~np.isnan(column)
    values = column[known]
    if not len(values):
        return _TermSums(0, [])
    sampled = sampled_if_huge(values, None if weights is None else weights[known], arm_rows)
    return _TermSums(len(values), [thin(tally(*sampled)), _extremes(values.min(), values.max())])


def _census(control: _TermSums, treated: _TermSums) -> TermCensus:
    tallies = control.tallies + treated.tallies
    of_both_arms = joined_tally(_merged_with_extremes(tallies)) if tallies else None
    return TermCensus(of_both_arms, (control.n_known, treated.n_known))


def _merged_with_extremes(tallies: Sequence[Tally]) -> list[Tally]:
    least = min(part.values[0] for part in tallies)
    largest = max(part.values[-1] for part in tallies)
    return [thinned_tally(tallies), _extremes(least, largest)]


def _extremes(least: float, largest: float) -> Tally:
    """Sampling and thinning may lose the extremes, so they are added with almost no weight."""
    return Tally(np.array([least, largest]), np.full(2, 1e-9))


def bin_term(place: int, census: TermCensus, levels: list[str] | None) -> BinnedTerm:
    """Choose the bins and the groups of the term in column `place` of the rows' moderators.

    Each level of a category is a bin and a group. A number's groups are its thirds. Its bins are
    its values or, if it has many, even steps in its normal scores, cut again where a third ends.
    """
    from scipy.special import ndtr

    assert census.tally is not None
    values, weights = census.tally
    cumulative = np.cumsum(weights)
    # Both kinds of ends are places among `values`.
    bin_ends = np.arange(len(values))
    if levels is not None:
        group_ends = bin_ends
        labels = [levels[int(value)] for value in values]
    else:
        group_ends = ends_of_thirds(weights)
        # Where values were lost, the next after a cut is not known, and ranges share their ends.
        step = 1 if len(values) <= _MANY_VALUES else 0
        group_starts = np.r_[0, group_ends[:-1] + step]
        labels = range_labels(values[group_starts], values[group_ends])
        if len(values) > _BINS:
            shares = ndtr(np.linspace(-MAX_NORMAL_SCORE, MAX_NORMAL_SCORE, _BINS - 1))
            bin_ends = np.union1d(cumulative.searchsorted(shares * cumulative[-1]), group_ends)
    bin_shares = np.diff(cumulative[bin_ends], prepend=0) / cumulative[-1]
    return BinnedTerm(
        place=place,
        cuts=np.r_[values[bin_ends[:-1]], np.inf],
        features=TermFeatures.of(bin_shares, is_category=levels is not None),
        group=np.r_[group_ends.searchsorted(bin_ends), len(group_ends)],
        labels=labels,
        centre=median(values, weights) if levels is None else None,
        is_cut_into_ranges=levels is None and len(values) > 3,
    )
