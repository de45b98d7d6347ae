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
        for case, found in zip(
            cases, infer_together(samples, call.options, call.null, pool), strict=True
        ):
            if isinstance(found, Inference):
                case.contrast.finish_test(found)
            else:
                case.contrast.refuse(found)

    has_learner = call.options.learner_kind == "regressor"
    contrasts = drive(experiment, call, analyse, for_plots=True, has_learner=has_learner)
    places = {id(subgroup): place for place, subgroup in enumerate(experiment.subgroups)}
    for contrast in contrasts:
        if place := places[id(contrast.subgroup)]:
            _pair_with_other_draws(contrast.found, place)
    return contrasts


def _pair_with_other_draws(inferred: Inference | None, subgroup: int) -> None:
    """Subgroups draw from one seed, as in a loop. In another order their draws are independent."""
    if inferred is not None and inferred.extremity is not None and inferred.draws_source != "given":
        draws = inferred.extremity[1:]
        draws[:] = draws[np.random.default_rng(subgroup).permutation(len(draws))]
