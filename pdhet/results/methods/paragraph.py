"""Sentences about one result or several, joined into a paragraph."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from pdhet.notes import Note, merged, worded
from pdhet.prose import listed
from pdhet.render.words import Namer, namer

FitOptions: TypeAlias = Mapping[str, Any]
#: One entry for each step of a call, always in the same order, with that step's sentences.
Steps: TypeAlias = list[list[Note]]


def paper_names(labels: Any) -> Namer:
    """The user's labels, or else a term without the formula's own syntax."""
    return namer(labels, in_prose=True)


def paragraph(results: Sequence[Steps], identifiers: Sequence[Sequence[str]], name: Namer) -> str:
    """The results' sentences, step by step. One that holds for only some results names them.

    `identifiers` tell each result from the others: its outcome first, and then any subgroup or arm.
    """
    sentences = []
    for step in zip(*results, strict=True):
        for alike, places in merged(step):
            text = worded(alike, name)
            if len(places) < len(results):
                text = f"For {_whose(places, identifiers)}, {text[0].lower()}{text[1:]}"
            sentences.append(text)
    return " ".join(sentences)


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
