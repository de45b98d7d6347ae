"""One outcome under the null: its effect, both outcomes of every row, and how to refit a draw.

The manual's mathematics page, under "Covariates and controls", has the table of the choices made
here.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pdhet.arrays import Bools, Floats
from pdhet.compute.order_statistics import median
from pdhet.compute.passes import run
from pdhet.compute.rounding import shifted_with_ties
from pdhet.data.sample import Sample
from pdhet.data.schedule import Schedule
from pdhet.estimation.alignment import Alignment, Lattice, align, align_at_atom, find_lattice
from pdhet.estimation.atoms import Atom, shared_atom, tally_outcomes
from pdhet.estimation.refit import LinearRefit, orthonormal_basis, weighted_least_squares
from pdhet.estimation.regression import Fit, fit_regression
from pdhet.estimation.robust import (
    clipped_scores,
    explained_size,
    has_heavy_tails,
    mode_scores,
    refit_relative_sd,
    refit_threshold,
    robust_fit,
)
from pdhet.estimation.standard_errors import effect_covariance
from pdhet.notes import Note
from pdhet.options import Options
from pdhet.plan import Estimator, Plan
from pdhet.thresholds import EXPLAINED_SIZE, MIN_EFFECTIVE_SHARE


def for_alignment(sample: Sample, fit: Fit) -> tuple[Sample, Fit]:
    """The sample and fit to estimate the effect from: unweighted, if the weights are very unequal.

    They are so if Kish's effective size, (Σ w)² / Σ w², is a small share of the rows. The null
    holds for every row, so the unweighted estimate is as valid, and it is more precise.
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
    #: The residuals of the robust fit, if one was made, even where it was not kept.
    robust_residuals: Floats | None = None

    def schedule(self, nonlinear_effect: Floats | float) -> Schedule:
        """Each row's residual and score in both arms, which differ by its `nonlinear_effect`."""

        def in_each_arm(middle: Floats) -> tuple[Floats, Floats]:
            if not np.any(nonlinear_effect):
                return middle, middle
            return middle - nonlinear_effect / 2, middle + nonlinear_effect / 2

        scores = None if self.scores is None else Schedule(*in_each_arm(self.scores))
        return Schedule(*in_each_arm(self.residuals), scores)


class ExactlyAligned(NamedTuple):
    """The outcome less the effect that an atom reveals."""

    outcome: Floats
    #: The rows whose effect that is. The others are in groups where an arm lacks the atom.
    is_pinned: Bools


