"""The null with partial take-up: Y = Y(0) + τ(X)·T, so Y - τ(X)·T does not depend on the offer."""

from typing import Any

import numpy as np

from pdhet.data.sample import Sample
from pdhet.errors import UntestableError
from pdhet.estimation.effect_scales import Difference
from pdhet.estimation.instrumented_refit import takeup_in_each_arm
from pdhet.estimation.linearized import Linearized, linearized_takeup
from pdhet.estimation.null_model import NullModel
from pdhet.estimation.regression import Fit
from pdhet.estimation.takeup_model import TakeupModel
from pdhet.estimation.two_stage import complier_effect, two_stage
from pdhet.formulas.model import Model
from pdhet.notes import info
from pdhet.nulls.base import Estimates, Null, Slopes, Untreated
from pdhet.nulls.wording import Wording
from pdhet.options import Options
from pdhet.statistics.decomposition import complier_variances

_METHOD = (
    "The random offer is an instrument for {column:label}, through which alone it is presumed to "
    "act, so the average effect is the compliers', by two-stage least squares (Angrist, Imbens and "
    "Rubin 1996)."
)


class TakeUp(Null):
    """The formula's treatment is an offer, and the effect is that of the treatment received."""

    argument = "takeup"
    feature = "takeup"
    phrase = "takeup="
    routes = frozenset(
        {
            "ci",
            "ranks",
            "conditional",
            "asymptotic",
            "counted",
            "moderators",
            "normal law",
            "simulation",
        }
    )
    combines = True

    @staticmethod
    def setting(value: Any, model: Model) -> str | None:
        return None if model.takeup is None else model.takeup.text

    @property
    def wording(self) -> Wording:
        inherited = super().wording
        column = self.settings["takeup"]
        return inherited._replace(
            names=(*inherited.names, f"take-up {column}"),
            cause=column,
            variation=inherited.variation + " among the compliers",
            estimand="LATE",
            estimand_title="Compliers' effect",
            estimator="LATE is the compliers' {fit}average effect by two-stage least squares, with "
            "its {error} standard error in parentheses. It presumes that the offer acts through "
            "take-up alone.",
            columns=(*inherited.columns, "first_stage"),
            advice="",
            group_effect="compliers' effect by two-stage least squares",
            methods=(*inherited.methods, info("takeup", _METHOD, column=column)),
        )

    def estimates(self, sample: Sample, fit: Fit, of_the_offer: Estimates) -> Estimates:
        """The compliers' effect takes the place of the offer's."""
        compliers = complier_effect(sample, fit)
        inherited = super().estimates(sample, fit, of_the_offer)
        doses = np.unique(sample.received)
        return inherited._replace(
            ate=compliers.effect,
            ate_se=compliers.se,
            first_stage=compliers.first_stage,
            first_stage_f=compliers.first_stage_f,
            smallest_dose=float(np.diff(doses).min()),
            notes=tuple(compliers.notes),
        )

    def model(self, sample: Sample, fit: Fit, options: Options) -> NullModel:
        """Take-up that is the offer itself needs no model of its own."""
        if sample.has_partial_takeup:
            return TakeupModel(sample, fit, options)
        return super().model(sample, fit, options)

    def linearized(self, sample: Sample, fit: Fit) -> Linearized | None:
        return linearized_takeup(sample, fit) if sample.has_partial_takeup else None

    def effect_scale(self, sample: Sample) -> Difference | None:
        return Difference(sample.y, sample.received)

    def slopes(self, sample: Sample, fit: Fit) -> Slopes:
        """By two-stage least squares, with the variances of the compliers' own law."""
        if not sample.has_binary_takeup:
            raise UntestableError(
                "decompose needs take-up with two values; a dose has no compliers' law"
            )
        effect, covariance, residuals = two_stage(sample, fit)
        variances = complier_variances(sample, fit.effect_at(sample.covariates, effect), residuals)
        return Slopes(effect, covariance, variances)

    def untreated(self, sample: Sample, fit: Fit) -> Untreated:
        """With what each row would take up in either arm."""
        untreated = super().untreated(sample, fit)
        if not sample.has_partial_takeup:
            return untreated
        # An effect is that of taking up at all, or else of one unit in the offer's direction.
        unit_dose = sample.full_dose if sample.has_binary_takeup else np.sign(sample.full_dose)
        takeups = takeup_in_each_arm(sample, untreated.sample.y)
        return untreated._replace(takeups=takeups, unit_dose=unit_dose)
