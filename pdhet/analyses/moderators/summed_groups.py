"""Each group's effect and the covariance of them all, from passes of sums."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias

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


#: Gives the null's scale for a block of rows, with their outcomes and exposures.
ScaleOf: TypeAlias = Callable[[Rows], Difference]


class GroupCoder(NamedTuple):
    """Sorts rows into one term's groups. Rows that are in none get the code `n_groups`."""

    codes: Callable[[Rows], Ints]
    n_groups: int


def _one_group(rows: Rows) -> Ints:
    return np.zeros(len(rows.y), int)


WHOLE_SAMPLE = GroupCoder(_one_group, 1)


class SolvedGroups(NamedTuple):
    """The groups of several coders, in one sequence. A ratio's effects are in logs."""

    #: NaN where no effect makes the arms agree.
    effects: Floats
    #: The effects before Newton's last step, at which the slopes and aligned means were taken.
    tried: Floats
    #: How fast the gap between the arms' aligned means falls as the effect grows.
    slopes: Floats
    #: This and the rest are (arms, groups).
    n_rows: Floats
    masses: Floats
    aligned_means: Floats
    outcome_means: Floats


def _spans(coders: Sequence[GroupCoder]) -> Iterator[tuple[GroupCoder, slice]]:
    """Each coder, with the places of its groups among those of all the coders."""
    start = 0
    for coder in coders:
        yield coder, slice(start, start + coder.n_groups)
        start += coder.n_groups


def _to_rows(by_group: Floats, codes: Ints) -> Floats:
    """Each row's value for its group, or zero if it is in none."""
    return np.r_[by_group, 0][codes]


def solve_groups(
    scale_of: ScaleOf,
    step: Callable[[Floats, Floats], Floats],
    coders: Sequence[GroupCoder],
    start: float,
) -> Algorithm[SolvedGroups]:
    """Newton's method for the effect at which each group's aligned arms have equal means.

    Every group begins at `start`, and each step takes one pass. `step` is the scale's: from a gap
    between the means and its slope to the change in the effect that closes it.
    """
    effects = np.full(sum(coder.n_groups for coder in coders), start)
    for _ in range(_NEWTON_STEPS):
        tried = np.nan_to_num(effects, nan=start)
        sums = yield Pass(partial(_newton_sums, scale_of, coders, tried))
        # Each is (arms, groups).
        n_rows, masses, *totals, squares, products, squared_weights = np.transpose(sums, (1, 0, 2))
        with np.errstate(all="ignore"):
            means, sensitivities, outcome_means = totals / masses
            # Σ w² (e - mean)² / (Σ w)² ignores the design, as it only decides when to stop.
            variances = (squares - 2 * means * products + means**2 * squared_weights) / masses**2
            gap_variances = variances.sum(axis=0)
            gaps = means[1] - means[0]
            slopes = sensitivities[1] - sensitivities[0]
            effects = tried + step(gaps, slopes)
        effects[~np.isfinite(effects)] = np.nan
        rounding = 1e-18 * (means**2).sum(axis=0)
        tolerance = _SETTLED**2 * np.abs(gap_variances) + rounding
        is_unsettled = np.isfinite(effects) & (gaps**2 > tolerance)
        if not is_unsettled.any():
            break
    effects[is_unsettled] = np.nan
    return SolvedGroups(effects, tried, slopes, n_rows, masses, means, outcome_means)


def _newton_sums(
    scale_of: ScaleOf, coders: Sequence[GroupCoder], effects: Floats, rows: Rows, arm: int
) -> Floats:
    """Each group's sums of 1, w, we, wg, wy, w²e², w²e and w² in a block, as (8, groups).

    Here w is a row's weight, e its outcome aligned on its group's effect, and g how fast e falls as
    that effect grows.
    """
    scale = scale_of(rows)
    w = row_weights(rows)
    sums = []
    for coder, span in _spans(coders):
        codes = coder.codes(rows)
        effect = _to_rows(effects[span], codes)
        we = w * scale.aligned(effect)
        parts = (None, w, we, w * scale.sensitivity(effect), w * rows.y, we * we, w * we, w * w)
        sums.append([np.bincount(codes, part, coder.n_groups + 1)[:-1] for part in parts])
    return np.hstack(sums)


