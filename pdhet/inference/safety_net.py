"""The default's safety net: two more tests, which see what the main one misses.

They are the rank test and the conditional test. With p the main test's p-value and r the smaller of
theirs, the result is min(p, 10 r) if r <= 0.005, and p otherwise. At the 5% level, each of the two
adds at most half a point to the size, provided that it is itself valid at the level 0.005.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from pdhet.arrays import Floats
from pdhet.inference.multiple import WESTFALL_YOUNG, Evidence, adjust_with_nets, can_fire
from pdhet.inference.pvalues import Inference, TermTest, tail_share, term_tests
from pdhet.notes import Note, caveat, info
from pdhet.plan import Plan
from pdhet.statistics.base import Replicates, SafetyNet
from pdhet.statistics.ranks.coarseness import Coarseness
from pdhet.statistics.ranks.window import Window
from pdhet.thresholds import NET_FACTOR, NET_LEVEL, VISIBLE_HEAP, VISIBLE_ROUNDING

#: A net's test draws no more once this many draws are as extreme (Besag and Clifford 1991).
_ENOUGH_EXCEEDANCES = 20

#: Why there is no conditional test, although there are terms for one.
NoConditionalNet: TypeAlias = Literal["too few units", "no law"]


class NetDraws(NamedTuple):
    """The values of one of the net's tests, in the data and in its first draws."""

    values: Floats
    #: From values to their scores, which are -log10 of rough tail probabilities.
    score: Callable[[Floats], Replicates]
    #: The values in a further range of draws; None if there are no others.
    more: Callable[[int, int], Floats] | None
    #: The draws whose resolution it is to match: as a rule, those of the test that it backs up.
    n_resamples: int
    plan: Plan
    exhaustive: bool = False


class _NetTest(NamedTuple):
    """One of the net's tests, finished."""

    pvalue: float
    n_draws: int
    exhaustive: bool
    #: What to record, and to say, should it set the p-value.
    plan_if_fired: Plan
    note_if_fired: Callable[[], Note]


def with_nets(
    inferred: Inference,
    rank_net: SafetyNet | None,
    ranks: NetDraws | None,
    conditional: NetDraws | NoConditionalNet | None,
) -> Inference:
    """The inference once the net's tests have backed it up.

    `rank_net` is None under a null that has no rank test. `ranks` is also None where heaps, or too
    many covariates, leave none.
    """
    tests = []
    if rank_net is not None and ranks is not None:
        tests.append(_rank_test(inferred, rank_net, ranks))
    elif rank_net is not None:
        _record_no_rank_test(inferred, rank_net.coarseness)
    if isinstance(conditional, NetDraws):
        tests.append(_conditional_test(inferred, conditional))
    else:
        inferred.plan |= Plan(conditional_net=conditional)

    if tests:
        smallest = min(tests, key=lambda test: test.pvalue)
        _record_net(inferred, smallest.pvalue)
        if can_fire(smallest.pvalue, inferred.pvalue):
            inferred.notes.append(smallest.note_if_fired())
            inferred.plan |= smallest.plan_if_fired
            _fire(inferred, smallest.n_draws, smallest.exhaustive)
    if rank_net is not None:
        inferred.notes += _rounding_notes(inferred, rank_net.coarseness)
    return inferred


def _record_no_rank_test(inferred: Inference, coarseness: Coarseness) -> None:
    if coarseness.rank_degree is not None:
        inferred.plan |= Plan(safety_net="too few units")
    else:
        inferred.plan |= Plan(safety_net="heaped")
        inferred.notes.append(info("no_net", _NO_RANK_TEST, heap=coarseness.unresolved))


def _rank_test(inferred: Inference, net: SafetyNet, draws: NetDraws) -> _NetTest:
    """Finish the rank test, and record it on `inferred`."""
    scores = _refined(draws, inferred.pvalue).scores
    inferred.rank_pvalue = tail_share(scores, draws.exhaustive)
    inferred.plan |= Plan(
        safety_net="not fired",
        rank_degree=draws.plan.rank_degree,
        rank_smoothing=draws.plan.rank_smoothing,
    )

    def note() -> Note:
        assert net.window is not None
        return _ranks_fired_note(inferred.pvalue, net.window())

    return _NetTest(inferred.rank_pvalue, len(scores) - 1, draws.exhaustive, Plan(), note)


def _conditional_test(inferred: Inference, draws: NetDraws) -> _NetTest:
    """Finish the conditional test, and record it on `inferred`."""
    replicates = _refined(draws, inferred.pvalue)
    inferred.conditional_pvalue = tail_share(replicates.scores, draws.exhaustive)
    inferred.terms = term_tests(replicates, draws.exhaustive)
    inferred.plan |= Plan(
        conditional_net="not fired",
        conditional_scores=draws.plan.conditional_scores,
        weights_in_conditional=draws.plan.weights_in_conditional,
    )
    return _NetTest(
        inferred.conditional_pvalue,
        len(replicates.scores) - 1,
        draws.exhaustive,
        Plan(conditional_net="fired"),
        lambda: _conditional_fired_note(inferred.pvalue, inferred.terms),
    )


def with_joint_net(joint: Inference, outcomes: dict[int, Inference]) -> Inference:
    """The net is the outcomes' own default tests, by place, adjusted as a family."""
    joint.plan |= Plan(safety_net="not fired")
    tests = list(outcomes.values())
    family = [_evidence(test) for test in tests]
    adjusted = adjust_with_nets(family, WESTFALL_YOUNG, joint.exhaustive).pvalues
    _record_net(joint, float(adjusted.min()))
    if can_fire(joint.net_pvalue, joint.pvalue):
        # Adjusted p-values often tie, and then the most extreme outcome is the one to name.
        observed = np.array([test.extremity[0] for test in tests if test.extremity is not None])
        raw = np.array([test.pvalue for test in tests])
        best = int(np.lexsort((-observed, raw, adjusted))[0])
        joint.caught = (list(outcomes)[best], joint.pvalue)
        joint.notes += [note for note in tests[best].notes if note.kind in ("heaps", "rounding")]
        assert joint.null_distribution is not None
        _fire(joint, len(joint.null_distribution), joint.exhaustive)
    return joint


