"""One outcome under the null with partial take-up: the compliers' effect, and the refit."""

import numpy as np

from pdhet.arrays import Floats
from pdhet.compute.order_statistics import median
from pdhet.compute.rounding import shifted_with_ties
from pdhet.data.sample import Sample
from pdhet.data.schedule import Schedule
from pdhet.estimation.alignment import Alignment, Lattice
from pdhet.estimation.atoms import Atom
from pdhet.estimation.complier_alignment import align_compliers, atom_misleads, atom_of_takers
from pdhet.estimation.instrumented_refit import InstrumentedRefit, takeup_in_each_arm
from pdhet.estimation.null_model import NullModel, for_alignment
from pdhet.estimation.regression import Fit
from pdhet.estimation.robust import is_bimodal
from pdhet.estimation.two_stage import two_stage
from pdhet.notes import warning
from pdhet.options import Options
from pdhet.plan import Plan

_TWO_MODES = warning(
    "takeup_modes",
    "The residuals have two modes, which errors in the compliers' slopes blur, and "
    "the test can then reject too often¶; inference='ci' allows for those errors.",
)


class TakeupModel(NullModel):
    """`effect` is that of one unit of take-up."""

    def __init__(self, sample: Sample, fit: Fit, options: Options) -> None:
        super().__init__(sample, fit, options)
        aligned = self.schedule()
        self.takeups = takeup_in_each_arm(self.sample, aligned.control)
        two_stage_refit = self._estimates_effect_again and self.has_slopes
        self.plan |= Plan(two_stage_refit=two_stage_refit)
        if not two_stage_refit:
            return
        score_slopes = _score_slopes(aligned)
        self.refit = InstrumentedRefit(self.sample, self.takeups, score_slopes, self.relative_sd)
        if self.sample.covariates.size and self.atom is None and is_bimodal(aligned.control):
            self.notes.append(_TWO_MODES)

    @property
    def exposure(self) -> Floats:
        return self.sample.received

    def sensitivity(self, chance: Floats) -> Floats:
        """Its observed value, since nobody's take-up is known in both arms."""
        return (self.sample.treated - chance) * self.exposure

    def _atom_without_slopes(self) -> Atom | None:
        """The takers' atom is sought with or without slopes."""
        return self.atom

    def lattice(self) -> Lattice | None:
        return self.alignment.lattice

    def least_squares_effect(self) -> tuple[Floats, Floats]:
        estimate = two_stage(self.sample, self.fit)
        return estimate.effect, estimate.covariance

    @property
    def _estimates_effect_again(self) -> bool:
        """Under "ci" each candidate effect is taken as known."""
        return self.options.inference != "ci"

    def _refits_slopes(self) -> bool:
        return super()._refits_slopes() or (self._estimates_effect_again and self.atom is None)

    def _aligned_outcome(self, effect: Floats) -> tuple[Floats, float]:
        y = shifted_with_ties(self.sample.y, effect * self.exposure)
        return y - median(y), 0.0

    def _informative_rows(self) -> float:
        """The smaller arm's rows times the squared first stage.

        With few compliers the effect's error puts takers in the tails, so they are clipped loosely.
        """
        takeup = self.sample.received
        offered = self.sample.treated
        first_stage = (takeup[offered].mean() - takeup[~offered].mean()) / np.ptp(takeup)
        return max(min(self.fit.arm_rows) * first_stage**2, 1e-3)

    def _find_atom(self, sample: Sample, fit: Fit) -> tuple[Atom | None, Plan]:
        atom = atom_of_takers(sample, fit)
        if atom is not None and atom_misleads(*for_alignment(sample, fit), atom):
            return None, Plan(atom_set_aside=True)
        return atom, Plan()

    def _robust_alignment(self, sample: Sample, fit: Fit) -> Alignment:
        has_heaps = bool(self.plan.atom_set_aside)
        return align_compliers(sample, fit, self.atom, has_heaps, self.relative_sd)


def _score_slopes(aligned: Schedule) -> Floats:
    """The derivative of each row's score in its residual.

    A clipped score is the residual times one common factor, except where it is clipped. So the
    derivative is that factor, or zero.
    """
    residuals = aligned.control
    if aligned.scores is None:
        return np.ones(len(residuals))
    scores = aligned.scores.control
    factor = np.abs(scores / np.where(residuals == 0, 1, residuals)).max()
    return factor * np.isclose(scores, factor * residuals, rtol=1e-9, atol=0)
