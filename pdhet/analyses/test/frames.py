"""Tests on a pandas frame, where outcomes with the same rows share their draws."""

import numpy as np

from pdhet.analyses.test.engine import infer_together
from pdhet.compute.workers import Workers
from pdhet.inference.multiple import WESTFALL_YOUNG
from pdhet.inference.pvalues import COUNTED, Inference
from pdhet.pipeline.call import Call
from pdhet.pipeline.contrast import Contrast
from pdhet.pipeline.driver import Case, drive
from pdhet.pipeline.experiments import Experiments


def compare_in_memory(experiments: Experiments, call: Call) -> list[Contrast]:
    """A tested or refused contrast for each outcome (or all jointly), subgroup and arm."""
    contrasts = _tested(experiments, call)
    if not experiments.have_same_rows:
        _share_draws(contrasts, experiments, call)
    for contrast in contrasts:
        if contrast.subgroup_place > 0 and contrast.inferred is not None:
            _shuffle_draws(contrast.inferred, contrast.subgroup_place)
    return contrasts


def _tested(experiments: Experiments, call: Call, keyed_by_frame: bool = False) -> list[Contrast]:
    def analyse(cases: list[Case], pool: Workers) -> None:
        if keyed_by_frame:
            cases = [case.keyed_by_frame() for case in cases]
        samples = [(case.sample, case.fits) for case in cases]
        outcomes = infer_together(samples, call.options, call.null, pool)
        for case, inferred in zip(cases, outcomes, strict=True):
            if isinstance(inferred, Inference):
                case.contrast.finish_test(inferred)
            else:
                case.contrast.refuse(inferred)

    has_learner = call.options.learner_kind == "regressor"
    return drive(experiments, call, analyse, for_plots=True, has_learner=has_learner)


def _share_draws(contrasts: list[Contrast], experiments: Experiments, call: Call) -> None:
    """Give outcomes whose baselines lack different rows one set of draws, for their adjustment.

    Each p-value is the one that its outcome has alone, from draws that number its own complete
    rows. Westfall and Young's procedure needs draws that move the same units in every outcome, so
    the tests are repeated on such draws. The user's own assignments are shared already.
    """
    drawn = {
        place: contrast.inferred
        for place, contrast in enumerate(contrasts)
        if contrast.inferred and contrast.inferred.draws_source not in (None, COUNTED, "given")
    }
    repeats = []
    if drawn and call.adjust in ("auto", WESTFALL_YOUNG):
        repeats = _tested(experiments, call, keyed_by_frame=True)
    for place, inferred in drawn.items():
        repeated = repeats[place].inferred if repeats else None
        if repeated is None:
            inferred.draws_source = None
        else:
            inferred.draws_source = repeated.draws_source
            inferred.extremity = repeated.extremity


def _shuffle_draws(inferred: Inference, subgroup: int) -> None:
    """Make a subgroup's draws independent of the others', for the family's adjustment.

    Every subgroup draws from the same seed, so that it has the p-value that it would have alone.
    The user's own assignments are of all the rows at once, and keep their order.
    """
    if inferred.extremity is not None and inferred.draws_source != "given":
        draws = inferred.extremity[1:]
        draws[:] = draws[np.random.default_rng(subgroup).permutation(len(draws))]
