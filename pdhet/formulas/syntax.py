"""A term's Python syntax, and the value that each piece of it took."""

import ast
from collections.abc import Callable, Iterator, Mapping
from functools import lru_cache, partial
from types import CodeType
from typing import Any, cast

import numpy as np
import pandas as pd

from pdhet.arrays import Bools
from pdhet.formulas.parsing import is_encoded

_RECORDED = (ast.Call, ast.Compare, ast.BinOp, ast.UnaryOp, ast.Subscript, ast.Attribute, ast.Name)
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


class Syntax:
    """The tree, and code that reports the value of each of its nodes."""

    def __init__(self, code: str) -> None:
        self.root = ast.parse(code, mode="eval").body
        self.nodes = list(ast.walk(self.root))
        self.parent = {child: node for node in self.nodes for child in ast.iter_child_nodes(node)}
        twin = ast.parse(code, mode="eval")
        place = {node: k for k, node in enumerate(ast.walk(twin.body))}
        self.code = compile(ast.fix_missing_locations(_Tap(place).visit(twin)), "<term>", "eval")

    def consumer(self, node: ast.AST) -> ast.AST | None:
        """The node that has this one among its `operands`, looking through lists."""
        parent = self.parent.get(node)
        above = self.parent.get(parent) if parent else None
        is_method = isinstance(parent, ast.Attribute) and getattr(above, "func", None) is parent
        if parent and isinstance(parent, ast.List | ast.Tuple):
            return self.consumer(parent)
        return above if is_method or isinstance(parent, ast.keyword) else parent


class _Tap(ast.NodeTransformer):
    def __init__(self, place: Mapping[ast.AST, int]) -> None:
        self.place, self.scoped = place, False

    def visit(self, node: ast.AST) -> Any:
        def call(name: str, *arguments: Any) -> ast.Call:
            number = ast.Constant(self.place[node])
            return ast.Call(ast.Name(name, ast.Load()), [number, *arguments], [])

        if is_column(node):
            return call("_pdhet_read")
        outer, self.scoped = self.scoped, self.scoped or isinstance(node, _SCOPES)
        self.generic_visit(node)
        self.scoped = outer
        return call("_pdhet_keep", node) if isinstance(node, _RECORDED) and not outer else node


parsed = lru_cache(maxsize=256)(Syntax)


def blank_rows(values: Any) -> Bools:
    blank = np.asarray(pd.isna(values))
    return blank if blank.ndim == 1 else np.asarray(blank.any(axis=tuple(range(1, blank.ndim))))


class Trace:
    """One evaluation of a term."""

    def __init__(
        self,
        syntax: Syntax,
        names: Mapping[str, Any],
        read: Callable[[ast.Name], pd.Series],
        index: pd.Index,
    ) -> None:
        self.syntax, self.index = syntax, index
        self.values: dict[ast.AST, Any] = {}

        def keep(place: int, value: Any) -> Any:
            self.values[syntax.nodes[place]] = value
            return value

        def column(place: int) -> Any:
            return keep(place, read(cast(ast.Name, syntax.nodes[place])))

        with np.errstate(all="ignore"):
            self.result = eval(syntax.code, {**names, "_pdhet_keep": keep, "_pdhet_read": column})

    def rows(self, node: ast.AST) -> Any:
        """The node's value if it has an entry for each row of the frame, in order; else None."""
        value: Any = self.values.get(node)
        value = getattr(value, "__wrapped__", value)
        if isinstance(value, pd.Series | pd.DataFrame):
            return value if value.index.equals(self.index) else None
        is_array = isinstance(value, np.ndarray | pd.api.extensions.ExtensionArray)
        return value if is_array and np.shape(value)[:1] == (len(self.index),) else None

    def missing(self, node: ast.AST) -> Bools:
        value = self.rows(node)
        if value is None:
            return np.zeros(len(self.index), bool)
        return blank_rows(value)


def python_code(function: Any, depth: int = 3) -> Iterator[CodeType]:
    """The code of a function written in Python, with that of the functions it calls by name."""
    function = function.func if isinstance(function, partial) else function
    function = getattr(function, "pyfunc", function)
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
