"""The p-values of several tests, adjusted as one family."""

from dataclasses import replace

import numpy as np

from pdhet.caller import warn
from pdhet.data.fingerprints import same_rows
from pdhet.errors import HetError
from pdhet.inference.multiple import WESTFALL_YOUNG, Adjusted, Evidence, adjust_with_nets
from pdhet.inference.pvalues import extremity_at
from pdhet.results.adjustment import NetRole
from pdhet.results.result import HetResult
from pdhet.results.results import HetResults
from pdhet.thresholds import NET_FACTOR


def adjusted_family(tests: list[HetResult], adjust: str | None) -> HetResults:
    tested = [result for result in tests if not np.isnan(result.pvalue)]
    sources = {result._draws_source for result in tested}
    counted = any(result._choice("draws") == "counted" for result in tested)
    if adjust == WESTFALL_YOUNG and counted and None not in sources:
        warn(
            "These tests counted their draws and so share none: the adjustment is Holm's. One call "
            "of test with adjust='westfall-young' draws rows, more slowly."
        )
        adjust = "holm"
    shared = len(sources) <= 1 and None not in sources and not counted
    shared = shared and same_rows(result._frame_marks for result in tested)
    if adjust == WESTFALL_YOUNG and not shared:
        raise HetError(
            "adjust='westfall-young' needs permutation tests on shared draws: one frame, design, "
            "n_resamples and integer rng. Use adjust='holm' or 'auto'."
        )
    if adjust == "auto":
        adjust = WESTFALL_YOUNG if shared else "holm"
    if adjust is None or not tested:
        return HetResults(tuple(replace(test, pvalue_adj=test.pvalue) for test in tests), adjust)

    evidence = [_evidence(result) for result in tested]
    adjusted = adjust_with_nets(evidence, adjust, tested[0].exhaustive)
    pvalues = iter(adjusted.pvalues.tolist())
    family = (r if np.isnan(r.pvalue) else replace(r, pvalue_adj=next(pvalues)) for r in tests)
    return HetResults(tuple(family), adjust, _nets=_role_of_nets(evidence, tested, adjusted))


def _role_of_nets(
    evidence: list[Evidence], tested: list[HetResult], adjusted: Adjusted
) -> NetRole | None:
    if all(np.isnan(test.net_pvalue) for test in evidence):
        return None
    if adjusted.lowered_by_net or any(r._choice("safety_net") == "fired" for r in tested):
        return "fired"
    return "not fired"


def _evidence(result: HetResult) -> Evidence:
    if not np.isnan(result._net_pvalue):
        return Evidence(result._pvalue_before_net, result._net_pvalue, result._extremity)
    if result._choice("safety_net") == "fired":
        return _recovered_evidence(result)
    # No net ran, or an earlier release stored its p-value only as the rank test's.
    return Evidence(result.pvalue, result.rank_pvalue, result._extremity)


def _recovered_evidence(result: HetResult) -> Evidence:
    """From a result of an earlier release, whose net overwrote the p-value and its extremity.

    The caveat that the net fired holds the p-value that it replaced.
    """
    (caveat,) = (note for note in result._typed_notes if note.kind == "safety_net")
    pvalue = dict(caveat.values)["p"]
    extremity = result._extremity
    if extremity is not None:
        observed = extremity_at(pvalue * len(extremity), -np.log10(pvalue))
        extremity = np.r_[observed, extremity[1:]]
    return Evidence(pvalue, result.pvalue / NET_FACTOR, extremity)
