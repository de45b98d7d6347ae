"""The safety net's rank test from passes of sums, for counted draws and the asymptotic test.

One pass picks knots among each arm's values, and a second counts the rows at and between them.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pdhet.arrays import Floats, Ints
from pdhet.compute.groups import membership
from pdhet.compute.order_statistics import (
    ENOUGH_ROWS,
    Tally,
    joined_tally,
    median,
    merged_tally,
    sparing,
    tally,
)
from pdhet.compute.passes import Algorithm, Pass, through, together
from pdhet.data.design import unequal_shares
from pdhet.data.sample import DesignCounts, Rows
from pdhet.estimation.atoms import shared_atom
from pdhet.estimation.huber import MAD_TO_SD
from pdhet.estimation.regression import Fit, fit_regression
from pdhet.estimation.standard_errors import effect_covariance
from pdhet.inference.pvalues import Inference
from pdhet.inference.safety_net import RankDraws, with_rank_net
from pdhet.large.rank_laws import (
    SumsLaw,
    binomial_sums,
    cluster_law,
    independent_sum,
    normal_law,
)
from pdhet.options import DEFAULT_RESAMPLES, Options
from pdhet.plan import Plan
from pdhet.statistics.base import SafetyNet
from pdhet.statistics.ranks.coarseness import Coarseness
from pdhet.statistics.ranks.scores import rank_shares, rank_statistic, standardized_scores
from pdhet.statistics.ranks.smoothed import (
    BELL_SD,
    FURTHEST,
    NARROWEST,
    Cumulated,
    SmoothedRanks,
    landmarks,
    least_shift,
    wide_enough,
)
from pdhet.statistics.ranks.window import widest_gap
from pdhet.statistics.zeros_and_logs import joined_with_zeros
from pdhet.thresholds import ROUNDING_ERROR, SLOPE_SMOOTHING

#: Knots in an arm, and in each block that is merged to choose them.
_KNOTS, _BLOCK_KNOTS = 1024, 256
#: Under the asymptotic test, the draws that show whether the net might fire.
_FIRST_DRAWS = 499


class SummedRanks(NamedTuple):
    statistic: float
    law: SumsLaw
    plan: Plan
    #: Under a proportional effect with zeros, the p-value of their shares. It joins the ranks', as
    #: it does where rows are drawn.
    zeros_pvalue: float | None = None

    def _scores(self, of_ranks: Floats, zeros_pvalues: Any) -> Floats:
        if self.zeros_pvalue is None:
            return of_ranks
        return joined_with_zeros(of_ranks, -np.log10(np.maximum(zeros_pvalues, 1e-300)))

    def draws(self, n_draws: int, n_resamples: int, seed: int) -> RankDraws:
        """`n_draws` to begin with, for a test whose resolution is that of `n_resamples`."""

        def more(start: int, stop: int) -> Floats:
            rng = np.random.default_rng([seed, start, 1])
            of_ranks = rank_statistic(self.law(rng, stop - start))
            # Under the null the zeros' p-value is uniform, and independent of the others' ranks.
            return self._scores(of_ranks, rng.random(stop - start))[:, None]

        observed = self._scores(np.array([self.statistic]), self.zeros_pvalue)
        values = np.vstack([observed, more(0, n_draws)])
        return RankDraws(values, np.ravel, more, n_resamples, self.plan)


def with_summed_net(
    inference: Algorithm[Inference | None],
    fit: Fit,
    design_counts: DesignCounts,
    options: Options,
    to_logs: Callable[[Rows], Rows] | None = None,
) -> Algorithm[Inference | None]:
    """That inference, and for the default its net, which shares its passes.

    With `to_logs`, the net ranks those rows, and `fit` is theirs.
    """
    if options.method != "adaptive":
        return (yield from inference)
    ranking = _net(fit, design_counts)
    inferred, (net, ranks) = yield from together(
        inference, ranking if to_logs is None else through(to_logs, ranking)
    )
    if to_logs is not None and (window := net.window) is not None:
        net = net._replace(window=lambda: window().mapped(np.exp))
    if inferred is None:
        return None
    if ranks is not None:
        pvalues = {name: pvalue for name, _, pvalue, _ in inferred.components}
        ranks = ranks._replace(zeros_pvalue=pvalues.get("zeros"))
    draws = options.n_resamples, options.n_resamples, options.seed
    if inferred.inference == "asymptotic":
        # An asymptotic p-value must not depend on the seed.
        draws = _FIRST_DRAWS, DEFAULT_RESAMPLES, 0
    return with_rank_net(inferred, net, None if ranks is None else ranks.draws(*draws))


def _net(fit: Fit, design_counts: DesignCounts) -> Algorithm[tuple[SafetyNet, SummedRanks | None]]:
    outcomes, outlines = yield from _survey(fit)
    coarseness = Coarseness.of(outcomes)
    if coarseness.rank_degree is None:
        return SafetyNet(coarseness), None
    if not fit.has_slopes or (atom := (yield from shared_atom(fit, outcomes))) is None:
        return (yield from _rank(fit, design_counts, coarseness, outlines))

    def reduced() -> Algorithm[tuple[SafetyNet, SummedRanks]]:
        fit = yield from fit_regression(atom.free.shape[1])
        _, outlines = yield from _survey(fit)
        return (yield from _rank(fit, design_counts, coarseness, outlines))

    return (yield from through(atom.reduced, reduced()))


def _ranked(fit: Fit, rows: Rows, arm: int) -> Floats:
    """Without columns, the outcome itself, whose ties are exact."""
    return fit.residuals(rows, arm) if fit.has_slopes else rows.y


def _outline(parts: Sequence[Tally], n_knots: int = _KNOTS) -> Tally:
    """Some of their values, ever closer in the tails, each with the weight since the one before."""
    values, weights = joined_tally(parts)
    if len(values) <= n_knots:
        return Tally(values, weights)
    below = np.cumsum(weights)
    kept = np.unique(below.searchsorted(below[-1] * rank_shares(n_knots)))
    return Tally(values[kept], np.diff(below[kept], prepend=0))


def _survey(fit: Fit) -> Algorithm[tuple[list[Tally], list[Tally]]]:
    """Each arm's tally of outcomes, and the outline of what is ranked."""

    def spared(values: Floats, arm: int) -> Tally:
        some, weights = sparing(values, None, fit.arm_rows[arm])
        return tally(some) if weights is None else Tally(some, weights)

    def block(rows: Rows, arm: int) -> Any:
        values, outcomes = _ranked(fit, rows, arm), spared(rows.y, arm)
        ranked = outcomes if values is rows.y else spared(values, arm)
        # A sample of the block may lack its extremes.
        extremes = Tally(np.array([values.min(), values.max()]), np.ones(2))
        return [outcomes], [_outline([ranked, extremes], _BLOCK_KNOTS)]

    arms = yield Pass(block, lambda sums: ([merged_tally(sums[0])], [_outline(sums[1])]))
    return [merged_tally(own[0]) for own in arms], [_outline(own[1]) for own in arms]


