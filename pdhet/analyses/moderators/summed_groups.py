"""Each group's effect and the covariance of them all, from passes of sums."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pdhet.arrays import Floats, Ints
from pdhet.compute.passes import Algorithm, Pass
from pdhet.data.sample import DesignCounts, Rows
from pdhet.estimation.design_variance import design_covariance, score_sums
from pdhet.estimation.effect_scales import Difference
from pdhet.estimation.regression import row_weights

_NEWTON_STEPS = 20
#: In standard errors, a gap between the aligned arms' means that one more step is sure to close.
_SETTLED = 0.1


class Partition(NamedTuple):
    """Rows sorted into groups. Those that are in none have the code `size`."""

    codes: Callable[[Rows], Ints]
    size: int


def whole_sample(rows: Rows) -> Ints:
    return np.zeros(len(rows.y), int)


class Solved(NamedTuple):
    """By group, on the scale's own link. NaN where no effect makes the arms agree."""

    effects: Floats
    #: The effects that the rest was taken at, and how fast the arms' gap falls with them.
    tried: Floats
    slopes: Floats
    #: Arms by groups.
    rows: Floats
    masses: Floats
    aligned_means: Floats
    outcome_means: Floats


def _each(partitions: Sequence[Partition], rows: Rows, *by_group: Floats) -> Any:
    """Each partition's size and codes, and each row's entry in each of `by_group`."""
    start = 0
    for codes_of, size in partitions:
        codes = codes_of(rows)
        yield size, codes, *(np.r_[own[start : start + size], 0][codes] for own in by_group)
        start += size


def solve_groups(
    scale_of: Callable[[Rows], Difference],
    step: Callable[[Floats, Floats], Floats],
    partitions: Sequence[Partition],
    start: float,
) -> Algorithm[Solved]:
    """Newton's method for the effect at which each group's aligned arms have equal means."""
    effects = np.full(sum(own.size for own in partitions), start)
    for _ in range(_NEWTON_STEPS):
        tried = np.nan_to_num(effects, nan=start)

        def block(rows: Rows, arm: int, tried: Floats = tried) -> Any:
            scale, w, sums = scale_of(rows), row_weights(rows), []
            for size, codes, effect in _each(partitions, rows, tried):
                aligned = w * scale.aligned(effect)
                parts = None, w, aligned, w * scale.sensitivity(effect), w * rows.y
                parts_of_variance = aligned * aligned, w * aligned, w * w
                sums.append(
                    [np.bincount(codes, p, size + 1)[:-1] for p in parts + parts_of_variance]
                )
            return np.hstack(sums)

        sums = yield Pass(block)
        rows, masses, *totals, squares, products, weights = np.transpose(sums, (1, 0, 2))
        with np.errstate(all="ignore"):
            means, sensitivities, outcomes = totals / masses
            variance = ((squares - 2 * means * products + means**2 * weights) / masses**2).sum(
                axis=0
            )
            gaps, slopes = means[1] - means[0], sensitivities[1] - sensitivities[0]
            effects = tried + step(gaps, slopes)
        effects[~np.isfinite(effects)] = np.nan
        rounding = 1e-18 * (means**2).sum(axis=0)
        is_open = np.isfinite(effects) & (gaps**2 > _SETTLED**2 * np.abs(variance) + rounding)
        if not is_open.any():
            break
    effects[is_open] = np.nan
    return Solved(effects, tried, slopes, rows, masses, means, outcomes)


class Spread(NamedTuple):
    #: Of the groups' effects.
    covariance: Floats
    #: Arms by groups: (Σ s²)² / Σ s⁴ over the units' scores, the units that the variance rests on.
    units: Floats
    #: Of each group's effect, were the arms alike.
    skewness: Floats


def group_spread(
    scale_of: Callable[[Rows], Difference],
    partitions: Sequence[Partition],
    solved: Solved,
    counts: DesignCounts,
) -> Algorithm[Spread]:
    is_known, n_groups = np.isfinite(solved.effects), len(solved.effects)
    with np.errstate(all="ignore"):
        factors = np.where(is_known, 1 / solved.masses / solved.slopes, 0) * [[-1], [1]]
    means = np.nan_to_num(solved.aligned_means)

    def moments(scores: Floats, chance: Floats, arm: int) -> Floats:
        """Σ s², Σ s⁴, and Σ s³ as it would average over a unit's two arms."""
        to_null = (1 - 2 * chance) * chance * (1 - chance) / (arm - chance) ** 3
        squares = scores * scores
        cubes = np.einsum("ij,ij,i->j", squares, scores, np.broadcast_to(to_null, len(scores)))
        return np.stack([squares.sum(axis=0), np.einsum("ij,ij->j", squares, squares), cubes])

    def block(rows: Rows, arm: int) -> Any:
        scale, w = scale_of(rows), row_weights(rows)
        scores, start = np.empty((n_groups, len(w))), 0
        for size, codes, effect, mean, factor in _each(
            partitions, rows, solved.tried, means[arm], factors[arm]
        ):
            own = w * (scale.aligned(effect) - mean) * factor / size_of_errors
            np.multiply(codes == np.arange(size)[:, None], own, out=scores[start : start + size])
            start += size
        sums = score_sums(scores.T, rows, arm, counts)
        return sums, None if rows.cluster is not None else moments(
            scores.T, counts.chances(rows), arm
        )

    # Fourth powers of scores in the outcome's own units could overflow.
    size_of_errors = float(np.abs(np.r_[(means * factors).ravel(), 0]).max()) or 1.0
    sums, by_arm = map(list, zip(*(yield Pass(block)), strict=True))
    if counts.cluster_stratum is not None:
        chances = [counts.shares[counts.cluster_stratum[own.keys]] for own in sums]
        by_arm = [moments(sums[arm].sums, chances[arm], arm) for arm in (0, 1)]
    squares, fourths, cubes = np.transpose(by_arm, (1, 0, 2))
    covariance = size_of_errors**2 * design_covariance(sums, [np.eye(n_groups)] * 2, counts)
    covariance[~is_known] = covariance[:, ~is_known] = np.nan
    with np.errstate(all="ignore"):
        units, skewness = squares**2 / fourths, cubes.sum(axis=0) / squares.sum(axis=0) ** 1.5
    return Spread(covariance, np.nan_to_num(units), np.nan_to_num(skewness))
