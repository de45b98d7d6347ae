"""One bounded outcome under the null: its effect, its cut residuals and their refit."""

from dataclasses import replace

import numpy as np

from pdhet.arrays import Floats
from pdhet.compute.order_statistics import tally
from pdhet.data.sample import Sample
from pdhet.data.schedule import Schedule
from pdhet.errors import UntestableError
from pdhet.estimation.adjustment import plain_fit
from pdhet.estimation.alignment import Alignment, Lattice, lattice_of
from pdhet.estimation.atoms import Atom, atom_candidate
from pdhet.estimation.censoring import WindowRefit, censored_effect, cut_to_window, window_fit
from pdhet.estimation.edge_effect import shift_at_an_edge
from pdhet.estimation.null_model import NullModel
from pdhet.estimation.refit import LinearRefit
from pdhet.estimation.regression import Fit
from pdhet.estimation.robust import is_bimodal, robust_fit
from pdhet.options import Options
from pdhet.plan import Estimator, Plan
from pdhet.thresholds import BOUNDED_BANDWIDTH


class CensoredModel(NullModel):
    """`effect` is that on the outcome before it is cut."""

    bandwidth_factor = BOUNDED_BANDWIDTH

    def __init__(self, sample: Sample, fit: Fit, options: Options) -> None:
        self.options, self.robust, self.spread, self.notes = options, True, None, []
        self.has_slopes = self.is_fitted = True
        self.sample, self.fit = sample, fit
        between = cut_to_window(sample, 0.0).inside
        arms = [tally(sample.y[between & (sample.treated == arm)]) for arm in (False, True)]
        plan = Plan(outcome_bounds=sample.bounds, adjustment="all" if len(fit.centre) else None)
        found = atom_candidate(arms)
        # The first value past a bound is often the commonest, and is no atom.
        if found is not None and not found[1]:
            atom = Atom(found[0], np.empty((1 + len(fit.centre), 0)), fit)
            none = sample.covariates[:, :0]
            self.sample = sample = replace(sample, covariates=none, controls=none)
            self.fit, plan = plain_fit(sample), plan | atom.plan
            self.notes += [atom.note] * (len(fit.centre) > 0)
            self.refit = LinearRefit(sample, none)
            self.alignment = Alignment(np.full(sample.size, atom.effect), "atom")
        else:
            self.refit = LinearRefit(sample, sample.covariates)
            self.alignment = self._agreeing(lattice_of([arm.values for arm in arms]))

        cut, basis = cut_to_window(sample, self.effect), self.refit.basis
        if np.bincount(sample.treated, cut.inside, 2).min() < 2:
            raise UntestableError("the effect is so large that the arms share no window of values")
        pooled = window_fit(sample, cut, self._basis)
        # A refit cannot absorb the part of the effect that rounding to a grid adds.
        remainder = cut.inside * (self.effect - basis @ (self.effect @ basis / sample.size))
        treated = pooled._replace(residuals=pooled.residuals + remainder)
        scores = Schedule(pooled.scores, treated.scores)
        self._schedule = Schedule(pooled.residuals, treated.residuals, scores)
        self.refit = WindowRefit(sample, cut.inside, pooled.scores == pooled.residuals)
        self.plan = plan | self.alignment.plan | Plan(pooled_fit="Huber", refit="within the window")

    @property
    def moves_one_group(self) -> bool:
        """Another effect would move the window too."""
        return False

    def _agreeing(self, lattice: Lattice | None) -> Alignment:
        """Huber's estimate in the window, improved where modes or an edge tell the effect."""
        effect = censored_effect(self.sample, self.refit.basis, self._basis)
        estimator: Estimator = "agreement in the window"
        if (change := self._change_for_modes(effect)) is not None:
            effect = effect + change
            estimator = "pairwise-difference"
        elif (shift := shift_at_an_edge(self.sample, effect, self._basis)) is not None:
            effect = effect + shift
            estimator = "agreement at an edge"
        if lattice is not None:
            effect = lattice.round(effect)
        return Alignment(effect, estimator, lattice)

    def _change_for_modes(self, effect: Floats) -> Floats | None:
        """Modes tell the effect far more exactly, and an error in it would blur them."""
        sample = self.sample
        basis = self.refit.basis
        cut = cut_to_window(sample, effect)
        residuals = window_fit(sample, cut, self._basis).residuals[cut.inside]
        if len(residuals) <= 2 * self._basis.shape[1] or not is_bimodal(residuals):
            return None
        columns = np.hstack([basis * (sample.treated[:, None] - 0.5), self._basis])[cut.inside]
        closer = robust_fit(columns, residuals)
        if closer.estimator != "pairwise-difference":
            return None
        return basis @ closer.coefficients[: basis.shape[1]]
