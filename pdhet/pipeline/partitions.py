"""Calls on a Dask frame: every contrast's algorithm advances in the same pass over the data."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from itertools import groupby
from operator import attrgetter
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from pdhet.arrays import Floats
from pdhet.compute.passes import Algorithm, Pass, scan, together, total
from pdhet.compute.workers import Progress
from pdhet.data.attrition import attrition_notes
from pdhet.data.codebook import term_places
from pdhet.data.terms import Terms
from pdhet.distributed.cluster import Partitions
from pdhet.distributed.coding import Coding, Subsample
from pdhet.distributed.survey import Survey, take_survey
from pdhet.errors import HetError, UntestableError
from pdhet.estimation.regression import Fit, fit_regression
from pdhet.pipeline.call import Call
from pdhet.pipeline.contrast import Contrast, each_contrast
from pdhet.pipeline.design_checks import DesignChecks, check_partitions
from pdhet.pipeline.driver import refusing

#: One to survey the labels, one to fit the regression, and two or three for a test.
N_PASSES = 5


class Partitioned(NamedTuple):
    partitions: Partitions
    #: A frame with the columns and no rows.
    meta: Any
    bar: Progress


_Analysis: TypeAlias = Callable[[Contrast, Fit, list[str]], Algorithm[None]]


class _Source(NamedTuple):
    """Where a contrast's rows come from. Outcomes with different baselines are coded apart."""

    coding: Coding
    subsample: Subsample


_Running: TypeAlias = tuple[_Source, Algorithm[None]]


@contextmanager
def partitioned(frame: Any, call: Call, n_passes: int = N_PASSES) -> Iterator[Partitioned]:
    # In the frame's own order, since another would cost a copy of every partition in every pass.
    needed = [name for name in frame.columns if name in call.model.columns]
    bar = Progress(n_passes, call.progress)
    try:
        yield Partitioned(Partitions(frame[needed], call.n_jobs), frame._meta, bar)
    finally:
        bar.close()


def drive_partitions(
    data: Partitioned,
    call: Call,
    analyse: _Analysis,
    moderators: Callable[[Any], Floats] | None = None,
) -> tuple[list[Contrast], int]:
    """Every contrast, analysed or refused, and the number of rows that are in no subgroup.

    `analyse` gets each contrast with its fit and its columns' names.
    """
    contrasts = []
    running = []
    models = call.models
    for unsurveyed in models:
        survey, model = take_survey(data.partitions, unsurveyed, data.meta)
        data.bar.advance(1 / len(models))
        coding = Coding(survey, model, data.meta)
        of_model, started = _start(survey, coding, call, analyse)
        contrasts += of_model
        running += started
    _advance_together(running, data, partial(_scan_partition, read=moderators))
    return contrasts, survey.n_rows - sum(subgroup.n_rows for subgroup in coding.subgroups)


def _start(
    survey: Survey, coding: Coding, call: Call, analyse: _Analysis
) -> tuple[list[Contrast], list[_Running]]:
    """One model's contrasts, and the algorithms of those that are not refused at once."""
    model = coding.model
    counts = np.array(list(survey.cells.values()))
    covariates, controls = coding.book.example_matrices()
    names = covariates.names + controls.names
    terms = term_places(model, covariates, controls)

    def fitted(contrast: Contrast, subsample: Subsample) -> Algorithm[None]:
        contrast.design_counts = subsample.design_counts
        contrast.arm_rows = subsample.arm_rows
        contrast.notes += attrition_notes(contrast.attrition) + subsample.notes
        contrast.terms = Terms.of(covariates, controls, model.strata).in_strata(
            list(coding.strata), np.flatnonzero(subsample.strata >= 0)
        )
        contrast.filled_places = [coding.book.filled_places(model, covariates)]
        with refusing(contrast):
            fit = yield from fit_regression(len(covariates.names))
            if fit.arm_rows != subsample.arm_rows:
                raise HetError("The Dask frame changed between two passes; persist it first.")
            checks = DesignChecks(fit.centre, sum(fit.arm_rows), subsample.design_counts, terms)

            def check() -> Algorithm[None]:
                # This takes one pass, so the notes are there before the analysis makes its result.
                notes = yield from check_partitions(checks)
                contrast.notes += notes

            yield from together(check(), analyse(contrast, fit, names))

    subgroups = []
    for place, subgroup in enumerate(coding.subgroups):
        complete_rows = np.where(coding.cell_subgroup == place, counts[:, -1], 0)
        subgroups.append((subgroup, np.bincount(coding.cell_arm, complete_rows).astype(int)))
    contrasts = list(each_contrast(call, model, coding.arms, subgroups, coding.notes))
    running = []
    for contrast in contrasts:
        assert contrast.place is not None
        place = contrast.subgroup_place
        contrast.attrition = coding.attrition(contrast.place, contrast.arm, place)
        with refusing(contrast):
            subsample = coding.subsample(contrast.place, contrast.arm, place, counts)
            running.append((_Source(coding, subsample), fitted(contrast, subsample)))
    return contrasts, running


def _scan_partition(
    frame: Any, read: Any, sources: list[_Source], steps: list[Pass]
) -> tuple[Any, ...]:
    """One partition's sums for each source's pass. `read` gives its moderators, if any."""
    moderators = None if read is None else read(frame)
    each = (
        rows
        for coding, alike in groupby(sources, attrgetter("coding"))
        for rows in coding.rows(frame, [source.subsample for source in alike], moderators)
    )
    return tuple(_scan(step, rows) for step, rows in zip(steps, each, strict=True))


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
    """Add up several partitions' sums for each pass. One partition's refusal stands for all."""
    merged = []
    for step, by_partition in zip(steps, zip(*parts, strict=True), strict=True):
        refusals = [sums for sums in by_partition if isinstance(sums, _Refusal)]
        merged.append(refusals[0] if refusals else step.shrunk(total(by_partition)))
    return tuple(merged)


def _advance_together(
    running: list[_Running],
    data: Partitioned,
    scan_partition: Callable[..., Any],
) -> None:
    """Run all the algorithms to their ends, with one pass over the frame for each step."""
    last_sums: Any = [None] * len(running)
    while True:
        unfinished = []
        steps = []
        for (source, algorithm), sums in zip(running, last_sums, strict=True):
            with suppress(StopIteration):
                if isinstance(sums, _Refusal):
                    steps.append(algorithm.throw(sums.error))
                else:
                    steps.append(algorithm.send(sums))
                unfinished.append((source, algorithm))
        if not unfinished:
            return
        running = unfinished
        sources = [source for source, _ in running]
        task = partial(scan_partition, sources=sources, steps=steps)
        last_sums = data.partitions.reduce(task, partial(_merge, steps=steps))
        data.bar.advance(1)
