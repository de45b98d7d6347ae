"""The default's safety net: a second test, which sees what the first one misses.

With p the first test's p-value and r the net's, the result is min(p, 10 r) if r <= 0.005, and p
otherwise. If both tests are exact, that adds at most half a point to the size at the 5% level.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pdhet.arrays import Floats
from pdhet.inference.multiple import WESTFALL_YOUNG, Evidence, adjust_with_nets, can_fire
from pdhet.inference.pvalues import Inference, tail_share
from pdhet.notes import Note, caveat, info
from pdhet.plan import Plan
from pdhet.statistics.base import SafetyNet
from pdhet.statistics.ranks.coarseness import Coarseness
from pdhet.statistics.ranks.window import Window
from pdhet.thresholds import NET_FACTOR, NET_LEVEL, VISIBLE_HEAP, VISIBLE_ROUNDING

#: The rank test draws no more once this many draws are as extreme (Besag and Clifford 1991).
_ENOUGH_EXCEEDANCES = 20


class RankDraws(NamedTuple):
    """The rank test's values in the data and in its first draws."""

    values: Floats
    #: From values to -log10 of their rough tail probabilities.
    scores: Callable[[Floats], Floats]
    #: The values in a further range of draws; None if there are no others.
    more: Callable[[int, int], Floats] | None
    #: The draws whose resolution it is to match: as a rule, those of the test that it backs up.
    n_resamples: int
    plan: Plan
    exhaustive: bool = False


def with_rank_net(inferred: Inference, net: SafetyNet, draws: RankDraws | None) -> Inference:
    """The inference once the rank test has backed it up.

    `draws` is None where heaps, or too many covariates, leave no rank test.
    """
    if draws is None and net.coarseness.rank_degree is not None:
        inferred.plan |= Plan(safety_net="too few units")
    elif draws is None:
        inferred.plan |= Plan(safety_net="heaped")
        inferred.notes.append(info("no_net", _NO_NET, heap=net.coarseness.unresolved))
    else:
        scores = _refined(draws, inferred.pvalue)
        rank_pvalue = tail_share(scores, draws.exhaustive)
        inferred.rank_pvalue = rank_pvalue
        inferred.plan |= Plan(
            safety_net="not fired",
            rank_degree=draws.plan.rank_degree,
            rank_smoothing=draws.plan.rank_smoothing,
        )
        _record_net(inferred, rank_pvalue)
        if can_fire(rank_pvalue, inferred.pvalue):
            assert net.window is not None
            inferred.notes.append(_fired_note(inferred.pvalue, net.window()))
            _fire(inferred, len(scores) - 1, draws.exhaustive)
    inferred.notes += _rounding_notes(inferred, net.coarseness)
    return inferred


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


def _refined(draws: RankDraws, pvalue: float) -> Floats:
    """Scores from up to `NET_FACTOR` times as many draws, while those could make the net fire.

    The net's p-value then has the same resolution as the one that it replaces.
    """
    values = draws.values
    most_values = NET_FACTOR * (draws.n_resamples + 1)
    while True:
        scores = draws.scores(values)
        exceedances = round(tail_share(scores, draws.exhaustive) * len(scores))
        # The net's p-value would be this small if no further draw were as extreme.
        least_possible = exceedances / most_values
        is_settled = exceedances > _ENOUGH_EXCEEDANCES or not can_fire(least_possible, pvalue)
        if draws.more is None or is_settled or len(values) >= most_values:
            return scores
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


_NO_NET = (
    "There is no safety net: {heap:.0%} of an arm is heaped on one value, which misleads ranks."
)


def _fired_note(replaced: float, window: Window) -> Note:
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
