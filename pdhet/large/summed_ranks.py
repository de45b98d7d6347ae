"""The safety net's rank test from passes of sums, for counted draws and the asymptotic test.

The statistic is that of `statistics/ranks/`, taken on each arm's knots in place of its rows. See
"From sums" in docs/mathematics.md.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from pdhet.arrays import Floats
from pdhet.compute.groups import membership
from pdhet.compute.order_statistics import Tally
from pdhet.compute.passes import Algorithm, through, together
from pdhet.data.sample import DesignCounts, Rows
from pdhet.estimation.atoms import shared_atom
from pdhet.estimation.regression import Fit, fit_regression
from pdhet.estimation.standard_errors import effect_covariance
from pdhet.inference.safety_net import NetDraws
from pdhet.large.rank_laws import (
    SumsLaw,
    binomial_sums,
    cluster_law,
    independent_sum,
    normal_law,
)
from pdhet.large.rank_outlines import (
    Centring,
    CountedArm,
    RowValues,
    count_at_knots,
    covariates_at_knots,
    tally_arms,
)
from pdhet.plan import Plan
from pdhet.statistics.base import Replicates, SafetyNet
from pdhet.statistics.ranks.coarseness import Coarseness
from pdhet.statistics.ranks.scores import RankScores, rank_statistic, standardized_scores
from pdhet.statistics.ranks.smoothed import (
    BELL_SD,
    FURTHEST,
    NARROWEST,
    SmoothedRanks,
    landmarks,
    least_shift,
    widened_bell,
)
from pdhet.statistics.ranks.window import widest_gap
from pdhet.statistics.zeros_and_logs import joined_with_zeros
from pdhet.thresholds import ROUNDING_ERROR, SLOPE_SMOOTHING


class SummedRanks(NamedTuple):
    """The rank statistic at the effect that makes it least, and the null law of its sums."""

    statistic: float
    law: SumsLaw
    plan: Plan
    #: Under a proportional effect with zeros, the p-value of their shares. It joins the ranks', as
    #: it does where rows are drawn.
    zeros_pvalue: float | None = None

    def _joined(self, of_ranks: Floats, zeros_pvalues: Floats | float) -> Floats:
        return joined_with_zeros(of_ranks, -np.log10(np.maximum(zeros_pvalues, 1e-300)))

    def draws(self, n_draws: int, n_resamples: int, seed: int) -> NetDraws:
        """The observed statistic and `n_draws` draws, with the means to make more.

        The net draws on as needed, to match the resolution of a test with `n_resamples` draws.
        """

        def more(start: int, stop: int) -> Floats:
            rng = np.random.default_rng([seed, start, 1])
            statistics = rank_statistic(self.law(rng, stop - start))
            if self.zeros_pvalue is not None:
                # Under the null the zeros' p-value is uniform, and independent of the ranks.
                statistics = self._joined(statistics, rng.random(stop - start))
            return statistics[:, None]

        observed = np.array([self.statistic])
        if self.zeros_pvalue is not None:
            observed = self._joined(observed, self.zeros_pvalue)
        values = np.vstack([observed, more(0, n_draws)])
        return NetDraws(values, _replicates, more, n_resamples, self.plan)


def _replicates(values: Floats) -> Replicates:
    statistics = values[:, 0]
    return Replicates(statistics, statistics, statistics.copy)


def summed_ranks(
    fit: Fit, design_counts: DesignCounts
) -> Algorithm[tuple[SafetyNet, SummedRanks | None]]:
    """The net, and its rank test, which is None where heaps in the outcome rule one out."""
    outcomes, outlines = yield from tally_arms(fit)
    coarseness = Coarseness.of(outcomes)
    if coarseness.rank_degree is None:
        return SafetyNet(coarseness), None
    atom = None
    if fit.has_slopes:
        atom = yield from shared_atom(fit, outcomes)
    if atom is None:
        return (yield from _rank_test(fit, design_counts, coarseness, outlines))

    def on_free_columns() -> Algorithm[tuple[SafetyNet, SummedRanks]]:
        """Start again with only the columns that the shared atom leaves to be fitted."""
        refit = yield from fit_regression(atom.free.shape[1])
        tallies = yield from tally_arms(refit)
        return (yield from _rank_test(refit, design_counts, coarseness, tallies.outlines))

    return (yield from through(atom.reduced, on_free_columns()))


class _SlopeErrors(NamedTuple):
    """The errors in the effect's slopes, which move the residuals that are ranked."""

    #: (covariates, covariates).
    covariance: Floats
    #: Each arm's sums of the centred covariates, as (knots, covariates).
    covariate_sums: Sequence[Floats]
    #: The sd of the bell that hides those errors.
    blur: float


