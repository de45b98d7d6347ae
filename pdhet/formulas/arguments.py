"""Keyword arguments that name outcomes or terms, bound to a frame's columns."""

from collections.abc import Iterable, Mapping
from typing import Any

from pdhet.errors import HetError
from pdhet.formulas.binding import Bound, BoundTerm, ColumnNames, bind, bind_column
from pdhet.formulas.parsing import parse_outcome, parse_terms


def as_list(value: Any) -> list[Any]:
    if value is None:
        return []
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def bind_outcome(
    entry: Any, columns: ColumnNames, context: Mapping[str, Any], argument: str = "outcomes="
) -> Bound:
    if entry in columns or not isinstance(entry, str) or set(entry).isdisjoint("(`{+-*/<>="):
        return bind_column(columns.find(entry, argument))
    try:
        return bind(parse_outcome(entry, argument), columns, context)
    except HetError as error:
        raise HetError(f"{error}{columns.hint(entry)}") from None


def bind_term_list(
    entries: Any, columns: ColumnNames, context: Mapping[str, Any], argument: str
) -> list[BoundTerm]:
    """Each entry is a column's label, which is never evaluated, or terms as in a formula."""
    terms: list[BoundTerm] = []
    for entry in as_list(entries):
        if entry in columns or not isinstance(entry, str) or entry.isidentifier():
            terms.append((bind_column(columns.find(entry, argument)),))
        else:
            for term in parse_terms(entry, argument):
                terms.append(tuple(bind(factor, columns, context) for factor in term))
    return terms
