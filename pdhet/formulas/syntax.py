"""A term's Python syntax, and the value that each piece of it took."""

import ast
import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import lru_cache, partial
from types import CodeType
from typing import Any, cast

import numpy as np
import pandas as pd

from pdhet.arrays import Bools
from pdhet.caller import guarding_warning_filters
from pdhet.formulas.parsing import is_encoded

_OPERATIONS = (ast.Call, ast.Compare, ast.BinOp, ast.UnaryOp, ast.Subscript, ast.Attribute)
_SCOPES = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)


def is_column(node: ast.AST) -> bool:
    return isinstance(node, ast.Name) and is_encoded(node.id)


def uses_columns(node: ast.AST) -> bool:
    return any(map(is_column, ast.walk(node)))


def called(node: ast.AST) -> str:
    """The bare name of the function or method, if the node is a call."""
    function = getattr(node, "func", None)
    return getattr(function, "id", None) or getattr(function, "attr", "")


def operands(node: ast.AST) -> list[ast.AST]:
    """The values that the node works on: of a method call, its owner and then its arguments."""
    if not isinstance(node, ast.Call):
        return [child for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr)]
    owner = [node.func.value] if isinstance(node.func, ast.Attribute) else []
    return [*owner, *node.args, *(keyword.value for keyword in node.keywords)]


