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
    #: Whether the method and the design allow draws that are counts of rows.
    countable: bool = False
    on_dask: bool = False
    #: The length of the user's pandas frame.
    frame_rows: int = 0
    #: What a test by sums multiplies the bandwidth from the data by.
    bandwidth_factor: float = 1.0
    #: Whether five digits of a statistic will do, as where only a rate of rejection is wanted.
    rough: bool = False
    #: Whether the user passed `n_resamples`, which asks for draws whatever its value.
    n_resamples_given: bool = False

    @property
    def robust(self) -> bool:
        return self.recipe == "robust"

    @property
    def learner_name(self) -> str:
        return self.learner if isinstance(self.learner, str) else type(self.learner).__name__

    @property
    def learner_kind(self) -> str:
        return self.learner if isinstance(self.learner, str) else "regressor"
