"""A rank test of a constant effect, minimized over that effect."""

from dataclasses import replace

import numpy as np

from pdhet.arrays import Floats
from pdhet.compute.groups import demean
from pdhet.compute.order_statistics import Tally, median, tally
from pdhet.data.design import count_cells
from pdhet.data.sample import Sample
from pdhet.errors import UntestableError
from pdhet.estimation.alignment import lattice_of
from pdhet.estimation.atoms import atom_candidate
from pdhet.estimation.null_model import NullModel
from pdhet.estimation.regression import Fit
from pdhet.estimation.robust import robust_sd
from pdhet.notes import caveat
from pdhet.options import Options
from pdhet.plan import Plan
from pdhet.statistics.base import BatchStatistic, ModelMaker, Replicates
from pdhet.statistics.rank_scores import rank_statistic, standardized_scores
from pdhet.statistics.rank_sweep import RankedStratum, least_by_sweep
from pdhet.statistics.residuals import ResidualStatistic
from pdhet.statistics.smoothed_ranks import BELL_SD, SmoothedRanks
from pdhet.thresholds import (
    HEAP_DEGREE,
    MIN_ROWS_PER_RANKED_STRATUM,
    RANK_DEGREES,
    ROWS_PER_RANK_DEGREE,
    SLOPE_SMOOTHING,
)

#: In robust sds, the bell's least width, which keeps ties that rounding would split, and
#: the largest residual beside which that width can still be told from zero.
_NARROWEST, _FURTHEST = 1e-7, 1e6


