"""From samples to p-values: set each method up and hand it to its inference."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from pdhet.compute.workers import Workers
from pdhet.data.design import Design
from pdhet.data.sample import Sample
from pdhet.errors import UntestableError
from pdhet.estimation.regression import Fit, fit_sample
from pdhet.inference.bootstrap import bootstrap
from pdhet.inference.ci import berger_boos
from pdhet.inference.direct import subsampling_test, variance_ratio_test
from pdhet.inference.methods import METHODS
from pdhet.inference.permutation import permutation
from pdhet.inference.pvalues import Inference, too_few_draws
from pdhet.large.asymptotic import DECLINED, may_choose_asymptotic
from pdhet.large.summed_test import SummedTest
from pdhet.notes import Note, warning
from pdhet.nulls.additive import Additive
from pdhet.options import Options
from pdhet.plan import Plan
from pdhet.statistics.base import TestStatistic
from pdhet.thresholds import (
    MAX_RESAMPLED_ROWS,
    MIN_COUNTED_PER_ARM,
    MIN_COUNTED_ROWS,
    MIN_ROWS_PER_CELL,
)


def set_up(
    sample: Sample, fits: list[Fit], options: Options, null: Additive, workers: Workers
) -> TestStatistic | Inference:
    """The finished inference, or a test that awaits permutations, which several can share."""
    if options.method == "variance_ratio":
        return variance_ratio_test(sample)
    if options.method == "subsampling":
        return subsampling_test(sample, options)
    is_large = options.inference == "asymptotic" or may_choose_asymptotic(options, sample.size)
    most_cells = _most_counted_cells(sample, options)
    if is_large or most_cells:
        summed = SummedTest(options, workers, is_large, most_cells)
        if (inferred := summed.in_memory(sample, fits[0], null)) is not None:
            return inferred
    if sample.size > MAX_RESAMPLED_ROWS and may_choose_asymptotic(options, sample.size):
        # No rows can be drawn, so the margin goes and a failed condition is a warning.
        summed = SummedTest(replace(options, inference="asymptotic"), workers, True, 0)
        if (inferred := summed.in_memory(sample, fits[0], null)) is not None:
            is_met = all(note.kind != "unreliable_asymptotics" for note in inferred.notes)
            inferred.plan |= Plan(asymptotic_conditions_met=is_met)
            return inferred
    check_resampled_rows(sample.size)
    make = METHODS[options.method].test
    assert make is not None
    test = null.statistic(make, sample, fits, options)
    test.plan |= DECLINED if is_large else Plan()
    if options.inference in ("bootstrap", "ci"):
        infer = bootstrap if options.inference == "bootstrap" else berger_boos
        return _annotated(infer(test, workers), test)
    return test


def check_resampled_rows(
    n_rows: int,
    remedy: str = "with the default method, use inference='asymptotic', which says when in doubt",
) -> None:
    if n_rows > MAX_RESAMPLED_ROWS:
        raise UntestableError(
            f"resampling of this kind is limited to {MAX_RESAMPLED_ROWS:,} rows and there are "
            f"{n_rows:,}; {remedy}"
        )


def _most_counted_cells(sample: Sample, options: Options) -> float:
    """Past this many cells, drawing rows is faster. It is zero where draws cannot be counted."""
    wanted = options.countable and options.inference in ("auto", "permutation")
    if (
        not wanted
        or sample.size < MIN_COUNTED_ROWS
        or sample.design.counts.min(axis=1).sum() < MIN_COUNTED_PER_ARM
    ):
        return 0
    return sample.size / (MIN_ROWS_PER_CELL if sample.size <= MAX_RESAMPLED_ROWS else 1)


def permute(tests: Sequence[TestStatistic], workers: Workers) -> list[Inference | UntestableError]:
    """Inferences for tests on the same rows. One that fails does not take the others with it."""
    try:
        return [_annotated(*pair) for pair in zip(permutation(tests, workers), tests, strict=True)]
    except UntestableError as error:
        if len(tests) == 1:
            return [error]
        return [outcome for test in tests for outcome in permute([test], workers)]


def infer_together(
    samples: Sequence[tuple[Sample, list[Fit] | None]],
    options: Options,
    null: Additive,
    workers: Workers,
) -> list[Inference | UntestableError]:
    """Start to finish, for samples of one design. Each comes with its fits, if it has any yet."""

    def started(sample: Sample, fits: list[Fit] | None) -> Any:
        try:
            return set_up(sample, fits or fit_sample(sample), options, null, workers)
        except UntestableError as error:
            return error

    found = [started(*pair) for pair in samples]
    waiting = [test for test in found if isinstance(test, TestStatistic)]
    permuted = iter(permute(waiting, workers) if waiting else [])
    return [next(permuted) if isinstance(test, TestStatistic) else test for test in found]


def _annotated(inferred: Inference, test: TestStatistic) -> Inference:
    inferred.bandwidth, inferred.residual_quantiles = test.bandwidth, test.residual_quantiles
    inferred.plan = test.plan | inferred.plan
    inferred.notes += test.notes + _resolution(test.sample.design, inferred)
    return inferred


def _resolution(design: Design, inferred: Inference) -> list[Note]:
    """A caution when no outcome at all could give p <= 0.05."""
    # With equal arms, swapping them gives the same two-sided statistic.
    twins = design.given is None and bool((design.counts[:, 0] == design.counts[:, 1]).all())
    smallest = (1 + twins) / design.n_assignments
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
