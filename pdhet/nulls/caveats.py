"""Outcomes on which the same amount for everyone is hardly possible, whatever the treatment."""

from pdhet.estimation.descriptives import Descriptives
from pdhet.notes import Note, caveat, info

_TWO_VALUES = caveat(
    "two_values",
    "The outcome takes two values, so any non-zero average effect already implies that effects "
    "vary, and the test only repeats that the average effect is not zero.",
)
_FLOOR = caveat(
    "floor",
    "The outcome has a floor at zero, where the same amount for everyone is hardly possible.",
)
_PILE = "The outcome piles up at a {side} of {value}, which alone makes its effects vary."
_TRY_RATIO = info("try_ratio", "effect='proportional' tests for the same percentage.")
_TRY_BOUNDS = info("try_bounds", "bounds= tests for the same amount, but for a floor or a ceiling.")


def shift_caveats(outcome: Descriptives, is_rejected: bool) -> list[Note]:
    """The caveats of a null under which the outcome shifts, with what to try in its place."""
    if outcome.two_valued:
        return [_TWO_VALUES]
    if not is_rejected:
        return []
    floor, ceiling = outcome.piles
    if outcome.has_floor:
        return [_FLOOR, _TRY_RATIO, *pile_notes(None, ceiling), _TRY_BOUNDS]
    notes = pile_notes(floor, ceiling)
    if notes:
        notes.append(_TRY_BOUNDS)
    return notes


def pile_notes(floor: float | None, ceiling: float | None) -> list[Note]:
    """A caveat for each end of the outcome at which rows pile up."""
    return [
        caveat(f"pile_at_{side}", _PILE, side=side, value=f"{value:,.6g}")
        for side, value in (("floor", floor), ("ceiling", ceiling))
        if value is not None
    ]
