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


def paragraph(results: Sequence[Steps], rows: Sequence[Sequence[str]], name: Namer) -> str:
    """A sentence that holds for only some of the results names them.

    `rows` tells each result from the others: its outcome first, and then any subgroup or arm.
    """
    sentences = []
    for step in zip(*results, strict=True):
        for alike, having in merged(step):
            text = worded(alike, name)
            if len(having) < len(results):
                text = f"For {_whose(having, rows)}, {text[0].lower()}{text[1:]}"
            sentences.append(text)
    return " ".join(sentences)


def _whose(having: frozenset[int], rows: Sequence[Sequence[str]]) -> str:
    others = {row[0] for place, row in enumerate(rows) if place not in having}
    names = (
        f"{outcome} ({', '.join(rest)})" if rest and outcome in others else outcome
        for outcome, *rest in (rows[place] for place in sorted(having))
    )
    return listed(dict.fromkeys(names), most=len(rows))
