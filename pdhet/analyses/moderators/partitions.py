"""`moderators` on a Dask frame."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pdhet.analyses.moderators.findings import moderators_result
from pdhet.analyses.moderators.summed_search import SummedSearch
from pdhet.analyses.moderators.terms import OutcomesTerms, TermReader, check_total_width
from pdhet.arrays import Floats
from pdhet.compute.passes import Algorithm, through, together
from pdhet.data.reader import read_frame
from pdhet.data.sample import Rows
from pdhet.distributed.survey import take_survey
from pdhet.estimation.regression import Fit
from pdhet.formulas.model import Model
from pdhet.inference.route import route_of_estimate
from pdhet.large.normal_draws import choose_draws
from pdhet.large.summed_zeros import count_positives
from pdhet.pipeline.call import Call
from pdhet.pipeline.caveats import dominance_note
from pdhet.pipeline.contrast import Contrast, issue_warnings
from pdhet.pipeline.partitions import drive_partitions, partitioned

#: Two surveys, the regression, two for the terms and the effect, and three for scores and groups.
_N_PASSES = 8


def search_partitions(frame: Any, call: Call, without_terms: Call, alpha: float) -> list[Contrast]:
    """Search each contrast of a Dask frame by sums, and leave its result on the contrast.

    The terms get a survey of their own, which keeps the rows where some are missing. The rest of
    the formula is read by `without_terms`, so that a missing term drops no row.
    """
    scale = call.null.effect_scale_on_dask()
    all_terms = OutcomesTerms.of(call.model)
    with partitioned(frame, call, _N_PASSES) as data:
        with_gaps = replace(all_terms.model, fills_missing=True)
        survey, model = take_survey(data.partitions, with_gaps, data.meta)
        data.bar.advance(1)
        notes = survey.spellings + survey.findings.notes
        terms = [
            TermReader(term, survey.censuses, survey.n_complete, notes) for term in model.covariates
        ]
        check_total_width(terms)

        def analyse(contrast: Contrast, fit: Fit, names: list[str]) -> Algorithm[None]:
            assert contrast.design_counts is not None
            start = float(fit.effect[0]) if scale is None else 0.0
            summed = SummedSearch(fit, contrast.design_counts, scale, None, start)
            places = all_terms.places_for(contrast)
            search = summed.findings([terms[place] for place in places], call.options, alpha)
            if places != list(range(len(terms))):
                search = through(partial(_with_terms_at, places), search)
            checks = []
            if call.null.tests_zeros_apart:
                # The counts are not needed, but counting refuses a negative outcome.
                checks.append(count_positives(checks_residue=False))
            *_, (findings, doubts) = yield from together(
                *checks,
                contrast.describe(fit, names, for_plots=False),
                search,
            )
            route = route_of_estimate(call.options, call.null, sum(fit.arm_rows))
            chosen = choose_draws(route, doubts)
            contrast.notes += dominance_note(contrast.descriptives[0], min(fit.arm_rows))
            contrast.notes += notes
            contrast.result = moderators_result(findings, chosen, contrast, call, alpha)

        contrasts, _ = drive_partitions(
            data, without_terms, analyse, partial(_read_terms, model, terms)
        )
    issue_warnings(contrasts, call)
    return contrasts


def _with_terms_at(places: list[int], rows: Rows) -> Rows:
    assert rows.moderators is not None
    return replace(rows, moderators=rows.moderators[:, places])


def _read_terms(model: Model, terms: list[TermReader], frame: Any) -> Floats:
    """One partition's terms, as (rows, terms)."""
    data = read_frame(frame, model, whole=False)
    return np.array([term.values(data) for term in terms]).T
