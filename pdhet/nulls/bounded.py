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
from pdhet.nulls.additive import Additive, Outcome, Untreated, Wording
from pdhet.options import Options


class Bounded(Additive):
    """Y = clip(Y*, lower, upper), and the treatment adds the same amount to everyone's Y*."""

    argument = feature = "bounds"
    phrase = "bounds="
    inferences = ("permutation", "asymptotic")
    stands_alone = needs_pandas = True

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
        plain, setting = super().wording, self.settings["bounds"]
        if setting == "observed":
            bounds = "its smallest and largest values"
        else:
            named = zip(("floor", "ceiling"), setting, strict=True)
            bounds = " and ".join(
                f"a {side} of {end:,.10g}" for side, end in named if end is not None
            )
        return plain._replace(
            names=(*plain.names, f"cut at {bounds}"),
            proviso=f", before the outcome is cut at {bounds}",
            variation=" by more than the bounds explain",
            scale="outcome before the cut",
            advice="",
            group_effect="effect before the cut, at which the cut arms' means agree",
            methods=(*plain.methods, info("bounds", _METHOD)),
        )

    def prepared(self, sample: Sample, outcome: Outcome) -> tuple[Sample, list[Note]]:
        sample, notes = super().prepared(sample, outcome)
        values, setting = outcome.values[~np.isnan(outcome.values)], self.settings["bounds"]
        lower, upper = _with_infinities(
            (values.min(), values.max()) if setting == "observed" else setting
        )
        y, precision = sample.y, relative_precision(values)
        for bound, side, verb in ((lower, -1, "below"), (upper, 1, "above")):
            if math.isinf(bound):
                continue
            outside = values[side * (values - bound) > precision * abs(bound)]
            if len(outside):
                raise HetError(
                    f"{outcome.label!r} has {len(outside):,} value(s) {verb} the bound of "
                    f"{bound:.10g}, as far as {side * (side * outside).max():.10g}. Mend them or "
                    "bounds=."
                )
            y = np.where(np.abs(y - bound) <= precision * abs(bound), bound, y)
        between = np.bincount(sample.treated, (lower < y) & (y < upper), 2)
        if between.min() < 3 + sample.covariates.shape[1]:
            raise UntestableError(
                f"an arm has only {between.min():.0f} value(s) between the bounds, too few to tell "
                "the effect from"
            )
        return replace(sample, y=y, bounds=(lower, upper)), notes

    def caveats(self, outcome: Descriptives, pvalue: float) -> list[Note]:
        """`outcome` has only the piles that the bounds leave, so the advice is another."""
        if outcome.two_valued:
            return []
        notes = super().caveats(outcome, pvalue)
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
        leaning = sample.y - np.where(
            sample.treated, *(fit.residuals(sample.rows, a) for a in (1, 0))
        )
        # Without covariates all lean alike, and the frame's order must not decide.
        leaning += leaning.std() * np.random.default_rng(0).normal(size=sample.size)
        latent = beyond_bounds(sample, leaning, model.plan.lattice_step or 0.0)
        y = shifted_with_ties(latent, sample.treated * model.effect)
        return Untreated(
            replace(sample, y=y), plan=replace(model.plan, refit=None, pooled_fit=None)
        )


_MEND_BOUNDS = info(
    "try_bounds",
    "bounds= does not cover that. Give it in the units of the outcome as the formula has it, and "
    "test a group that has its own bounds alone.",
)
_METHOD = (
    "Both arms show the untreated outcome only within a window, so the aligned outcomes were cut "
    "to it (Rosenbaum 2010; Keele and Miratrix 2019)."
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
