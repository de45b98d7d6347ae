"""What a reader of a test must be told beside its p-value."""

from collections.abc import Sequence

from pdhet.estimation.descriptives import Descriptives
from pdhet.inference.pvalues import Inference
from pdhet.notes import Note, caveat, info
from pdhet.pipeline.call import Call
from pdhet.pipeline.caveats import (
    beyond_bounds,
    dominance_note,
    filled_moderator_notes,
    other_pile_notes,
)
from pdhet.pipeline.contrast import Contrast

#: For each kind of caveat, what a joint test says before the list of its outcomes that have it.
_JOINTLY = {
    "two_values": "Two values only, so that any non-zero average effect makes the null false",
    "floor": "A floor at zero, where the same amount for everyone is hardly possible",
    "pile_at_floor": "A floor that rows pile up at, which alone makes effects vary",
    "pile_at_ceiling": "A ceiling that rows pile up at, which alone makes effects vary",
    "other_piles": "Values that rows pile up at, which alone can make effects vary",
    "filled_moderator": "An effect that varies with a covariate whose gaps were filled",
    "dominant_row": "One row holds over half of an arm's variance",
}
# These two take the place of the notes of their kinds where the conditional test used the terms.
_ATOM = caveat(
    "covariates_left_out",
    "Many rows of each arm share one value, so under the null they have one effect whatever their "
    "covariates. Covariates and controls serve only the conditional test, which compares the arms "
    "along each.¶ An effect linear in the covariates would have scattered those rows.",
)
_TWO_VALUES = caveat(
    "two_values",
    "The outcome takes two values, so any non-zero average effect already implies that effects "
    "vary. The test asks whether the average effect is zero, overall and along each term.",
)


def joint_caveats(outcomes: Sequence[str], by_outcome: list[list[Note]]) -> list[Note]:
    """A joint test has one row in its table, so its caveats name their outcomes."""
    caveats = []
    for kind, text in _JOINTLY.items():
        names = [
            name
            for name, notes in zip(outcomes, by_outcome, strict=True)
            if any(note.kind == kind for note in notes)
        ]
        if names:
            caveats.append(caveat(kind, text + ": {outcomes}.", outcomes=names))
    return caveats


def joint_net_note(outcome: str, replaced: float) -> Note:
    template = (
        "The p-value is the safety net's, ten times the adjusted p-value of {outcome:label} alone; "
        "the joint statistic gives {p:.2g}."
    )
    return caveat("safety_net", template, outcome=outcome, p=replaced)


def add_test_notes(contrast: Contrast, call: Call) -> None:
    inferred = contrast.inferred
    if inferred is None:
        return
    if inferred.inference == "asymptotic" and call.options.n_resamples_given:
        template = "n_resamples was not used: asymptotic inference makes no draws."
        contrast.notes.append(info("unused_draws", template))
    caveats = [
        _test_caveats(outcome, filled, inferred, contrast, call)
        + dominance_note(outcome, min(contrast.arm_rows))
        for outcome, filled in zip(contrast.descriptives, contrast.filled_places, strict=True)
    ]
    contrast.notes += joint_caveats(call.joint, caveats) if call.joint else caveats[0]
    if inferred.caught is not None:
        place, replaced_pvalue = inferred.caught
        contrast.notes.append(joint_net_note(call.joint[place], replaced_pvalue))
    contrast.notes += inferred.notes
    if inferred.terms:
        reworded = {_TWO_VALUES.kind: _TWO_VALUES}
        if inferred.plan.atom is not None:
            reworded[_ATOM.kind] = _ATOM
        contrast.notes = [reworded.get(note.kind, note) for note in contrast.notes]


def _test_caveats(
    outcome: Descriptives,
    filled: dict[str, list[int]],
    inferred: Inference,
    contrast: Contrast,
    call: Call,
) -> list[Note]:
    """What else than varying effects could make this outcome's test reject."""
    outcome = beyond_bounds(outcome, contrast.bounds)
    is_rejected = inferred.pvalue <= 0.05
    notes = call.null.caveats(outcome, is_rejected)
    if not is_rejected:
        return notes
    notes += other_pile_notes(outcome, any(note.kind == "heaps" for note in inferred.notes))
    # Beside an atom, the test fits no slope on the covariates.
    if inferred.plan.adjustment != "none":
        notes += filled_moderator_notes(outcome, filled)
    return notes