class NullModel:
    """The additive null Y(1) = Y(0) + τ(X), fitted to one outcome.

    It is built in three steps, and keeps the choices that they make in `plan`:

    1. Look for an atom. With one, `sample` and `fit` lose the columns that it makes needless.
    2. Estimate τ(X), which is the `alignment`, and take it off the treated rows.
    3. Fit that aligned outcome once on all rows. The residuals are the `schedule`, which `refit`
       fits again in each arm of each draw.

    If the residuals show that the covariates set the noise, steps 2 and 3 are repeated with
    precision weights. Other nulls override single steps.
    """

    #: The bandwidth, over the typical distance between two residuals.
    bandwidth_factor = 1.0

    def __init__(self, sample: Sample, fit: Fit, options: Options) -> None:
        self.options = options
        self.robust = options.robust
        self.notes: list[Note] = []
        self.sample = sample
        self.fit = fit
        #: The two with every column, whatever an atom leaves of them.
        self.unreduced = sample, fit
        self.plan = Plan(adjustment="all" if len(fit.centre) else None)
        self.atom: Atom | None = None
        if self.robust:
            self._reduce_to_any_atom()

        self.refit = LinearRefit(self.sample, self.sample.covariates)
        #: Whether a refit does more than centre each arm.
        self.has_slopes = self._refits_slopes()
        #: Whether the aligned outcome has a pooled fit taken off it.
        self.is_fitted = self.has_slopes or self.sample.controls.shape[1] > 0
        #: Each row's relative sd, where the alignment and the refit weight rows by their precision.
        self.relative_sd: Floats | None = None

        self.alignment, weighting_plan = self._align()
        aligned, nonlinear_effect = self._aligned_outcome(self.effect)
        checks_tails = self.is_fitted and self.robust
        self.has_heavy_tails = checks_tails and self._tails_are_heavy(aligned)
        pooled = self._pooled_fit(aligned)

        if pooled.robust_residuals is not None and self.atom is None and self.refit.rank > 1:
            self.relative_sd = refit_relative_sd(pooled.robust_residuals, self.refit.basis)
        if self.relative_sd is not None:
            self.refit = LinearRefit(self.sample, self.sample.covariates, self.relative_sd)
            self.alignment, weighting_plan = self._align()
            aligned, nonlinear_effect = self._aligned_outcome(self.effect)
            pooled = self._pooled_fit(aligned)

        self._schedule = pooled.schedule(nonlinear_effect)
        tails_plan = Plan(heavy_tails=self.has_heavy_tails if checks_tails else None)
        self.plan |= weighting_plan | self.alignment.plan | tails_plan | pooled.plan

    @property
    def effect(self) -> Floats:
        """Each row's effect under the null, for one unit of `exposure`."""
        return self.alignment.effect

    @property
    def exposure(self) -> Floats:
        """How many units of the effect each row's observed outcome holds."""
        return self.sample.treated

    @property
    def moves_one_group(self) -> bool:
        """Whether another effect would move some rows alike, and leave the rest where they are."""
        return self.sample.has_binary_takeup

    def sensitivity(self, chance: Floats) -> Floats:
        """The mean rate at which a row's (D - p) × aligned outcome falls as its effect grows."""
        return chance * (1 - chance)

    def exactly_aligned(self) -> ExactlyAligned | None:
        """None unless an atom reveals the effect, which it can where no slope is fitted too."""
        sample, fit = self.unreduced
        atom = self.atom if fit.has_slopes else self._atom_without_slopes()
        if atom is None:
            return None
        is_pinned = atom.pins(sample.rows)
        effect = self.effect if atom is self.atom else atom.effect
        return ExactlyAligned(shifted_with_ties(sample.y, effect * self.exposure), is_pinned)

    def _atom_without_slopes(self) -> Atom | None:
        outcomes = run(tally_outcomes(), self.sample.rows)
        return run(shared_atom(self.fit, outcomes), self.sample.rows)

    def lattice(self) -> Lattice | None:
        """The effects that keep the outcome on its grid, if it has one."""
        return find_lattice(self.sample.rows)

    def least_squares_effect(self) -> tuple[Floats, Floats]:
        """The average effect and its slopes by least squares, and their covariance."""
        covariance = run(effect_covariance(self.fit, self.sample.design_counts), self.sample.rows)
        return self.fit.effect, covariance

    def schedule(self, effect: Floats | None = None) -> Schedule:
        """Outcomes with the effect removed, net of the controls and of what a refit removes.

        Under the null these do not depend on the assignment, so one pooled fit serves every draw.
        `effect` replaces the estimate, for a candidate of `inference="ci"`. Its residuals decide
        afresh whether the refit may be robust.
        """
        if effect is None:
            return self._schedule
        aligned, nonlinear_effect = self._aligned_outcome(effect)
        return self._pooled_fit(aligned).schedule(nonlinear_effect)

    # ---- Step 1: the atom

    def _reduce_to_any_atom(self) -> None:
        """Look for an atom, and keep only the columns along which it leaves the effect free."""
        self.atom, search_plan = self._find_atom(self.sample, self.fit)
        self.plan |= search_plan
        if self.atom is None:
            return
        if len(self.fit.centre) > 0:
            self.notes.append(self.atom.note)
        rows = self.atom.reduced(self.sample.rows)
        self.sample = replace(self.sample, covariates=rows.covariates, controls=rows.controls)
        self.fit = run(fit_regression(rows.covariates.shape[1]), rows)
        self.plan |= self.atom.plan

    def _find_atom(self, sample: Sample, fit: Fit) -> tuple[Atom | None, Plan]:
        """The atom, if there is one and any slopes that it could spare, and any choice made."""
        if not fit.has_slopes:
            return None, Plan()
        outcomes = run(tally_outcomes(), sample.rows)
        return run(shared_atom(fit, outcomes), sample.rows), Plan()

    # ---- Step 2: the alignment

    def _align(self) -> tuple[Alignment, Plan]:
        """The effect under the null, and a plan that says whether it used the sampling weights."""
        if not self.robust:
            return Alignment(self.fit.effect_at(self.sample.covariates), "least squares"), Plan()
        sample, fit = for_alignment(self.sample, self.fit)
        alignment = self._robust_alignment(sample, fit)
        if self.sample.weights is None:
            return alignment, Plan()
        return alignment, Plan(weights_in_alignment=sample.weights is not None)

    def _robust_alignment(self, sample: Sample, fit: Fit) -> Alignment:
        """The robust estimate of the effect."""
        if self.atom is None:
            return align(sample.rows, fit, self.relative_sd)
        return align_at_atom(sample.rows, self.atom)

    def _aligned_outcome(self, effect: Floats) -> tuple[Floats, Floats | float]:
        """The centred outcome less this effect, and the part of the effect that no refit absorbs.

        Only an effect rounded to a lattice has such a part, which is not linear in the covariates.
        Half of it is added back, which puts the outcome midway between its values in the two arms.
        """
        sample = self.sample
        basis = self.refit.basis
        is_constant = np.ptp(effect) == 0
        y = sample.y - np.where(sample.treated, effect[0] if is_constant else effect, 0)
        y -= median(y)
        nonlinear = effect - basis @ (effect @ basis / sample.size)
        if self.is_fitted and np.abs(nonlinear).max() > 1e-11 * np.abs(effect).max():
            return y + nonlinear / 2, nonlinear
        return y, 0.0

    # ---- Step 3: the pooled fit, and the refit to match

    def _refits_slopes(self) -> bool:
        return self.refit.rank > 1

    def _informative_rows(self) -> float:
        """How many rows an arm's refit rests on. The fewer they are, the looser its clip."""
        return min(self.fit.arm_rows)

    @cached_property
    def _pooled_basis(self) -> Floats:
        """Rows by basis vectors, spanning the constant, the covariates and the controls."""
        if self.sample.controls.shape[1] == 0:
            return self.refit.basis
        return orthonormal_basis(np.column_stack([self.refit.basis, self.sample.controls]))

    def _least_squares_residuals(self, y: Floats, weights: Floats | None) -> Floats:
        return y - self._pooled_basis @ weighted_least_squares(self._pooled_basis, y, weights)

    def _tails_are_heavy(self, y: Floats) -> bool:
        weights = self.sample.weights
        return has_heavy_tails(self._least_squares_residuals(y, weights), weights)

    def _pooled_fit(self, y: Floats) -> PooledFit:
        """The fit of the aligned outcome: least squares, unless it has heavy tails or modes."""
        if not self.is_fitted:
            return PooledFit(y, Plan(refit="mean"))
        if self.relative_sd is not None:
            precisions = self.sample.sampling_weights / self.relative_sd**2
            residuals = self._least_squares_residuals(y, precisions)
            return PooledFit(residuals, self._fit_plan("precision-weighted least squares"))
        is_pairwise = self.alignment.estimator == "pairwise-difference"
        if self.has_heavy_tails or is_pairwise:
            return self._robust_pooled_fit(y, is_pairwise)
        residuals = self._least_squares_residuals(y, self.sample.weights)
        return PooledFit(residuals, self._fit_plan("least squares"))

    def _robust_pooled_fit(self, y: Floats, is_pairwise: bool) -> PooledFit:
        """A robust fit, with the scores that make each draw's refit one Newton step from it.

        Where the draws cannot follow it safely, or would gain little, it is least squares instead.
        """
        weights = self.sample.weights
        clip = refit_threshold(self._informative_rows() / self.refit.rank, is_pairwise)
        coefficients, estimator = robust_fit(self._pooled_basis, y, weights, threshold=clip)
        residuals = y - self._pooled_basis @ coefficients
        if not self.has_slopes:
            return PooledFit(residuals, self._fit_plan(estimator))

        def least_squares_instead(veto: Plan) -> PooledFit:
            plan = self._fit_plan("least squares") | veto
            plain_residuals = self._least_squares_residuals(y, weights)
            return PooledFit(plain_residuals, plan, robust_residuals=residuals)

        if explained_size(residuals, self.refit.basis) > EXPLAINED_SIZE:
            # Clipping would then silence the very rows that tell the slopes.
            return least_squares_instead(Plan(refit_veto="covariates explain the spread"))
        if self.has_heavy_tails:
            plan = self._fit_plan(estimator, refit="Huber") | Plan(clip=float(clip))
            return PooledFit(residuals, plan, clipped_scores(residuals, weights, clip), residuals)
        scores = mode_scores(residuals, weights)
        if scores is None:
            return least_squares_instead(Plan(refit_veto="too little gain"))
        plan = self._fit_plan(estimator, refit="pairwise-difference")
        return PooledFit(residuals, plan, scores, residuals)

    def _fit_plan(self, pooled_fit: Estimator, refit: Estimator | None = None) -> Plan:
        """Name the pooled fit's estimator and the refit's, which is the same unless it is given."""
        if not self.has_slopes:
            return Plan(pooled_fit=pooled_fit, refit="mean")
        return Plan(pooled_fit=pooled_fit, refit=refit or pooled_fit)
