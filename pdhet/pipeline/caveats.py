"""What an outcome's own distribution changes in the reading of a result."""

from collections.abc import Mapping

from pdhet.estimation.descriptives import Descriptives
from pdhet.notes import Note, caveat
from pdhet.thresholds import (
    MAX_ROW_SHARE_OF_VARIANCE,
    MIN_ROWS_FOR_DOMINANCE,
    MODERATING_SLOPE,
    PILE_SHARE,
)

_NAMED_PILES = 3


def beyond_bounds(outcome: Descriptives, bounds: tuple[float, float]) -> Descriptives:
    """The outcome with only those piles that are not at a bound which the null allows for."""
    return outcome._replace(
        piles=tuple(None if value in bounds else value for value in outcome.piles),
        other_piles=tuple(pile for pile in outcome.other_piles if pile[0] not in bounds),
        has_floor=outcome.has_floor and bounds[0] != 0,
    )


def other_pile_notes(outcome: Descriptives, said_heaped: bool = False) -> list[Note]:
    """On piles that are not the whole sample's floor or ceiling, once effects were seen to vary."""
    piles = outcome.other_piles
    if sum(share for _, share in piles) < PILE_SHARE:
        return []
    values = [f"{value:,.6g}" for value, _ in sorted(piles[:_NAMED_PILES])]
    if len(piles) > _NAMED_PILES:
        if said_heaped:
            return []
        values.append("other values")
    template = (
        "The outcome piles up at {values}, which alone can make its effects vary.¶ A cap within "
        "one group does that, as do round answers, and winsorizing each arm or group by itself."
    )
    return [caveat("other_piles", template, values=values)]


def filled_moderator_notes(outcome: Descriptives, filled: Mapping[str, list[int]]) -> list[Note]:
    """`filled` has the columns of each covariate whose gaps were filled."""
    terms = [
        term
        for term, places in filled.items()
        if any(abs(outcome.slope_scores[place]) > MODERATING_SLOPE for place in places)
    ]
    if not terms:
        return []
    template = (
        "The effect varies with {terms}, and so among the rows whose gaps were filled. That alone "
        "leaves variation unexplained, and can cause a rejection.¶ Compare missing='drop'."
    )
    return [caveat("filled_moderator", template, terms=terms)]


def dominance_note(outcome: Descriptives, smaller_arm: int) -> list[Note]:
    is_dominated = outcome.dominance > MAX_ROW_SHARE_OF_VARIANCE and not outcome.two_valued
    if not is_dominated or smaller_arm < MIN_ROWS_FOR_DOMINANCE:
        return []
    template = (
        "One row holds {share:.0%} of an arm's variance, so it drives the average effect, its "
        "error and the sd."
    )
    return [caveat("dominant_row", template, share=outcome.dominance)]
