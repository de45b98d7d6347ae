"""The dull reasons for which an effect can vary: a common percentage, a floor or a ceiling."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from pdhet.analyses.report.parts import Parts, Refusal
from pdhet.errors import HetError
from pdhet.estimation.descriptives import Descriptives
from pdhet.inference.closure import simes
from pdhet.results.report.answers import Rival, RivalName, comparison, fitted_covariates, members


class RivalNull(NamedTuple):
    name: RivalName
    arguments: tuple[tuple[str, Any], ...]


def possible_rivals(outcome: Descriptives, is_never_negative: bool) -> Iterator[RivalNull]:
    """The nulls that this outcome allows. Two values allow none."""
    if outcome.two_valued:
        return
    if is_never_negative:
        yield RivalNull("proportional", (("effect", "proportional"),))
    floor, ceiling = outcome.piles
    if outcome.has_floor:
        floor = 0.0
    if floor is not None or ceiling is not None:
        yield RivalNull("bounds", (("bounds", (floor, ceiling)),))


def rival_answers(parts: Parts, null: RivalNull, outcomes: list[Any]) -> dict[Any, Rival]:
    """The report's first step under this null, by comparison. Its p-values are not yet adjusted."""
    bounds = dict(null.arguments).get("bounds")
    parts = parts.under(dict(null.arguments))
    tests, _ = parts.test(outcomes)
    searched = parts.moderators(outcomes)
    of_moderators = (
        {} if isinstance(searched, Refusal) else {comparison(r): r for r in members(searched)}
    )
    rivals = {}
    for test in members(tests):
        moderators = of_moderators.get(comparison(test))
        with_covariates = np.nan if moderators is None else moderators.pvalue
        rivals[comparison(test)] = Rival(
            name=null.name,
            pvalue=float(simes(np.array(with_covariates), np.array(test.pvalue))),
            pvalue_remaining=test.pvalue if fitted_covariates(test) else np.nan,
            estimate=test.ratio if null.name == "proportional" else test.null_effect,
            bounds=bounds,
            warnings=test.warnings,
        )
    return rivals


def untested_rival(null: RivalNull, error: HetError) -> Rival:
    bounds = dict(null.arguments).get("bounds")
    return Rival(null.name, np.nan, np.nan, np.nan, bounds, (str(error),))