def joint_net_resolution(n_outcomes: int) -> int:
    """The draws whose resolution an outcome's net must match to fire that of a joint test.

    Its p-value is multiplied by the number of outcomes, and must then be at most `NET_LEVEL`.
    Twice the least such number lets it fire although one draw is as extreme as the data.
    """
    return round(2 * n_outcomes / NET_LEVEL) - 1


def _evidence(test: Inference) -> Evidence:
    pvalue = test.pvalue if np.isnan(test.net_pvalue) else test.pvalue_before_net
    return Evidence(pvalue, test.net_pvalue, test.extremity)


def _refined(draws: NetDraws, pvalue: float) -> Replicates:
    """Scores from up to `NET_FACTOR` times as many draws, while those could make the net fire.

    The net's p-value then has the same resolution as the one that it replaces.
    """
    values = draws.values
    most_values = NET_FACTOR * (draws.n_resamples + 1)
    while True:
        replicates = draws.score(values)
        scores = replicates.scores
        exceedances = round(tail_share(scores, draws.exhaustive) * len(scores))
        # The net's p-value would be this small if no further draw were as extreme.
        least_possible = exceedances / most_values
        is_settled = exceedances > _ENOUGH_EXCEEDANCES or not can_fire(least_possible, pvalue)
        if draws.more is None or is_settled or len(values) >= most_values:
            return replicates
        n_drawn = len(values) - 1
        doubled = min(2 * len(values), most_values) - 1
        values = np.vstack([values, draws.more(n_drawn, doubled)])


def _record_net(inferred: Inference, net_pvalue: float) -> None:
    inferred.net_pvalue = net_pvalue
    inferred.pvalue_before_net = inferred.pvalue


def _fire(inferred: Inference, n_draws: int, exhaustive: bool) -> None:
    """Put the net's p-value, and its Monte Carlo error, in the place of the test's."""
    net_pvalue = inferred.net_pvalue
    inferred.pvalue = NET_FACTOR * net_pvalue
    error = NET_FACTOR * float(np.sqrt(net_pvalue * (1 - net_pvalue) / n_draws))
    inferred.pvalue_se = 0.0 if exhaustive else error
    inferred.plan |= Plan(safety_net="fired")


_NO_RANK_TEST = (
    "The safety net has no rank test: {heap:.0%} of an arm is heaped on one value, which misleads "
    "ranks."
)


def _conditional_fired_note(replaced: float, terms: list[TermTest]) -> Note:
    template = (
        "The p-value is the safety net's, ten times that of the conditional test, which compares "
        "the arms along each term; without the net it is {p:.2g}."
    )
    names = [term.difference.term for term in terms if term.pvalue_adj <= 0.05]
    if not names:
        return caveat("safety_net", template, p=replaced)
    return caveat(
        "safety_net", template + " The arms differ along {terms}.", p=replaced, terms=names
    )


def _ranks_fired_note(replaced: float, window: Window) -> Note:
    return caveat(
        "safety_net",
        "The p-value is the safety net's, ten times a rank test's; without the net it is {p:.2g}. "
        "Net of the effect, {more} of the treated than of the controls {where}.",
        p=replaced,
        more="a larger share" if window.treated_have_more else "a smaller share",
        where=_in_words(window),
    )


def _in_words(window: Window) -> str:
    """Where the arms differ most: in the outcome's units if it was not fitted."""
    lowest_share, highest_share = window.shares
    if window.outcomes is None:
        low, high = _told_apart(100 * lowest_share, 100 * highest_share)
        return f"are between percentiles {low} and {high} of the residuals"
    low, high = _told_apart(*window.outcomes)
    if lowest_share == 0:
        return f"are at about {high} or below"
    if highest_share == 1:
        return f"are at about {low} or above"
    if low == high:
        return f"are at about {low}"
    return f"are between about {low} and {high}"


def _told_apart(low: float, high: float) -> list[str]:
    """Both numbers, with the decimals that give their distance two figures, and five at most."""
    distance = max(high - low, 1e-3 * max(abs(low), abs(high)), 1e-6)
    decimals = int(1 - np.floor(np.log10(distance)))
    # Adding zero turns -0.0 into 0.0.
    return [f"{round(end, decimals) + 0.0:,.12g}" for end in (low, high)]


def _rounding_notes(inferred: Inference, coarseness: Coarseness) -> list[Note]:
    """In a large sample, rounding after a constant effect is itself enough for a rejection."""
    root_rows = np.sqrt(coarseness.smaller_arm)
    if inferred.pvalue > 0.05:
        return []
    if coarseness.heap * root_rows >= VISIBLE_HEAP:
        return [caveat("heaps", _HEAPS)]
    if coarseness.commonest * root_rows >= VISIBLE_ROUNDING and inferred.rank_pvalue > 0.05:
        return [caveat("rounding", _ROUNDING, p=inferred.rank_pvalue)]
    return []


_HEAPS = (
    "The outcome is heaped on some values. Heaps at round numbers do not move with the effect, "
    "and that alone can cause a rejection in a sample this large."
)
_ROUNDING = (
    "If the outcome was rounded, that alone can cause a rejection in a sample this large. The rank "
    "test, which allows for rounding, gives p = {p:.2g}."
)
