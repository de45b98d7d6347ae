"""Tallies of values, and medians over all pairs of values without forming the pairs."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pdhet.arrays import Bools, Floats, Ints

#: Past this many distinct values, an arm is summarized by order statistics.
MAX_DISTINCT = 4096
#: A sample of this many rows estimates an arm's quantiles as well as those order statistics do.
ENOUGH_ROWS = 250_000
#: A systematic sample takes at least one row in this many.
_LONGEST_STRIDE = 16
#: A block is not sampled if that would leave fewer rows than this.
_FEWEST_PICKS = 200
_GOLDEN_RATIO = (1 + 5**0.5) / 2


class Tally(NamedTuple):
    """Sorted distinct values and the weight on each."""

    values: Floats
    weights: Floats


def tally(values: Floats, weights: Floats | None = None, noise: float = 0.0) -> Tally:
    """Sort and count. Neighbours within rounding error, or within `noise`, count as one value."""
    if weights is None:
        values = np.sort(values)
        weights = np.ones(len(values))
    else:
        order = np.argsort(values)
        values = values[order]
        weights = weights[order]
    is_new = np.ones(len(values), bool)
    is_new[1:] = values[1:] - values[:-1] > noise + 1e-14 * np.abs(values[1:])
    if is_new.all():
        return Tally(values, weights)
    return Tally(values[is_new], np.add.reduceat(weights, np.flatnonzero(is_new)))


def largest_tie(y: Floats, treated: Bools) -> float:
    """The share of rows that hold their arm's most common value, if it is repeated."""
    largest_counts = [tally(y[arm]).weights.max() for arm in (~treated, treated)]
    return sum(count for count in largest_counts if count > 1) / len(y)


def is_two_valued(y: Floats, treated: Bools) -> bool:
    """Whether neither arm has more than two values."""
    arms = (y[~treated], y[treated])
    return all(((arm == arm.min()) | (arm == arm.max())).all() for arm in arms)


