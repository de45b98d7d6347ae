"""Terms that run, but hardly mean what was intended."""

import ast
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pdhet.errors import HetError
from pdhet.formulas.binding import LOOKUPS
from pdhet.formulas.parsing import decode
from pdhet.formulas.syntax import Trace, called, operands, uses_columns
from pdhet.notes import Note, info, warning


@dataclass
class Findings:
    """What evaluating terms brought to light, in a form that adds up over partitions."""

    #: Each warning, and whether some row has shown it to be needless.
    cleared: dict[Note, bool] = field(default_factory=dict)
    #: Columns of text that a term took for numbers, and those that it could not.
    read_as_numbers: set[Hashable] = field(default_factory=set)
    words: set[Hashable] = field(default_factory=set)

    def update(self, other: "Findings") -> None:
        for note, cleared in other.cleared.items():
            self.cleared[note] = self.cleared.get(note, False) or cleared
        self.read_as_numbers |= other.read_as_numbers
        self.words |= other.words

    @property
    def notes(self) -> list[Note]:
        notes = [note for note, cleared in self.cleared.items() if not cleared]
        if names := sorted(map(repr, self.read_as_numbers)):
            template = "Text in {columns} was read as numbers."
            notes.append(info("text_as_numbers", template, columns=", ".join(names)))
        return notes


def _written(node: ast.AST) -> str:
    return decode(ast.unparse(node))


def _kind(trace: Trace, node: ast.AST) -> str:
    return getattr(getattr(trace.rows(node), "dtype", None), "kind", "")


def find_slips(trace: Trace, text: str, findings: Findings) -> None:
    for node, value in trace.values.items():
        operator = getattr(node, "op", None) or next(iter(getattr(node, "ops", ())), None)
        if isinstance(operator, ast.Add) and {_kind(trace, n) for n in operands(node)} == {"b"}:
            template = (
                "In {term}, + between two conditions means 'or'.¶ To count them, write 1 * (...)."
            )
            findings.cleared[warning("sum_of_conditions", template, term=text)] = False
        is_test = isinstance(operator, ast.Eq | ast.NotEq) or called(node) in ("eq", "ne", "isin")
        if is_test and _kind(trace, node) == "b" and not all(map(uses_columns, operands(node))):
            negated = isinstance(operator, ast.NotEq) or called(node) == "ne"
            known = pd.Series(np.asarray(value, object)).dropna().astype(bool)
            note = warning(
                "unmatched_value",
                "In {term}, no row has the value that {test} looks for.¶ Check its spelling, and "
                "whether the column holds text or numbers.",
                term=text,
                test=_written(node),
            )
            findings.update(Findings({note: bool((known != negated).any())}))


def check_rows(trace: Trace, text: str, whole: bool) -> None:
    """Refuse a Series with other rows than the frame's, unless pandas matches it by its index."""
    for node, value in trace.values.items():
        user = trace.syntax.consumer(node)
        if not isinstance(value, pd.Series | pd.DataFrame) or user is None:
            continue
        outside = not uses_columns(node)
        if (whole or not outside) and value.index.equals(trace.index):
            continue
        if called(user) in LOOKUPS or (not outside and len(value) != len(trace.index)):
            continue
        function: Any = trace.values.get(getattr(user, "func", user))
        by_index = (
            isinstance(user, ast.BinOp | ast.Compare | ast.Subscript)
            or isinstance(getattr(function, "__self__", None), pd.Series | pd.DataFrame)
            or called(user) in ("I", "C")
            or getattr(user, "attr", "values") not in ("values", "array", "iloc")
        ) and called(user) not in ("to_numpy", "tolist", "reset_index")
        summarized = trace.rows(user) is None and not isinstance(trace.values.get(user), pd.Series)
        if not summarized and not (whole and by_index):
            raise HetError(
                f"In {text}, the rows of {_written(node)} cannot be matched to the frame's by "
                "their index. Add it to the frame as a column."
            )
