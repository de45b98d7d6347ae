"""A term cut into steps, each of which turns values with rows into another."""

import ast
from typing import Any

import numpy as np
import pandas as pd

from pdhet.formulas import handling
from pdhet.formulas.syntax import Trace, called, uses_columns


class Step:
    """A node, the nearest values with rows that it works on, and the syntax in between."""

    def __init__(self, trace: Trace, node: ast.AST) -> None:
        self.node = node
        self.inputs: list[ast.AST] = []
        self.syntax: list[ast.AST] = []
        pending = [node]
        while pending:
            self.syntax.append(part := pending.pop())
            if getattr(part, "attr", "") == "index" or called(part).endswith("_like"):
                # These take a column's labels or length, and none of its values.
                continue
            for child in ast.iter_child_nodes(part):
                if trace.has_rows(child):
                    self.inputs.append(child)
                elif not _is_summary(trace, child):
                    pending.append(child)
        self.words = handling.words_in(self.syntax, trace.names)
        self.runs_user_code = bool(handling.user_code(self.syntax, trace.names)) or any(
            isinstance(part, ast.Lambda) for part in self.syntax
        )


def _is_summary(trace: Trace, node: ast.AST) -> bool:
    """A mean or a table of means belongs to no row, so it passes no gap on."""
    if node not in trace.values or not uses_columns(node):
        return False
    value = trace.values[node]
    if isinstance(value, pd.Series | pd.DataFrame):
        return len(value) != len(trace.index)
    if isinstance(value, np.ndarray):
        return len(trace.index) not in value.shape
    return pd.api.types.is_scalar(value)


def choices_of(node: ast.AST) -> list[tuple[ast.AST | None, ast.AST | None]] | None:
    """Of a call that picks one value a row: (condition, value) pairs, the last unconditional."""
    if not isinstance(node, ast.Call) or not isinstance(node.func, ast.Attribute):
        return None
    name, owner = called(node), node.func.value
    given: list[Any] = [*node.args, *(keyword.value for keyword in node.keywords), None, None, None]
    if any(keyword.arg not in ("other", "default") for keyword in node.keywords):
        return None
    if getattr(owner, "id", "") not in ("np", "numpy"):
        kept, other = (owner, given[1]) if name == "where" else (given[1], owner)
        return [(given[0], kept), (None, other)] if name in ("where", "mask") else None
    if name == "where":
        return [(given[0], given[1]), (None, given[2])]
    if name == "select" and all(isinstance(part, ast.List | ast.Tuple) for part in given[:2]):
        return [*zip(given[0].elts, given[1].elts, strict=True), (None, given[2])]
    return None
