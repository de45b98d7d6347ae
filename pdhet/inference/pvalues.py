"""What an inference method concludes, and the counting behind resampled p-values."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from pdhet.arrays import Floats
from pdhet.data.draws import Draws
from pdhet.estimation.residual_quantiles import ResidualQuantiles
from pdhet.inference.multiple import westfall_young
from pdhet.notes import Note, warning
from pdhet.plan import Plan
from pdhet.statistics.base import Replicates, TermDifference

#: Draws this close to the observed score, relative to a typical one, tie with it.
TIE_TOLERANCE = 1e-7
#: The source of draws that are counts, which no two tests share.
COUNTED = "counted"
#: That of draws from the statistics' joint normal law.
NORMAL = "normal"


class ComponentTest(NamedTuple):
    """One part of a test that joins several."""

    name: str
    statistic: float
    pvalue: float
    #: Its share of the significance level.
    weight: float


class TermTest(NamedTuple):
    """The conditional test along one term."""

    difference: TermDifference
    pvalue: float
    #: Adjusted for the other terms, by Westfall and Young's procedure.
    pvalue_adj: float


@dataclass
class Inference:
    """A finished test. The fields without a comment are those of `HetResult`."""

    inference: str
    statistic: float
    pvalue: float
    pvalue_se: float = 0.0
    zvalue: float = np.nan
    bandwidth: float | tuple[float, ...] | None = None
    cumulative_probability: float = np.nan
    null_distribution: Floats | None = None
    null_zvalues: Floats | None = None
    exhaustive: bool = False
    components: list[ComponentTest] = field(default_factory=list)
    #: One row a candidate: its average effect and its p-value.
    profile: Floats | None = None
    #: The estimate of L and its standard error.
    estimate: tuple[float, float] | None = None
    #: Observed first: how extreme each draw is, on a scale that outcomes share.
    extremity: Floats | None = None
    #: Equal for two tests exactly when their draws move the same units together.
    draws_source: str | None = None
    #: Deferred, as simulations do without it. Its effect is NaN where a learner removed that.
    residual_quantiles: Callable[[], ResidualQuantiles] | None = None
    #: The p-value of the rank test in the default's safety net.
    rank_pvalue: float = np.nan
    #: That of the conditional test there.
    conditional_pvalue: float = np.nan
    #: Wherever the conditional test ran, in the net or alone.
    terms: list[TermTest] = field(default_factory=list)
    #: Where a safety net ran, its p-value and the one that it backs up. A family adjusts each.
    net_pvalue: float = np.nan
    pvalue_before_net: float = np.nan
    #: Where a joint test's net fired: the place of the outcome, and the p-value that was replaced.
    caught: tuple[int, float] | None = None
    #: Under a proportional null tested by sums, the positive outcomes' common factor.
    ratio: float = np.nan
    notes: list[Note] = field(default_factory=list)
    plan: Plan = field(default_factory=Plan)


def too_few_draws(inferred: Inference) -> list[Note]:
    if inferred.null_distribution is not None and len(inferred.null_distribution) < 19:
        template = "{draws} draws are too few to reach p = 0.05."
        return [warning("few_draws", template, draws=len(inferred.null_distribution))]
    return []


def _tie_tolerances(scores: Floats) -> Floats:
    """For each score, how far another may be from it and still tie, as rounding error allows."""
    sizes = np.abs(scores)
    typical = np.partition(sizes, len(sizes) // 2)[len(sizes) // 2]
    return TIE_TOLERANCE * np.maximum(sizes, typical) + 1e-14 * sizes.max()


def tail_share(scores: Floats, exhaustive: bool, equal_tails: bool = False) -> float:
    """The resampling p-value, (1 + draws at least as extreme) / (1 + draws).

    `scores` has the observed score and then the draws'. An `exhaustive` set of draws includes the
    observed assignment, so nothing is added. With `equal_tails` it is twice the smaller tail.
    """
    observed = scores[0]
    reference = scores[1:] if exhaustive else scores
    tolerance = _tie_tolerances(scores)[0]
    upper = max(int((reference >= observed - tolerance).sum()), 1) / len(reference)
    if not equal_tails:
        return upper
    lower = max(int((reference <= observed + tolerance).sum()), 1) / len(reference)
    return min(1.0, 2 * min(lower, upper))


def halve_ties(scores: Floats) -> Floats:
    """Put every other draw that ties with the observed score just below it: the mid-p rule."""
    tolerance = _tie_tolerances(scores)[0]
    tied = np.flatnonzero(np.abs(scores - scores[0]) <= tolerance)
    halved = scores.copy()
    # The first of those is the observed score itself.
    halved[tied[2::2]] -= 4 * tolerance
    return halved


def _extremity(replicates: Replicates) -> Floats:
    """`extremity_at` for the observed assignment and for each draw, were it the observed one."""
    scores = replicates.scores
    tolerances = _tie_tolerances(scores)
    ordered = np.sort(scores)
    n_as_extreme = len(scores) - ordered.searchsorted(scores - tolerances)
    if replicates.equal_tails:
        n_as_low = ordered.searchsorted(scores + tolerances, "right")
        n_as_extreme = 2 * np.minimum(n_as_extreme, n_as_low)
    return extremity_at(n_as_extreme, replicates.neg_log_p())


def extremity_at(n_as_extreme: Any, neg_log_p: Any) -> Any:
    """How extreme an assignment is, on a scale that a family's tests share: t / (1 + t) - c.

    c is the number of draws at least as extreme, which treats every outcome alike. But each test
    has a draw with c = 1, which would put a floor under the adjusted p-values. So ties in c are
    settled by t, which is -log10 of a smooth approximation to the p-value.
    """
    neg_log_p = np.maximum(neg_log_p, 0)
    return neg_log_p / (1 + neg_log_p) - n_as_extreme


def term_tests(replicates: Replicates, exhaustive: bool) -> list[TermTest]:
    """The tests along each term, where the statistic has any."""
    terms = replicates.terms()
    if not terms:
        return []
    pvalues = np.array([tail_share(term.scores, exhaustive) for term in terms])
    extremities = [_extremity(Replicates(scores, scores, scores.copy)) for _, scores in terms]
    adjusted = westfall_young(pvalues, extremities, exhaustive)
    differences = [term.difference for term in terms]
    return list(map(TermTest, differences, pvalues.tolist(), adjusted.tolist()))


def draws_kind(draws: Draws | None) -> Any:
    """What `Plan.draws` records of them."""
    if draws is None:
        return "random"
    if draws.exhaustive:
        return "enumerated"
    return draws.source if draws.source in ("given", COUNTED, NORMAL) else "random"


def resampled_inference(
    inference: str, replicates: Replicates, draws: Draws | None = None
) -> Inference:
    """Count the draws for a p-value. `draws` is None for replicates of no assignments.

    The p-value's Monte Carlo error is the binomial one of the tail that was counted.
    """
    exhaustive = draws is not None and draws.exhaustive
    source = None if draws is None else draws.source
    pvalue = tail_share(replicates.scores, exhaustive, replicates.equal_tails)
    statistics = replicates.statistics
    is_below = statistics[1:] < statistics[0] - _tie_tolerances(statistics)[0]
    components = [
        ComponentTest(
            part.name, float(part.statistic), tail_share(part.scores, exhaustive), part.weight
        )
        for part in replicates.components
    ]
    inferred = Inference(
        inference,
        float(statistics[0]),
        pvalue,
        cumulative_probability=float(is_below.mean()),
        null_distribution=statistics[1:].copy(),
        exhaustive=exhaustive,
        components=components,
        terms=term_tests(replicates, exhaustive),
        draws_source=source,
        plan=Plan(draws=draws_kind(draws)),
    )
    if not exhaustive:
        n_tails = 2 if replicates.equal_tails else 1
        tail = pvalue / n_tails
        inferred.pvalue_se = n_tails * float(np.sqrt(tail * (1 - tail) / len(is_below)))
    if replicates.zvalues is not None:
        inferred.zvalue = float(replicates.zvalues[0])
        inferred.null_zvalues = replicates.zvalues[1:].copy()
    if source is not None:
        inferred.extremity = _extremity(replicates)
    return inferred
