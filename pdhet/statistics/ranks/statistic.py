"""A rank test of a constant effect, minimized over that effect."""

from dataclasses import replace
from functools import cached_property, partial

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
from pdhet.statistics.base import BatchStatistic, ModelMaker, Replicates, TestStatistic
from pdhet.statistics.ranks.coarseness import Coarseness, sample_coarseness
from pdhet.statistics.ranks.scores import RankScores, rank_statistic, standardized_scores
from pdhet.statistics.ranks.smoothed import (
    BELL_SD,
    FURTHEST,
    NARROWEST,
    Cumulated,
    SmoothedRanks,
    landmarks,
    least_shift,
    widened_bell,
)
from pdhet.statistics.ranks.sweep import RankedStratum, least_by_sweep
from pdhet.statistics.ranks.window import Window, widest_gap
from pdhet.thresholds import (
    MIN_ROWS_PER_RANKED_STRATUM,
    MIN_UNITS_PER_SLOPE,
    RANK_DEGREES,
    ROUNDING_ERROR,
    SLOPE_SMOOTHING,
)


class RankStatistic(TestStatistic):
    """The least `rank_statistic` over all constant effects, against draws made at that effect.

    Any scores that depend only on the aligned outcomes give a valid test at the true effect.
    Without ties, and with ranks taken inside strata, their law is the same at every effect. The
    least statistic then gives the largest p-value over all effects, which holds in any sample.

    The null model's estimate is removed first, so a shift here is an effect less that estimate.
    """

    #: Each row's residual at the shift with the least statistic.
    _aligned: Floats
    #: The observed sums of scores at that shift, one for each degree.
    _observed_sums: Floats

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
        self.coarseness = coarseness or sample_coarseness(null.sample)
        degree = self.coarseness.rank_degree
        if degree is None:
            raise UntestableError(
                f"{self.coarseness.unresolved:.0%} of an arm is heaped on one value. Heaps do not "
                "move with the estimated effect, so the rank test would reject for that alone; "
                "use the default method"
            )
        design = sample.design
        arm_units = design.counts.sum(axis=0)
        self.notes += null.notes
        if sample.weights is not None:
            self.notes.append(_UNWEIGHTED)
        if arm_units.min() < MIN_UNITS_PER_SLOPE * null.fit.n_covariates:
            self.notes.append(_FEW_UNITS)
        # The draws refit nothing.
        self.plan = replace(null.plan, refit=None, clip=None, refit_veto=None, two_stage_refit=None)
        self.residual_quantiles = self._residual_quantiles

        self._residuals = (null.schedule().control + null.schedule().treated) / 2
        self._centred = self._residuals - median(self._residuals)
        self._scale = robust_sd(self._centred) or 1.0
        self._exposure = null.exposure.astype(float)
        #: Roughly the standard error of the offer's effect.
        self._standard_error = self._scale * np.sqrt((1 / arm_units).sum())

        is_exact = self._has_exact_law(sample)
        if is_exact:
            most_in_strata = max(design.size // (2 * len(design.counts)), RANK_DEGREES[0])
            scores = self._exact_scores(min(degree, most_in_strata))
        else:
            scores = self._smoothed_scores(degree)
        self.plan |= Plan(rank_degree=scores.shape[1], finite_sample_valid=is_exact)
        self._unit_scores = self._by_unit(scores)

    def _has_exact_law(self, sample: Sample) -> bool:
        """Whether, at the true effect, each stratum's treated hold a random subset of its ranks."""
        design = sample.design
        has_ties = any(
            len(np.unique(y[sample.treated == arm])) < np.count_nonzero(sample.treated == arm)
            for y in (sample.y, self._centred)
            for arm in (False, True)
        )
        n_strata = len(design.counts)
        has_large_strata = n_strata == 1 or design.size >= MIN_ROWS_PER_RANKED_STRATUM * n_strata
        moves_one_arm = not (self.model.is_fitted or sample.has_partial_takeup)
        shuffles_rows = not design.has_clusters and design.given is None
        return moves_one_arm and shuffles_rows and has_large_strata and not has_ties

    def _residual_quantiles(self) -> ResidualQuantiles:
        effect = float(np.average(self.model.effect, weights=self.sample.weights))
        return ResidualQuantiles(arm_sketches(self._residuals, self.sample.rows), effect)

    def _exact_scores(self, degree: int) -> Floats:
        """The scores of ranks within strata at the best shift, as (rows, degrees)."""
        design = self.sample.design
        is_treated = self.sample.treated
        y = self._centred
        tables = standardized_scores(design.counts, degree)
        order = np.argsort(design.to_rows(design.stratum_codes), kind="stable")
        rows_by_stratum = np.split(order, design.counts.sum(axis=1).cumsum()[:-1])
        strata = []
        for rows, table in zip(rows_by_stratum, tables, strict=True):
            control, treated = (np.sort(y[rows][is_treated[rows] == arm]) for arm in (0, 1))
            strata.append(RankedStratum(control, treated, table))
        # The sweep's sums are kept, since rounding can reorder two rows once the shift is applied.
        shift, self._observed_sums = least_by_sweep(strata, self._standard_error)
        self._aligned = y - shift * is_treated
        scores = np.empty((len(y), len(self._observed_sums)))
        for rows, table in zip(rows_by_stratum, tables, strict=True):
            scores[rows[np.argsort(self._aligned[rows])]] = table.of(np.arange(len(rows)))
        return scores

    def _smoothed_scores(self, degree: int) -> Floats:
        """The scores of all rows' smoothed ranks at the best shift, as (rows, degrees)."""
        design = self.sample.design
        y = np.clip(self._centred, -FURTHEST * self._scale, FURTHEST * self._scale)
        (table,) = standardized_scores(count_cells(self.sample.treated, None), degree)
        blur = self._slope_blur()
        width = self._bell_width(y, blur, table)
        self.plan |= Plan(rank_smoothing=width * BELL_SD or None)
        shift, ranks, cuts = self._search(y, width, table)
        self._aligned = y - shift * self._exposure
        scores = ranks.scores(self._aligned, cuts)
        self._observed_sums = (design.treated - design.chances) @ self._by_unit(scores)
        if blur:
            scores -= self._through_slopes(ranks.slopes(self._aligned, cuts))
        return scores

    @cached_property
    def _inverse_first_stage(self) -> float:
        """What turns an error in the offer's effect into one in the effect of a unit dose."""
        exposure = self._exposure
        treated = self.sample.treated
        first_stage = abs(exposure[treated].mean() - exposure[~treated].mean())
        return 1 / max(first_stage, 0.01 * np.ptp(exposure))

    def _slope_blur(self) -> float:
        """The sd by which to blur both arms, since errors in the effect's slopes blur one arm.

        It is `SLOPE_SMOOTHING` √(k / m) robust sds, for k covariates and m rows in the smaller arm,
        and more where there are few compliers.
        """
        error_scale = self._scale * np.ptp(self._exposure) * self._inverse_first_stage
        covariates_per_row = self.fits[0].n_covariates / self.coarseness.smaller_arm
        return SLOPE_SMOOTHING * error_scale * np.sqrt(covariates_per_row)

    def _bell_width(self, y: Floats, blur: float, table: RankScores) -> float:
        """A width that hides both that blur and the rounding of the outcome to its grid."""
        step = self.coarseness.step
        width = float(np.hypot(step, blur / BELL_SD))
        if step > NARROWEST * self._scale:
            controls = y[~self.sample.treated]
            arm_at = partial(Cumulated.of_rows, controls, np.zeros(len(controls)))
            width = widened_bell(arm_at, self.fits[0].arm_rows, table, width, ROUNDING_ERROR * step)
        return width

    def _search(
        self, y: Floats, width: float, table: RankScores
    ) -> tuple[float, SmoothedRanks, Floats]:
        """The shift with the least statistic, the ranks, and their bins' cuts at that shift."""
        exposure = self._exposure
        doses = np.unique(exposure)
        # The estimated effect, and no effect at all.
        likely = [0.0, -float(self.model.effect.mean())]
        # The alignment was rounded to the grid, and the effect before rounding need not be on it.
        reach = (4 * self._standard_error + self.coarseness.step) * self._inverse_first_stage
        if len(doses) == 2:
            ranks = self._ranks(y, exposure, width, table)
            low, high = (landmarks(*tally(y[exposure == dose])) for dose in doses)
            matching_landmarks = (high - low) / np.ptp(doses)
            shift = least_shift(ranks.thinned().sums, 0, reach, np.r_[likely, matching_landmarks])
            return shift, ranks, ranks.cuts(shift)

        # Each dose moves its rows differently, so every candidate is ranked afresh as one group.
        def ranks_at(shift: float) -> SmoothedRanks:
            return self._ranks(y - shift * exposure, np.zeros(len(y)), width, table)

        shift = least_shift(lambda shift: ranks_at(shift).sums(0), 0, reach, np.array(likely))
        ranks = ranks_at(shift)
        return shift, ranks, ranks.cuts(0)

    def _ranks(self, y: Floats, exposure: Floats, width: float, table: RankScores) -> SmoothedRanks:
        """The smoothed ranks of `y`, with a group for each distinct exposure."""
        design = self.sample.design
        doses = np.unique(exposure).tolist()
        contrasts = self.sample.treated - design.to_rows(design.chances)
        width = max(width, NARROWEST * self._scale)
        groups = [
            Cumulated.of_rows(y[exposure == dose], contrasts[exposure == dose], width)
            for dose in doses
        ]
        return SmoothedRanks(groups, doses, width, table)

    def _by_unit(self, scores: Floats) -> Floats:
        """The rows' scores summed in units and centred in strata, as (units, degrees)."""
        design = self.sample.design
        return demean(design.to_units(scores.T).T, design.stratum_codes)

    def _through_slopes(self, score_slopes: Floats) -> Floats:
        """What each row takes from the sums by moving Huber's estimate of the effect's slopes.

        Where the residuals' shape goes with the covariates, that estimate's error is no mere blur.
        To first order a row moves the coefficients by H⁻¹ x ψ(e), where ψ clips at one robust sd
        and H = Σ m x′ over the unclipped rows. Here m is x or, with partial take-up, x times the
        take-up and D - chance. The slopes then move the sums by Σ m s′, for the scores'
        derivatives s. `score_slopes` and the result are (rows, degrees).
        """
        sample = self.sample
        basis = self.model.refit.basis
        clip = self._scale
        moved = basis.T
        if sample.has_partial_takeup:
            contrasts = sample.treated - sample.design.to_rows(sample.design.chances)
            moved = moved * contrasts * self._exposure
        curvature = (moved * (np.abs(self._centred) <= clip)) @ basis
        clipped = np.clip(self._centred, -clip, clip)
        influence = (basis * clipped[:, None]) @ np.linalg.pinv(curvature).T
        # The constant is left out, since the search over shifts has already settled it.
        return influence[:, 1:] @ (moved[1:] @ score_slopes)

    def window(self) -> Window:
        """The stretch of outcomes in which the arms differ most, at the best shift."""
        width = (self.plan.rank_smoothing or 0) / BELL_SD
        (table,) = standardized_scores(count_cells(self.sample.treated, None), 1)
        ranks = self._ranks(self._aligned, np.zeros(len(self._aligned)), width, table)
        is_control = ~self.sample.treated
        origin = None
        if not (self.model.is_fitted or self._exposure[is_control].any()):
            origin = median((self.sample.y - self._aligned)[is_control])
        return widest_gap(ranks, 0, origin)

    def statistic(self, effect: Floats | None = None) -> BatchStatistic:
        # This is zero but for the user's own assignments, whose chances may differ.
        expected = self.sample.design.chances @ self._unit_scores

        def evaluate(batch: Batch) -> Floats:
            return rank_statistic(batch.members(1) @ self._unit_scores - expected)[:, None]

        return BatchStatistic(evaluate, len(self._unit_scores))

    def score(self, values: Floats, recentre: bool = False, report: bool = True) -> Replicates:
        statistics = values[:, 0].copy()
        # The observed statistic is the search's minimum, without the draws' term for the slopes.
        statistics[0] = rank_statistic(self._observed_sums)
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
