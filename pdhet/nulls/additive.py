"""The null that the treatment adds the same amount for everyone, which every other null refines.

Another null is a subclass that overrides what it changes and calls `super()` for the rest. Nulls
that are asked for together are joined by inheritance, and `super()` is then the next.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from pdhet.arrays import Bools, Floats
from pdhet.compute.passes import run
from pdhet.compute.rounding import shifted_with_ties
from pdhet.data.sample import Sample
from pdhet.data.schedule import Schedule
from pdhet.estimation.descriptives import Descriptives
from pdhet.estimation.effect_scales import Difference
from pdhet.estimation.linearized import Linearized
from pdhet.estimation.null_model import NullModel
from pdhet.estimation.regression import Fit
from pdhet.estimation.standard_errors import effect_covariance
from pdhet.formulas.model import Model
from pdhet.notes import Note, caveat, info
from pdhet.options import Options
from pdhet.plan import Plan
from pdhet.statistics.base import TestStatistic
from pdhet.statistics.decomposition import Variances, effect_variances


class Estimates(NamedTuple):
    """The average effect, and whatever else a null reports beside it."""

    ate: float = np.nan
    ate_se: float = np.nan
    first_stage: float = np.nan
    first_stage_f: float = np.nan
    ratio: float = np.nan
    #: The least by which the treatment changes anyone's dose, which bounds the effect of one unit.
    smallest_dose: float = 1.0
    notes: tuple[Note, ...] = ()


class Slopes(NamedTuple):
    """The effect at the covariates' mean and then its slopes, with what they explain and leave."""

    effect: Floats
    covariance: Floats
    variances: Variances


class Untreated(NamedTuple):
    """The user's rows had nobody been treated, for `placebo` and `power` to treat again."""

    sample: Sample
    #: Each row's take-up in each arm; None where everyone complies.
    takeups: Schedule | None = None
    #: The take-up that gets one whole effect.
    unit_dose: float = 1.0
    #: How the effect that they lack was estimated.
    plan: Plan = Plan()


class Outcome(NamedTuple):
    label: Any
    #: In every arm and subgroup; NaN where missing.
    values: Floats


class Wording(NamedTuple):
    """How results speak of a null."""

    #: What sets it apart from the plain null.
    names: tuple[str, ...] = ()
    #: The column whose effect it is about, if not the treatment; only some people are then moved.
    cause: str | None = None
    effect: str = "effect"
    constant: str = "the same"
    linearly: str = "linearly"
    #: Ends the statement of the null.
    proviso: str = ""
    #: Completes "effects vary" after a rejection.
    variation: str = ""
    estimand: str = "ATE"
    estimand_title: str = "Average effect"
    estimator: str = "ATE is the {fit}average effect; its {error} standard error is in parentheses."
    #: What `moderators` gives for a group, and its column's heading.
    group_effect: str = "difference in means"
    group_heading: str = "Effect"
    #: The fields of a test that its table and `tidy()` gain.
    columns: tuple[str, ...] = ()
    #: What is tested and drawn, if not the outcome itself.
    scale: str = ""
    #: What to try after a rejection.
    advice: str = " If only some took the treatment up, pass takeup= first."
    #: Sentences for `methods()`.
    methods: tuple[Note, ...] = ()


