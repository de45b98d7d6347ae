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
    """The tests with their adjusted p-values. Those that were refused are no part of the family."""
    tested = [test for test in tests if not np.isnan(test.pvalue)]
    adjust = _possible_adjustment(tested, adjust)
    if adjust is None or not tested:
        return HetResults(tuple(replace(test, pvalue_adj=test.pvalue) for test in tests), adjust)
    evidence = [_evidence(test) for test in tested]
    adjusted = adjust_with_nets(evidence, adjust, tested[0].exhaustive)
    pvalues = iter(adjusted.pvalues.tolist())
    family = tuple(
        test if np.isnan(test.pvalue) else replace(test, pvalue_adj=next(pvalues)) for test in tests
    )
    return HetResults(family, adjust, _nets=_role_of_nets(evidence, tested, adjusted))


def _possible_adjustment(tested: list[HetResult], adjust: str | None) -> str | None:
    """Settle "auto", and check that Westfall and Young's procedure has shared draws to go on."""
    sources = {test._draws_source for test in tested}
    any_counted = any(test._choice("draws") == "counted" for test in tested)
    if adjust == WESTFALL_YOUNG and any_counted and None not in sources:
        warn(
            "These tests counted their draws and so share none: the adjustment is Holm's. One call "
            "of test with adjust='westfall-young' draws rows, more slowly."
        )
        return "holm"
    has_one_source = len(sources) <= 1 and None not in sources and not any_counted
    share_draws = has_one_source and same_rows(test._frame_marks for test in tested)
    if adjust == WESTFALL_YOUNG and not share_draws:
        raise HetError(
            "adjust='westfall-young' needs permutation tests on shared draws: one frame, design, "
            "n_resamples and integer rng. Use adjust='holm' or 'auto'."
        )
    if adjust == "auto":
        return WESTFALL_YOUNG if share_draws else "holm"
    return adjust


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
