"""The notes of a table whose rows or columns are results, each one comparison of two arms."""

import re
from collections.abc import Hashable, Sequence
from typing import Any

from pdhet.notes import Note, info, merged, worded
from pdhet.prose import listed
from pdhet.render.words import Namer
from pdhet.results.reported_design import ReportedDesign, arm_label, design_notes
from pdhet.results.subgroups import InSubgroup

#: The codes of a treatment that is a dummy, whose name alone says what is compared.
_DUMMY_CODES = ((1, 0), (1.0, 0.0), (True, False))


def has_several_arms(results: Sequence[Any]) -> bool:
    return len({str(result.treatment) for result in results}) > 1


def arm_name(result: Any, level: Any, name: Namer) -> str:
    """An arm in a sentence or a heading. A bare number follows the treatment's name."""
    label = arm_label(result._treatment_name, level, name)
    if label == str(level) and not isinstance(level, str) and result._treatment_name:
        return f"{name(result._treatment_name)} = {label}"
    return label


def arms_note(result: Any, name: Namer, several_arms: bool = False) -> Note:
    """Which arms are compared. With `several_arms`, the table itself names the treated one."""
    control = arm_name(result, result.control, name)
    if several_arms:
        return info("arms", "Each arm is compared with {control}.", control=control)
    treated = arm_name(result, result.treatment, name)
    treatment = name(result._treatment_name)
    as_dummies = [(f"{treatment} = {on}", f"{treatment} = {off}") for on, off in _DUMMY_CODES]
    if (treated, control) in as_dummies and len(result._arm_texts) == 2:
        return info("arms", "The treatment is {treatment}.", treatment=treatment)
    return info(
        "arms", "Effects compare {treated} with {control}.", treated=treated, control=control
    )


def design_sentences(results: Sequence[InSubgroup], name: Namer) -> list[list[str]]:
    """For each result, the sentence on its design if that is known.

    Designs that differ only in their baselines and counts of strata and clusters share one.
    """

    def kind(design: ReportedDesign | None) -> Hashable:
        if design is None:
            return None
        assignment = design.strata, design.cluster, design.own_assignments
        return assignment, design.weights, design.shared_controls, bool(design.baseline)

    designs = [result._reported_design for result in results]
    alike: dict[Hashable, list[ReportedDesign | None]] = {}
    for design in designs:
        alike.setdefault(kind(design), []).append(design)
    sentences = {key: design_notes(members, name) for key, members in alike.items()}
    return [sentences[kind(design)] for design in designs]


def column_notes(names: Sequence[str], notes: Sequence[Sequence[Note]], name: Namer) -> list[str]:
    """Each note once, after the columns that it holds for unless that is all of them."""
    sentences = []
    for alike, places in merged(notes):
        text = worded(alike, name)
        if len(places) < len(names):
            columns = listed(dict.fromkeys(names[place] for place in sorted(places)), len(places))
            if headed := re.match(r"(\w+): (.*)", text):
                text = f"{headed[1]} for {columns}: {headed[2]}"
            else:
                text = f"For {columns}, {_continuing(text, alike[0])}"
        sentences.append(text)
    return sentences


def _continuing(text: str, note: Note) -> str:
    """The sentence without its capital, unless it begins with an acronym or the user's text."""
    begins_with_a_value = note.template.startswith("{") and note.kind != "verbatim"
    is_ours = not begins_with_a_value or text.startswith("The ")
    if is_ours and re.match("[A-Z][a-z ]", text):
        return text[0].lower() + text[1:]
    return text
