"""The checked options of one call."""

from dataclasses import dataclass
from typing import Any

DEFAULT_RESAMPLES = 1999


@dataclass(frozen=True)
class Options:
    method: str = "adaptive"
    recipe: str = "robust"
    inference: str = "auto"
    bandwidth: float | None = None
    theta: float = 2.0
    learner: Any = "ols"
    n_resamples: int = DEFAULT_RESAMPLES
    grid_size: int | None = None
    seed: int = 0
    proportional: bool = False

    @property
    def robust(self) -> bool:
        return self.recipe == "robust"

    @property
    def learner_kind(self) -> str:
        return self.learner if isinstance(self.learner, str) else "regressor"