class _Bins(NamedTuple):
    """The bins of ranks that hold any rows, once the arms are aligned."""

    #: (3, bins): the masses of `CountedArm`.
    masses: Floats
    mean_values: Floats
    #: (bins, degrees).
    scores: Floats


def _rank_test(
    fit: Fit, design_counts: DesignCounts, coarseness: Coarseness, outlines: list[Tally]
) -> Algorithm[tuple[SafetyNet, SummedRanks]]:
    """Count the arms at their knots, find the least statistic, and set up its null law."""
    centring = Centring.of(fit, outlines)
    arms, slope_errors = yield from together(
        count_at_knots(centring.values, centring.knots, design_counts.counts),
        _slope_errors(fit, design_counts, centring),
    )
    assert coarseness.rank_degree is not None
    (table,) = standardized_scores(np.array([fit.arm_rows]), coarseness.rank_degree)
    blur = 0.0 if slope_errors is None else slope_errors.blur
    narrowest = NARROWEST * centring.robust_sd
    width = _bell_width(arms, fit.arm_rows, table, coarseness.step, blur, narrowest)
    plan = Plan(rank_degree=table.scores.shape[1], rank_smoothing=width * BELL_SD or None)

    width = max(width, narrowest)
    groups = [arms[arm].cumulated(arm, width) for arm in (0, 1)]
    ranks = SmoothedRanks(groups, [0, 1], width, table)
    shift = _least_shift(ranks, arms, centring, coarseness.step)
    statistic = float(rank_statistic(ranks.sums(shift)))

    bins = _rank_bins(arms, ranks, shift)
    law: SumsLaw
    if design_counts.cluster_stratum is None:
        law = partial(binomial_sums, bins.masses, bins.scores)
    else:
        law = yield from cluster_law(_row_scores(centring, ranks, shift, bins), design_counts)
    if slope_errors is not None and blur:
        law = independent_sum(law, _slope_error_law(slope_errors, centring, ranks, shift, bins))

    # Residuals cannot be put back on the outcome's scale, so their window is in percentiles.
    origin = None if fit.has_slopes else centring.medians[0]
    net = SafetyNet(coarseness, window=partial(widest_gap, ranks, shift, origin))
    return net, SummedRanks(statistic, law, plan)


def _slope_errors(
    fit: Fit, design_counts: DesignCounts, centring: Centring
) -> Algorithm[_SlopeErrors | None]:
    """None without covariates.

    With V the slopes' covariance, the error in a row's fitted effect has the mean square
    tr(V Cov(X)). The blur is a multiple of its root.
    """
    if not fit.n_covariates:
        return None
    of_effect, covariate_sums = yield from together(
        effect_covariance(fit, design_counts),
        covariates_at_knots(fit, centring.values, centring.knots),
    )
    of_slopes = of_effect[1:, 1:]
    columns = slice(1, 1 + fit.n_covariates)
    of_covariates = (fit.grams[0] + fit.grams[1])[columns, columns] / sum(fit.arm_weight)
    blur = SLOPE_SMOOTHING * float(np.sqrt((of_slopes * of_covariates).sum()))
    return _SlopeErrors(of_slopes, covariate_sums, blur)


def _bell_width(
    arms: list[CountedArm],
    arm_rows: tuple[int, int],
    table: RankScores,
    grid_step: float,
    blur: float,
    narrowest: float,
) -> float:
    """A width for the smoothing that hides both the outcome's rounding and the slopes' errors."""
    width = float(np.hypot(grid_step, blur / BELL_SD))
    if width <= narrowest:
        return width
    larger = int(np.argmax(arm_rows))
    noise_sd = float(np.hypot(ROUNDING_ERROR * grid_step, blur))
    return widened_bell(partial(arms[larger].cumulated, larger), arm_rows, table, width, noise_sd)


