"""The user's side of a call: the names that they can see, and warnings at their line."""

import sys
import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property
from pathlib import Path
from types import FrameType

from pdhet.errors import HetWarning

_PACKAGE = str(Path(__file__).parent / "_")[:-1]
_COMPREHENSIONS = ("<listcomp>", "<dictcomp>", "<setcomp>", "<genexpr>")


def _outside(frame: FrameType) -> tuple[FrameType, int]:
    """The nearest frame that is not the package's, and how many calls up it is."""
    depth = 0
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, depth = frame.f_back, depth + 1
    return frame, depth


class CallerNames(Mapping[str, object]):
    """The names visible where the user called into the package.

    They are read only when a formula asks for one: before Python 3.13, reading a function's locals
    leaves a snapshot that keeps the user's frames alive.
    """

    def __init__(self) -> None:
        self._frame = _outside(sys._getframe())[0]

    @property
    def module_names(self) -> Mapping[str, object]:
        return self._frame.f_globals

    @cached_property
    def _names(self) -> dict[str, object]:
        frame, names = self._frame, dict(self._frame.f_locals)
        while frame.f_code.co_name in _COMPREHENSIONS and frame.f_back is not None:
            frame = _outside(frame.f_back)[0]
            names = {**frame.f_locals, **names}
        return {**self._frame.f_globals, **names}

    def __getitem__(self, name: str) -> object:
        return self._names[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)

#: Held around calls to libraries that use `warnings.catch_warnings`, which is not thread-safe.
guarding_warning_filters = threading.RLock()


def warn(message: str) -> None:
    """Issue a `HetWarning` that points at the user's line, unless this thread collects them."""
    if (collected := _collected.get()) is not None:
        collected.append(message)
    else:
        warnings.warn(message, HetWarning, stacklevel=_outside(sys._getframe())[1] + 1)


@contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    collected: list[str] = []
    token = _collected.set(collected)
    try:
        yield collected
    finally:
        _collected.reset(token)
