"""What a piece of a term says about missing values, judged from the names in it.

The lists say what is trusted. A name that is absent from them costs some rows, which are dropped
and counted; it never turns a missing value into a number.
"""

import ast
import dis
import itertools
from collections.abc import Iterable, Mapping
from functools import partial
from types import CodeType
from typing import Any

from pdhet.formulas.syntax import Syntax, called, is_column, operands, python_code

#: Stand among the names for any comparison, and for `x == x` or `x != x`.
COMPARISON, SELF_COMPARISON = "<comparison>", "<self-comparison>"

_ASKING_NAN = {"isnan", "isfinite", SELF_COMPARISON}
_FILLING_NAN = {"nan_to_num", "fmax", "fmin"}
_ASKING = {*_ASKING_NAN, "isna", "isnull", "notna", "notnull", "isnat"}
_FILLING = {
    *_FILLING_NAN,
    *("fillna", "combine_first", "interpolate", "ffill", "bfill"),
    *("na", "na_value", "na_rep", "na_option", "dummy_na", "fill_value"),
}
_MISSING_VALUE = {"nan", "NA", "NaT"}
#: With `axis`, these summarize each row's columns and skip the missing ones.
_SKIPPING = {"sum", "prod", "mean", "median", "min", "max", "std", "var", "count"}
#: These are asked to leave some rows without a value.
_BLANKING = {"where", "mask", "replace", "to_numeric", "rolling"}
SHIFTING = {"shift", "diff", "lag", "pct_change"}


def _words_in_code(code: CodeType) -> set[str]:
    words = set(code.co_names)
    # The names of a call's keywords are stored as a tuple.
    for constant in code.co_consts:
        words |= {w for w in constant if isinstance(w, str)} if type(constant) is tuple else set()
    steps = list(dis.get_instructions(code))
    for place, step in enumerate(steps):
        if step.opname in ("COMPARE_OP", "CONTAINS_OP"):
            left, right = [None, None, *_loaded(steps[max(place - 2, 0) : place])][-2:]
            words.add(SELF_COMPARISON if left is not None and left == right else COMPARISON)
    return words


def _loaded(steps: list[dis.Instruction]) -> Iterable[str | None]:
    """The local variables that the steps load, with None for any other step."""
    for step in steps:
        names = step.argval if "LOAD_FAST" in step.opname else None
        yield from names if isinstance(names, tuple) else [names]


def user_code(nodes: Iterable[ast.AST], names: Mapping[str, Any]) -> list[CodeType]:
    """The code of the user's functions that the nodes name."""
    return [code for node in nodes for code in python_code(_named(node, names))]


def _named(node: ast.AST, names: Mapping[str, Any]) -> Any:
    if isinstance(node, ast.Attribute):
        return getattr(_named(node.value, names), node.attr, None)
    return names.get(node.id) if isinstance(node, ast.Name) else None


def _own_name(value: Any) -> str:
    """What a function is called at home, whatever name the user has given it."""
    value = value.func if isinstance(value, partial) else value
    return str(getattr(value, "__name__", type(value).__name__)) if callable(value) else ""


def words_in(nodes: list[ast.AST], names: Mapping[str, Any]) -> set[str]:
    """The names of functions, attributes and keywords, here and in the user's functions."""
    words: set[str] = set()
    for node in nodes:
        words |= {called(node), getattr(node, "attr", "")}
        words |= {keyword.arg for keyword in getattr(node, "keywords", ())}
        if isinstance(node, ast.Name) and not is_column(node):
            words |= {node.id, _own_name(names.get(node.id))}
        if isinstance(node, ast.Compare):
            with_itself = len({*map(ast.dump, operands(node))}) == 1
            words.add(SELF_COMPARISON if with_itself else COMPARISON)
    return words.union(*map(_words_in_code, user_code(nodes, names)))


def asks(words: set[str]) -> bool:
    """Whether it tells missing values from the rest."""
    return bool(words & _ASKING) or {"isinstance", "str"} <= words


def fills(words: set[str]) -> bool:
    """Whether it gives missing values a value on purpose."""
    looks_up_missing = words & _MISSING_VALUE and words & {"replace", "map", "isin"}
    skips = "axis" in words and {word.removeprefix("nan") for word in words} & _SKIPPING
    imputes = any("imputer" in word.lower() for word in words)
    # Those two signs are weak. A comparison made value by value, unseen by probes, outweighs them.
    compares = COMPARISON in words and words & {"apply", "map"}
    return bool(words & _FILLING or imputes or ((looks_up_missing or skips) and not compares))


def blanks(words: set[str]) -> bool:
    """Whether it leaves rows without a value on purpose."""
    return bool(words & (_BLANKING | SHIFTING | _MISSING_VALUE))


def needs_nan(syntax: Syntax, names: Mapping[str, Any]) -> bool:
    """Whether the term handles missing values in NumPy's way, which overlooks pandas' NA."""
    return bool(words_in(syntax.nodes, names) & (_ASKING_NAN | _FILLING_NAN))


def unhandled_in_loops(nodes: list[ast.AST], names: Mapping[str, Any]) -> set[ast.AST]:
    """In `for a, b in zip(x, z)`, asking about `a` says nothing of `z`."""
    handled = {
        part.id
        for node in nodes
        if asks(words := words_in([node, getattr(node, "func", node)], names)) or fills(words)
        for part in ast.walk(node)
        if isinstance(part, ast.Name)
    }
    loops = itertools.chain(*(getattr(node, "generators", ()) for node in nodes))
    return {
        source
        for loop in loops
        if called(loop.iter) == "zip" and isinstance(loop.target, ast.Tuple)
        for variable, source in zip(loop.target.elts, loop.iter.args, strict=False)
        if getattr(variable, "id", "") not in handled
    }