class Additive:
    """`settings` holds the value of each null's argument, as results store it."""

    #: The keyword that asks for this null, and its name in the table of methods and in refusals.
    argument: ClassVar[str]
    feature: ClassVar[str]
    phrase: ClassVar[str]
    #: The inferences of the kernel tests that it works with.
    inferences: ClassVar[tuple[str, ...]]
    #: Whether it joins with no other null.
    stands_alone: ClassVar[bool] = False
    needs_pandas: ClassVar[bool] = False

    def __init__(self, settings: Mapping[str, Any] | None = None) -> None:
        self.settings = dict(settings or {})

    @staticmethod
    def setting(value: Any, model: Model) -> Any:
        """The argument's value, checked and made plain; None if it does not ask for this null."""
        raise NotImplementedError

    @property
    def wording(self) -> Wording:
        return Wording()

    def prepared(self, sample: Sample, outcome: Outcome) -> tuple[Sample, list[Note]]:
        """The sample that everything else is computed on."""
        return sample, []

    def estimates(self, sample: Sample, fit: Fit, of_the_offer: Estimates) -> Estimates:
        return of_the_offer

    def caveats(self, outcome: Descriptives, pvalue: float) -> list[Note]:
        """On outcomes for which this null could hardly be true."""
        if outcome.two_valued:
            return [_TWO_VALUES]
        if outcome.has_floor and pvalue <= 0.05:
            return [_FLOOR, _TRY_RATIO, *pile_notes((None, outcome.piles[1]), pvalue), _TRY_BOUNDS]
        return pile_notes(outcome.piles, pvalue)

    def model(self, sample: Sample, fit: Fit, options: Options) -> NullModel:
        return NullModel(sample, fit, options)

    def statistic(
        self, make: type[TestStatistic], sample: Sample, fits: list[Fit], options: Options
    ) -> TestStatistic:
        return make(sample, fits, options, self.model)

    def linearized(self, sample: Sample, fit: Fit) -> Linearized | None:
        """For a test by sums, in a large sample. None if that can take the sample as it is."""
        return None

    def slopes(self, sample: Sample, fit: Fit) -> Slopes:
        covariance = run(effect_covariance(fit, sample.design_counts), sample.rows)
        return Slopes(fit.effect, covariance, effect_variances(sample, fit))

    def effect_scale(self, sample: Sample) -> Difference | None:
        """The scale of `moderators`' effects; None for a plain difference in means."""
        return None

    def on_its_scale(self, y: Floats) -> tuple[Floats, Bools]:
        """The outcomes on the scale where effects add, and which rows have one there."""
        return y, np.ones(len(y), bool)

    def with_gains(self, sample: Sample, gains: Floats) -> Floats:
        return sample.y + gains

    def without_effect(self, sample: Sample, fit: Fit) -> tuple[Floats, Plan]:
        gains, plan = self._gains(sample, fit)
        return shifted_with_ties(sample.y, gains), plan

    def untreated(self, sample: Sample, fit: Fit) -> Untreated:
        y, plan = self.without_effect(sample, fit)
        return Untreated(replace(sample, y=y), plan=plan)

    def _gains(self, sample: Sample, fit: Fit) -> tuple[Floats, Plan]:
        """What each row gained under the null, by the default recipe's estimate."""
        model = self.model(sample, fit, Options())
        of_refits = ("heavy_tails", "pooled_fit", "refit", "clip", "refit_veto", "two_stage_refit")
        return model.exposure * model.effect, replace(model.plan, **dict.fromkeys(of_refits))


def pile_notes(piles: tuple[float | None, ...], pvalue: float) -> list[Note]:
    """On a rejection that a floor or a ceiling could cause alone."""
    template = "The outcome piles up at a {side} of {value}, which alone makes its effects vary."
    notes = [
        caveat(f"pile_at_{side}", template, side=side, value=f"{value:,.6g}")
        for side, value in zip(("floor", "ceiling"), piles, strict=True)
        if value is not None and pvalue <= 0.05
    ]
    return notes and [*notes, _TRY_BOUNDS]


_TWO_VALUES = caveat(
    "two_values",
    "The outcome takes two values, so any non-zero average effect already implies that effects "
    "vary, and the test only repeats that the average effect is not zero.",
)
_FLOOR = caveat(
    "floor",
    "The outcome has a floor at zero, where the same amount for everyone is hardly possible.",
)
_TRY_RATIO = info("try_ratio", "effect='proportional' tests for the same percentage.")
_TRY_BOUNDS = info("try_bounds", "bounds= tests for the same amount, but for a floor or a ceiling.")