def thin(full: Tally) -> Tally:
    """Reduce a tally to at most `MAX_DISTINCT` values, each with the weight of its neighbours.

    Half are evenly spaced by weight and half by rank, so that a heavy tie cannot crowd out the
    other values.
    """
    values, weights = full
    if len(values) <= MAX_DISTINCT:
        return full
    levels = (np.arange(MAX_DISTINCT // 2) + 0.5) / (MAX_DISTINCT // 2)
    cumulative = np.cumsum(weights)
    by_weight = np.searchsorted(cumulative, levels * cumulative[-1])
    by_rank = (levels * len(values)).astype(int)
    chosen = np.union1d(by_weight, by_rank)
    # Each chosen value stands for those up to halfway to the next chosen one, on both sides.
    starts = np.r_[0, (chosen[:-1] + chosen[1:]) // 2 + 1]
    return Tally(values[chosen], np.add.reduceat(weights, starts))


def sampled_if_huge(
    values: Floats, weights: Floats | None, arm_rows: int
) -> tuple[Floats, Floats | None]:
    """A block's values and weights, or a systematic sample of them if the arm is huge.

    Sorting every row would take a tenth of an asymptotic test's time, to settle a fourth digit.
    A block with ties is tallied in full, since a sample of it could miss its rare values.
    """
    stride = min(arm_rows // ENOUGH_ROWS, _LONGEST_STRIDE)
    if stride < 2:
        return values, weights
    # One row from each run of rows, at places that no regular pattern of the frame follows.
    runs = np.arange(len(values) // stride)
    picks = runs * stride + (runs * _GOLDEN_RATIO % 1 * stride).astype(int)
    sample = tally(values[picks], None if weights is None else weights[picks])
    if len(sample.values) < max(len(picks), _FEWEST_PICKS):
        return tally(values, weights)
    return sample.values, sample.weights * (len(values) / len(picks))


def joined_tally(parts: Sequence[Tally]) -> Tally:
    """One tally from several, with every distinct value kept."""
    values, weights = zip(*parts, strict=True)
    return tally(np.concatenate(values), np.concatenate(weights))


def thinned_tally(parts: Sequence[tuple[Floats, Any]], noise: float = 0.0) -> Tally:
    """One thinned tally from (values, weights) pairs. Raw values have None for their weights."""
    values, weights = zip(*parts, strict=True)
    counts = None if weights[0] is None else np.concatenate(weights)
    return thin(tally(np.concatenate(values), counts, noise))


def median_difference(left: Tally, right: Tally) -> float:
    """The Hodges-Lehmann shift: the weighted median of left minus right, over all pairs."""
    return _select_difference([(left, right)], left.weights.sum() * right.weights.sum() / 2)


def median_distance(arms: Sequence[Tally]) -> float:
    """The weighted median of the non-zero distances within arms, or zero if there are none."""
    if all(len(arm.values) == 1 for arm in arms):
        return 0.0
    all_pairs = sum(arm.weights.sum() ** 2 for arm in arms)
    tied_pairs = sum(arm.weights @ arm.weights for arm in arms)
    # Differences are symmetric about zero, so this is the upper quartile of the non-zero ones.
    rank = all_pairs - (all_pairs - tied_pairs) / 4
    return _select_difference([(arm, arm) for arm in arms], rank)


class _Cut(NamedTuple):
    """A split of all the differences a_i - b_j into those at or below a value, and the rest."""

    #: For each pair of tallies and each a_i, the first j whose difference is on the lower side.
    edges: list[Ints]
    weight_below: float
    count_above: int


class _Differences:
    """The differences a_i - b_j, with weights w_i w_j, of some pairs of tallies (a, b).

    For each a_i they fall as j grows, so one search in b splits them at any value.
    """

    def __init__(self, pairs: Sequence[tuple[Tally, Tally]]) -> None:
        self.pairs = pairs
        #: For each pair, the weight of b from each j on, with a zero at the end.
        self.tails = [np.concatenate([np.cumsum(b.weights[::-1])[::-1], [0]]) for _, b in pairs]

    def cut_below_all(self) -> _Cut:
        edges = [np.full(len(a.values), len(b.values)) for a, b in self.pairs]
        return _Cut(edges, 0.0, sum(len(a.values) * len(b.values) for a, b in self.pairs))

    def cut_above_all(self) -> _Cut:
        return self.cut_at_edges([np.zeros(len(a.values), int) for a, _ in self.pairs])

    def cut_at(self, value: float) -> _Cut:
        return self.cut_at_edges([b.values.searchsorted(a.values - value) for a, b in self.pairs])

    def cut_at_edges(self, edges: list[Ints]) -> _Cut:
        weight_below = 0.0
        count_above = 0
        for (a, _), tail, edge in zip(self.pairs, self.tails, edges, strict=True):
            weight_below += a.weights.dot(tail[edge])
            count_above += np.add.reduce(edge)
        return _Cut(edges, weight_below, count_above)

    def moved(self, cut: _Cut, steps: int) -> _Cut:
        """The cut with each edge moved. A step forward puts one more difference above it."""
        edges = [
            np.minimum(np.maximum(edge + steps, 0), len(b.values))
            for edge, (_, b) in zip(cut.edges, self.pairs, strict=True)
        ]
        return self.cut_at_edges(edges)

    def between(self, lower: _Cut, upper: _Cut) -> tuple[Floats, Floats]:
        """The differences between two cuts, and their weights."""
        differences = []
        weights = []
        for (a, b), start, stop in zip(self.pairs, upper.edges, lower.edges, strict=True):
            counts = stop - start
            i = np.repeat(np.arange(len(counts)), counts)
            j = np.arange(len(i)) - (np.cumsum(counts) - counts - start)[i]
            differences.append(a.values[i] - b.values[j])
            weights.append(a.weights[i] * b.weights[j])
        return np.concatenate(differences), np.concatenate(weights)


def _select_difference(pairs: Sequence[tuple[Tally, Tally]], rank: float) -> float:
    """`weighted_select` over the differences a_i - b_j of each (a, b), with weights w_i w_j.

    Bisection narrows the range until few differences are inside it, and only those are formed.
    """
    differences = _Differences(pairs)
    slack = 1e-13 * rank
    few_enough = 1000 + 2 * sum(len(a.values) for a, _ in pairs)
    low = min(a.values[0] - b.values[-1] for a, b in pairs)
    high = max(a.values[-1] - b.values[0] for a, b in pairs)
    lower = differences.cut_below_all()
    upper = differences.cut_above_all()
    while lower.count_above - upper.count_above > few_enough:
        middle = (low + high) / 2
        if not low < middle < high:
            # The many differences that are left are all tied.
            return float(high)
        cut = differences.cut_at(middle)
        if cut.weight_below < rank - slack:
            low = middle
            lower = cut
        elif cut.weight_below > rank + slack:
            high = middle
            upper = cut
        else:
            # The rank falls exactly here, so only the differences on either side are needed.
            lower = differences.moved(cut, 1)
            upper = differences.moved(cut, -1)
            break
    values, weights = differences.between(lower, upper)
    return weighted_select(values, weights, rank - lower.weight_below, slack)


def weighted_select(values: Floats, weights: Floats, rank: float, slack: float) -> float:
    """The value at which the cumulative weight reaches `rank`.

    If it does so exactly, to within `slack`, this is the midpoint of that value and the next.
    """
    order = np.argsort(values)
    places = np.cumsum(weights[order]).searchsorted([rank - slack, rank + slack])
    return float(values[order[np.minimum(places, len(values) - 1)]].sum() / 2)


def median(values: Floats, weights: Floats | None = None) -> float:
    if weights is None:
        ordered = np.sort(values)
        return float(ordered[len(values) // 2] + ordered[(len(values) - 1) // 2]) / 2
    half = weights.sum() / 2
    return weighted_select(values, weights, half, 1e-13 * half)
