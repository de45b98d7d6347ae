"""From samples in memory to p-values, along the route that the router gives each."""

from collections.abc import Sequence

from pdhet.compute.workers import Workers
from pdhet.data.design import Design
from pdhet.data.sample import Sample
from pdhet.errors import UntestableError
from pdhet.estimation.regression import Fit, fit_sample
from pdhet.inference.bootstrap import bootstrap
from pdhet.inference.ci import berger_boos
from pdhet.inference.direct import direct_test
from pdhet.inference.methods import METHODS
from pdhet.inference.permutation import permutation
from pdhet.inference.pvalues import Inference, too_few_draws
from pdhet.inference.route import Direct, RowDraws, route_of_test
from pdhet.large.summed_test import SummedTest
from pdhet.notes import Note, warning
from pdhet.nulls.base import Null
from pdhet.options import Options
from pdhet.plan import Plan
from pdhet.statistics.base import TestStatistic


def infer_together(
    samples: Sequence[tuple[Sample, list[Fit] | None]],
    options: Options,
    null: Null,
    workers: Workers,
) -> list[Inference | UntestableError]:
    """Each sample's test, or its refusal. They have one design, and come with any fits made so far.

    Those that go by permutation of rows are set up first, and then share one set of draws.
    """
    started: list[TestStatistic | Inference | UntestableError] = []
    for sample, fits in samples:
        try:
            started.append(
                _follow_route(sample, fits or fit_sample(sample), options, null, workers)
            )
        except UntestableError as error:
            started.append(error)
    waiting = [test for test in started if isinstance(test, TestStatistic)]
    permuted = iter(_permute(waiting, workers) if waiting else [])
    return [next(permuted) if isinstance(test, TestStatistic) else test for test in started]


def _follow_route(
    sample: Sample, fits: list[Fit], options: Options, null: Null, workers: Workers
) -> TestStatistic | Inference:
    """The finished inference, or a statistic that awaits its permutations."""
    route = route_of_test(options, null, sample.size, sample.design.counts)
    if Direct() in route.ways:
        return direct_test(sample, options)
    if route.by_sums:
        summed = SummedTest(options, route, workers, sample.terms)
        inferred = summed.in_memory(null, sample, fits[0])
        if inferred is not None:
            return inferred
    if RowDraws() not in route.ways:
        raise UntestableError(route.refusal)

    make = METHODS[options.method].test
    assert make is not None
    test = null.statistic(make, sample, fits, options)
    if route.tries_asymptotic:
        test.plan |= Plan(asymptotic_conditions_met=False)
    if options.inference == "bootstrap":
        return _annotated(bootstrap(test, workers), test)
    if options.inference == "ci":
        return _annotated(berger_boos(test, workers), test)
    return test


def _permute(tests: Sequence[TestStatistic], workers: Workers) -> list[Inference | UntestableError]:
    """Inferences for tests on the same rows. If one fails, each is run again by itself."""
    try:
        inferences = permutation(tests, workers)
    except UntestableError as error:
        if len(tests) == 1:
            return [error]
        return [_permute([test], workers)[0] for test in tests]
    return [_annotated(inferred, test) for inferred, test in zip(inferences, tests, strict=True)]


def _annotated(inferred: Inference, test: TestStatistic) -> Inference:
    """The inference, with what was chosen and noted in setting its statistic up."""
    inferred.bandwidth = test.bandwidth
    inferred.residual_quantiles = test.residual_quantiles
    inferred.plan = test.plan | inferred.plan
    inferred.notes += test.notes + _resolution(test.sample.design, inferred)
    return inferred


def _resolution(design: Design, inferred: Inference) -> list[Note]:
    """A caution when no outcome at all could give p <= 0.05."""
    # With equal arms, swapping them gives the same two-sided statistic.
    has_equal_arms = (design.counts[:, 0] == design.counts[:, 1]).all()
    n_as_extreme = 2 if has_equal_arms and design.given is None else 1
    smallest = n_as_extreme / design.n_assignments
    if smallest > 0.05:
        return [
            warning(
                "few_assignments",
                "Only {count:.0f} distinct assignments are possible, too few to reach p = 0.05: "
                "the smallest p-value is about {smallest:.2g}.",
                count=design.n_assignments,
                smallest=min(smallest, 1),
            )
        ]
    return too_few_draws(inferred)
