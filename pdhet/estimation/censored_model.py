"""One bounded outcome under the null: its effect, its cut residuals and their refit."""

from dataclasses import replace

import numpy as np

from pdhet.arrays import Floats
from pdhet.data.sample import Sample
from pdhet.data.schedule import Schedule
from pdhet.errors import UntestableError
from pdhet.estimation.adjustment import plain_fit
from pdhet.estimation.alignment import Alignment, Lattice, lattice_of
from pdhet.estimation.atoms import Atom, atom_candidate
from pdhet.estimation.censoring import (
    WindowRefit,
    censored_effect,
    cut_to_window,
    tally_between_bounds,
    window_fit,
)
from pdhet.estimation.edge_effect import shift_at_an_edge
from pdhet.estimation.null_model import ExactlyAligned, NullModel
from pdhet.estimation.refit import LinearRefit
from pdhet.estimation.regression import Fit
from pdhet.estimation.robust import is_bimodal, robust_fit
from pdhet.options import Options
from pdhet.plan import Estimator, Plan
from pdhet.thresholds import BOUNDED_BANDWIDTH


class CensoredModel(NullModel):
    """The null of `NullModel` for a latent outcome that is recorded only between two bounds.

    `effect` is the effect on the latent outcome. Every step works on the aligned outcome cut to the
    window that both arms show (see `censoring`), so this is built without `NullModel`'s own steps.
    """

    bandwidth_factor = BOUNDED_BANDWIDTH

    def __init__(self, sample: Sample, fit: Fit, options: Options) -> None:
        self.options = options
        self.robust = True
        self.notes = []
        self.sample = sample
        self.fit = fit
        self.unreduced = sample, fit
        self.plan = Plan(
            outcome_bounds=sample.bounds, adjustment="all" if len(fit.centre) else None
        )
        self.has_slopes = True
        self.is_fitted = True
        self.relative_sd = None

        outcomes = tally_between_bounds(sample)
        candidate = atom_candidate(outcomes)
        # The first value past a bound is often the commonest, and is no atom.
        if candidate is not None and not candidate.is_at_an_end:
            no_free_columns = np.empty((1 + len(fit.centre), 0))
            atom = Atom(candidate.values, no_free_columns, fit)
            self._drop_columns_for(atom)
            self.refit = LinearRefit(self.sample, self.sample.covariates)
            self.alignment = Alignment(np.full(sample.size, atom.effect), "atom")
        else:
            self.refit = LinearRefit(sample, sample.covariates)
            self.alignment = self._align_in_window(lattice_of([arm.values for arm in outcomes]))

        self._schedule, self.refit = self._fit_in_window()
        self.plan |= self.alignment.plan | Plan(pooled_fit="Huber", refit="within the window")

    @property
    def moves_one_group(self) -> bool:
        """It never does, because another effect would move the window too."""
        return False

    def sensitivity(self, chance: Floats) -> Floats:
        """Another effect moves the rows at the window's ends alike in both arms."""
        return super().sensitivity(chance) * cut_to_window(self.sample, self.effect).inside

    def exactly_aligned(self) -> ExactlyAligned | None:
        """A pile at a bound reveals no effect, and one between them is treated as any value."""
        return None

    def _drop_columns_for(self, atom: Atom) -> None:
        """An atom between the bounds tells the effect exactly, so no column is adjusted for."""
        if len(self.fit.centre) > 0:
            self.notes.append(atom.note)
        no_columns = self.sample.covariates[:, :0]
        self.sample = replace(self.sample, covariates=no_columns, controls=no_columns)
        self.fit = plain_fit(self.sample)
        self.plan |= atom.plan

    def _align_in_window(self, lattice: Lattice | None) -> Alignment:
        """Huber's estimate in the window, improved where modes or an edge tell the effect."""
        effect = censored_effect(self.sample, self.refit.basis, self._pooled_basis)
        estimator: Estimator = "agreement in the window"
        if (change := self._change_for_modes(effect)) is not None:
            effect = effect + change
            estimator = "pairwise-difference"
        elif (shift := shift_at_an_edge(self.sample, effect, self._pooled_basis)) is not None:
            effect = effect + shift
            estimator = "agreement at an edge"
        if lattice is not None:
            effect = lattice.round(effect)
        return Alignment(effect, estimator, lattice)

    def _change_for_modes(self, effect: Floats) -> Floats | None:
        """What pairwise-difference regression in the window adds to each row's `effect`.

        Modes tell the effect far more exactly, and an error in it would blur them. The result is
        None unless the residuals have two modes and that regression gains on Huber's.
        """
        sample = self.sample
        effect_basis = self.refit.basis
        outcome_basis = self._pooled_basis
        cut = cut_to_window(sample, effect)
        residuals = window_fit(sample, cut, outcome_basis).residuals[cut.inside]
        if len(residuals) <= 2 * outcome_basis.shape[1] or not is_bimodal(residuals):
            return None
        centred_arm = sample.treated[:, None] - 0.5
        regressors = np.hstack([effect_basis * centred_arm, outcome_basis])[cut.inside]
        coefficients, estimator = robust_fit(regressors, residuals)
        if estimator != "pairwise-difference":
            return None
        return effect_basis @ coefficients[: effect_basis.shape[1]]

    def _fit_in_window(self) -> tuple[Schedule, WindowRefit]:
        """The residuals of one Huber fit of the cut outcome, and the refit of each draw."""
        sample = self.sample
        basis = self.refit.basis
        cut = cut_to_window(sample, self.effect)
        if np.bincount(sample.treated, cut.inside, 2).min() < 2:
            raise UntestableError("the effect is so large that the arms share no window of values")
        control = window_fit(sample, cut, self._pooled_basis)
        # A refit cannot absorb the part of the effect that rounding to a grid adds.
        nonlinear = cut.inside * (self.effect - basis @ (self.effect @ basis / sample.size))
        treated = control._replace(residuals=control.residuals + nonlinear)
        scores = Schedule(control.scores, treated.scores)
        refit = WindowRefit(sample, cut.inside, unclipped=control.scores == control.residuals)
        return Schedule(control.residuals, treated.residuals, scores), refit
