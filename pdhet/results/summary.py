"""A report made of tables, after statsmodels' `Summary`."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

from pdhet.results.table import Table

PathLike: TypeAlias = str | os.PathLike[str] | None


def saved(text: str, path: PathLike) -> str:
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

    def as_latex(self) -> str:
        return "\n".join(table.as_latex() for table in self.tables)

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


class Summarized:
    """A result whose tables are those of its summary."""

    def summary(self) -> Summary:
        raise NotImplementedError

    def to_latex(self, path: PathLike = None) -> str:
        """The summary as booktabs tables, returned and also written to `path` if given."""
        return saved(self.summary().as_latex(), path)

    def to_markdown(self, path: PathLike = None) -> str:
        """The summary as Markdown."""
        return saved(self.summary().as_markdown(), path)

    def _repr_html_(self) -> str:
        return self.summary().as_html()
