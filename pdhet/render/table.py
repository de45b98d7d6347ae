"""A table that writes itself in every format."""

from collections.abc import Sequence
from typing import Any

from pdhet.render import latex, plain
from pdhet.render.grid import Cell, Column, Grid, Panel
from pdhet.render.notebook import mime_bundle


class Table(Grid):
    def as_latex(
        self, longtable: bool | None = None, tabular: bool = False, standalone: bool = False
    ) -> str:
        return latex.render([self], longtable, tabular, standalone)

    def as_text(self) -> str:
        return plain.as_text(self)

    def as_markdown(self) -> str:
        return plain.as_markdown(self)

    def as_html(self) -> str:
        return plain.as_html(self)

    def as_csv(self) -> str:
        return plain.as_csv(self)

    def _repr_mimebundle_(self, include: Any = None, exclude: Any = None) -> dict[str, str]:
        return mime_bundle([self])

    __str__ = as_text
    _repr_html_ = as_html


def facts_table(caption: str, facts: dict[str, str], notes: Sequence[str] = ()) -> Table:
    """A line "name: text" for each fact whose text is not empty.

    Spaces after a name are dropped, so that they can tell two facts of one name apart.
    """
    rows: list[list[Cell] | Panel] = [
        [f"{name.rstrip()}:", text] for name, text in facts.items() if text
    ]
    return Table([Column("", numeric=False)] * 2, rows, list(notes), caption)
