"""Permutation inference, and the batched replay of draws that all resampling methods share."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pdhet.arrays import Floats
from pdhet.compute.workers import Workers
from pdhet.data.draws import Draws, reassignments
from pdhet.inference.multiple import can_fire
from pdhet.inference.pvalues import (
    Inference,
    draws_kind,
    halve_ties,
    resampled_inference,
    tail_share,
)
from pdhet.inference.safety_net import (
    RankDraws,
    joint_net_resolution,
    with_joint_net,
    with_rank_net,
)
from pdhet.notes import info
from pdhet.plan import Plan
from pdhet.statistics.base import BatchStatistic, TestStatistic


def replay(
    statistics: Sequence[BatchStatistic], draws: Draws, workers: Workers, worth: float = 1
) -> list[Floats]:
    """Each statistic's values for the observed data and then for every draw."""
    n_units = draws.observed.treated.shape[1]
    costs = [statistic.cost for statistic in statistics]
    # Fit the cache where possible, keep products wide enough for BLAS, and keep each batch brief.
    cached = min(statistic.batch_elements for statistic in statistics) // n_units
    size = int(max(2, min(max(cached, 32), 512, 2**24 // max(costs), 2**27 // sum(costs))))

    def evaluate(start: int) -> list[Floats]:
        batch = draws.batch(max(start, 0), min(start + size, draws.size))
        if start < 0:
            batch = draws.observed.followed_by(batch)
        return [statistic.evaluate(batch) for statistic in statistics]

    # Freeing one large block makes glibc keep freed memory, instead of faulting in every batch's
    # temporaries afresh, which took a fifth of the time. The block is never touched.
    np.empty(31 << 20, np.uint8)
    batches = workers.map(evaluate, range(-1, draws.size, size), worth)
    return [np.concatenate(parts) for parts in zip(*batches, strict=True)]


def permutation(
    tests: Sequence[TestStatistic], workers: Workers, net_resolution: int = 0
) -> list[Inference]:
    """Test outcomes that have the same rows, on one set of draws.

    Their safety nets match the resolution of those draws, or of `net_resolution` if that is more.
    """
    options = tests[0].options
    draws = reassignments(tests[0].sample.design, options.n_resamples, options.seed)
    nets = [test.safety_net() for test in tests]
    rank_tests = [net.ranks for net in nets if net and net.ranks]
    values = replay(
        [test.statistic() for test in (*tests, *rank_tests)], draws, workers, len(tests)
    )
    rank_values, found = iter(values[len(tests) :]), []
    for test, net, own in zip(tests, nets, values, strict=False):
        inferred = infer(test, own, draws)
        if net is not None:
            ranks = None
            if net.ranks is not None:
                ranks = _rank_draws(net.ranks, next(rank_values), draws, workers, net_resolution)
            inferred = with_rank_net(inferred, net, ranks)
        elif can_fire(1 / (draws.size + (not draws.exhaustive)), inferred.pvalue):
            inferred = _with_outcome_tests(inferred, test, workers)
        found.append(inferred)
    return found


def _rank_draws(
    ranks: TestStatistic, values: Floats, draws: Draws, workers: Workers, resolution: int
) -> RankDraws:
    def more(start: int, stop: int) -> Floats:
        later = replace(
            draws, size=stop - start, batch=lambda a, b: draws.batch(start + a, start + b)
        )
        return replay([ranks.statistic()], later, workers, 0)[0][1:]

    def scores(values: Floats) -> Floats:
        return ranks.score(values).scores

    further = more if draws_kind(draws) == "random" else None
    return RankDraws(
        values, scores, further, max(draws.size, resolution), ranks.plan, draws.exhaustive
    )


def _with_outcome_tests(joint: Inference, test: TestStatistic, workers: Workers) -> Inference:
    if not (own := test.outcome_tests()):
        return joint
    found = permutation(list(own.values()), workers, joint_net_resolution(len(own)))
    return with_joint_net(joint, dict(zip(own, found, strict=True)))


def infer(test: TestStatistic, values: Floats, draws: Draws) -> Inference:
    replicates = test.score(values)
    if not test.mid_p or draws.exhaustive:
        return resampled_inference("permutation", replicates, draws)
    inferred = resampled_inference(
        "permutation", replace(replicates, scores=halve_ties(replicates.scores)), draws
    )
    inferred.plan |= Plan(mid_p=True)
    in_full = tail_share(replicates.scores, exhaustive=False)
    if in_full > inferred.pvalue:
        template = "Draws that tie with the statistic count half (mid-p); in full, p = {p:.3g}."
        inferred.notes.append(info("mid_p", template, p=in_full))
    return inferred
