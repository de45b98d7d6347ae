"""The null with partial take-up: Y = Y(0) + τ(X)·T, so Y - τ(X)·T does not depend on the offer."""

from typing import Any

import numpy as np

from pdhet.arrays import Floats
from pdhet.compute.order_statistics import median
from pdhet.compute.rounding import shifted_with_ties
from pdhet.data.sample import Sample
from pdhet.errors import UntestableError
from pdhet.estimation.alignment import Alignment, Lattice
from pdhet.estimation.atoms import Atom
from pdhet.estimation.complier_alignment import align_compliers, atom_misleads, atom_of_takers
from pdhet.estimation.effect_scales import Difference
from pdhet.estimation.instrumented import InstrumentedRefit, takeup_in_each_arm
from pdhet.estimation.linearized import Linearized, linearized_takeup
from pdhet.estimation.null_model import NullModel, for_alignment
from pdhet.estimation.regression import Fit
from pdhet.estimation.robust import is_bimodal
from pdhet.estimation.two_stage import complier_effect, two_stage
from pdhet.formulas.model import Model
from pdhet.notes import info, warning
from pdhet.nulls.additive import Additive, Estimates, Slopes, Untreated, Wording
from pdhet.options import Options
from pdhet.plan import Plan
from pdhet.statistics.decomposition import complier_variances


class TakeUp(Additive):
    """The formula's treatment is an offer, and the effect is that of the treatment received."""

    argument = feature = "takeup"
    phrase = "takeup="
    inferences = ("permutation", "ci", "asymptotic")
    needs_pandas = True

    @staticmethod
    def setting(value: Any, model: Model) -> str | None:
        return None if model.takeup is None else model.takeup.text

    @property
    def wording(self) -> Wording:
        plain, column = super().wording, self.settings["takeup"]
        return plain._replace(
            names=(*plain.names, f"take-up {column}"),
            cause=column,
            variation=plain.variation + " among the compliers",
            estimand="LATE",
            estimand_title="Compliers' effect",
            estimator="LATE is the compliers' {fit}average effect by two-stage least squares, with "
            "its {error} standard error in parentheses. It presumes that the offer acts through "
            "take-up alone.",
            columns=(*plain.columns, "first_stage"),
            advice="",
            group_effect="compliers' effect by two-stage least squares",
            methods=(*plain.methods, info("takeup", _METHOD, column=column)),
        )

    def estimates(self, sample: Sample, fit: Fit, of_the_offer: Estimates) -> Estimates:
        found = complier_effect(sample, fit)
        return (
            super()
            .estimates(sample, fit, of_the_offer)
            ._replace(
                ate=found.effect,
                ate_se=found.se,
                first_stage=found.first_stage,
                first_stage_f=found.first_stage_f,
                smallest_dose=float(np.diff(np.unique(sample.received)).min()),
                notes=tuple(found.notes),
            )
        )

    def model(self, sample: Sample, fit: Fit, options: Options) -> NullModel:
        """Take-up that is the offer itself needs no model of its own."""
        if sample.has_partial_takeup:
            return TakeupModel(sample, fit, options)
        return super().model(sample, fit, options)

    def linearized(self, sample: Sample, fit: Fit) -> Linearized | None:
        return linearized_takeup(sample, fit) if sample.has_partial_takeup else None

    def slopes(self, sample: Sample, fit: Fit) -> Slopes:
        if not sample.has_binary_takeup:
            raise UntestableError(
                "decompose needs take-up with two values; a dose has no compliers' law"
            )
        effect, covariance, residuals = two_stage(sample, fit)
        variances = complier_variances(sample, fit.effect_at(sample.covariates, effect), residuals)
        return Slopes(effect, covariance, variances)

    def effect_scale(self, sample: Sample) -> Difference | None:
        return Difference(sample.y, sample.received)

    def untreated(self, sample: Sample, fit: Fit) -> Untreated:
        untreated = super().untreated(sample, fit)
        if not sample.has_partial_takeup:
            return untreated
        return untreated._replace(
            takeups=takeup_in_each_arm(sample, untreated.sample.y),
            unit_dose=sample.full_dose if sample.has_binary_takeup else np.sign(sample.full_dose),
        )


_METHOD = (
    "The random offer is an instrument for {column:label}, through which alone it is presumed to "
    "act, so the average effect is the compliers', by two-stage least squares (Angrist, Imbens and "
    "Rubin 1996)."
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
        score_slopes = np.ones(sample.size)
        if aligned.scores is not None:
            scores, residuals = aligned.scores.control, aligned.control
            factor = np.abs(scores / np.where(residuals == 0, 1, residuals)).max()
            score_slopes = factor * np.isclose(scores, factor * residuals, 1e-9, 0)
        self.refit = InstrumentedRefit(self.sample, self.takeups, score_slopes, self.spread)
        if self.sample.covariates.size and self.atom is None and is_bimodal(aligned.control):
            self.notes.append(
                warning(
                    "takeup_modes",
                    "The residuals have two modes, which errors in the compliers' slopes blur, and "
                    "the test can then reject too often¶; inference='ci' allows for those errors.",
                )
            )

    @property
    def exposure(self) -> Floats:
        return self.sample.received

    def lattice(self) -> Lattice | None:
        return self.alignment.lattice

    def least_squares_effect(self) -> tuple[Floats, Floats]:
        found = two_stage(self.sample, self.fit)
        return found.effect, found.covariance

    @property
    def _estimates_effect_again(self) -> bool:
        """Under "ci" each candidate effect is taken as known."""
        return self.options.inference != "ci"

    def _refits_slopes(self) -> bool:
        return super()._refits_slopes() or (self._estimates_effect_again and self.atom is None)

    def _without(self, effect: Floats) -> tuple[Floats, float]:
        y = shifted_with_ties(self.sample.y, effect * self.exposure)
        return y - median(y), 0.0

    def _informative_rows(self) -> float:
        """With few compliers the effect's error puts takers in the tails: clip them loosely."""
        takeup, offered = self.sample.received, self.sample.treated
        first_stage = (takeup[offered].mean() - takeup[~offered].mean()) / np.ptp(takeup)
        return max(min(self.fit.arm_rows) * first_stage**2, 1e-3)

    def _find_atom(self, sample: Sample, fit: Fit) -> tuple[Atom | None, Plan]:
        atom = atom_of_takers(sample, fit)
        if atom is not None and atom_misleads(*for_alignment(sample, fit), atom):
            return None, Plan(atom_set_aside=True)
        return atom, Plan()

    def _estimate(self, sample: Sample, fit: Fit) -> Alignment:
        return align_compliers(sample, fit, self.atom, bool(self.plan.atom_set_aside), self.spread)
