"""The null with partial take-up: Y = Y(0) + τ(X)·T, so Y - τ(X)·T does not depend on the offer."""

import numpy as np

from pdhet.arrays import Floats
from pdhet.compute.rounding import shifted_with_ties
from pdhet.data.sample import Sample
from pdhet.data.schedule import Schedule
from pdhet.estimation.alignment import Alignment, Lattice
from pdhet.estimation.atoms import Atom
from pdhet.estimation.complier_alignment import align_compliers, atom_misleads, atom_of_takers
from pdhet.estimation.instrumented import InstrumentedRefit, takeup_in_each_arm
from pdhet.estimation.null_model import NullModel, for_alignment
from pdhet.estimation.regression import Fit
from pdhet.estimation.two_stage import two_stage


class TakeupModel(NullModel):
    """`effect` is that of one unit of take-up."""

    def __init__(self, sample: Sample, fit: Fit, refit_effect: bool = True) -> None:
        """Without `refit_effect`, draws are refitted as if the effect were known."""
        self._refit_effect = refit_effect
        super().__init__(sample, fit)
        aligned = self.schedule()
        self.takeups = takeup_in_each_arm(self.sample, aligned.control)
        if refit_effect and self.has_slopes:
            score_slopes = np.ones(sample.size)
            if aligned.scores is not None:
                scores, residuals = aligned.scores.control, aligned.control
                factor = np.abs(scores / np.where(residuals == 0, 1, residuals)).max()
                score_slopes = factor * np.isclose(scores, factor * residuals, 1e-9, 0)
            self.refit = InstrumentedRefit(self.sample, self.takeups, score_slopes, self.spread)

    def _refits_slopes(self) -> bool:
        return super()._refits_slopes() or (self._refit_effect and self.atom is None)

    def _schedule(self, effect: Floats) -> Schedule:
        return self._net_schedule(shifted_with_ties(self.sample.y, effect * self.sample.received))

    def _informative_rows(self) -> float:
        """With few compliers the effect's error puts takers in the tails: clip them loosely."""
        takeup, offered = self.sample.received, self.sample.treated
        first_stage = (takeup[offered].mean() - takeup[~offered].mean()) / np.ptp(takeup)
        return max(min(self.fit.arm_rows) * first_stage**2, 1e-3)

    def _find_atom(self, sample: Sample, fit: Fit) -> Atom | None:
        atom = atom_of_takers(sample, fit)
        self._atom_set_aside = atom is not None and atom_misleads(*for_alignment(sample, fit), atom)
        return None if self._atom_set_aside else atom

    def _estimate(self, sample: Sample, fit: Fit) -> Alignment:
        effect, self._lattice = align_compliers(
            sample, fit, self.atom, self._atom_set_aside, self.spread
        )
        return Alignment(effect)

    def lattice(self) -> Lattice | None:
        return self._lattice

    def least_squares_effect(self) -> tuple[Floats, Floats]:
        found = two_stage(self.sample, self.fit)
        return found.effect, found.covariance


def null_model(
    sample: Sample, fit: Fit, robust: bool = True, refit_effect: bool = True
) -> NullModel:
    """Take-up that is the offer itself needs no model of its own."""
    if sample.has_partial_takeup:
        return TakeupModel(sample, fit, refit_effect)
    return NullModel(sample, fit, robust)
