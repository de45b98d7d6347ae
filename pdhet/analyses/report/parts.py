"""The calls behind a report, each on the same rows and from the same seed."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from pdhet.analyses.effects.limits import bound_effects
from pdhet.analyses.moderators.run import run_moderators
from pdhet.analyses.report.sample import Survey
from pdhet.analyses.test.run import tested
from pdhet.arrays import Floats
from pdhet.errors import UntestableError
from pdhet.pipeline.call import Call, check_call, check_estimate_call
from pdhet.pipeline.contrast import Contrast
from pdhet.pipeline.driver import for_each
from pdhet.results.collection import Collection
from pdhet.results.effects import Effects
from pdhet.results.moderators import Moderators
from pdhet.results.report.answers import comparison, members
from pdhet.results.result import HetResult
from pdhet.results.results import HetResults

T = TypeVar("T")


class Refusal(NamedTuple):
    """Why a part could not be run on any of its outcomes."""

    reason: str


def unless_refused(run: Callable[[], T]) -> T | Refusal:
    try:
        return run()
    except UntestableError as error:
        return Refusal(str(error))


def pvalues_of_parts(tests: Sequence[HetResult], moderators: Any) -> Floats:
    """(tests, 2): each comparison's p-value from `moderators`, or else NaN, and its test's."""
    by_comparison = {comparison(result): result.pvalue for result in members(moderators)}
    return np.array([[by_comparison.get(comparison(test), np.nan), test.pvalue] for test in tests])


@dataclass(frozen=True)
class Parts:
    """Runs each call under the user's `arguments`, whose `rng` is a seed by now."""

    formula: str
    data: Any
    arguments: Mapping[str, Any]
    survey: Survey
    alpha: float

    def _call(self, check: Callable[..., Call], outcomes: Sequence[Any] | None) -> Call:
        call = check(self.formula, self.data, self.arguments)
        if outcomes is not None:
            chosen = [outcome for outcome in call.model.outcomes if outcome.label in outcomes]
            call = replace(call, model=replace(call.model, outcomes=chosen), listed=True)
        if call.options.n_resamples_given:
            return call
        # A verdict needs a p-value of α / 2K for K comparisons. Twice the least number of draws
        # that gives one lets it stand although one draw is as extreme as the data.
        n_draws = math.ceil(4 * self.survey.n_comparisons / self.alpha) - 1
        n_draws = max(n_draws, call.options.n_resamples)
        return replace(call, options=replace(call.options, n_resamples=n_draws))

    def under(self, null: Mapping[str, Any]) -> "Parts":
        return replace(self, arguments={**self.arguments, **null})

    def test(
        self, outcomes: Sequence[Any] | None = None
    ) -> tuple[HetResult | HetResults, list[Contrast]]:
        return tested(self.data, self._call(check_call, outcomes))

    def moderators(
        self, outcomes: Sequence[Any] | None = None
    ) -> Moderators | Collection[Moderators] | Refusal | None:
        """None without covariates."""
        call = self._call(check_estimate_call, outcomes)
        if not call.model.covariates:
            return None
        if not call.model.fills_missing:
            # Left to itself, it would keep a row that lacks some terms, for the others.
            call = replace(call, model=replace(call.model, required=call.model.covariates))
        return unless_refused(lambda: run_moderators(self.data, call, self.alpha))

    def effects(self) -> Effects | Collection[Effects] | Refusal:
        # These are limits and not tests, so the size of the family asks for no more draws.
        call = check_estimate_call(self.formula, self.data, self.arguments)

        def run() -> Effects | Collection[Effects]:
            return for_each(
                self.data, call, lambda case, pool: bound_effects(case, call, self.alpha, 0, pool)
            )

        return unless_refused(run)