class GroupCovariance(NamedTuple):
    """The covariance of the groups' effects, and what tells how far it can be trusted."""

    #: (groups, groups), with NaN for a group that has no effect.
    matrix: Floats
    #: (arms, groups): the units that a variance rests on in effect, (Σ s²)² / Σ s⁴ for scores s.
    units: Floats
    #: The skewness of each group's effect, were the arms alike.
    skewness: Floats

    @property
    def errors(self) -> Floats:
        return np.sqrt(np.maximum(np.diag(self.matrix), 0))


def group_covariance(
    scale_of: ScaleOf, coders: Sequence[GroupCoder], solved: SolvedGroups, counts: DesignCounts
) -> Algorithm[GroupCovariance]:
    """Neyman's covariance of the solved effects, by the delta method, in one pass.

    With w a row's weight and e its aligned outcome, its score for its group is
    ±w (e - mean) / (slope · Σ w), where the mean and the sum are over the group's rows in its arm.
    """
    n_groups = len(solved.effects)
    is_solved = np.isfinite(solved.effects)
    with np.errstate(all="ignore"):
        factors = np.where(is_solved, 1 / solved.masses / solved.slopes, 0) * [[-1], [1]]
    means = np.nan_to_num(solved.aligned_means)
    # Scores are divided by this, as their fourth powers in the outcome's own units could overflow.
    score_size = float(np.abs(np.r_[(means * factors).ravel(), 0]).max()) or 1.0

    def block(rows: Rows, arm: int) -> tuple[Any, Floats | None]:
        scale = scale_of(rows)
        weights = row_weights(rows)
        scores = np.empty((n_groups, len(weights)))
        for coder, span in _spans(coders):
            codes = coder.codes(rows)
            effect = _to_rows(solved.tried[span], codes)
            mean = _to_rows(means[arm, span], codes)
            factor = _to_rows(factors[arm, span], codes)
            row_scores = weights * (scale.aligned(effect) - mean) * factor / score_size
            np.multiply(codes == np.arange(coder.n_groups)[:, None], row_scores, out=scores[span])
        sums = score_sums(scores.T, rows, arm, counts)
        if rows.cluster is not None:
            # A cluster may go on in other blocks, so its powers must wait for its total.
            return sums, None
        return sums, _power_sums(scores.T, counts.chances(rows), arm)

    arms = yield Pass(block)
    sums, powers = map(list, zip(*arms, strict=True))
    if counts.cluster_stratum is not None:
        for arm, by_cluster in enumerate(sums):
            chances = counts.shares[counts.cluster_stratum[by_cluster.keys]]
            powers[arm] = _power_sums(by_cluster.sums, chances, arm)
    squares, fourths, cubes = np.transpose(powers, (1, 0, 2))

    covariance = score_size**2 * design_covariance(sums, [np.eye(n_groups)] * 2, counts)
    covariance[~is_solved] = covariance[:, ~is_solved] = np.nan
    with np.errstate(all="ignore"):
        units = squares**2 / fourths
        skewness = cubes.sum(axis=0) / squares.sum(axis=0) ** 1.5
    return GroupCovariance(covariance, np.nan_to_num(units), np.nan_to_num(skewness))


def _power_sums(scores: Floats, chance: Floats, arm: int) -> Floats:
    """Σ s², Σ s⁴ and Σ s³ as (3, groups), from one arm's scores s as (units, groups).

    A score is in proportion to D - p, for the chance of treatment p. Each cube is averaged over
    both assignments of its unit, which puts the mean of (D - p)³, p (1 - p) (1 - 2p), in its place.
    """
    to_average = (1 - 2 * chance) * chance * (1 - chance) / (arm - chance) ** 3
    squares = scores * scores
    cubes = np.einsum("ij,ij,i->j", squares, scores, np.broadcast_to(to_average, len(scores)))
    return np.stack([squares.sum(axis=0), np.einsum("ij,ij->j", squares, squares), cubes])
