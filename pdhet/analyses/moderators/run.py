"""From a checked call of `moderators` to its result."""

from dataclasses import replace
from typing import Any

from pdhet.analyses.moderators.family import DrawsMarker
from pdhet.analyses.moderators.search import search_moderators
from pdhet.analyses.moderators.terms import OutcomesTerms, read_moderators
from pdhet.compute.workers import Workers
from pdhet.notes import Note
from pdhet.pipeline.call import Call, is_dask
from pdhet.pipeline.driver import Case, collected, for_each
from pdhet.results.collection import Collection
from pdhet.results.moderators import Moderators


def run_moderators(data: Any, call: Call, alpha: float) -> Moderators | Collection[Moderators]:
    # Each term is read alone, so that the rows it lacks cost the others nothing.
    without_terms = replace(call, model=replace(call.model, covariates=[]))
    if is_dask(data):
        from pdhet.analyses.moderators.partitions import search_partitions

        return collected(search_partitions(data, call, without_terms, alpha), call)
    notes: list[Note] = []
    all_terms = OutcomesTerms.of(call.model)
    terms = read_moderators(data, all_terms.model, notes)
    marker = DrawsMarker(data, call)

    def analyse(case: Case, pool: Workers) -> Moderators:
        own = [terms[place] for place in all_terms.places_for(case.contrast)]
        return marker.marked(search_moderators(case, call, own, notes, alpha, pool), case)

    return for_each(data, without_terms, analyse)
