"""The package's errors and warnings."""

import sys
import warnings
from pathlib import Path
from types import FrameType

_PACKAGE = str(Path(__file__).parent / "_")[:-1]


class HetError(ValueError):
    """Input that pdhet refuses. The message names the cause and the remedy."""


class UntestableError(HetError):
    """One outcome cannot be tested. Among several, its row is NaN with this reason."""

    def about(self, outcome: object) -> "UntestableError":
        return UntestableError(f"Cannot test {outcome!r}: {self}.")


class MissingExtraError(HetError, ImportError):
    """An optional dependency is not installed."""


class HetWarning(UserWarning):
    """A result was computed, but there is a reason to doubt it."""


def _caller() -> tuple[FrameType, int]:
    frame, depth = sys._getframe(1), 0
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def caller_names() -> dict[str, object]:
    """The names visible where the user called into the package."""
    frame, _ = _caller()
    return {**frame.f_globals, **frame.f_locals}


def warn(message: str) -> None:
    """Issue a `HetWarning` that points at the user's line."""
    warnings.warn(message, HetWarning, stacklevel=_caller()[1] + 1)


def missing_extra(extra: str, package: str) -> MissingExtraError:
    return MissingExtraError(
        f"This needs {package}, which comes with pdhet's '{extra}' extra: "
        f'run pip install ".[{extra}]" in a clone of pdhet, or pip install {package}.'
    )
