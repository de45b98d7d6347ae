"""How results are frozen and pickled."""

from dataclasses import MISSING, fields
from typing import Any

import numpy as np

from pdhet.errors import HetError

FORMAT = 1


class Stored:
    """A frozen dataclass whose state is built-in values, NumPy arrays and other results.

    A field added later needs a default, which older pickles then take. Any other change needs a
    new `FORMAT` and a migration in `__setstate__`.
    """

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.setflags(write=False)

    def __getstate__(self) -> dict[str, Any]:
        return {"format": FORMAT, "fields": dict(vars(self))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["format"] > FORMAT:
            raise HetError("This result was saved by a newer pdhet; upgrade to open it.")
        known = fields(self)  # type: ignore[arg-type]
        vars(self).update({f.name: f.default for f in known if f.default is not MISSING})
        vars(self).update(state["fields"])
        self.__post_init__()
