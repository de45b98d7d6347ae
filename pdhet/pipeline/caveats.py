"""What changes the reading of a result, and so must reach its table."""

import numpy as np

from pdhet.data.experiment import is_attrition_note
from pdhet.estimation.descriptives import Descriptives
from pdhet.options import Options

BINARY_NOTE = (
    "The outcome takes two values, so any non-zero average effect already implies that effects "
    "vary, and the test only repeats that the average effect is not zero."
)
#: With fewer rows in an arm, one of them often holds half of its variance by chance.
_ROWS_FOR_DOMINANCE = 30
FLOOR_NOTE = (
    "The outcome has a floor at zero, where the same amount for everyone is hardly possible. "
    "effect='proportional' tests for the same percentage."
)


def find_caveats(
    outcome: Descriptives, notes: list[str], smaller_arm: int, options: Options, pvalue: float
) -> list[str]:
    caveats = list(filter(is_attrition_note, notes))
    if np.isnan(pvalue):
        return caveats
    if outcome.two_valued and not options.proportional:
        caveats.append(BINARY_NOTE)
    if outcome.has_floor and not options.proportional and pvalue <= 0.05:
        caveats.append(FLOOR_NOTE)
    return caveats + dominance_note(outcome, smaller_arm)


def dominance_note(outcome: Descriptives, smaller_arm: int) -> list[str]:
    if outcome.dominance <= 0.5 or outcome.two_valued or smaller_arm < _ROWS_FOR_DOMINANCE:
        return []
    return [
        f"One row holds {outcome.dominance:.0%} of an arm's variance, so it drives the average "
        "effect, its error and the sd."
    ]
