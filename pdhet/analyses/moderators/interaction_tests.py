"""The interactions' p-values, counted from the draws of their scores."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from pdhet.analyses.moderators.interactions import InteractionFindings
from pdhet.arrays import Floats
from pdhet.data.draws import Draws
from pdhet.inference.multiple import westfall_young
from pdhet.inference.pvalues import resampled_inference
from pdhet.statistics.base import Replicates, gamma_neg_log_p


class Coefficient(NamedTuple):
    """One interaction, and what its rows allow."""

    term: str
    #: None for a number.
    level: str | None
    #: Whether both arms have the groups that it compares,
    is_identified: bool
    #: and whether they have two units or more of each.
    has_error: bool


def tested_coefficients(
    findings: InteractionFindings, coefficients: Sequence[Coefficient], draws: Draws
) -> Floats:
    """(coefficients, 4): each estimate, its error, its p-value and the step-down adjustment.

    A coefficient without an error has no test, and is no part of the family.
    """
    estimates, errors = findings.estimates.T
    estimates = np.where([each.is_identified for each in coefficients], estimates, np.nan)
    errors = np.where([each.has_error for each in coefficients], errors, np.nan)
    is_tested = np.isfinite(errors)
    pvalues, adjusted = np.full((2, len(coefficients)), np.nan)
    if is_tested.any():
        replicates = [
            Replicates(squares, squares, partial(gamma_neg_log_p, squares))
            for squares in findings.z.T[is_tested] ** 2
        ]
        inferences = [resampled_inference("permutation", each, draws) for each in replicates]
        extremities = [np.asarray(inference.extremity) for inference in inferences]
        pvalues[is_tested] = [inference.pvalue for inference in inferences]
        adjusted[is_tested] = westfall_young(pvalues[is_tested], extremities, draws.exhaustive)
    return np.column_stack([estimates, errors, pvalues, adjusted])
