"""One outcome under the null: its effect, both outcomes of every row, and how to refit a draw."""

from dataclasses import replace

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


class NullModel:
    """`sample` and `fit` lack the covariates and controls that a shared atom makes needless."""

    def __init__(self, sample: Sample, fit: Fit, robust: bool = True) -> None:
        self.atom = self._find_atom(sample, fit) if robust else None
        if self.atom is not None:
            rows = self.atom.reduced(sample.rows)
            sample = replace(sample, covariates=rows.covariates, controls=rows.controls)
            fit = run(fit_regression(rows.covariates.shape[1]), rows)
        self.sample, self.fit, self.robust = sample, fit, robust
        self.refit = LinearRefit(sample, sample.covariates)
        #: Whether a refit does more than centre each arm.
        self.has_slopes = self._refits_slopes()
        self.is_fitted = self.has_slopes or sample.controls.shape[1] > 0
        #: Each row's relative sd, where the alignment and the refit weight rows by their precision.
        self.spread: Floats | None = None
        self.effect, self._is_pairwise = self._align()
        #: Settled by the first schedule, so that other effects get the same kind of fit.
        self._heavy: bool | None = None
        self._aligned = self._schedule(self.effect)
        if self.spread is not None:
            self.effect, self._is_pairwise = self._align()
            self.refit = LinearRefit(sample, sample.covariates, self.spread)
            self._aligned = self._schedule(self.effect)

    def _refits_slopes(self) -> bool:
        return self.refit.rank > 1

    def _find_atom(self, sample: Sample, fit: Fit) -> Atom | None:
        if len(fit.kept) == 2:
            return None
        return run(shared_atom(fit, run(tally_outcomes(), sample.rows)), sample.rows)

    def _align(self) -> Alignment:
        if not self.robust:
            return Alignment(self.fit.effect_at(self.sample.covariates))
        return self._estimate(*for_alignment(self.sample, self.fit))

    def _estimate(self, sample: Sample, fit: Fit) -> Alignment:
        return (
            align(sample.rows, fit, self.spread)
            if self.atom is None
            else align_at_atom(sample.rows, self.atom)
        )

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
        """
        return self._aligned if effect is None else self._schedule(effect)

    def _schedule(self, effect: Floats) -> Schedule:
        sample, basis = self.sample, self.refit.basis
        y = sample.y - np.where(sample.treated, effect[0] if np.ptp(effect) == 0 else effect, 0)
        # Only an effect rounded to a lattice has a part that the refit does not absorb.
        nonlinear_remainder = effect - basis @ (effect @ basis / sample.size)
        is_nonlinear = np.abs(nonlinear_remainder).max() > 1e-11 * np.abs(effect).max()
        return self._net_schedule(y, nonlinear_remainder if is_nonlinear else 0.0)

    def _net_schedule(self, y: Floats, nonlinear_remainder: Floats | float = 0.0) -> Schedule:
        y = y - median(y)
        if not self.is_fitted:
            return Schedule(y, y)

        def in_each_arm(middle: Floats) -> tuple[Floats, Floats]:
            return (
                (middle - nonlinear_remainder / 2, middle + nonlinear_remainder / 2)
                if np.any(nonlinear_remainder)
                else (middle, middle)
            )

        residuals, scores = self._pooled_fit(y + nonlinear_remainder / 2)
        refitted = None if scores is None else Schedule(*in_each_arm(scores))
        return Schedule(*in_each_arm(residuals), refitted)

    def _informative_rows(self) -> float:
        return min(self.fit.arm_rows)

    def _pooled_fit(self, y: Floats) -> tuple[Floats, Floats | None]:
        """Residuals, and what a draw regresses in their place where least squares would blur."""
        sample, basis, weights = self.sample, self.refit.basis, self.sample.weights
        if sample.controls.shape[1]:
            basis = orthonormal_basis(np.column_stack([basis, sample.controls]))
        if self.spread is not None:
            weights = (1 if weights is None else weights) / self.spread**2
        plain = y - basis @ weighted_least_squares(basis, y, weights)
        if self.spread is not None:
            return plain, None
        first = self._heavy is None
        if first:
            self._heavy = self.robust and has_heavy_tails(plain, weights)
        if not (self._heavy or self._is_pairwise):
            return plain, None
        threshold = refit_threshold(self._informative_rows() / self.refit.rank, self._is_pairwise)
        residuals = y - basis @ robust_fit(basis, y, weights, threshold=threshold).coefficients
        if not self.has_slopes:
            return residuals, None
        if first and self.atom is None and self.refit.rank > 1:
            self.spread = refit_spread(residuals, self.refit.basis)
        if explained_spread(residuals, self.refit.basis) > EXPLAINED_SPREAD:
            # Clipping would then silence the very rows that tell the slopes.
            return plain, None
        if self._heavy:
            return residuals, clipped_scores(residuals, weights, threshold)
        scores = mode_scores(residuals, weights)
        return (plain, None) if scores is None else (residuals, scores)
