"""What every null hypothesis offers to the calls.

A null overrides the steps that it changes, and calls `super()` for the rest. Nulls that are asked
for together are joined by inheritance, and `super()` is then the next of them.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar, Literal, NamedTuple, TypeAlias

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
from pdhet.notes import Note
from pdhet.nulls.caveats import shift_caveats
from pdhet.nulls.wording import Wording
from pdhet.options import Options
from pdhet.plan import Plan
from pdhet.statistics.base import TestStatistic
from pdhet.statistics.decomposition import Variances, effect_variances

#: What a null can opt in to, beyond a test on re-randomized rows:
#: - "ci": the largest p-value over a confidence set for the effect;
#: - "ranks" and "conditional": those tests as the method;
#: - "asymptotic" and "counted": the two tests by sums, which need `linearized`;
#: - "moderators": that call by row draws, which needs `effect_scale`;
#: - "normal law": that call by sums;
#: - "simulation": `placebo` and `power`, which need `without_effect` and `with_gains`;
#: - "dask": the routes by sums on a Dask frame, where `prepared` and `linearized` never run.
NullRoute: TypeAlias = Literal[
    "ci",
    "ranks",
    "conditional",
    "asymptotic",
    "counted",
    "moderators",
    "normal law",
    "simulation",
    "dask",
]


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
    """One outcome in the whole frame."""

    label: Any
    #: In every arm and subgroup; NaN where missing.
    values: Floats


class Null:
    """A null hypothesis. Unless it overrides a step, the treatment shifts the prepared outcome.

    `settings` holds the value of each null's argument, as results store it.
    """

    #: The keyword that asks for this null.
    argument: ClassVar[str]
    #: Its name in the table of methods, and how a refusal names it.
    feature: ClassVar[str]
    phrase: ClassVar[str]
    #: The routes that it has opted in to. The router sends it down no other.
    routes: ClassVar[frozenset[NullRoute]] = frozenset()
    #: Whether it may be asked for together with another null that also combines.
    combines: ClassVar[bool] = False
    #: Whether a route by sums tests the share of zeros, and apart from it the other rows' logs.
    tests_zeros_apart: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        # Routes are not inherited, as a parent's sums would test the parent's null in silence.
        if "routes" not in vars(cls):
            cls.routes = frozenset()

    def __init__(self, settings: Mapping[str, Any] | None = None) -> None:
        self.settings = dict(settings or {})

    @staticmethod
    def setting(value: Any, model: Model) -> Any:
        """The argument's value, checked and made plain; None if it does not ask for this null."""
        raise NotImplementedError

    # ---- Every call

    @property
    def wording(self) -> Wording:
        return Wording()

    def prepared(self, sample: Sample, outcome: Outcome) -> tuple[Sample, list[Note]]:
        """The sample that everything else is computed on, and notes on any change to it."""
        return sample, []

    def estimates(self, sample: Sample, fit: Fit, of_the_offer: Estimates) -> Estimates:
        """The average effect to report, given that of the formula's treatment."""
        return of_the_offer

    def caveats(self, outcome: Descriptives, is_rejected: bool) -> list[Note]:
        """On outcomes for which this null could hardly be true."""
        return shift_caveats(outcome, is_rejected)

    # ---- A test on re-randomized rows

    def model(self, sample: Sample, fit: Fit, options: Options) -> NullModel:
        """The effect under the null, and with it each row's outcome in both arms."""
        return NullModel(sample, fit, options)

    def statistic(
        self, make: type[TestStatistic], sample: Sample, fits: list[Fit], options: Options
    ) -> TestStatistic:
        """The method's statistic, set up on this null's model of each outcome."""
        return make(sample, fits, options, self.model)

    # ---- A test by sums

    def linearized(self, sample: Sample, fit: Fit) -> Linearized | None:
        """Rows on which the null is a shift. None if the sums can take the sample as it is."""
        raise NotImplementedError

    # ---- moderators

    def effect_scale(self, sample: Sample) -> Difference | None:
        """The scale of the groups' effects; None for a plain difference in means."""
        raise NotImplementedError

    def effect_scale_on_dask(self) -> Difference | None:
        """The same kind of scale with no rows, which each partition then fills."""
        raise NotImplementedError

    # ---- decompose

    def slopes(self, sample: Sample, fit: Fit) -> Slopes:
        """The effect's slopes on the covariates."""
        covariance = run(effect_covariance(fit, sample.design_counts), sample.rows)
        return Slopes(fit.effect, covariance, effect_variances(sample, fit))

    # ---- placebo and power

    def on_its_scale(self, y: Floats) -> tuple[Floats, Bools]:
        """The outcomes on the scale where effects add, and which rows have one there."""
        return y, np.ones(len(y), bool)

    def with_gains(self, sample: Sample, gains: Floats) -> Floats:
        """The outcomes after each row's gain, which is on that scale."""
        return sample.y + gains

    def without_effect(self, sample: Sample, fit: Fit) -> tuple[Floats, Plan]:
        """The outcomes less the estimated effect, and how it was estimated."""
        gains, plan = self._gains(sample, fit)
        return shifted_with_ties(sample.y, gains), plan

    def untreated(self, sample: Sample, fit: Fit) -> Untreated:
        y, plan = self.without_effect(sample, fit)
        return Untreated(replace(sample, y=y), plan=plan)

    def _gains(self, sample: Sample, fit: Fit) -> tuple[Floats, Plan]:
        """What each row gained under the null, by the default recipe's estimate."""
        model = self.model(sample, fit, Options())
        # Each simulated test chooses its own refit, so the real sample's is not recorded.
        of_refits = ("heavy_tails", "pooled_fit", "refit", "clip", "refit_veto", "two_stage_refit")
        return model.exposure * model.effect, replace(model.plan, **dict.fromkeys(of_refits))
