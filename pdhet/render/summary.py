"""A report made of tables, after statsmodels' `Summary`."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

from pdhet.render import latex
from pdhet.render.notebook import mime_bundle
from pdhet.render.table import Table

PathLike: TypeAlias = str | os.PathLike[str] | None


def saved(text: str, path: PathLike) -> str:
    """The text, which is also written to `path` if there is one."""
    if path is not None:
        Path(path).write_text(text, encoding="utf-8", newline="")
    return text


@dataclass(frozen=True, repr=False)
class Summary:
    """Print it, show it in a notebook, or convert it.

    Attributes
    ----------
    tables : list of Table
        Each has the same `as_*` methods, and `data`.
    """

    tables: list[Table]

    def as_text(self) -> str:
        return "".join(table.as_text() for table in self.tables)

    def as_latex(
        self, longtable: bool | None = None, tabular: bool = False, standalone: bool = False
    ) -> str:
        return latex.render(self.tables, longtable, tabular, standalone)

    def as_html(self) -> str:
        return "".join(table.as_html() for table in self.tables)

    def as_markdown(self) -> str:
        return "\n".join(table.as_markdown() for table in self.tables)

    def as_csv(self) -> str:
        return "\n".join(table.as_csv() for table in self.tables)

    def __str__(self) -> str:
        return self.as_text().rstrip("\n")

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return self.as_html()

    def _repr_mimebundle_(self, include: Any = None, exclude: Any = None) -> dict[str, str]:
        return mime_bundle(self.tables)
