"""What identifies a process, a setting or a test, the same way in every Python process."""

import ast
import functools
import inspect
import json
import sys
import sysconfig
import textwrap
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import CodeType
from typing import Any

import numpy as np

from pdhet.data.draws import digest

_LIBRARIES = (
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    str(Path(__file__).parents[1] / "_")[:-1],
)


def fingerprint(description: Any) -> str:
    return digest(json.dumps(description).encode())


def describe(value: Any) -> Any:
    """For a function, its own code and closure. Checkpoints' keys rest on this staying as it is."""
    if isinstance(value, functools.partial):
        return [describe(part) for part in (value.func, value.args, value.keywords)]
    if inspect.isfunction(value):
        defaults = [_held(value), value.__defaults__, value.__kwdefaults__]
        return [_source(value), describe(defaults)]
    if isinstance(value, Mapping):
        return {str(key): describe(value[key]) for key in sorted(value, key=str)}
    if isinstance(value, list | tuple):
        return [describe(entry) for entry in value]
    if hasattr(value, "item") and getattr(value, "ndim", None) == 0:
        value = value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    return _content_hash(value)


def _held(function: Any) -> list[Any]:
    cells = (cell.cell_contents for cell in function.__closure__ or ())
    return [cell for cell in cells if cell is not function]


def _content_hash(value: Any) -> str:
    from joblib.hashing import NumpyHasher

    class Hasher(NumpyHasher):
        def save(self, part: Any) -> None:
            # SciPy's laws hold NumPy's global generator, whose state differs from run to run.
            if part is np.random.mtrand._rand:
                part = "the global generator"
            elif inspect.ismodule(part):
                part = part.__name__
            elif inspect.isfunction(part) and "<" in part.__qualname__:
                part = _source(part)
            elif isinstance(part, frozenset):
                part = sorted(map(repr, part))
            super().save(part)

    return Hasher(coerce_mmap=True).hash(value)


def _source(function: Any) -> str:
    if function.__name__ != "<lambda>":
        try:
            return ast.unparse(ast.parse(textwrap.dedent(inspect.getsource(function))))
        except (OSError, SyntaxError):
            pass
    return _bytecode(function.__code__)


def _bytecode(code: CodeType) -> str:
    def constant(value: Any) -> str:
        if isinstance(value, frozenset):
            return repr(sorted(map(repr, value)))
        return _bytecode(value) if inspect.iscode(value) else repr(value)

    return repr([code.co_code, code.co_names, [constant(value) for value in code.co_consts]])


def _is_users(value: Any) -> bool:
    name = getattr(value, "__name__" if inspect.ismodule(value) else "__module__", None)
    module = value if inspect.ismodule(value) else sys.modules.get(name or "")
    file = getattr(module, "__file__", None)
    if file is None:
        return name not in sys.builtin_module_names
    return not file.startswith(_LIBRARIES) and "site-packages" not in file


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if inspect.iscode(constant):
            yield from _names(constant)


def dependencies(value: Any, seen: dict[int, Any] | None = None) -> Any:
    """All else that the user's code reaches: globals, helpers, classes and their own modules."""
    seen = {} if seen is None else seen
    if value is None or isinstance(value, str | int | float):
        return value
    if id(value) in seen:
        return "seen"
    seen[id(value)] = value
    reach = functools.partial(dependencies, seen=seen)
    if isinstance(value, functools.partial):
        return reach([value.func, value.args, value.keywords])
    if isinstance(value, Mapping):
        return {str(key): reach(value[key]) for key in sorted(value, key=str)}
    if isinstance(value, list | tuple):
        return [reach(entry) for entry in value]
    if inspect.ismethod(value):
        return reach([value.__func__, value.__self__])
    if isinstance(value, property):
        return reach(value.fget)
    if inspect.isroutine(value) or inspect.isclass(value) or inspect.ismodule(value):
        return _code_dependencies(inspect.unwrap(value) if callable(value) else value, seen)
    if _is_users(type(value)) or type(value).__name__ in ("SimpleNamespace", "Namespace"):
        slots = {name: getattr(value, name, None) for name in getattr(value, "__slots__", ())}
        return reach([type(value), getattr(value, "__dict__", slots)])
    try:
        return describe(value)
    except Exception:
        # A lock or an open file holds no part of a process.
        return type(value).__name__


def _code_dependencies(value: Any, seen: dict[int, Any]) -> Any:
    if inspect.isclass(value) and _is_users(value):
        own = {k: v for k, v in vars(value).items() if k[:2] != "__" or inspect.isfunction(v)}
        return dependencies([own, value.__bases__], seen)
    if not inspect.isfunction(value) or not _is_users(value):
        return getattr(value, "__name__", None)
    names = sorted(set(_names(value.__code__)))
    used = {name: value.__globals__[name] for name in names if name in value.__globals__}
    modules = [m for m in [*used.values(), *_held(value)] if inspect.ismodule(m) and _is_users(m)]
    members = [{name: vars(m)[name] for name in names if name in vars(m)} for m in modules]
    parts = [used, members, _held(value), value.__defaults__, value.__kwdefaults__]
    return [_source(value), dependencies(parts, seen)]
