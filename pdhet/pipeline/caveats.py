"""What changes the reading of a result, and so must reach its table."""

import numpy as np

from pdhet.data.attrition import is_attrition_note
from pdhet.estimation.descriptives import Descriptives
from pdhet.options import Options
from pdhet.thresholds import MAX_ROW_SHARE_OF_VARIANCE, MIN_ROWS_FOR_DOMINANCE

BINARY_NOTE = (
    "The outcome takes two values, so any non-zero average effect already implies that effects "
    "vary, and the test only repeats that the average effect is not zero."
)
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


def joint_caveats(outcomes: dict[str, Descriptives], smaller_arm: int, pvalue: float) -> list[str]:
    """A joint test has one row in its table, so its caveats name their outcomes."""
    if np.isnan(pvalue):
        return []
    binary = [name for name, own in outcomes.items() if own.two_valued]
    floored = [name for name, own in outcomes.items() if own.has_floor and pvalue <= 0.05]
    dominated = [name for name, own in outcomes.items() if _is_dominated(own, smaller_arm)]
    notes = (
        (binary, "Two values only, so that any non-zero average effect makes the null false"),
        (floored, "A floor at zero, where the same amount for everyone is hardly possible"),
        (dominated, "One row holds over half of an arm's variance"),
    )
    return [f"{text}: {'; '.join(names)}." for names, text in notes if names]


def _is_dominated(outcome: Descriptives, smaller_arm: int) -> bool:
    return (
        outcome.dominance > MAX_ROW_SHARE_OF_VARIANCE
        and not outcome.two_valued
        and smaller_arm >= MIN_ROWS_FOR_DOMINANCE
    )


def dominance_note(outcome: Descriptives, smaller_arm: int) -> list[str]:
    if not _is_dominated(outcome, smaller_arm):
        return []
    return [
        f"One row holds {outcome.dominance:.0%} of an arm's variance, so it drives the average "
        "effect, its error and the sd."
    ]
