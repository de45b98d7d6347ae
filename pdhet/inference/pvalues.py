"""What an inference method concludes, and the counting behind resampled p-values."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from pdhet.arrays import Floats
from pdhet.data.draws import Draws
from pdhet.estimation.residual_quantiles import ResidualQuantiles
from pdhet.notes import Note, warning
from pdhet.plan import Plan
from pdhet.statistics.base import Replicates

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


@dataclass
class Inference:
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
    draws_source: str | None = None
    #: Deferred, as simulations do without it. Its effect is NaN where a learner removed that.
    residual_quantiles: Callable[[], ResidualQuantiles] | None = None
    #: The p-value of the rank test in the default's safety net.
    rank_pvalue: float = np.nan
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


def _slack(scores: Floats) -> Floats:
    sizes = np.abs(scores)
    typical = np.partition(sizes, len(sizes) // 2)[len(sizes) // 2]
    return TIE_TOLERANCE * np.maximum(sizes, typical) + 1e-14 * sizes.max()


def tail_share(scores: Floats, exhaustive: bool, equal_tails: bool = False) -> float:
    """(1 + draws at least as extreme) / (1 + draws); a full enumeration holds the one itself."""
    pool, slack = scores[1:] if exhaustive else scores, _slack(scores)[0]
    upper = max(int((pool >= scores[0] - slack).sum()), 1) / len(pool)
    if not equal_tails:
        return upper
    lower = max(int((pool <= scores[0] + slack).sum()), 1) / len(pool)
    return min(1.0, 2 * min(lower, upper))


def halve_ties(scores: Floats) -> Floats:
    """Put every other draw that ties with the observed score just below it: the mid-p rule."""
    slack = _slack(scores)[0]
    halved = scores.copy()
    halved[np.flatnonzero(np.abs(scores - scores[0]) <= slack)[2::2]] -= 4 * slack
    return halved


def _extremity(replicates: Replicates) -> Floats:
    """Minus each draw's own p-value, counted in draws, with ties settled by the smooth tail.

    Ranks treat every outcome alike; the smooth tail lifts the floor that they would put under
    adjusted p-values.
    """
    scores, slack = replicates.scores, _slack(replicates.scores)
    ordered = np.sort(scores)
    count = len(scores) - ordered.searchsorted(scores - slack)
    if replicates.equal_tails:
        count = 2 * np.minimum(count, ordered.searchsorted(scores + slack, "right"))
    return extremity_at(count, replicates.neg_log_p())


def extremity_at(count: Any, neg_log_p: Any) -> Any:
    neg_log_p = np.maximum(neg_log_p, 0)
    return neg_log_p / (1 + neg_log_p) - count


def draws_kind(draws: Draws | None) -> Any:
    if draws is not None and draws.exhaustive:
        return "enumerated"
    source = None if draws is None else draws.source
    return source if source in ("given", COUNTED, NORMAL) else "random"


def resampled_inference(
    inference: str, replicates: Replicates, draws: Draws | None = None
) -> Inference:
    """`draws` is None for replicates that come from no assignments."""
    exhaustive, source = (draws.exhaustive, draws.source) if draws else (False, None)
    statistics = replicates.statistics
    pvalue = tail_share(replicates.scores, exhaustive, replicates.equal_tails)
    sides = 2 if replicates.equal_tails else 1
    tail = pvalue / sides
    below = statistics[1:] < statistics[0] - _slack(statistics)[0]
    z = replicates.zvalues
    return Inference(
        inference,
        float(statistics[0]),
        pvalue,
        pvalue_se=0.0 if exhaustive else sides * float(np.sqrt(tail * (1 - tail) / len(below))),
        zvalue=np.nan if z is None else float(z[0]),
        cumulative_probability=float(below.mean()),
        null_distribution=statistics[1:].copy(),
        null_zvalues=None if z is None else z[1:].copy(),
        exhaustive=exhaustive,
        components=[
            ComponentTest(
                part.name, float(part.statistic), tail_share(part.scores, exhaustive), part.weight
            )
            for part in replicates.components
        ],
        extremity=None if source is None else _extremity(replicates),
        draws_source=source,
        plan=Plan(draws=draws_kind(draws)),
    )
