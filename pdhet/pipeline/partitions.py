"""Tests on a Dask frame: every outcome's algorithm advances in the same pass over the data."""

from functools import partial
from typing import Any

import numpy as np

from pdhet.compute.passes import Algorithm, Pass, scan, together, total
from pdhet.compute.workers import Progress, Workers
from pdhet.data.sample import DesignCounts
from pdhet.data.subgroups import Subgroup
from pdhet.distributed.cluster import Partitions
from pdhet.distributed.coding import Coding, Subsample
from pdhet.distributed.survey import take_survey
from pdhet.errors import HetError, UntestableError
from pdhet.estimation.regression import Fit, fit_regression
from pdhet.inference.asymptotic import DECLINED, asymptotic, may_choose_asymptotic
from pdhet.inference.counted import counted
from pdhet.inference.pvalues import Inference
from pdhet.inference.summed_ranks import with_summed_net
from pdhet.options import DEFAULT_RESAMPLES
from pdhet.pipeline.call import Call
from pdhet.pipeline.contrast import Contrast, each_contrast
from pdhet.pipeline.driver import refusing
from pdhet.plan import Plan

#: One to survey the labels, one to fit the regression, and two or three for the test.
N_PASSES = 5


def compare_in_partitions(frame: Any, call: Call) -> list[Contrast]:
    model, bar = call.model, Progress(N_PASSES, call.progress)
    # In the frame's own order, since another would cost a copy of every partition in every pass.
    needed = [name for name in frame.columns if name in model.columns]
    partitions = Partitions(frame[needed], call.n_jobs)
    try:
        survey, model = take_survey(partitions, model, frame._meta)
        bar.advance(1)
        coding, counts = Coding(survey, model), np.array(list(survey.cells.values()))
        arm_rows = np.bincount(coding.cell_arm, counts[:, -1]).astype(int)
        everyone = [(Subgroup(None, None, survey.n_rows), arm_rows)]
        contrasts, running = list(each_contrast(call, coding.arms, everyone, coding.notes)), []
        for contrast in contrasts:
            assert contrast.place is not None
            with refusing(contrast):
                subsample = coding.subsample(contrast.place, contrast.arm, counts)
                running.append((subsample, _test(contrast, subsample, coding, call)))
        _advance_together(running, partitions, coding, bar)
    finally:
        bar.close()
    return contrasts


def _test(contrast: Contrast, subsample: Subsample, coding: Coding, call: Call) -> Algorithm[None]:
    contrast.design_counts, contrast.arm_rows = subsample.design_counts, subsample.arm_rows
    contrast.notes += subsample.notes
    covariates, controls = coding.book.column_names()
    with refusing(contrast):
        fit = yield from fit_regression(len(covariates))
        if fit.arm_rows != subsample.arm_rows:
            raise HetError("The Dask frame changed between two passes; persist it first.")
        described = contrast.describe(fit, covariates + controls, for_plots=True)
        design = subsample.design_counts
        tested = with_summed_net(_infer(fit, design, call), fit, design, call.options)
        _, inferred = yield from together(described, tested)
        contrast.finish_test(inferred)


def _infer(fit: Fit, design_counts: DesignCounts, call: Call) -> Algorithm[Inference | None]:
    """ "auto" counts draws, where it can, if they are asked for or the asymptotics are in doubt."""
    options, inferred, tried = call.options, None, Plan()
    if may_choose_asymptotic(options, sum(fit.arm_rows)):
        inferred = yield from asymptotic(fit, design_counts, options, if_safe=True)
        tried = Plan() if inferred else DECLINED
        inferred = inferred or (yield from counted(fit, design_counts, options, Workers()))
    elif options.inference == "auto" and options.n_resamples != DEFAULT_RESAMPLES:
        inferred = yield from counted(fit, design_counts, options, Workers())
    elif options.inference == "permutation":
        inferred = yield from counted(fit, design_counts, options, Workers())
        if inferred is None:
            raise UntestableError(
                "on a Dask frame, permutation takes covariates and controls only where many rows "
                "share one value; leave them out, or use inference='asymptotic'"
            )
    inferred = inferred or (yield from asymptotic(fit, design_counts, options))
    assert inferred is not None
    inferred.plan |= tried
    return inferred


def _scan_partition(
    frame: Any, coding: Coding, subsamples: list[Subsample], steps: list[Pass]
) -> tuple[Any, ...]:
    return tuple(
        _scan(step, rows) for step, rows in zip(steps, coding.rows(frame, subsamples), strict=True)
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


def _advance_together(
    running: list[tuple[Subsample, Algorithm[None]]],
    partitions: Partitions,
    coding: Coding,
    bar: Progress,
) -> None:
    inbox: Any = [None] * len(running)
    while True:
        waiting, steps = [], []
        for (subsample, algorithm), sums in zip(running, inbox, strict=True):
            try:
                steps.append(
                    algorithm.throw(sums.error)
                    if isinstance(sums, _Refusal)
                    else algorithm.send(sums)
                )
                waiting.append((subsample, algorithm))
            except StopIteration:
                continue
        if not steps:
            return
        running, subsamples = waiting, [subsample for subsample, _ in waiting]
        task = partial(_scan_partition, coding=coding, subsamples=subsamples, steps=steps)
        inbox = partitions.reduce(task, partial(_merge, steps=steps))
        bar.advance(1)
