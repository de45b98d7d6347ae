"""Formula factors bound to a frame's columns and to the caller's names."""

import ast
import builtins
import copy
import difflib
import unicodedata
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from inspect import isfunction
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pdhet.errors import HetError
from pdhet.formulas.parsing import Factor, decode, encode
from pdhet.formulas.syntax import local_names
from pdhet.formulas.transforms import BUILT_IN
from pdhet.notes import Note, info

#: Methods that look values up in a Series, whose rows then need not be the frame's.
LOOKUPS = ("map", "isin", "replace")


class ColumnNames:
    """A frame's column labels, under the names that a formula can spell."""

    def __init__(self, labels: pd.Index, n_rows: int | None = None) -> None:
        self.n_rows = n_rows
        self.labels: dict[str, list[Hashable]] = {}
        for label in labels.tolist():
            self.labels.setdefault(str(label), []).append(label)

    def __contains__(self, name: object) -> bool:
        return str(name) in self.labels

    def with_name(self, name: str, label: Hashable) -> "ColumnNames":
        """The same columns, with `name` standing for `label`."""
        renamed = copy.copy(self)
        renamed.labels = self.labels | {name: [label]}
        return renamed

    def find(self, name: object, role: str = "The formula") -> Hashable:
        found = self.labels.get(str(name))
        if found is None:
            raise HetError(f"{role} names {name!r}, which is not a column.{self.hint(str(name))}")
        if len(found) > 1:
            raise HetError(
                f"The frame has {len(found)} columns named {name!r}. Rename or drop the duplicates."
            )
        return found[0]

    def hint(self, name: str) -> str:
        folded = {known.strip().casefold(): known for known in self.labels}
        close = [folded[match] for match in difflib.get_close_matches(name.casefold(), folded)]
        if close:
            return f" Did you mean {' or '.join(map(repr, close))}?"
        shown = ", ".join(repr(known[:60]) for known in list(self.labels)[:8])
        return f" The columns are {shown}{', ...' if len(self.labels) > 8 else '.'}"


@dataclass(frozen=True)
class Bound:
    """A factor whose code calls each column by its alias, so that none can shadow a function."""

    text: str
    code: str
    columns: tuple[Hashable, ...]
    #: The caller's names that the code uses.
    names: Mapping[str, Any]
    is_column: bool
    #: As the names of coefficients have it.
    name: str
    #: Columns of text that are not all numbers, though one partition's may be.
    words: frozenset[Hashable] = frozenset()

    @property
    def label(self) -> Hashable:
        return self.columns[0] if self.is_column else self.text


BoundTerm: TypeAlias = tuple[Bound, ...]


def alias(label: Hashable) -> str:
    return encode(str(label))


def bind_column(label: Hashable) -> Bound:
    return Bound(str(label), alias(label), (label,), {}, True, str(label))


def bind(factor: Factor, columns: ColumnNames, context: Mapping[str, Any]) -> Bound:
    # formulaic takes day.dt.month for one name, and so it may be.
    is_attribute = factor.text not in columns and factor.code.partition(".")[0] in columns
    if factor.is_name and not is_attribute:
        return bind_column(columns.find(factor.text))
    binder = _Binder(factor.text, columns, context)
    tree = ast.parse(factor.code, mode="eval")
    binder.local = local_names(tree)
    code = ast.unparse(binder.visit(tree))
    if not binder.used:
        raise HetError(f"The term {factor.text} uses no column of the frame.")
    if any(map(_is_caret_for_power, ast.walk(tree))):
        raise HetError(f"In {factor.text}, ^ is Python's exclusive or. For a power, write **.")
    used = tuple(dict.fromkeys(binder.used))
    return Bound(factor.text, code, used, binder.names, False, decode(code))


def _is_caret_for_power(node: ast.AST) -> bool:
    if not (isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor)):
        return False
    # ^ binds loosely, so in x^2 + z its right side only starts with the exponent.
    start = node.right
    while isinstance(start, ast.BinOp | ast.UnaryOp):
        start = start.left if isinstance(start, ast.BinOp) else start.operand
    return any(
        isinstance(side, ast.Constant) and type(side.value) in (int, float)
        for side in (node.left, start)
    )


def shadowed(factor: Bound, context: Mapping[str, Any]) -> list[Note]:
    """Notes on the caller's own functions that the formula's built-in ones took the place of."""
    calls = [] if factor.is_column else ast.walk(ast.parse(factor.code, mode="eval"))
    names = {getattr(call.func, "id", "") for call in calls if isinstance(call, ast.Call)}
    context = getattr(context, "module_names", context)
    return [
        info(
            "shadowed_function",
            "In {term}, {name} is the formula's own function and not yours, which needs "
            "another name.",
            term=factor.text,
            name=name,
        )
        for name in sorted(names & BUILT_IN.keys() - {"I", "C", "Q"})
        if isfunction(own := context.get(name)) and not own.__module__.startswith("formulaic")
    ]


def _dotted(node: ast.AST) -> str | None:
    if isinstance(node, ast.Attribute):
        base = _dotted(node.value)
        return None if base is None else f"{base}.{node.attr}"
    return decode(node.id) if isinstance(node, ast.Name) else None


class _Binder(ast.NodeTransformer):
    def __init__(self, text: str, columns: ColumnNames, context: Mapping[str, Any]) -> None:
        self.text, self.columns, self.context = text, columns, context
        self.used: list[Hashable] = []
        self.names: dict[str, Any] = {}
        self.local: set[str] = set()

    def _is_column(self, node: ast.AST) -> bool:
        name = _dotted(node)
        return name is not None and name not in self.local and name in self.columns

    def _column(self, name: object) -> ast.expr:
        self.used.append(self.columns.find(name))
        return ast.Name(alias(self.used[-1]), ast.Load())

    def _outside(self, node: ast.Name, looked_up: bool = False) -> ast.expr:
        name = node.id = unicodedata.normalize("NFKC", written := decode(node.id))
        if name in self.local or name in BUILT_IN:
            return node
        if name in self.context:
            value = self.names[name] = self.context[name]
            if _holds_rows(value, self.columns.n_rows) and not looked_up:
                raise HetError(
                    f"The term {self.text} uses your variable {name!r}, whose rows cannot be "
                    "matched to the frame's. Add it to the frame as a column."
                )
        elif not hasattr(builtins, name):
            self.columns.find(written, f"The term {self.text}")
        return node

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return self._column(_dotted(node)) if self._is_column(node) else self._outside(node)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        return self._column(_dotted(node)) if self._is_column(node) else self._member(node)

    def _member(self, node: ast.Attribute) -> ast.Attribute:
        if not (isinstance(node.value, ast.Name) and node.value.id in ("np", "contr")):
            node.value = self.visit(node.value)
        return node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if _dotted(node.func) == "Q" and node.args and isinstance(node.args[0], ast.Constant):
            return self._column(node.args[0].value)
        if isinstance(node.func, ast.Name):
            self._outside(node.func)
        elif isinstance(node.func, ast.Attribute):
            self._member(node.func)
        else:
            node.func = self.visit(node.func)
        looks_up = getattr(node.func, "attr", "") in LOOKUPS

        def argument(value: ast.expr) -> ast.expr:
            if looks_up and isinstance(value, ast.Name) and not self._is_column(value):
                return self._outside(value, looked_up=True)
            return self.visit(value)

        node.args = [argument(value) for value in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        return node


def _holds_rows(value: Any, n_rows: int | None) -> bool:
    if isinstance(value, pd.Series | pd.DataFrame):
        return True
    return isinstance(value, np.ndarray) and value.shape[:1] == (n_rows,)
