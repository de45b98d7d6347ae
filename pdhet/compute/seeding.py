"""Keep users' objects away from NumPy's global generator, and notice when they use it."""

import inspect
from typing import Any

import numpy as np


def global_state() -> tuple[Any, ...]:
    """A snapshot of the global generator's state. Taking it draws nothing."""
    state: Any = np.random.get_state(legacy=False)  # noqa: NPY002
    return tuple(np.asarray(part).tobytes() for part in state["state"].values())


def seed_everything(value: Any, seed: int, depth: int = 8) -> None:
    """Set every unset `random_state` in or under `value`, such as a grid search's splitter's."""
    if isinstance(value, dict):
        parts = list(value.values())
    elif isinstance(value, list | tuple):
        parts = list(value)
    elif hasattr(value, "__dict__") and not (
        inspect.isclass(value) or inspect.isroutine(value) or inspect.ismodule(value)
    ):
        # KFold refuses a seed unless it shuffles.
        if vars(value).get("random_state", 0) is None and getattr(value, "shuffle", True):
            value.random_state = seed
        parts = list(vars(value).values())
    else:
        return
    for part in parts if depth else ():
        seed_everything(part, seed, depth - 1)
