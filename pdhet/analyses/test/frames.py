"""Tests on a pandas frame, where outcomes with the same rows share their draws."""

import numpy as np

from pdhet.analyses.test.engine import infer_together
from pdhet.compute.workers import Workers
from pdhet.data.experiment import Experiment
from pdhet.inference.pvalues import Inference
from pdhet.pipeline.call import Call
from pdhet.pipeline.contrast import Contrast
from pdhet.pipeline.driver import Case, drive


def compare_in_memory(experiment: Experiment, call: Call) -> list[Contrast]:
    """A tested or refused contrast for each outcome (or all jointly), subgroup and arm."""

    def analyse(cases: list[Case], pool: Workers) -> None:
        samples = [(case.sample, case.fits) for case in cases]
        outcomes = infer_together(samples, call.options, call.null, pool)
        for case, inferred in zip(cases, outcomes, strict=True):
            if isinstance(inferred, Inference):
                case.contrast.finish_test(inferred)
            else:
                case.contrast.refuse(inferred)

    has_learner = call.options.learner_kind == "regressor"
    contrasts = drive(experiment, call, analyse, for_plots=True, has_learner=has_learner)
    places = {id(subgroup): place for place, subgroup in enumerate(experiment.subgroups)}
    for contrast in contrasts:
        place = places[id(contrast.subgroup)]
        if place > 0 and contrast.inferred is not None:
            _shuffle_draws(contrast.inferred, place)
    return contrasts


def _shuffle_draws(inferred: Inference, subgroup: int) -> None:
    """Make a subgroup's draws independent of the others', for the family's adjustment.

    Every subgroup draws from the same seed, so that it has the p-value that it would have alone.
    The user's own assignments are of all the rows at once, and keep their order.
    """
    if inferred.extremity is not None and inferred.draws_source != "given":
        draws = inferred.extremity[1:]
        draws[:] = draws[np.random.default_rng(subgroup).permutation(len(draws))]
