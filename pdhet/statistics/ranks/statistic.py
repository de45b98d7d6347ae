"""A rank test of a constant effect, minimized over that effect."""

from dataclasses import replace
from functools import partial

import numpy as np

from pdhet.arrays import Floats
from pdhet.compute.groups import demean
from pdhet.compute.order_statistics import median, tally
from pdhet.data.design import count_cells
from pdhet.data.draws import Batch
from pdhet.data.sample import Sample
from pdhet.errors import UntestableError
from pdhet.estimation.null_model import NullModel
from pdhet.estimation.regression import Fit
from pdhet.estimation.residual_quantiles import ResidualQuantiles, arm_sketches
from pdhet.estimation.robust import robust_sd
from pdhet.notes import caveat, warning
from pdhet.options import Options
from pdhet.plan import Plan
from pdhet.statistics.base import (
    BatchStatistic,
    ModelMaker,
    Replicates,
    SafetyNet,
    TestStatistic,
    already_fitted,
)
from pdhet.statistics.ranks.coarseness import Coarseness
from pdhet.statistics.ranks.scores import RankScores, rank_statistic, standardized_scores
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
from pdhet.statistics.ranks.sweep import RankedStratum, least_by_sweep
from pdhet.statistics.ranks.window import Window, widest_gap
from pdhet.thresholds import (
    MIN_ROWS_PER_RANKED_STRATUM,
    MIN_UNITS_PER_NET_SLOPE,
    MIN_UNITS_PER_SLOPE,
    RANK_DEGREES,
    ROUNDING_ERROR,
    SLOPE_SMOOTHING,
)


def rank_net(model: NullModel) -> SafetyNet | None:
    """None where every candidate effect would need its own ranking, which is too slow for a net."""
    if not model.moves_one_group:
        return None
    coarseness = _coarseness(model.sample)
    if coarseness.rank_degree is None:
        return SafetyNet(coarseness)
    units = model.sample.design.counts.sum(axis=0).min()
    if units < MIN_UNITS_PER_NET_SLOPE * model.fit.n_covariates:
        return SafetyNet(coarseness)
    ranks = RankStatistic(
        model.sample, [model.fit], model.options, already_fitted(model), coarseness
    )
    return SafetyNet(coarseness, ranks.window, ranks)


def _coarseness(sample: Sample) -> Coarseness:
    found = Coarseness.of([tally(sample.y[sample.treated == arm]) for arm in (False, True)])
    if not sample.has_partial_takeup or (sample.has_binary_takeup and not sample.covariates.size):
        return found
    # Errors in the compliers' slopes, or in the effect of a dose, scatter the takers' ties.
    untreated = tally(sample.y[sample.received == 0]).weights
    return found._replace(split_tie=(untreated.max() - 1) / untreated.sum())