class _Arm(NamedTuple):
    """Masses are the rows, their sum of chances, and their sum of chance × (1 - chance)."""

    #: Less the arm's median.
    knots: Floats
    at_knots: Floats
    #: Between each two knots.
    between: Floats

    def cumulated(self, arm: int, width: float) -> Cumulated:
        at, between = (np.stack([m[0], arm * m[0] - m[1]]) for m in (self.at_knots, self.between))
        return Cumulated.of_outline(self.knots, at, between, width)


def _count(
    centred: Callable[[Rows, int], Floats], knots: Sequence[Floats], counts: Ints
) -> Algorithm[list[_Arm]]:
    shares, share = unequal_shares(counts), counts[:, 1].sum() / counts.sum()

    def block(rows: Rows, arm: int) -> Any:
        values = centred(rows, arm)
        ordered = np.sort(values)
        below = np.stack([ordered.searchsorted(knots[arm], side) for side in ("left", "right")])  # type: ignore[call-overload]
        if shares is None:
            return below[None]
        chances = np.r_[0, shares[rows.stratum[np.argsort(values)]]]  # type: ignore[index]
        masses = np.stack([chances > 0, chances, chances * (1 - chances)])
        return masses.cumsum(axis=1)[:, below]

    arms = []
    for own, below in zip(knots, (yield Pass(block)), strict=True):
        if shares is None:
            below = below * np.array([1, share, share * (1 - share)])[:, None, None]
        before, up_to = below[:, 0], below[:, 1]
        arms.append(_Arm(own, up_to - before, before[:, 1:] - up_to[:, :-1]))
    return arms


def _covariates_at_knots(
    fit: Fit, centred: Callable[[Rows, int], Floats], knots: Sequence[Floats]
) -> Algorithm[Sequence[Floats]]:
    """Each arm's sums of the centred covariates by knot. In a huge arm, some rows stand for all."""

    def block(rows: Rows, arm: int) -> Floats:
        stride = 1 + fit.arm_rows[arm] // ENOUGH_ROWS
        place = knots[arm].searchsorted(centred(rows, arm)[::stride])
        covariates = fit.base(rows)[::stride, 1 : 1 + fit.n_covariates]
        return stride * (membership(place, len(knots[arm])) @ covariates)

    return (yield Pass(block))


