"""What a report must know of the frame before any of its calls runs."""

from typing import Any, NamedTuple

from pdhet.pipeline.call import Call
from pdhet.pipeline.experiments import Experiments


class Survey(NamedTuple):
    #: Outcomes times treated arms.
    n_comparisons: int
    #: The labels of the outcomes that have no negative value.
    never_negative: set[Any]

    @classmethod
    def of(cls, data: Any, call: Call) -> "Survey":
        experiments = Experiments(data, call)
        never_negative = set()
        for experiment in experiments:
            outcomes = zip(experiment.model.outcomes, experiment.data.outcomes, strict=True)
            never_negative |= {outcome.label for outcome, y in outcomes if not (y < 0).any()}
        n_arms = len(experiments.first.arms.levels) - 1
        return cls(len(call.model.outcomes) * n_arms, never_negative)
