"""A result's notes: strings for its readers, and values for its tables."""

from collections.abc import Iterable
from typing import Any

from pdhet.notes import Level, Note, in_order, verbatim, worded
from pdhet.render.words import Namer


def note_fields(notes: Iterable[Note]) -> dict[str, Any]:
    """The fields of a `Noted` result."""
    ordered = in_order(notes)
    return {"notes": tuple(dict.fromkeys(map(str, ordered))), "_notes": tuple(ordered)}


class Noted:
    notes: tuple[str, ...]
    #: The fields of each `Note`. Results of 0.2.0 and before have only the strings.
    _notes: tuple[tuple[Any, ...], ...]

    @property
    def _typed_notes(self) -> list[Note]:
        if self._notes:
            return [Note(*fields) for fields in self._notes]
        return [verbatim(text, self._level_of(text)) for text in self.notes]

    def _level_of(self, text: str) -> Level:
        if text in getattr(self, "warnings", ()):
            return "warning"
        return "caveat" if text in getattr(self, "caveats", ()) else "info"

    def _worded_notes(self, name: Namer, prefix: str = "") -> list[str]:
        return [prefix + worded([note], name) for note in self._typed_notes]
