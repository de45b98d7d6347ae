"""Finished replications on disk, so that an interrupted simulation resumes.

The file has one JSON object a line: {"format": 1, "key": ..., "start": ..., "rows": [...]}. Each
row is a replication's p-value, statistic, and whether it warned.
"""

import ast
import functools
import inspect
import json
import os
import textwrap
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pdhet.errors import HetError

FORMAT = 1


def describe(value: Any) -> Any:
    """What identifies a process or a test across runs: for a function, its code and closure."""
    if isinstance(value, functools.partial):
        return [describe(part) for part in (value.func, value.args, value.keywords)]
    if inspect.isfunction(value):
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        held = [cell for cell in cells if cell is not value]
        return [_source(value), describe([held, value.__defaults__, value.__kwdefaults__])]
    if isinstance(value, Mapping):
        return {str(key): describe(value[key]) for key in sorted(value, key=str)}
    if isinstance(value, list | tuple):
        return [describe(entry) for entry in value]
    if hasattr(value, "item") and getattr(value, "ndim", None) == 0:
        value = value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    from joblib import hash as content_hash

    return content_hash(value)


def _source(function: Any) -> str:
    if function.__name__ != "<lambda>":
        try:
            return ast.unparse(ast.parse(textwrap.dedent(inspect.getsource(function))))
        except (OSError, SyntaxError):
            pass
    return _bytecode(function.__code__)


def _bytecode(code: Any) -> str:
    constants = [_bytecode(c) if inspect.iscode(c) else repr(c) for c in code.co_consts]
    return repr([code.co_code, code.co_names, constants])


class Checkpoint:
    def __init__(self, path: str | os.PathLike[str] | None) -> None:
        self.path = None if path is None else Path(path)
        self.done: dict[tuple[str, int], list[list[float]]] = {}
        if self.path is None:
            return
        self.path.parent.mkdir(parents=True, exist_ok=True)
        text = self.path.read_text(errors="replace") if self.path.exists() else ""
        for line in filter(None, text.splitlines()):
            opening = f'{{"format": {FORMAT}, '
            if not opening.startswith(line[: len(opening)]):
                raise HetError(f"{self.path} is not a checkpoint of this pdhet; pick another path.")
            try:
                entry = json.loads(line)
            except json.JSONDecodeError:
                continue  # The run was killed while writing this line.
            self.done[entry["key"], entry["start"]] = entry["rows"]
        self._lead = "\n" if text and not text.endswith("\n") else ""

    def add(self, key: str, start: int, rows: list[list[float]]) -> None:
        self.done[key, start] = rows
        if self.path is not None:
            entry = {"format": FORMAT, "key": key, "start": start, "rows": rows}
            with self.path.open("a") as file:
                file.write(self._lead + json.dumps(entry) + "\n")
            self._lead = ""