def local_names(root: ast.AST) -> set[str]:
    """The variables of lambdas and comprehensions."""
    nodes = list(ast.walk(root))
    stored = {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    return stored | {node.arg for node in nodes if isinstance(node, ast.arg)}


class Syntax:
    """The tree, and code that reports the value of each of its nodes."""

    def __init__(self, code: str) -> None:
        self.root = ast.parse(code, mode="eval").body
        self.nodes = list(ast.walk(self.root))
        self.parent = {child: node for node in self.nodes for child in ast.iter_child_nodes(node)}
        twin = ast.parse(code, mode="eval")
        place = {node: k for k, node in enumerate(ast.walk(twin.body))}
        tapped = _Tap(place, local_names(self.root)).visit(twin)
        self.code = compile(ast.fix_missing_locations(tapped), "<term>", "eval")

    def consumer(self, node: ast.AST) -> ast.AST | None:
        """The node that has this one among its `operands`, looking through lists."""
        parent = self.parent.get(node)
        above = self.parent.get(parent) if parent else None
        is_method = isinstance(parent, ast.Attribute) and getattr(above, "func", None) is parent
        if parent and isinstance(parent, ast.List | ast.Tuple):
            return self.consumer(parent)
        return above if is_method or isinstance(parent, ast.keyword) else parent


class _Tap(ast.NodeTransformer):
    def __init__(self, place: Mapping[ast.AST, int], local: set[str]) -> None:
        self.place, self.local, self.scoped = place, local, False

    def visit(self, node: ast.AST) -> Any:
        def call(name: str, *arguments: Any) -> ast.Call:
            number = ast.Constant(self.place[node])
            return ast.Call(ast.Name(name, ast.Load()), [number, *arguments], [])

        if is_column(node):
            return call("_pdhet_read")
        # What uses a lambda's or a loop's variable has many values, so it is not recorded.
        varies = any(getattr(part, "id", "") in self.local for part in ast.walk(node))
        has_one_value = not self.scoped or (uses_columns(node) and not varies)
        outer, self.scoped = self.scoped, self.scoped or isinstance(node, _SCOPES)
        self.generic_visit(node)
        self.scoped = outer
        if has_one_value and isinstance(node, (*_OPERATIONS, ast.Name, ast.ListComp)):
            return call("_pdhet_keep", node)
        return call("_pdhet_pass", node) if isinstance(node, ast.Call | ast.Attribute) else node


parsed = lru_cache(maxsize=256)(Syntax)


def blank_rows(values: Any) -> Bools:
    blank = np.asarray(pd.isna(values))
    return blank if blank.ndim == 1 else np.asarray(blank.any(axis=tuple(range(1, blank.ndim))))


class _Reached(BaseException):
    """Stops an evaluation at the node that was wanted, past any `except` of the user's."""


class Trace:
    """One evaluation of a term. `read` gives each column, and `mend` sees every other value."""

    def __init__(
        self,
        syntax: Syntax,
        names: Mapping[str, Any],
        read: Callable[[ast.Name], pd.Series],
        mend: Callable[[ast.AST, Any], Any],
        index: pd.Index,
    ) -> None:
        self.syntax, self.names, self.read, self.mend = syntax, names, read, mend
        self.index = index
        self.values: dict[ast.AST, Any] = {}
        self._blank: dict[ast.AST, Bools] = {}
        self.result = self._run(self._record)

    def _run(self, keep: Callable[[ast.AST, Any], Any]) -> Any:
        nodes = self.syntax.nodes
        taps = {
            "_pdhet_read": lambda k: keep(nodes[k], self.read(cast(ast.Name, nodes[k]))),
            "_pdhet_keep": lambda k, value: keep(nodes[k], self.mend(nodes[k], value)),
            "_pdhet_pass": lambda k, value: self.mend(nodes[k], value),
        }
        with np.errstate(all="ignore"):
            return eval(self.syntax.code, {**self.names, **taps})

    def _record(self, node: ast.AST, value: Any) -> Any:
        self.values[node] = value
        # Looked at now, since a function may go on to overwrite its argument.
        if node not in self._blank and (rows := self.rows(node)) is not None:
            self._blank[node] = blank_rows(rows)
        return value

    def what_if(self, node: ast.AST, changes: Mapping[ast.AST, Callable[[Any], Any]]) -> Any:
        """The node's rows had some values below it been changed; None if that fails."""

        def keep(current: ast.AST, value: Any) -> Any:
            if current is node:
                raise _Reached(value)
            return changes[current](value) if current in changes else value

        try:
            with guarding_warning_filters, warnings.catch_warnings(action="ignore"):
                self._run(keep)
        except _Reached as reached:
            return self._as_rows(reached.args[0])
        except Exception:
            return None

    def _as_rows(self, value: Any) -> Any:
        value, size = getattr(value, "__wrapped__", value), len(self.index)
        if isinstance(value, pd.Series | pd.DataFrame):
            if value.index.equals(self.index):
                return value
            is_reordered = len(value) == size and value.index.is_unique and self.index.is_unique
            is_reordered = is_reordered and bool(value.index.isin(self.index).all())
            return value.reindex(self.index) if is_reordered else None
        if isinstance(value, list) and len(value) == size:
            return pd.Series(value, self.index)
        is_array = isinstance(value, np.ndarray | pd.Index | pd.api.extensions.ExtensionArray)
        return value if is_array and np.shape(value)[:1] == (size,) else None

    def rows(self, node: ast.AST) -> Any:
        """The node's value if it has an entry for each row of the frame, in order; else None."""
        value = self.values.get(node)
        return None if isinstance(value, list) and not uses_columns(node) else self._as_rows(value)

    def has_rows(self, node: ast.AST) -> bool:
        return node in self._blank

    def missing(self, node: ast.AST) -> Bools:
        return self._blank[node] if node in self._blank else np.zeros(len(self.index), bool)


def python_code(function: Any, depth: int = 3) -> Iterator[CodeType]:
    """The code of a function written in Python, with that of the functions it calls by name."""
    function = function.func if isinstance(function, partial) else function
    function = getattr(function, "pyfunc", function)
    if callable(function) and not hasattr(function, "__code__"):
        function = type(function).__call__
    code = getattr(function, "__code__", None)
    library = str(getattr(function, "__module__", "")).partition(".")[0]
    if not isinstance(code, CodeType) or library in ("numpy", "pandas", "formulaic", "pdhet"):
        return
    pending = [code]
    while pending:
        code = pending.pop()
        yield code
        pending += [constant for constant in code.co_consts if isinstance(constant, CodeType)]
        for name in code.co_names if depth else ():
            yield from python_code(function.__globals__.get(name), depth - 1)
