"""The dull reasons for which an effect can vary: a common percentage, a floor or a ceiling."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from pdhet.analyses.report.parts import Parts, Refusal, pvalues_of_parts
from pdhet.errors import HetError
from pdhet.estimation.descriptives import Descriptives
from pdhet.inference.closure import simes
from pdhet.results.report.answers import Rival, RivalName, comparison, fitted_covariates, members


class RivalNull(NamedTuple):
    name: RivalName
    bounds: tuple[float | None, float | None] | None = None

    @property
    def arguments(self) -> dict[str, Any]:
        return {"effect": "proportional"} if self.bounds is None else {"bounds": self.bounds}


def possible_rivals(outcome: Descriptives, is_never_negative: bool) -> Iterator[RivalNull]:
    """The nulls that this outcome allows. Two values allow none."""
    if outcome.two_valued:
        return
    if is_never_negative:
        yield RivalNull("proportional")
    floor, ceiling = outcome.piles
    if outcome.has_floor:
        floor = 0.0
    if floor is not None or ceiling is not None:
        yield RivalNull("bounds", (floor, ceiling))


def rival_answers(parts: Parts, null: RivalNull, outcomes: list[Any]) -> dict[Any, Rival]:
    """The report's first step under this null, by comparison. Its p-values are not yet adjusted."""
    parts = parts.under(null.arguments)
    found, _ = parts.test(outcomes)
    tests = members(found)
    searched = parts.moderators(outcomes)
    moderators = None if isinstance(searched, Refusal) else searched
    rivals = {}
    for test, pvalues in zip(tests, pvalues_of_parts(tests, moderators), strict=True):
        rivals[comparison(test)] = Rival(
            name=null.name,
            pvalue=float(simes(*pvalues)),
            pvalue_remaining=test.pvalue if fitted_covariates(test) else np.nan,
            estimate=test.ratio if null.name == "proportional" else test.null_effect,
            bounds=null.bounds,
            warnings=test.warnings,
        )
    return rivals


def untested_rival(null: RivalNull, error: HetError) -> Rival:
    return Rival(null.name, np.nan, np.nan, np.nan, null.bounds, (str(error),))
