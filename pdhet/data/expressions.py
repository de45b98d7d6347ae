"""Formula factors bound to a frame's columns and to the caller's names."""

import ast
import builtins
import difflib
from collections import ChainMap
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from pdhet.data.formula import Factor, decode, encode
from pdhet.errors import HetError

#: A column passed straight to one of these keeps its missing values: the formula deals with them.
_HANDLES_MISSING = {"fillna", "isna", "isnull", "notna", "notnull", "isnan", "nan_to_num"}
_LOGICAL = (ast.BitAnd, ast.BitOr, ast.BitXor, ast.Invert)


class ColumnNames:
    """A frame's column labels, under the names that a formula can spell."""

    def __init__(self, labels: pd.Index, n_rows: int | None = None) -> None:
        self.n_rows = n_rows
        self.labels: dict[str, list[Hashable]] = {}
        for label in labels.tolist():
            self.labels.setdefault(str(label), []).append(label)

    def __contains__(self, name: object) -> bool:
        return str(name) in self.labels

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
    #: The columns whose missing values drop a row.
    required: tuple[Hashable, ...]
    #: The columns wrapped in C(), whose text is never read as numbers.
    categorical: tuple[Hashable, ...]
    #: The caller's names that the code uses.
    names: Mapping[str, Any]
    is_column: bool

    @property
    def label(self) -> Hashable:
        return self.columns[0] if self.is_column else self.text


def alias(label: Hashable) -> str:
    return encode(str(label))


def bind_column(label: Hashable) -> Bound:
    return Bound(str(label), alias(label), (label,), (label,), (), {}, True)


def bind(factor: Factor, columns: ColumnNames, context: Mapping[str, Any]) -> Bound:
    if factor.is_name:
        return bind_column(columns.find(factor.text))
    binder = _Binder(factor.text, columns, context)
    tree = ast.parse(factor.code, mode="eval")
    binder.local = {n.arg for n in ast.walk(tree) if isinstance(n, ast.arg)} | {
        n.id for n in ast.walk(tree) if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)
    }
    code = ast.unparse(binder.visit(tree))
    if not binder.used:
        raise HetError(f"The term {factor.text} uses no column of the frame.")
    used, required = tuple(dict.fromkeys(binder.used)), tuple(dict.fromkeys(binder.required))
    categorical = tuple(binder.categorical)
    return Bound(factor.text, code, used, required, categorical, binder.names, False)


def _dotted(node: ast.AST) -> str | None:
    if isinstance(node, ast.Attribute):
        base = _dotted(node.value)
        return None if base is None else f"{base}.{node.attr}"
    return decode(node.id) if isinstance(node, ast.Name) else None


class _Binder(ast.NodeTransformer):
    def __init__(self, text: str, columns: ColumnNames, context: Mapping[str, Any]) -> None:
        self.text, self.columns, self.context = text, columns, context
        self.used: list[Hashable] = []
        self.required: list[Hashable] = []
        self.categorical: list[Hashable] = []
        self.names: dict[str, Any] = {}
        self.local: set[str] = set()

    def _is_column(self, node: ast.AST) -> bool:
        name = _dotted(node)
        return name is not None and name not in self.local and name in self.columns

    def _column(self, name: object, required: bool = True) -> ast.expr:
        label = self.columns.find(name)
        self.used.append(label)
        if required:
            self.required.append(label)
        return ast.Name(alias(label), ast.Load())

    def _outside(self, node: ast.Name) -> ast.expr:
        name = node.id
        if name in self.local or name in TRANSFORMS:
            return node
        if name in self.context:
            value = self.names[name] = self.context[name]
            if _holds_rows(value, self.columns.n_rows):
                raise HetError(
                    f"The term {self.text} uses your variable {name!r}, whose rows cannot be "
                    "matched to the frame's. Add it to the frame as a column."
                )
        elif not hasattr(builtins, name):
            self.columns.find(decode(name), f"The term {self.text}")
        return node

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return self._column(_dotted(node)) if self._is_column(node) else self._outside(node)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if self._is_column(node):
            return self._column(_dotted(node))
        return self._member(node)

    def _member(self, node: ast.Attribute) -> ast.Attribute:
        owner = node.value
        if isinstance(owner, ast.Name) and owner.id in ("np", "contr"):
            return node
        if node.attr in _HANDLES_MISSING and self._is_column(owner):
            node.value = self._column(_dotted(owner), required=False)
        else:
            node.value = self.visit(owner)
        return node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        function = (_dotted(node.func) or "").rpartition(".")[2]
        first = node.args[0] if node.args else None
        if function == "Q" and isinstance(first, ast.Constant):
            return self._column(first.value)
        if isinstance(node.func, ast.Name):
            self._outside(node.func)
        elif isinstance(node.func, ast.Attribute):
            node.func = self._member(node.func)
        is_method = isinstance(node.func, ast.Attribute) and function == "fillna"
        for place, argument in enumerate(node.args):
            if place == 0 and self._is_column(argument):
                handled = function in _HANDLES_MISSING and not is_method
                node.args[0] = self._column(_dotted(argument), required=not handled)
                if function == "C":
                    self.categorical.append(self.used[-1])
            else:
                node.args[place] = self.visit(argument)
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        return node

    def _operand(self, node: ast.expr, operator: ast.AST) -> ast.expr:
        # Boolean columns arrive as 0.0 and 1.0, which & | ~ would refuse.
        if isinstance(operator, _LOGICAL) and self._is_column(node):
            return ast.Compare(self.visit(node), [ast.NotEq()], [ast.Constant(0)])
        return self.visit(node)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        return ast.BinOp(
            self._operand(node.left, node.op), node.op, self._operand(node.right, node.op)
        )

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        return ast.UnaryOp(node.op, self._operand(node.operand, node.op))


def _holds_rows(value: Any, n_rows: int | None) -> bool:
    if isinstance(value, pd.Series | pd.DataFrame):
        return True
    return isinstance(value, np.ndarray) and value.shape[:1] == (n_rows,)


def failure(text: str, error: Exception) -> HetError:
    return HetError(f"Cannot compute {text}: {decode(str(error.__cause__ or error))}")


def evaluate(factor: Bound, values: Mapping[Hashable, Any]) -> pd.Series:
    """The factor's single column of values, given its columns' on the same rows."""
    columns = {alias(label): pd.Series(values[label], copy=True) for label in factor.columns}
    n_rows = len(values[factor.columns[0]])
    try:
        with np.errstate(all="ignore"):
            result = eval(factor.code, dict(ChainMap(columns, TRANSFORMS, dict(factor.names))))
    except Exception as error:
        raise failure(factor.text, error) from error
    result = getattr(result, "__wrapped__", result)
    if isinstance(result, dict) or np.shape(result) != (n_rows,):
        raise HetError(f"{factor.text} must give one value for each row.")
    return result.reset_index(drop=True) if isinstance(result, pd.Series) else pd.Series(result)
