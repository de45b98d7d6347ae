"""One outcome under the null: its effect, both outcomes of every row, and how to refit a draw."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pdhet.arrays import Floats
from pdhet.compute.order_statistics import median
from pdhet.compute.passes import run
from pdhet.data.sample import Sample
from pdhet.data.schedule import Schedule
from pdhet.estimation.alignment import Alignment, Lattice, align, align_at_atom, find_lattice
from pdhet.estimation.atoms import Atom, shared_atom, tally_outcomes
from pdhet.estimation.refit import LinearRefit, orthonormal_basis, weighted_least_squares
from pdhet.estimation.regression import Fit, fit_regression
from pdhet.estimation.robust import (
    clipped_scores,
    explained_spread,
    has_heavy_tails,
    mode_scores,
    refit_spread,
    refit_threshold,
    robust_fit,
)
from pdhet.estimation.standard_errors import effect_covariance
from pdhet.notes import Note
from pdhet.options import Options
from pdhet.plan import Estimator, Plan
from pdhet.thresholds import EXPLAINED_SPREAD, MIN_EFFECTIVE_SHARE


def for_alignment(sample: Sample, fit: Fit) -> tuple[Sample, Fit]:
    """Without sampling weights that are very unequal.

    The null holds for every row, so the unweighted estimate is as valid, and it is more precise.
    """
    weights = sample.weights
    if weights is None or weights.mean() ** 2 >= MIN_EFFECTIVE_SHARE * np.mean(weights**2):
        return sample, fit
    sample = replace(sample, weights=None)
    return sample, run(fit_regression(fit.n_covariates), sample.rows)


class PooledFit(NamedTuple):
    """One fit of the aligned outcome on all rows, and how each draw is then refitted."""

    residuals: Floats
    plan: Plan
    #: What a draw regresses in the residuals' place, where least squares would blur their shape.
    scores: Floats | None = None
    #: Those of the robust fit, if one was made, even where it was not kept.
    robust_residuals: Floats | None = None


class NullModel:
    """Makes its choices when it is built, and keeps them in `plan`.

    `sample` and `fit` lack the covariates and controls that a shared atom makes needless.
    """

    #: The bandwidth, over the typical distance between two residuals.
    bandwidth_factor = 1.0

    def __init__(self, sample: Sample, fit: Fit, options: Options) -> None:
        self.options, self.robust = options, options.robust
        self.notes: list[Note] = []
        has_columns = len(fit.centre) > 0
        self.atom, plan = self._find_atom(sample, fit) if self.robust else (None, Plan())
        plan |= Plan(adjustment="all" if has_columns else None)
        if self.atom is not None:
            rows = self.atom.reduced(sample.rows)
            sample = replace(sample, covariates=rows.covariates, controls=rows.controls)
            fit = run(fit_regression(rows.covariates.shape[1]), rows)
            plan |= self.atom.plan
            self.notes += [self.atom.note] * has_columns
        self.sample, self.fit, self.plan = sample, fit, plan
        self.refit = LinearRefit(sample, sample.covariates)
        #: Whether a refit does more than centre each arm.
        self.has_slopes = self._refits_slopes()
        self.is_fitted = self.has_slopes or sample.controls.shape[1] > 0
        #: Each row's relative sd, where the alignment and the refit weight rows by their precision.
        self.spread: Floats | None = None

        self.alignment, weighting = self._align()
        aligned = self._without(self.effect)
        self.has_heavy_tails = self.is_fitted and self.robust and self._judge_tails(aligned[0])
        pooled = self._pooled_fit(aligned[0])
        if pooled.robust_residuals is not None and self.atom is None and self.refit.rank > 1:
            self.spread = refit_spread(pooled.robust_residuals, self.refit.basis)
        if self.spread is not None:
            self.refit = LinearRefit(sample, sample.covariates, self.spread)
            self.alignment, weighting = self._align()
            aligned = self._without(self.effect)
            pooled = self._pooled_fit(aligned[0])
        self._schedule = _in_each_arm(pooled, aligned[1])
        tails = Plan(heavy_tails=self.has_heavy_tails if self.is_fitted and self.robust else None)
        self.plan = plan | weighting | self.alignment.plan | tails | pooled.plan

    @property
    def effect(self) -> Floats:
        """Each row's effect under the null, for one unit of `exposure`."""
        return self.alignment.effect

    @property
    def exposure(self) -> Floats:
        return self.sample.treated

    @property
    def moves_one_group(self) -> bool:
        """Whether another effect would move some rows alike, and leave the rest where they are."""
        return self.sample.has_binary_takeup

    def lattice(self) -> Lattice | None:
        """The effects that keep the outcome on its grid, if it has one."""
        return find_lattice(self.sample.rows)

    def least_squares_effect(self) -> tuple[Floats, Floats]:
        """The effect's coefficients and their covariance."""
        covariance = run(effect_covariance(self.fit, self.sample.design_counts), self.sample.rows)
        return self.fit.effect, covariance

    def schedule(self, effect: Floats | None = None) -> Schedule:
        """Outcomes with the effect removed, net of the controls and of what a refit removes.

        Under the null these do not depend on the assignment, so one pooled fit serves every draw.
        Another `effect` is a candidate of `inference="ci"`, whose residuals may veto a robust refit
        where those of the estimate did not, or the reverse.
        """
        if effect is None:
            return self._schedule
        y, nonlinear_remainder = self._without(effect)
        return _in_each_arm(self._pooled_fit(y), nonlinear_remainder)

    def _refits_slopes(self) -> bool:
        return self.refit.rank > 1

    def _informative_rows(self) -> float:
        return min(self.fit.arm_rows)

    def _find_atom(self, sample: Sample, fit: Fit) -> tuple[Atom | None, Plan]:
        if not fit.has_slopes:
            return None, Plan()
        return run(shared_atom(fit, run(tally_outcomes(), sample.rows)), sample.rows), Plan()

    def _align(self) -> tuple[Alignment, Plan]:
        if not self.robust:
            return Alignment(self.fit.effect_at(self.sample.covariates), "least squares"), Plan()
        sample, fit = for_alignment(self.sample, self.fit)
        weighted = None if self.sample.weights is None else sample.weights is not None
        return self._estimate(sample, fit), Plan(weights_in_alignment=weighted)

    def _estimate(self, sample: Sample, fit: Fit) -> Alignment:
        if self.atom is None:
            return align(sample.rows, fit, self.spread)
        return align_at_atom(sample.rows, self.atom)

    def _without(self, effect: Floats) -> tuple[Floats, Floats | float]:
        """The centred outcome less this effect, and the part of the effect that no refit absorbs.

        Only an effect rounded to a lattice has such a part. Half of it is left in the outcome.
        """
        sample, basis = self.sample, self.refit.basis
        y = sample.y - np.where(sample.treated, effect[0] if np.ptp(effect) == 0 else effect, 0)
        y -= median(y)
        remainder = effect - basis @ (effect @ basis / sample.size)
        if self.is_fitted and np.abs(remainder).max() > 1e-11 * np.abs(effect).max():
            return y + remainder / 2, remainder
        return y, 0.0

    @cached_property
    def _basis(self) -> Floats:
        """Of the constant, the covariates and the controls."""
        if self.sample.controls.shape[1] == 0:
            return self.refit.basis
        return orthonormal_basis(np.column_stack([self.refit.basis, self.sample.controls]))

    def _residuals(self, y: Floats, weights: Floats | None) -> Floats:
        return y - self._basis @ weighted_least_squares(self._basis, y, weights)

    def _judge_tails(self, y: Floats) -> bool:
        return has_heavy_tails(self._residuals(y, self.sample.weights), self.sample.weights)

    def _pooled_fit(self, y: Floats) -> PooledFit:
        if not self.is_fitted:
            return PooledFit(y, Plan(refit="mean"))

        def plan(estimator: Estimator, refit: Estimator | None = None) -> Plan:
            return Plan(
                pooled_fit=estimator, refit=(refit or estimator) if self.has_slopes else "mean"
            )

        weights = self.sample.weights
        if self.spread is not None:
            residuals = self._residuals(y, self.sample.sampling_weights / self.spread**2)
            return PooledFit(residuals, plan("precision-weighted least squares"))
        is_pairwise = self.alignment.estimator == "pairwise-difference"
        if not (self.has_heavy_tails or is_pairwise):
            return PooledFit(self._residuals(y, weights), plan("least squares"))

        clip = refit_threshold(self._informative_rows() / self.refit.rank, is_pairwise)
        coefficients, estimator = robust_fit(self._basis, y, weights, threshold=clip)
        residuals = y - self._basis @ coefficients
        if not self.has_slopes:
            return PooledFit(residuals, plan(estimator))
        if explained_spread(residuals, self.refit.basis) > EXPLAINED_SPREAD:
            # Clipping would then silence the very rows that tell the slopes.
            veto = Plan(refit_veto="covariates explain the spread")
        elif self.has_heavy_tails:
            clipped = plan(estimator, "Huber") | Plan(clip=float(clip))
            return PooledFit(
                residuals, clipped, clipped_scores(residuals, weights, clip), residuals
            )
        elif (scores := mode_scores(residuals, weights)) is not None:
            return PooledFit(residuals, plan(estimator, "pairwise-difference"), scores, residuals)
        else:
            veto = Plan(refit_veto="too little gain")
        return PooledFit(self._residuals(y, weights), plan("least squares") | veto, None, residuals)


def _in_each_arm(pooled: PooledFit, nonlinear_remainder: Floats | float) -> Schedule:
    def arms(middle: Floats) -> tuple[Floats, Floats]:
        if not np.any(nonlinear_remainder):
            return middle, middle
        return middle - nonlinear_remainder / 2, middle + nonlinear_remainder / 2

    scores = None if pooled.scores is None else Schedule(*arms(pooled.scores))
    return Schedule(*arms(pooled.residuals), scores)
