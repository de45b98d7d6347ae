"""Tests of every outcome and arm, with their p-values adjusted as one family."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pdhet.caller import guarding_warning_filters, warn
from pdhet.compute.workers import workers
from pdhet.data.experiment import Experiment
from pdhet.data.fingerprints import RowFingerprint, row_fingerprint, same_rows
from pdhet.errors import HetError
from pdhet.inference.multiple import WESTFALL_YOUNG, adjust_pvalues, westfall_young
from pdhet.inference.pvalues import COUNTED
from pdhet.options import Options
from pdhet.pipeline.call import check_call, is_dask
from pdhet.pipeline.frames import compare_in_memory
from pdhet.pipeline.recording import record
from pdhet.results.result import HetResult
from pdhet.results.results import HetResults


def run_tests(
    formula: str, data: Any, arguments: Mapping[str, Any], joint: bool
) -> HetResult | HetResults:
    call = check_call(formula, data, arguments, joint)
    model, options, adjust = call.model, call.options, call.adjust
    if joint and len(model.outcomes) < 2:
        raise HetError("joint_test needs several outcomes, as in 'y1 + y2 ~ D'. For one, use test.")
    if adjust == WESTFALL_YOUNG:
        options = _with_shared_draws(options, is_dask(data))
    source: str | None = None
    fingerprint: RowFingerprint = ()
    if is_dask(data):
        from pdhet.pipeline.partitions import compare_in_partitions

        comparisons = compare_in_partitions(data, call)
    else:
        experiment = Experiment(data, model, call.assignments)
        n_tests = (1 if joint else len(model.outcomes)) * (len(experiment.arms.levels) - 1)
        n_tests *= len(experiment.subgroups)
        with workers(call.n_jobs, call.progress, n_tests, call.remedy) as pool:
            comparisons = compare_in_memory(experiment, options, pool, joint)
        if any(c.inferred and c.inferred.draws_source not in (None, COUNTED) for c in comparisons):
            source = experiment.fingerprint
            with guarding_warning_filters:
                fingerprint = row_fingerprint(data, model, experiment.data.kept, experiment.arm)
    alone = len(comparisons) == 1 and not model.by and (joint or not call.listed)
    results = record(
        comparisons, model, options, alone, source, fingerprint, call.assignments is not None
    )
    return results[0] if alone else adjusted_family(results, adjust)


def _with_shared_draws(options: Options, dask: bool) -> Options:
    if dask:
        raise HetError("adjust='westfall-young' needs a pandas frame. Use adjust='holm' or 'auto'.")
    if options.inference not in ("auto", "permutation"):
        raise HetError(
            f"adjust='westfall-young' needs inference='permutation', not {options.inference!r}. "
            "Use adjust='holm' or 'auto'."
        )
    return replace(options, inference="permutation", countable=False)


def adjusted_family(tests: list[HetResult], adjust: str | None) -> HetResults:
    tested = [result for result in tests if not np.isnan(result.pvalue)]
    sources = {result._draws_source for result in tested}
    counted = any(source and source.startswith(COUNTED) for source in sources)
    if adjust == WESTFALL_YOUNG and counted and None not in sources:
        warn(
            "These tests counted their draws and so share none: the adjustment is Holm's. One call "
            "of test with adjust='westfall-young' draws rows, more slowly."
        )
        adjust = "holm"
    shared = len(sources) <= 1 and None not in sources and not counted
    shared = shared and same_rows(result._frame_marks for result in tested)
    if adjust == WESTFALL_YOUNG and not shared:
        raise HetError(
            "adjust='westfall-young' needs permutation tests on shared draws: one frame, design, "
            "n_resamples and integer rng. Use adjust='holm' or 'auto'."
        )
    if adjust == "auto":
        adjust = WESTFALL_YOUNG if shared else "holm"
    pvalues = np.array([result.pvalue for result in tested])
    if adjust == WESTFALL_YOUNG and tested:
        extremities = [r._extremity for r in tested if r._extremity is not None]
        pvalues = westfall_young(pvalues, extremities, tested[0].exhaustive)
    elif adjust is not None and tested:
        pvalues = adjust_pvalues(pvalues, adjust)
    adjusted = iter(pvalues.tolist())
    family = (r if np.isnan(r.pvalue) else replace(r, pvalue_adj=next(adjusted)) for r in tests)
    return HetResults(tuple(family), adjust)
