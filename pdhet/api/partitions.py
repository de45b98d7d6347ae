"""Tests on a Dask frame: every outcome's algorithm advances in the same pass over the data."""

from functools import partial
from typing import Any

import numpy as np

from pdhet.api.call import Call
from pdhet.api.recording import Case, open_cases
from pdhet.compute.passes import Algorithm, Pass, scan, together, total
from pdhet.compute.workers import Progress
from pdhet.distributed.cluster import Partitions
from pdhet.distributed.coding import Coding, Comparison
from pdhet.distributed.survey import take_survey
from pdhet.errors import HetError, UntestableError
from pdhet.estimation.regression import fit_regression
from pdhet.inference.asymptotic import asymptotic

#: One to survey the labels, two to fit the regression, three for the test. A shared atom adds four.
N_PASSES = 6


def test_partitions(frame: Any, call: Call) -> list[Case]:
    model, bar = call.model, Progress(N_PASSES, call.progress)
    partitions = Partitions(frame[model.columns], call.n_jobs)
    try:
        survey, model = take_survey(partitions, model, frame._meta)
        bar.advance(1)
        coding, counts = Coding(survey, model), np.array(list(survey.cells.values()))
        arm_rows = np.bincount(coding.cell_arm, counts[:, -1]).astype(int)
        cases, running = [], []
        for place, outcome in enumerate(model.outcomes):
            for case in open_cases(
                outcome.label, coding.arms, arm_rows, survey.n_rows, coding.remarks
            ):
                cases.append(case)
                try:
                    comparison = coding.comparison(place, case.arm, counts)
                except UntestableError as error:
                    case.refuse(error)
                else:
                    running.append((comparison, _test(case, comparison, coding, call)))
        _drive(running, partitions, coding, bar)
    finally:
        bar.close()
    return cases


def _test(case: Case, comparison: Comparison, coding: Coding, call: Call) -> Algorithm[None]:
    case.layout, case.arm_rows = layout, _ = comparison.layout, comparison.arm_rows
    case.notes += comparison.notes
    case.effective_sizes = tuple(layout.counts.sum(axis=0).tolist())
    covariates, controls = coding.book.column_names()
    try:
        fit = yield from fit_regression(len(covariates))
        if fit.arm_rows != comparison.arm_rows:
            raise HetError("The Dask frame changed between two passes; persist it first.")
        described = case.describe(fit, layout, covariates + controls)
        _, case.verdict = yield from together(described, asymptotic(fit, layout, call.options))
    except UntestableError as error:
        case.refuse(error)


def _scan_partition(
    frame: Any, coding: Coding, comparisons: list[Comparison], steps: list[Pass]
) -> tuple[Any, ...]:
    return tuple(
        _scan(step, rows) for step, rows in zip(steps, coding.rows(frame, comparisons), strict=True)
    )


def _scan(step: Pass, rows: Any) -> Any:
    try:
        return scan(step, rows)
    except UntestableError as error:
        return _Refusal(error)


class _Refusal:
    """Stands in for one outcome's sums, so that its failure spares the others."""

    def __init__(self, error: UntestableError) -> None:
        self.error = error


def _merge(parts: list[tuple[Any, ...]], steps: list[Pass]) -> tuple[Any, ...]:
    return tuple(
        next((sums for sums in own if isinstance(sums, _Refusal)), None) or step.shrunk(total(own))
        for step, own in zip(steps, zip(*parts, strict=True), strict=True)
    )


def _drive(
    running: list[tuple[Comparison, Algorithm[None]]],
    partitions: Partitions,
    coding: Coding,
    bar: Progress,
) -> None:
    inbox: Any = [None] * len(running)
    while True:
        waiting, steps = [], []
        for (comparison, algorithm), sums in zip(running, inbox, strict=True):
            try:
                steps.append(
                    algorithm.throw(sums.error)
                    if isinstance(sums, _Refusal)
                    else algorithm.send(sums)
                )
                waiting.append((comparison, algorithm))
            except StopIteration:
                continue
        if not steps:
            return
        running, comparisons = waiting, [comparison for comparison, _ in waiting]
        task = partial(_scan_partition, coding=coding, comparisons=comparisons, steps=steps)
        inbox = partitions.reduce(task, partial(_merge, steps=steps))
        bar.advance(1)