def _rank(
    fit: Fit, design_counts: DesignCounts, coarseness: Coarseness, outlines: list[Tally]
) -> Algorithm[tuple[SafetyNet, SummedRanks]]:
    medians = [median(*outline) for outline in outlines]
    deviations = [own.values - middle for own, middle in zip(outlines, medians, strict=True)]
    sizes, weights = np.abs(np.concatenate(deviations)), np.r_[*(o.weights for o in outlines)]
    scale = MAD_TO_SD * median(sizes[sizes > 0], weights[sizes > 0]) if sizes.any() else 1.0
    furthest = FURTHEST * scale
    knots = [np.unique(np.clip(own, -furthest, furthest)) for own in deviations]

    def centred(rows: Rows, arm: int) -> Floats:
        return np.clip(_ranked(fit, rows, arm) - medians[arm], knots[arm][0], knots[arm][-1])

    counting, blur, step = _count(centred, knots, design_counts.counts), 0.0, coarseness.step
    if fit.n_covariates:
        arms, covariance, covariates = yield from together(
            counting,
            effect_covariance(fit, design_counts),
            _covariates_at_knots(fit, centred, knots),
        )
        columns = slice(1, 1 + fit.n_covariates)
        spreads = (fit.grams[0] + fit.grams[1])[columns, columns] / sum(fit.arm_weight)
        blur = SLOPE_SMOOTHING * float(np.sqrt((covariance[1:, 1:] * spreads).sum()))
    else:
        arms = yield from counting
    assert coarseness.rank_degree is not None
    (table,) = standardized_scores(np.array([fit.arm_rows]), coarseness.rank_degree)
    width = float(np.hypot(step, blur / BELL_SD))
    if width > NARROWEST * scale:
        larger = int(np.argmax(fit.arm_rows))
        error = float(np.hypot(ROUNDING_ERROR * step, blur))
        width = wide_enough(
            partial(arms[larger].cumulated, larger), fit.arm_rows, table, width, error
        )
    plan = Plan(rank_degree=table.scores.shape[1], rank_smoothing=width * BELL_SD or None)
    width = max(width, NARROWEST * scale)
    groups = [own.cumulated(arm, width) for arm, own in enumerate(arms)]
    ranks, is_fitted = SmoothedRanks(groups, [0, 1], width, table), fit.has_slopes

    no_effect = medians[0] - medians[1] - is_fitted * fit.effect[0]
    control, treated = (landmarks(arm.knots, arm.at_knots[0]) for arm in arms)
    error = scale * np.sqrt(sum(1 / rows for rows in fit.arm_rows))
    likely, search = np.r_[0, no_effect, treated - control], ranks.thinned().sums
    centre = _level_shift(search, 3 * furthest, error)
    shift = least_shift(search, centre, 4 * error + step, likely)

    cuts = ranks.cuts(shift)
    masses, values, scores = _rank_bins(arms, ranks, shift)
    law: SumsLaw = partial(binomial_sums, masses, scores)
    if design_counts.cluster_stratum is not None:
        by_bin = np.zeros((len(cuts) + 1, scores.shape[1]))
        by_bin[:] = table.scores
        by_bin[cuts.searchsorted(values)] = scores

        def row_scores(rows: Rows, arm: int) -> Floats:
            return by_bin[cuts.searchsorted(centred(rows, arm) - shift * arm)]

        law = yield from cluster_law(row_scores, design_counts)
    if blur:
        aligned = np.concatenate([knots[0], knots[1] - shift])
        per_row = masses[2].sum() / masses[0].sum()
        gradient = per_row * np.vstack(covariates).T @ ranks.slopes(aligned, cuts)
        law = independent_sum(law, normal_law(gradient.T @ covariance[1:, 1:] @ gradient))
    window = partial(widest_gap, ranks, shift, None if is_fitted else medians[0])
    statistic = float(rank_statistic(ranks.sums(shift)))
    return SafetyNet(coarseness, window=window), SummedRanks(statistic, law, plan)


def _level_shift(sums: Callable[[float], Floats], reach: float, error: float) -> float:
    """The shift at which the treated rank neither above nor below the controls."""
    from scipy.optimize import brentq

    span = error
    while span < reach and sums(-span)[0] * sums(span)[0] > 0:
        span *= 4
    return 0.0 if span >= reach else brentq(lambda s: sums(s)[0], -span, span, xtol=error / 10)


def _rank_bins(arms: list[_Arm], ranks: SmoothedRanks, shift: float) -> tuple[Floats, ...]:
    """The masses, mean value and scores of the rows between each two cuts that have any."""
    cuts, values, masses = ranks.cuts(shift), [], []
    for arm, own in enumerate(arms):
        values.append(np.r_[own.knots, (own.knots[1:] + own.knots[:-1]) / 2] - shift * arm)
        masses += [own.at_knots, own.between]
    aligned, table = np.concatenate(values), np.hstack(masses)
    in_bin = membership(cuts.searchsorted(aligned), len(cuts) + 1)
    totals = in_bin @ np.vstack([table, table[0] * aligned]).T
    *by_bin, value_sums = totals[totals[:, 0] > 0.5].T
    means = value_sums / by_bin[0]
    return np.array(by_bin), means, ranks.scores(means, cuts)
