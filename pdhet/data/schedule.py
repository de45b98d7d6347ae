"""The schedule of potential outcomes under the null, and each row's arm and weight in a draw."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pdhet.arrays import Floats
from pdhet.data.draws import Batch
from pdhet.data.sample import Sample


@dataclass(frozen=True, eq=False)
class Schedule:
    """Every row's outcome in each arm under the null, up to what a refit removes."""

    control: Floats
    treated: Floats
    #: What a robust refit regresses in place of the outcomes, such as clipped residuals.
    scores: "Schedule | None" = None

    def __iter__(self) -> Iterator[Floats]:
        return iter((self.control, self.treated))

    def map(self, change: Callable[[Floats], Floats]) -> "Schedule":
        control = change(self.control)
        treated = control if self.treated is self.control else change(self.treated)
        scores = None if self.scores is None else self.scores.map(change)
        return Schedule(control, treated, scores)


class Refit(Protocol):
    def residuals(self, schedule: Schedule, batch: Batch) -> Floats:
        """Draws by rows: each row's residual in the arm that the draw puts it in."""


def row_members(sample: Sample, batch: Batch, arm: int) -> Floats:
    """Draws by rows: how many times each row is in the arm."""
    return batch.shared(("rows", arm), lambda: sample.design.to_rows(batch.members(arm)))


def row_masses(sample: Sample, batch: Batch, arm: int) -> Floats:
    """Draws by rows: the weight that each row carries in the arm."""
    members = row_members(sample, batch, arm)
    weights = sample.arm_weights
    if weights is None:
        return members
    return batch.shared(("masses", arm), lambda: members * weights[arm])


def row_arms(sample: Sample, batch: Batch) -> Floats:
    """Draws by rows: one for the treated, zero for the controls."""
    if batch.copies is None:
        return row_members(sample, batch, 1)
    return batch.shared("arms", lambda: sample.design.to_rows(batch.treated).astype(float))


def stack_schedules(schedules: Sequence[Schedule]) -> Schedule:
    """Several outcomes' schedules as one, with the outcomes on a last axis."""
    control, treated = (np.column_stack(arm) for arm in zip(*schedules, strict=True))
    if not any(schedule.scores for schedule in schedules):
        return Schedule(control, treated)
    return Schedule(control, treated, stack_schedules([s.scores or s for s in schedules]))