class RankStatistic(TestStatistic):
    """Any scores that depend only on the aligned outcomes give a valid test at the true effect.

    Without ties, and with ranks taken inside strata, their law is the same at every effect. The
    least statistic then gives the largest p-value over all effects, which holds in any sample.
    """

    def __init__(
        self,
        sample: Sample,
        fits: list[Fit],
        options: Options,
        model: ModelMaker = NullModel,
        coarseness: Coarseness | None = None,
    ) -> None:
        self.model = null = model(sample, fits[0], options)
        super().__init__(null.sample, [null.fit], options)
        self.coarseness = coarseness or _coarseness(null.sample)
        if (degree := self.coarseness.rank_degree) is None:
            raise UntestableError(
                f"{self.coarseness.unresolved:.0%} of an arm is heaped on one value. Heaps do not "
                "move with the estimated effect, so the rank test would reject for that alone; "
                "use the default method"
            )
        self.notes += null.notes + [_UNWEIGHTED] * (sample.weights is not None)
        if sample.design.counts.sum(axis=0).min() < MIN_UNITS_PER_SLOPE * null.fit.n_covariates:
            self.notes.append(_FEW_UNITS)
        self.plan = replace(null.plan, refit=None, clip=None, refit_veto=None, two_stage_refit=None)
        self.residual_quantiles = self._residual_quantiles
        design, treated = sample.design, sample.treated
        self._residuals = (null.schedule().control + null.schedule().treated) / 2
        self._y = self._residuals - median(self._residuals)
        self._scale = robust_sd(self._y) or 1.0
        self._exposure = null.exposure.astype(float)
        self._first_stage = abs(self._exposure[treated].mean() - self._exposure[~treated].mean())
        #: Roughly the standard error of the offer's effect.
        self._error = self._scale * np.sqrt((1 / design.counts.sum(axis=0)).sum())

        has_ties = any(
            len(np.unique(y[treated == arm])) < np.count_nonzero(treated == arm)
            for y in (sample.y, self._y)
            for arm in (False, True)
        )
        n_strata = len(design.counts)
        has_large_strata = n_strata == 1 or design.size >= MIN_ROWS_PER_RANKED_STRATUM * n_strata
        moves_one_arm = not (null.is_fitted or sample.has_partial_takeup)
        shuffles_rows = not design.has_clusters and design.given is None
        is_exact = moves_one_arm and shuffles_rows and has_large_strata and not has_ties
        if is_exact:
            most_in_strata = max(design.size // (2 * n_strata), RANK_DEGREES[0])
            scores = self._exact_scores(min(degree, most_in_strata))
        else:
            scores = self._smoothed_scores(degree)
        self.plan |= Plan(rank_degree=scores.shape[1], finite_sample_valid=is_exact)
        self._scores = self._by_unit(scores)

    def _residual_quantiles(self) -> ResidualQuantiles:
        effect = float(np.average(self.model.effect, weights=self.sample.weights))
        return ResidualQuantiles(arm_sketches(self._residuals, self.sample.rows), effect)

    def _exact_scores(self, degree: int) -> Floats:
        design = self.sample.design
        is_treated = self.sample.treated
        y = self._y
        tables = standardized_scores(design.counts, degree)
        rows_by_stratum = np.argsort(design.to_rows(design.stratum_codes), kind="stable")
        members = np.split(rows_by_stratum, design.counts.sum(axis=1).cumsum()[:-1])
        strata = []
        for rows, table in zip(members, tables, strict=True):
            control, treated = (np.sort(y[rows][is_treated[rows] == arm]) for arm in (0, 1))
            strata.append(RankedStratum(control, treated, table))
        # The sweep's own sums count, as rounding can reorder two rows at the shift that it found.
        shift, self._sums = least_by_sweep(strata, self._error)
        self._aligned = y - shift * is_treated
        scores = np.empty((len(y), len(self._sums)))
        for rows, table in zip(members, tables, strict=True):
            scores[rows[np.argsort(self._aligned[rows])]] = table.of(np.arange(len(rows)))
        return scores

    def _smoothed_scores(self, degree: int) -> Floats:
        scale, exposure, step = self._scale, self._exposure, self.coarseness.step
        # With few compliers, the effect and its slopes are known that much less well.
        per_offer = 1 / max(self._first_stage, 0.01 * np.ptp(exposure))
        slopes_sd = scale * np.ptp(exposure) * per_offer
        # Errors in the effect's slopes blur one arm's edges, so blur both arms' by more.
        per_row = self.fits[0].n_covariates / self.coarseness.smaller_arm
        blur = SLOPE_SMOOTHING * slopes_sd * np.sqrt(per_row)
        y, doses = np.clip(self._y, -FURTHEST * scale, FURTHEST * scale), np.unique(exposure)
        (table,) = standardized_scores(count_cells(self.sample.treated, None), degree)
        width = float(np.hypot(step, blur / BELL_SD))
        if step > NARROWEST * scale:
            controls = y[~self.sample.treated]
            arm_at = partial(Cumulated.of_rows, controls, 0 * controls)
            width = wide_enough(arm_at, self.fits[0].arm_rows, table, width, ROUNDING_ERROR * step)
        self.plan |= Plan(rank_smoothing=width * BELL_SD or None)
        likely = [0.0, -float(self.model.effect.mean())]
        # The alignment was rounded to the grid, and the effect before rounding need not be on it.
        reach = (4 * self._error + step) * per_offer
        if len(doses) == 2:
            ranks = self._smoothed(y, exposure, width, table)
            low, high = (landmarks(*tally(y[exposure == dose])) for dose in doses)
            matching_ends = (high - low) / np.ptp(doses)
            shift = least_shift(ranks.thinned().sums, 0, reach, np.r_[likely, matching_ends])
            cuts = ranks.cuts(shift)
        else:
            # Each dose moves its rows differently, so every candidate is ranked afresh.
            def at(shift: float) -> SmoothedRanks:
                return self._smoothed(y - shift * exposure, 0 * exposure, width, table)

            shift = least_shift(lambda shift: at(shift).sums(0), 0, reach, np.array(likely))
            cuts = (ranks := at(shift)).cuts(0)
        self._aligned = y - shift * exposure
        scores = ranks.scores(self._aligned, cuts)
        design = self.sample.design
        self._sums = (design.treated - design.chances) @ self._by_unit(scores)
        if blur:
            scores -= self._through_slopes(ranks.slopes(self._aligned, cuts))
        return scores

    def _by_unit(self, scores: Floats) -> Floats:
        design = self.sample.design
        return demean(design.to_units(scores.T).T, design.stratum_codes)

    def _through_slopes(self, score_slopes: Floats) -> Floats:
        """What each row adds to the sums by moving Huber's estimate of the effect's slopes.

        Where the residuals' shape goes with the covariates, that estimate's error is no mere blur.
        """
        sample, basis, clip = self.sample, self.model.refit.basis, self._scale
        moved = basis.T * (sample.treated - sample.design.to_rows(sample.design.chances))
        moved = moved * self._exposure if sample.has_partial_takeup else basis.T
        curvature = (moved * (np.abs(self._y) <= clip)) @ basis
        influence = (basis * np.clip(self._y, -clip, clip)[:, None]) @ np.linalg.pinv(curvature).T
        return influence[:, 1:] @ (moved[1:] @ score_slopes)

    def _smoothed(
        self, y: Floats, exposure: Floats, width: float, table: RankScores
    ) -> SmoothedRanks:
        sample, doses = self.sample, np.unique(exposure).tolist()
        contrasts = sample.treated - sample.design.to_rows(sample.design.chances)
        width = max(width, NARROWEST * self._scale)
        groups = [
            Cumulated.of_rows(y[exposure == d], contrasts[exposure == d], width) for d in doses
        ]
        return SmoothedRanks(groups, doses, width, table)

    def window(self) -> Window:
        width, controls = (self.plan.rank_smoothing or 0) / BELL_SD, ~self.sample.treated
        (bins,) = standardized_scores(count_cells(self.sample.treated, None), 1)
        ranks = self._smoothed(self._aligned, 0 * self._exposure, width, bins)
        is_plain = not (self.model.is_fitted or self._exposure[controls].any())
        origin = median((self.sample.y - self._aligned)[controls]) if is_plain else None
        return widest_gap(ranks, 0, origin)

    def statistic(self, effect: Floats | None = None) -> BatchStatistic:
        # This is zero but for the user's own assignments, whose chances may differ.
        expected = self.sample.design.chances @ self._scores

        def evaluate(batch: Batch) -> Floats:
            return rank_statistic(batch.members(1) @ self._scores - expected)[:, None]

        return BatchStatistic(evaluate, len(self._scores))

    def score(self, values: Floats, recentre: bool = False, report: bool = True) -> Replicates:
        statistics = values[:, 0].copy()
        statistics[0] = rank_statistic(self._sums)
        return Replicates(statistics, statistics, lambda: statistics)


_UNWEIGHTED = caveat(
    "unweighted_ranks",
    "The ranks are not weighted: an effect that is the same for everyone is so under any weights.",
)
_FEW_UNITS = warning(
    "few_units_for_ranks",
    "An arm has under {least} units a covariate, and the rank test can then reject too often.",
    least=MIN_UNITS_PER_SLOPE,
)
