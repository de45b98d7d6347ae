"""What an outcome's own distribution changes in the reading of a result."""

from collections.abc import Sequence

from pdhet.estimation.descriptives import Descriptives
from pdhet.notes import Note, caveat
from pdhet.thresholds import MAX_ROW_SHARE_OF_VARIANCE, MIN_ROWS_FOR_DOMINANCE

#: For each kind of caveat, what a joint test says before the list of its outcomes that have it.
_JOINTLY = {
    "two_values": "Two values only, so that any non-zero average effect makes the null false",
    "floor": "A floor at zero, where the same amount for everyone is hardly possible",
    "pile_at_floor": "A floor that rows pile up at, which alone makes effects vary",
    "pile_at_ceiling": "A ceiling that rows pile up at, which alone makes effects vary",
    "dominant_row": "One row holds over half of an arm's variance",
}


def joint_caveats(outcomes: Sequence[str], by_outcome: list[list[Note]]) -> list[Note]:
    """A joint test has one row in its table, so its caveats name their outcomes."""
    kinds = {
        name: {note.kind for note in notes}
        for name, notes in zip(outcomes, by_outcome, strict=True)
    }
    return [
        caveat(kind, text + ": {outcomes}.", outcomes=names)
        for kind, text in _JOINTLY.items()
        if (names := [name for name, own in kinds.items() if kind in own])
    ]


def joint_net_note(outcome: str, replaced: float) -> Note:
    template = (
        "The p-value is the safety net's, ten times the adjusted p-value of {outcome:label} alone; "
        "the joint statistic gives {p:.2g}."
    )
    return caveat("safety_net", template, outcome=outcome, p=replaced)


def dominance_note(outcome: Descriptives, smaller_arm: int) -> list[Note]:
    is_dominated = outcome.dominance > MAX_ROW_SHARE_OF_VARIANCE and not outcome.two_valued
    if not is_dominated or smaller_arm < MIN_ROWS_FOR_DOMINANCE:
        return []
    template = (
        "One row holds {share:.0%} of an arm's variance, so it drives the average effect, its "
        "error and the sd."
    )
    return [caveat("dominant_row", template, share=outcome.dominance)]
