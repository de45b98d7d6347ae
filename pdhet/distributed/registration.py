"""Run something when `dask.dataframe` is imported, without importing it."""

import importlib.util
import sys
from collections.abc import Callable
from importlib.abc import MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_TARGET = "dask.dataframe"


def when_dask_loads(action: Callable[[Any], object]) -> None:
    if _TARGET in sys.modules:
        action(sys.modules[_TARGET])
    else:
        sys.meta_path.insert(0, _Watcher(action))


class _Watcher(MetaPathFinder):
    def __init__(self, action: Callable[[Any], object]) -> None:
        self._action = action
        self._searching = False

    def find_spec(self, fullname: str, path: Any, target: Any = None) -> ModuleSpec | None:
        if fullname != _TARGET or self._searching:
            return None
        self._searching = True
        try:
            spec = importlib.util.find_spec(fullname)
        finally:
            self._searching = False
        if spec is None or spec.loader is None:
            return spec
        load = spec.loader.exec_module

        def load_then_act(module: ModuleType) -> None:
            load(module)
            if module.__name__ == _TARGET and self in sys.meta_path:
                sys.meta_path.remove(self)
                self._action(module)

        spec.loader.exec_module = load_then_act  # type: ignore[method-assign]
        return spec
