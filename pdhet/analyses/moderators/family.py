"""The adjustment of a collection's p-values, and what it needs to know of each result's draws."""

from dataclasses import replace
from typing import TypeVar

import numpy as np
import pandas as pd

from pdhet.arrays import Floats
from pdhet.caller import guarding_warning_filters
from pdhet.data.fingerprints import RowFingerprint, row_fingerprint, same_rows
from pdhet.errors import HetError
from pdhet.inference.multiple import WESTFALL_YOUNG
from pdhet.pipeline.call import Call
from pdhet.pipeline.driver import Case
from pdhet.results.collection import Collection
from pdhet.results.member import Member
from pdhet.results.moderators import Moderators

R = TypeVar("R", bound=Member)


class DrawsMarker:
    """Gives a call's results what tells whether others were tested on the same draws of rows."""

    def __init__(self, frame: pd.DataFrame, call: Call) -> None:
        self._frame = frame
        self._model = call.model
        #: By the fingerprint of each experiment so far.
        self._frame_marks: dict[str, RowFingerprint] = {}

    def marked(self, result: Moderators, case: Case) -> Moderators:
        extremity = result._extremity
        if result._draws_source is None or extremity is None:
            return result
        experiment = case.experiment
        if experiment.fingerprint not in self._frame_marks:
            with guarding_warning_filters:
                self._frame_marks[experiment.fingerprint] = row_fingerprint(
                    self._frame, self._model, experiment.data.kept, experiment.arm
                )
        # The user's own assignments are of all the rows at once, and keep their order.
        if case.contrast.subgroup_place > 0 and result._draws_source != "given":
            extremity = _shuffled(extremity, case.contrast.subgroup_place)
        return replace(
            result,
            _extremity=extremity,
            _draws_source=f"{result._draws_source} {experiment.fingerprint}",
            _frame_marks=self._frame_marks[experiment.fingerprint],
        )


def _shuffled(extremity: Floats, subgroup: int) -> Floats:
    """A subgroup's draws in an order of its own, which makes them independent of the others'.

    Every subgroup draws from the same seed, so that it has the p-value that it would have alone.
    """
    return np.r_[extremity[0], np.random.default_rng(subgroup).permutation(extremity[1:])]


def adjusted_collection(many: Collection[R], adjust: str | None) -> Collection[R]:
    """Settle "auto", and check that Westfall and Young's procedure has shared draws to go on."""
    if not many._has_pvalues:
        return many
    sources = {getattr(result, "_draws_source", None) for result in many}
    marks = (getattr(result, "_frame_marks", ()) for result in many)
    share_draws = len(sources) == 1 and None not in sources and same_rows(marks)
    if adjust == WESTFALL_YOUNG and not share_draws:
        raise HetError(
            "adjust='westfall-young' needs permutation tests on shared draws: results of "
            "moderators from one pandas frame, design, n_resamples and integer rng, whose "
            "controls and baselines lack the same rows. Use adjust='holm' or 'auto'."
        )
    if adjust == "auto":
        adjust = WESTFALL_YOUNG if share_draws else "holm"
    return replace(many, adjust=adjust)
