"""The user's side of a call: the names that they can see, and warnings at their line."""

import sys
import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import cached_property
from pathlib import Path
from types import FrameType
from typing import Any

from pdhet.errors import HetWarning

_PACKAGE = str(Path(__file__).parent / "_")[:-1]
_COMPREHENSIONS = ("<listcomp>", "<dictcomp>", "<setcomp>", "<genexpr>")


def _outside(frame: FrameType) -> tuple[FrameType, int]:
    """The nearest frame that is not the package's, and how many calls up it is."""
    depth = 0
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        depth += 1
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
        frame = self._frame
        names = dict(self._frame.f_locals)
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


class _NeverEmptied(list[Any]):
    """Warning filters that `resetwarnings` leaves as they are, as it does their copies.

    scikit-learn empties the filters and fills them again around every tree of a forest. A thread
    that looked in between would find none, and would go on without the user's.
    """

    def __getitem__(self, index: Any) -> Any:
        item = super().__getitem__(index)
        return _NeverEmptied(item) if isinstance(index, slice) else item

    def __setitem__(self, index: Any, value: Any) -> None:
        if index != slice(None) or value:
            super().__setitem__(index, value)

    def __delitem__(self, index: Any) -> None:
        if index != slice(None):
            super().__delitem__(index)

    def __reduce__(self) -> tuple[Any, ...]:
        # A learner's own processes get a plain list, and need not import the package.
        return list, (list(self),)


class _RestoringWarningFilters:
    """For work that must run side by side, though it uses `warnings.catch_warnings`.

    Threads that interleave those blocks put back each other's filters. So the first thread to
    enter sets the user's filters aside, and the last to leave restores them.
    """

    def __init__(self) -> None:
        self._users = 0
        self._set_aside = ExitStack()

    def __enter__(self) -> None:
        with guarding_warning_filters:
            if self._users == 0:
                self._set_aside.enter_context(warnings.catch_warnings())
                warnings.filters = _NeverEmptied(warnings.filters)
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with guarding_warning_filters:
            self._users -= 1
            if self._users == 0:
                self._set_aside.close()


restoring_warning_filters = _RestoringWarningFilters()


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
