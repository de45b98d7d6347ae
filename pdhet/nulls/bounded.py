"""The null of a constant effect on an outcome that a floor or a ceiling then cuts."""

import itertools
import math
import numbers
from collections.abc import Iterable, Mapping, Set
from dataclasses import replace
from typing import Any

import numpy as np

from pdhet.arrays import Floats
from pdhet.compute.rounding import relative_precision, shifted_with_ties
from pdhet.data.sample import Sample
from pdhet.errors import HetError, UntestableError
from pdhet.estimation.censored_model import CensoredModel
from pdhet.estimation.censoring import beyond_bounds
from pdhet.estimation.descriptives import Descriptives
from pdhet.estimation.effect_scales import BeforeCut, Difference
from pdhet.estimation.linearized import Linearized, linearized_bounds
from pdhet.estimation.null_model import NullModel
from pdhet.estimation.regression import Fit
from pdhet.formulas.model import Model
from pdhet.notes import Note, info
from pdhet.nulls.base import Null, Outcome, Untreated
from pdhet.nulls.wording import Wording
from pdhet.options import Options


class Bounded(Null):
    """Y = clip(Y*, lower, upper), and the treatment adds the same amount to everyone's Y*."""

    argument = "bounds"
    feature = "bounds"
    phrase = "bounds="
    routes = frozenset(
        {"conditional", "asymptotic", "counted", "moderators", "normal law", "simulation"}
    )

    @staticmethod
    def setting(value: Any, model: Model) -> Any:
        if value is None or (isinstance(value, str) and value == "observed"):
            return value
        ends = _in_order(value)
        if len(ends) != 2 or not all(map(_is_end, ends)):
            raise HetError(
                f"bounds= is 'observed' or (lower, upper), where one may be None; not {value!r}."
            )
        lower, upper = _with_infinities(ends)
        if not lower < upper or np.isinf([lower, upper]).all():
            raise HetError(f"bounds={value!r} needs a bound, and the lower one below the upper.")
        return tuple(None if math.isinf(end) else end for end in (lower, upper))

    @property
    def wording(self) -> Wording:
        inherited = super().wording
        bounds = _in_words(self.settings["bounds"])
        return inherited._replace(
            names=(*inherited.names, f"cut at {bounds}"),
            proviso=f", before the outcome is cut at {bounds}",
            variation=" by more than the bounds explain",
            scale="outcome before the cut",
            advice="",
            group_effect="effect before the cut, at which the cut arms' means agree",
            methods=(*inherited.methods, info("bounds", _METHOD)),
        )

    def prepared(self, sample: Sample, outcome: Outcome) -> tuple[Sample, list[Note]]:
        """The sample with its bounds. A value within rounding error of a bound is put on it."""
        sample, notes = super().prepared(sample, outcome)
        values = outcome.values[~np.isnan(outcome.values)]
        ends = self.settings["bounds"]
        if ends == "observed":
            ends = (values.min(), values.max())
        lower, upper = _with_infinities(ends)
        precision = relative_precision(values)
        y = sample.y
        for bound, outward in ((lower, -1), (upper, 1)):
            if math.isinf(bound):
                continue
            tolerance = precision * abs(bound)
            _check_within(outcome.label, values, bound, outward, tolerance)
            y = np.where(np.abs(y - bound) <= tolerance, bound, y)
        rows_between = np.bincount(sample.treated, (lower < y) & (y < upper), 2)
        if rows_between.min() < 3 + sample.covariates.shape[1]:
            raise UntestableError(
                f"an arm has only {rows_between.min():.0f} value(s) between the bounds, too few to "
                "tell the effect from"
            )
        return replace(sample, y=y, bounds=(lower, upper)), notes

    def caveats(self, outcome: Descriptives, is_rejected: bool) -> list[Note]:
        """`outcome` has only the piles that the bounds leave, so the advice is to mend them."""
        if outcome.two_valued:
            return []
        notes = super().caveats(outcome, is_rejected)
        return [_MEND_BOUNDS if note.kind == "try_bounds" else note for note in notes]

    def model(self, sample: Sample, fit: Fit, options: Options) -> NullModel:
        return CensoredModel(sample, fit, options)

    def linearized(self, sample: Sample, fit: Fit) -> Linearized | None:
        return linearized_bounds(sample, fit)

    def effect_scale(self, sample: Sample) -> Difference | None:
        return BeforeCut(sample.y, sample.received, sample.bounds)

    def with_gains(self, sample: Sample, gains: Floats) -> Floats:
        return np.clip(sample.y + gains, *sample.bounds)

    def untreated(self, sample: Sample, fit: Fit) -> Untreated:
        """Outcomes before they are cut, which for the rows at a bound have to be imputed."""
        model = self.model(sample, fit, Options())
        residuals = np.where(
            sample.treated, fit.residuals(sample.rows, 1), fit.residuals(sample.rows, 0)
        )
        # Of the rows at a bound, those whose covariates predict more go further past it. Noise
        # keeps the frame's order from deciding between rows that are predicted alike.
        predicted = sample.y - residuals
        predicted += predicted.std() * np.random.default_rng(0).normal(size=sample.size)
        uncut = beyond_bounds(sample, predicted, model.plan.lattice_step or 0.0)
        y = shifted_with_ties(uncut, sample.treated * model.effect)
        plan = replace(model.plan, refit=None, pooled_fit=None)
        return Untreated(replace(sample, y=y), plan=plan)


_MEND_BOUNDS = info(
    "try_bounds",
    "bounds= does not cover that. Give it in the units of the outcome as the formula has it, and "
    "test a group that has its own bounds alone.",
)
_METHOD = (
    "Both arms show the untreated outcome only within a window, so the aligned outcomes were cut "
    "to it (Rosenbaum 2010; Keele and Miratrix 2019)."
)


def _in_words(setting: Any) -> str:
    if setting == "observed":
        return "its smallest and largest values"
    ends = zip(("floor", "ceiling"), setting, strict=True)
    return " and ".join(f"a {side} of {end:,.10g}" for side, end in ends if end is not None)


def _check_within(label: Any, values: Floats, bound: float, outward: int, tolerance: float) -> None:
    """`outward` is 1 for a ceiling and -1 for a floor."""
    outside = values[outward * (values - bound) > tolerance]
    if len(outside) == 0:
        return
    side = "above" if outward > 0 else "below"
    furthest = outside.max() if outward > 0 else outside.min()
    raise HetError(
        f"{label!r} has {len(outside):,} value(s) {side} the bound of {bound:.10g}, as far as "
        f"{furthest:.10g}. Mend them or bounds=."
    )


def _in_order(value: Any) -> list[Any]:
    """The first entries of a sequence, a Series or an array. A set has no order to go by."""
    if isinstance(value, str | bytes | Mapping | Set) or getattr(value, "ndim", 1) != 1:
        return []
    return list(itertools.islice(value, 3)) if isinstance(value, Iterable) else []


def _is_end(end: Any) -> bool:
    is_number = isinstance(end, numbers.Real) and not isinstance(end, bool)
    return end is None or (is_number and not math.isnan(end))


def _with_infinities(ends: Any) -> tuple[float, float]:
    lower, upper = ends
    return float(-math.inf if lower is None else lower), float(math.inf if upper is None else upper)
