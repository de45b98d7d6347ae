"""A frame in memory, read once for each baseline that the call's outcomes have."""

from collections.abc import Iterator
from typing import Any

from pdhet.data.experiment import Experiment
from pdhet.pipeline.call import Call


class Experiments:
    """The call's experiments: one, unless outcomes have different baselines.

    All but the first are read as they are needed, since each holds its own copy of the terms.
    """

    def __init__(self, frame: Any, call: Call) -> None:
        self._frame = frame
        self._assignments = call.assignments
        model, *self._later_models = call.models
        by_outcome = call.model.by_outcome if call.joint and call.model.baselines else ()
        self.first = Experiment(frame, model, call.assignments, by_outcome)
        self._later_fingerprints: set[str] = set()

    def __iter__(self) -> Iterator[Experiment]:
        yield self.first
        for model in self._later_models:
            experiment = Experiment(self._frame, model, self._assignments)
            self._later_fingerprints.add(experiment.fingerprint)
            yield experiment

    @property
    def have_same_rows(self) -> bool:
        """Whether those read so far have the same complete rows. Gaps in a baseline undo that."""
        return all(later == self.first.fingerprint for later in self._later_fingerprints)

    @property
    def fingerprint(self) -> str:
        """`Experiment.fingerprint`, of all those that were read."""
        return " ".join(sorted({self.first.fingerprint, *self._later_fingerprints}))
