"""What there is to say about a result, kept as values and put into words last.

A note's template is a format string. Its numbers are quantities, which become ranges when the notes
of several results merge; any other value is text, and keeps notes apart. `{x:label}` takes the
user's display name for `x`, and a tuple is written as a list of such names. What follows a ¶
is advice or detail, which a paper's table leaves out; so is the remedy in a value called `reason`.
"""

from collections.abc import Callable, Hashable, Iterable, Sequence
from numbers import Integral, Real
from string import Formatter
from typing import Any, Literal, NamedTuple, TypeAlias

from pdhet.prose import listed

#: A caveat changes how the numbers are read, and a warning is a reason to doubt them. Every table
#: prints both. The rest is for summaries.
Level: TypeAlias = Literal["info", "caveat", "warning"]


class Note(NamedTuple):
    """All built-in values, so that results can store it."""

    kind: str
    level: Level
    template: str
    values: tuple[tuple[str, Any], ...]

    @property
    def apart_from_quantities(self) -> Hashable:
        """Notes that are equal in this merge."""
        return *self[:3], tuple(pair for pair in self.values if not _is_quantity(pair[1]))

    def __str__(self) -> str:
        return worded([self])


def _is_quantity(value: Any) -> bool:
    return type(value) in (int, float)


def _built_in(value: Any) -> Any:
    if isinstance(value, tuple | list):
        return tuple(map(str, value))
    if isinstance(value, Real) and not isinstance(value, bool):
        return int(value) if isinstance(value, Integral) else float(value)
    return str(value)


def _maker(level: Level) -> Callable[..., Note]:
    def make(kind: str, template: str, /, **values: Any) -> Note:
        return Note(kind, level, template, tuple((k, _built_in(v)) for k, v in values.items()))

    return make


info = _maker("info")
caveat = _maker("caveat")
warning = _maker("warning")


def verbatim(text: str, level: Level = "info") -> Note:
    """A sentence that is already in words, and merges only with itself."""
    return Note("verbatim", level, "{text}", (("text", text),))


def worded(alike: Sequence[Note], name: Callable[[Any], str] = str) -> str:
    """One sentence for notes that differ only in their quantities."""
    each = [dict(note.values) for note in alike]
    parts = []
    for words, field, spec, _ in Formatter().parse(alike[0].template):
        parts.append(words.replace("¶", ""))
        if field is None:
            continue
        value = each[0][field]
        if _is_quantity(value):
            ends = (format(end(values[field] for values in each), spec or "") for end in (min, max))
            parts.append(" to ".join(dict.fromkeys(ends)))
        elif isinstance(value, tuple):
            parts.append(listed(map(name, value)))
        else:
            parts.append(name(value) if spec == "label" else value)
    return "".join(parts)


def for_a_paper(notes: Iterable[Note]) -> list[Note]:
    """The caveats and the warnings, without their advice."""
    return list(dict.fromkeys(_brief(note) for note in notes if note.level != "info"))


def _brief(note: Note) -> Note:
    template = note.template.partition("¶")[0]
    if "¶" in note.template and not template.endswith("."):
        template += "."
    fields = {field for _, field, _, _ in Formatter().parse(template)}
    values = (
        (name, value.partition("; ")[0] if name == "reason" else value)
        for name, value in note.values
        if name in fields
    )
    return note._replace(template=template, values=tuple(values))


def merged(by_row: Iterable[Iterable[Note]]) -> list[tuple[list[Note], frozenset[int]]]:
    """Each set of notes that merge, with the rows that have one, in order of first appearance."""
    groups: dict[Hashable, tuple[list[Note], set[int]]] = {}
    for row, notes in enumerate(by_row):
        for note in notes:
            alike, rows = groups.setdefault(note.apart_from_quantities, ([], set()))
            alike.append(note)
            rows.add(row)
    return [(alike, frozenset(rows)) for alike, rows in groups.values()]


def in_order(notes: Iterable[Note]) -> list[Note]:
    """Each once, with the warnings first."""
    return sorted(dict.fromkeys(notes), key=lambda note: note.level != "warning")


def warnings_among(notes: Iterable[Note]) -> list[Note]:
    return [note for note in notes if note.level == "warning"]
