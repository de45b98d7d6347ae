"""Medians over all pairs of values, without forming the pairs."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pdhet.arrays import Bools, Floats

#: Past this many distinct values, an arm is summarized by order statistics.
MAX_DISTINCT = 4096
#: A sample of this many rows estimates an arm's quantiles as well as those order statistics do.
ENOUGH_ROWS = 250_000
_LONGEST_STRIDE, _FEWEST_PICKS = 16, 200
_GOLDEN_RATIO = (1 + 5**0.5) / 2


class Tally(NamedTuple):
    """Sorted distinct values and the weight on each."""

    values: Floats
    weights: Floats


def tally(values: Floats, weights: Floats | None = None, noise: float = 0.0) -> Tally:
    """Sort and count. Neighbours within rounding error, or within `noise`, count as one value."""
    if weights is None:
        values, weights = np.sort(values), np.ones(len(values))
    else:
        order = np.argsort(values)
        values, weights = values[order], weights[order]
    starts = np.ones(len(values), bool)
    starts[1:] = values[1:] - values[:-1] > noise + 1e-14 * np.abs(values[1:])
    if starts.all():
        return Tally(values, weights)
    return Tally(values[starts], np.add.reduceat(weights, np.flatnonzero(starts)))


def largest_tie(y: Floats, treated: Bools) -> float:
    """The share of rows that hold their arm's most common value, if it is repeated."""
    modes = [tally(y[arm]).weights.max() for arm in (~treated, treated)]
    return sum(mode for mode in modes if mode > 1) / len(y)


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
    steps = (np.arange(MAX_DISTINCT // 2) + 0.5) / (MAX_DISTINCT // 2)
    cumulative = np.cumsum(weights)
    by_weight = np.searchsorted(cumulative, steps * cumulative[-1])
    chosen = np.union1d(by_weight, (steps * len(values)).astype(int))
    starts = np.r_[0, (chosen[:-1] + chosen[1:]) // 2 + 1]
    return Tally(values[chosen], np.add.reduceat(weights, starts))


def sparing(values: Floats, weights: Floats | None, arm_rows: int) -> tuple[Floats, Floats | None]:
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
    values, weights = zip(*parts, strict=True)
    return tally(np.concatenate(values), np.concatenate(weights))


def merged_tally(parts: Sequence[Any], noise: float = 0.0) -> Tally:
    """One thinned tally from (values, weights) pairs. Raw values have None for their weights."""
    values, weights = zip(*parts, strict=True)
    counts = None if weights[0] is None else np.concatenate(weights)
    return thin(tally(np.concatenate(values), counts, noise))


def median_difference(left: Tally, right: Tally) -> float:
    """The Hodges-Lehmann shift: the weighted median of left minus right."""
    return _select_difference([(left, right)], left.weights.sum() * right.weights.sum() / 2)


def median_distance(arms: Sequence[Tally]) -> float:
    """The median of the non-zero distances within arms; zero when there are none."""
    pairs = sum(arm.weights.sum() ** 2 for arm in arms)
    tied = sum(arm.weights @ arm.weights for arm in arms)
    if all(len(arm.values) == 1 for arm in arms):
        return 0.0
    # Differences are symmetric about zero, so this is the upper quartile of the non-zero ones.
    return _select_difference([(arm, arm) for arm in arms], pairs - (pairs - tied) / 4)


def _select_difference(tallies: Sequence[tuple[Tally, Tally]], rank: float) -> float:
    """`weighted_select` over the differences a_i - b_j of each (a, b), with weights w_i w_j.

    Bisection narrows the range until few differences are inside it, and only those are formed.
    """
    slack = 1e-13 * rank
    tails = [np.concatenate([np.cumsum(b.weights[::-1])[::-1], [0]]) for _, b in tallies]

    def cut(value: float) -> tuple[list[Floats], float, int]:
        """Each a_i's first j with a_i - b_j <= value, those pairs' weight, and the rest's count."""
        edges, weight, above = [], 0.0, 0
        for (a, b), tail in zip(tallies, tails, strict=True):
            edges.append(edge := b.values.searchsorted(a.values - value))
            weight, above = weight + a.weights.dot(tail[edge]), above + np.add.reduce(edge)
        return edges, weight, above

    low = min(a.values[0] - b.values[-1] for a, b in tallies)
    high = max(a.values[-1] - b.values[0] for a, b in tallies)
    stops = [np.full(len(a.values), len(b.values)) for a, b in tallies]
    starts = [np.zeros(len(a.values), int) for a, _ in tallies]
    below, few_enough = 0.0, 1000 + 2 * sum(len(a.values) for a, _ in tallies)
    above_low, above_high = sum(len(a.values) * len(b.values) for a, b in tallies), 0
    while above_low - above_high > few_enough:
        middle = (low + high) / 2
        if not low < middle < high:
            return float(high)
        edges, weight, above = cut(middle)
        if weight < rank - slack:
            low, stops, below, above_low = middle, edges, weight, above
        elif weight > rank + slack:
            high, starts, above_high = middle, edges, above
        else:
            # The rank falls exactly here, so only the differences on either side are needed.
            starts = [np.maximum(edge - 1, 0) for edge in edges]
            stops = [
                np.minimum(e + 1, len(b.values)) for e, (_, b) in zip(edges, tallies, strict=True)
            ]
            parts = zip(tallies, tails, stops, strict=True)
            below = sum(a.weights @ tail[stop] for (a, _), tail, stop in parts)
            break
    differences, weights = [], []
    for (a, b), start, stop in zip(tallies, starts, stops, strict=True):
        counts = stop - start
        i = np.repeat(np.arange(len(counts)), counts)
        j = np.arange(len(i)) - (np.cumsum(counts) - counts - start)[i]
        differences.append(a.values[i] - b.values[j])
        weights.append(a.weights[i] * b.weights[j])
    return weighted_select(
        np.concatenate(differences), np.concatenate(weights), rank - below, slack
    )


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
