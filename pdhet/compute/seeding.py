"""Keep users' objects away from NumPy's global generator, and notice when they use it."""

import inspect
from typing import Any

import numpy as np

#: A step of a pipeline is three levels down, so this allows for five wrappers in one another.
_DEEPEST_PART = 16


def global_state() -> tuple[Any, ...]:
    """A snapshot of the global generator's state. Taking it draws nothing."""
    state: Any = np.random.get_state(legacy=False)  # noqa: NPY002
    return tuple(np.asarray(part).tobytes() for part in state["state"].values())


def parts_of(value: Any) -> list[Any]:
    """Each object with attributes that is `value` or is held under it, once, outermost first."""
    parts = []
    seen = set()
    level = [value]
    for _ in range(_DEEPEST_PART):
        below: list[Any] = []
        for item in level:
            if id(item) in seen:
                continue
            seen.add(id(item))
            if isinstance(item, dict):
                below += item.values()
            elif isinstance(item, list | tuple):
                below += item
            elif inspect.ismethod(item):
                below.append(item.__self__)
            elif hasattr(item, "__dict__") and not (
                inspect.isclass(item) or inspect.isroutine(item) or inspect.ismodule(item)
            ):
                parts.append(item)
                below += vars(item).values()
        level = below
    return parts


def seed_everything(value: Any, seed: int) -> None:
    """Set every unset `random_state` in or under `value`, such as a grid search's splitter's."""
    for part in parts_of(value):
        # KFold refuses a seed unless it shuffles.
        if vars(part).get("random_state", 0) is None and getattr(part, "shuffle", True):
            part.random_state = seed
