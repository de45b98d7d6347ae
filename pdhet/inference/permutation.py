"""Permutation inference, and the batched replay of draws that all resampling methods share."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pdhet.arrays import Floats
from pdhet.compute.workers import Workers
from pdhet.data.draws import Batch, Draws, reassignments
from pdhet.inference.multiple import can_fire
from pdhet.inference.pvalues import (
    Inference,
    draws_kind,
    halve_ties,
    resampled_inference,
    tail_share,
)
from pdhet.inference.safety_net import (
    NetDraws,
    NoConditionalNet,
    joint_net_resolution,
    with_joint_net,
    with_nets,
)
from pdhet.notes import info
from pdhet.options import Options
from pdhet.plan import Plan
from pdhet.statistics.base import BatchStatistic, ConditionalNet, SafetyNet, TestStatistic


@dataclass(frozen=True, kw_only=True)
class RejectionOnly(Options):
    """The options of a test of which it only matters whether it rejects at the level `alpha`.

    A net can only lower a p-value, so a test that rejects without its nets is spared them.
    """

    alpha: float


def replay(
    statistics: Sequence[BatchStatistic], draws: Draws, workers: Workers, progress_share: float = 1
) -> list[Floats]:
    """Each statistic's values, as (1 + draws, columns), with the observed data's first.

    The whole replay adds `progress_share` to the progress bar.
    """
    batch_size = _batch_size(statistics, n_units=draws.observed.treated.shape[1])

    def evaluate(start: int) -> list[Floats]:
        batch = draws.batch(max(start, 0), min(start + batch_size, draws.size))
        # The observed assignment counts as draw number -1.
        if start < 0:
            batch = draws.observed.followed_by(batch)
        return [statistic.evaluate(batch) for statistic in statistics]

    # Freeing one large block makes glibc keep freed memory, instead of faulting in every batch's
    # temporaries afresh, which took a fifth of the time. The block is never touched.
    np.empty(31 << 20, np.uint8)
    batches = workers.map(evaluate, range(-1, draws.size, batch_size), progress_share)
    return [np.concatenate(parts) for parts in zip(*batches, strict=True)]


def _batch_size(statistics: Sequence[BatchStatistic], n_units: int) -> int:
    """Draws in a batch. They fit the cache if that leaves products wide enough for BLAS."""
    in_cache = min(statistic.batch_elements for statistic in statistics) // n_units
    efficient = min(max(in_cache, 32), 512)
    # These keep the arrays of a costly statistic small, and each batch brief.
    costs = [statistic.cost for statistic in statistics]
    affordable = min(2**24 // max(costs), 2**27 // sum(costs))
    return int(max(2, min(efficient, affordable)))


def permutation(
    tests: Sequence[TestStatistic], workers: Workers, net_resolution: int = 0
) -> list[Inference]:
    """Test outcomes that have the same rows, on one set of draws.

    Their safety nets match the resolution of those draws, or of `net_resolution` if that is more.
    """
    options = tests[0].options
    draws = reassignments(tests[0].sample.design, options.n_resamples, options.seed)
    if not isinstance(options, RejectionOnly):
        return _with_their_nets(tests, {}, draws, workers, net_resolution)
    replayed = replay([test.statistic() for test in tests], draws, workers, len(tests))
    values = dict(zip(tests, replayed, strict=True))
    inferences = {test: infer(test, values[test], draws) for test in tests}
    undecided = [test for test in tests if inferences[test].pvalue > options.alpha]
    backed_up = _with_their_nets(undecided, values, draws, workers, net_resolution)
    inferences.update(zip(undecided, backed_up, strict=True))
    return [inferences[test] for test in tests]


def _with_their_nets(
    tests: Sequence[TestStatistic],
    known_values: dict[TestStatistic, Floats],
    draws: Draws,
    workers: Workers,
    net_resolution: int,
) -> list[Inference]:
    """The tests' inferences. Whatever has no `known_values` is replayed, in one pass."""
    nets = [(test.safety_net(), test.conditional_net()) for test in tests]
    in_nets = [
        net.test for of_test in nets for net in of_test if net is not None and net.test is not None
    ]
    unknown = [test for test in tests if test not in known_values]
    pending = [*unknown, *in_nets]
    values = dict(known_values)
    if pending:
        replayed = replay([test.statistic() for test in pending], draws, workers, len(unknown))
        values.update(zip(pending, replayed, strict=True))
    smallest_pvalue = 1 / draws.size if draws.exhaustive else 1 / (draws.size + 1)

    def draws_of(net: SafetyNet | ConditionalNet | None) -> NetDraws | None:
        if net is None or net.test is None:
            return None
        return _net_draws(net.test, values[net.test], draws, workers, net_resolution)

    inferences = []
    for test, (ranks, conditional) in zip(tests, nets, strict=True):
        inferred = infer(test, values[test], draws)
        if conditional is not None:
            of_conditional: NetDraws | NoConditionalNet = draws_of(conditional) or "too few units"
            inferred = with_nets(inferred, ranks, draws_of(ranks), of_conditional)
        elif ranks is not None:
            inferred = with_nets(inferred, ranks, draws_of(ranks), None)
        elif can_fire(smallest_pvalue, inferred.pvalue):
            inferred = _with_outcome_tests(inferred, test, workers)
        inferences.append(inferred)
    return inferences


def _net_draws(
    net: TestStatistic, values: Floats, draws: Draws, workers: Workers, resolution: int
) -> NetDraws:
    """The net's `values` so far, and the means to go on with the same stream of draws."""

    def later_values(start: int, stop: int) -> Floats:
        def batch(first: int, last: int) -> Batch:
            return draws.batch(start + first, start + last)

        later = replace(draws, size=stop - start, batch=batch)
        (with_observed,) = replay([net.statistic()], later, workers, progress_share=0)
        return with_observed[1:]

    return NetDraws(
        values,
        score=net.score,
        # Given or enumerated assignments are all that there are.
        more=later_values if draws_kind(draws) == "random" else None,
        n_resamples=max(draws.size, resolution),
        plan=net.plan,
        exhaustive=draws.exhaustive,
    )


def _with_outcome_tests(joint: Inference, test: TestStatistic, workers: Workers) -> Inference:
    """A joint test's net is its outcomes' own tests. Any other test is left as it is."""
    by_place = test.outcome_tests()
    if not by_place:
        return joint
    inferences = permutation(list(by_place.values()), workers, joint_net_resolution(len(by_place)))
    return with_joint_net(joint, dict(zip(by_place, inferences, strict=True)))


def infer(test: TestStatistic, values: Floats, draws: Draws) -> Inference:
    """The permutation p-value of replayed `values`, by the mid-p rule if the test asks for it."""
    replicates = test.score(values)
    if not test.mid_p or draws.exhaustive:
        return resampled_inference("permutation", replicates, draws)
    halved = replace(replicates, scores=halve_ties(replicates.scores))
    inferred = resampled_inference("permutation", halved, draws)
    inferred.plan |= Plan(mid_p=True)
    with_every_tie = tail_share(replicates.scores, exhaustive=False)
    if with_every_tie > inferred.pvalue:
        template = "Draws that tie with the statistic count half (mid-p); in full, p = {p:.3g}."
        inferred.notes.append(info("mid_p", template, p=with_every_tie))
    return inferred
