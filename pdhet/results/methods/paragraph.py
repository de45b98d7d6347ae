"""Sentences about one result or several, joined into a paragraph."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from pdhet.notes import Note, info, merged, verbatim, worded
from pdhet.prose import listed
from pdhet.render.words import Namer, namer
from pdhet.results.reported_design import baselines_phrase

FitOptions: TypeAlias = Mapping[str, Any]
#: One entry for each step of a call, always in the same order, with that step's sentences.
Steps: TypeAlias = list[list[Note]]
_BASELINE = "own_baseline"


def paper_names(labels: Any) -> Namer:
    """The user's labels, or else a term without the formula's own syntax."""
    return namer(labels, in_prose=True)


def paragraph(results: Sequence[Steps], identifiers: Sequence[Sequence[str]], name: Namer) -> str:
    """The results' sentences, step by step. One that holds for only some results names them.

    `identifiers` tell each result from the others: its outcome first, and then any subgroup or arm.
    """
    sentences = []
    for step in zip(*results, strict=True):
        for alike, places in merged(_with_baselines_together(step, name)):
            text = worded(alike, name)
            if len(places) < len(results):
                text = f"For {_whose(places, identifiers)}, {text[0].lower()}{text[1:]}"
            sentences.append(text)
    return " ".join(sentences)


def baseline_note(outcome: str, terms: Sequence[str]) -> Note:
    """An outcome's baseline, which `paragraph` words in one sentence with the other outcomes'."""
    return info(_BASELINE, "", outcome=outcome, terms=terms)


def _with_baselines_together(step: Sequence[list[Note]], name: Namer) -> list[list[Note]]:
    """Each result's sentences, with one sentence on all the baselines in place of its own."""
    stated = (dict(note.values) for notes in step for note in notes if note.kind == _BASELINE)
    pairs = list(dict.fromkeys((values["outcome"], values["terms"]) for values in stated))
    together = dict(pairs)

    def sentence(note: Note) -> Note:
        values = dict(note.values)
        # Results from several calls may give one outcome different baselines.
        is_ambiguous = len(together) < len(pairs)
        baselines = {values["outcome"]: values["terms"]} if is_ambiguous else together
        phrase = baselines_phrase(baselines, name, most=len(pairs))
        if len(baselines) > 1:
            return verbatim(f"Each outcome is adjusted for its own baseline: {phrase}.")
        if values["terms"]:
            return verbatim(f"The outcome is adjusted for its baseline, {phrase}.")
        return verbatim("The outcome has no baseline.")

    return [[sentence(n) if n.kind == _BASELINE else n for n in notes] for notes in step]


def _whose(places: frozenset[int], identifiers: Sequence[Sequence[str]]) -> str:
    """Name the results at these places. An outcome is enough where all its results are meant."""
    elsewhere = {outcome for place, (outcome, *_) in enumerate(identifiers) if place not in places}
    names = []
    for place in sorted(places):
        outcome, *details = identifiers[place]
        if details and outcome in elsewhere:
            names.append(f"{outcome} ({', '.join(details)})")
        else:
            names.append(outcome)
    return listed(dict.fromkeys(names), most=len(identifiers))