class RankStatistic(ResidualStatistic):
    """Any scores that depend only on the aligned outcomes give a valid test at the true effect.

    Without ties, and with ranks taken inside strata, their law is the same at every effect. The
    least statistic then gives the largest p-value over all effects, which holds in any sample.
    """

    def __init__(
        self, sample: Sample, fits: list[Fit], options: Options, model: ModelMaker = NullModel
    ) -> None:
        super().__init__(sample, fits, options, model)
        self.bandwidth = None
        self.plan = replace(self.plan, refit=None, clip=None, refit_veto=None)
        self.notes += [_UNWEIGHTED] * (sample.weights is not None)
        sample, design = self.sample, self.sample.design
        self._y = self.null.residuals - median(self.null.residuals)
        self._scale = robust_sd(self._y)
        #: Roughly the standard error of the effect.
        self._error = self._scale * np.sqrt((1 / design.counts.sum(axis=0)).sum())
        self._least_sums: Floats | None = None

        arms = [tally(sample.y[sample.treated == arm]) for arm in (False, True)]
        has_ties = any(
            len(np.unique(y[sample.treated == arm])) < np.count_nonzero(sample.treated == arm)
            for y in (sample.y, self._y)
            for arm in (False, True)
        )
        lattice = lattice_of([arm.values for arm in arms]) if has_ties else None
        step = 0.0 if lattice is None else abs(lattice.step)
        degree = _degree(arms, step)
        n_strata = len(design.counts)
        has_large_strata = n_strata == 1 or design.size >= MIN_ROWS_PER_RANKED_STRATUM * n_strata
        is_plain = design.size == sample.size and not self.null.models[0].is_fitted
        if is_plain and has_large_strata and not has_ties:
            most_in_strata = max(design.size // (2 * n_strata), RANK_DEGREES[0])
            scores = self._exact_scores(min(degree, most_in_strata))
        else:
            scores = self._smoothed_scores(degree, step)
        self.plan |= Plan(
            rank_degree=scores.shape[1], finite_sample_valid=self._least_sums is not None
        )
        self._scores = demean(design.to_units(scores.T).T, design.stratum_codes)

    def _exact_scores(self, degree: int) -> Floats:
        design, y = self.sample.design, self._y
        tables = standardized_scores(design.counts, degree)
        members = np.split(design.by_stratum, design.counts.sum(axis=1).cumsum()[:-1])
        strata = []
        for rows, table in zip(members, tables, strict=True):
            control, treated = (np.sort(y[rows][design.treated[rows] == arm]) for arm in (0, 1))
            strata.append(RankedStratum(control, treated, table))
        shift, self._least_sums = least_by_sweep(strata, self._error)
        aligned, scores = y - shift * design.treated, np.empty((len(y), len(self._least_sums)))
        for rows, table in zip(members, tables, strict=True):
            scores[rows[np.argsort(aligned[rows])]] = table.of(np.arange(len(rows)))
        return scores

    def _smoothed_scores(self, degree: int, step: float) -> Floats:
        sample, scale = self.sample, self._scale
        counts = count_cells(sample.treated, None)
        # Errors in the effect's slopes blur one arm's edges, so blur both arms' by more.
        blur = SLOPE_SMOOTHING * scale * np.sqrt(self.fits[0].n_covariates / counts.min())
        width = float(np.hypot(step, blur / BELL_SD))
        self.plan |= Plan(rank_smoothing=width * BELL_SD or None)
        ranks = SmoothedRanks(
            np.clip(self._y, -_FURTHEST * scale, _FURTHEST * scale),
            sample.treated,
            sample.design.to_rows(sample.design.chances),
            max(width, _NARROWEST * scale),
            *standardized_scores(counts, degree),
        )
        no_effect = -float(self.aligned_effect().mean())
        # The alignment was rounded to the grid, and the effect before rounding need not be on it.
        return ranks.scores(ranks.least_shift(4 * self._error + step, [0.0, no_effect]))

    def statistic(self, effect: Floats | None = None) -> BatchStatistic:
        return BatchStatistic(lambda batch: batch.members(1) @ self._scores, len(self._scores))

    def score(self, values: Floats, recentre: bool = False, report: bool = True) -> Replicates:
        statistics = rank_statistic(values)
        if self._least_sums is not None:
            # The sweep's own sums, as rounding can reorder two rows at the shift that it found.
            statistics[0] = rank_statistic(self._least_sums)
        return Replicates(statistics, statistics, lambda: statistics)


_UNWEIGHTED = caveat(
    "unweighted_ranks",
    "The ranks are not weighted: an effect that is the same for everyone is so under any weights.",
)


def _degree(arms: list[Tally], step: float) -> int:
    """The highest polynomial that the smaller arm can carry, and that cannot resolve a heap."""
    atom = atom_candidate(arms)
    shared = (np.nan, np.nan) if atom is None else atom[0]
    heap = max(_largest_heap(arm, step, value) for arm, value in zip(arms, shared, strict=True))
    if heap * RANK_DEGREES[0] > HEAP_DEGREE:
        raise UntestableError(
            f"{heap:.0%} of an arm is heaped on one value. Heaps at round numbers do not move with "
            "the effect, so method='ranks' would reject for that alone; use the default method"
        )
    smaller_arm = min(arm.weights.sum() for arm in arms)
    return max(
        degree
        for degree in RANK_DEGREES
        if degree == RANK_DEGREES[0]
        or (degree * ROWS_PER_RANK_DEGREE <= smaller_arm and degree * heap <= HEAP_DEGREE)
    )


def _largest_heap(arm: Tally, step: float, atom: float) -> float:
    """The largest share of rows at an inner value beyond twice those one `step` from it.

    A shared `atom`, such as no profit, is no heap: a constant effect would move it.
    """
    counts = arm.weights
    adjacent = np.diff(arm.values) < 1.5 * step
    neighbours = np.maximum(counts[:-2] * adjacent[:-1], counts[2:] * adjacent[1:])
    # Less what chance alone puts on one value.
    excess = counts[1:-1] - 2 * neighbours - 2 * np.sqrt(counts[1:-1])
    return float(excess[arm.values[1:-1] != atom].max(initial=0) / counts.sum())