def _least_shift(
    ranks: SmoothedRanks, arms: list[CountedArm], centring: Centring, grid_step: float
) -> float:
    """The shift of the centred treated values at which the rank statistic is least.

    The search covers a few standard errors about the shift that levels the arms' ranks. It also
    tries those that match the arms' medians, ends or modes, and the one that stands for no effect.
    """
    fit = centring.fit
    no_effect = centring.medians[0] - centring.medians[1]
    if fit.has_slopes:
        no_effect -= fit.effect[0]
    control, treated = (landmarks(arm.knots, arm.at_knots[0]) for arm in arms)
    likely = np.r_[0, no_effect, treated - control]
    standard_error = centring.robust_sd * np.sqrt(sum(1 / rows for rows in fit.arm_rows))
    sums = ranks.thinned().sums
    furthest = FURTHEST * centring.robust_sd
    centre = _level_shift(sums, 3 * furthest, standard_error)
    return least_shift(sums, centre, 4 * standard_error + grid_step, likely)


def _level_shift(sums: Callable[[float], Floats], reach: float, standard_error: float) -> float:
    """The shift at which the treated rank neither above nor below the controls.

    That is the root of the first sum, whose score increases with the rank. It is taken as zero if
    there is none within `reach`.
    """
    from scipy.optimize import brentq

    span = standard_error
    while span < reach and sums(-span)[0] * sums(span)[0] > 0:
        span *= 4
    if span >= reach:
        return 0.0
    return brentq(lambda shift: sums(shift)[0], -span, span, xtol=standard_error / 10)


def _rank_bins(arms: list[CountedArm], ranks: SmoothedRanks, shift: float) -> _Bins:
    """Pool both arms into bins of ranks. The rows between two knots count at their midpoint."""
    cuts = ranks.cuts(shift)
    values = []
    masses = []
    for arm, (knots, at_knots, between) in enumerate(arms):
        values.append(np.r_[knots, (knots[1:] + knots[:-1]) / 2] - shift * arm)
        masses += [at_knots, between]
    aligned = np.concatenate(values)
    pooled = np.hstack(masses)
    in_bin = membership(cuts.searchsorted(aligned), len(cuts) + 1)
    totals = in_bin @ np.vstack([pooled, pooled[0] * aligned]).T
    has_rows = totals[:, 0] > 0.5
    rows, chances, variances, value_sums = totals[has_rows].T
    mean_values = value_sums / rows
    return _Bins(np.array([rows, chances, variances]), mean_values, ranks.scores(mean_values, cuts))


def _row_scores(centring: Centring, ranks: SmoothedRanks, shift: float, bins: _Bins) -> RowValues:
    """The function that gives each row of a block the scores of its bin, as (rows, degrees)."""
    cuts = ranks.cuts(shift)
    # A row may fall in a bin that the knots left empty, and then has the unsmoothed scores.
    by_bin = ranks.table.scores.copy()
    by_bin[cuts.searchsorted(bins.mean_values)] = bins.scores

    def row_scores(rows: Rows, arm: int) -> Floats:
        return by_bin[cuts.searchsorted(centring.values(rows, arm) - shift * arm)]

    return row_scores


def _slope_error_law(
    errors: _SlopeErrors, centring: Centring, ranks: SmoothedRanks, shift: float, bins: _Bins
) -> SumsLaw:
    """What the slopes' errors add to the sums, to first order: a normal with covariance G'VG.

    V is the slopes' covariance. G, as (covariates, degrees), is the rows' mean of
    chance × (1 - chance), times their Σ X s'(e), where s gives the scores of a residual e.
    """
    aligned = np.concatenate([centring.knots[0], centring.knots[1] - shift])
    rows, _, variances = bins.masses
    score_slopes = ranks.slopes(aligned, ranks.cuts(shift))
    gradient = variances.sum() / rows.sum() * np.vstack(errors.covariate_sums).T @ score_slopes
    return normal_law(gradient.T @ errors.covariance @ gradient)
