"""How results are frozen and pickled."""

from dataclasses import MISSING, fields
from typing import Any

import numpy as np

from pdhet.errors import HetError

FORMAT = 1


def _plain(value: Any) -> Any:
    """The value in built-in types, as NumPy's own pickles do not open in all of its versions."""
    if isinstance(value, np.ndarray):
        return {"shape": value.shape, "float64": value.astype("<f8").tobytes()}
    if isinstance(value, tuple):
        return tuple(map(_plain, value))
    return value.item() if isinstance(value, np.generic) else value


class Stored:
    """A frozen dataclass whose state is built-in values, arrays of floats and other results.

    A field added later needs a default, which older pickles then take. Any other change needs a
    new `FORMAT` and a migration in `__setstate__`.
    """

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.setflags(write=False)

    def __getstate__(self) -> dict[str, Any]:
        return {
            "format": FORMAT,
            "fields": {name: _plain(value) for name, value in vars(self).items()},
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["format"] > FORMAT:
            raise HetError("This result was saved by a newer pdhet; upgrade to open it.")
        known = fields(self)  # type: ignore[arg-type]
        defaults = {field.name: field.default for field in known if field.default is not MISSING}
        vars(self).update(defaults)
        for name, value in state["fields"].items():
            # `_plain` writes an array as a dict, and no field is one otherwise.
            if isinstance(value, dict):
                value = np.frombuffer(value["float64"], "<f8").reshape(value["shape"])
            vars(self)[name] = value
        self.__post_init__()
