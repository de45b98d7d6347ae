"""From the arguments of `test` or `joint_test` to its result."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from pdhet.analyses.test.caveats import add_test_notes
from pdhet.analyses.test.family import adjusted_family
from pdhet.analyses.test.frames import compare_in_memory
from pdhet.analyses.test.recording import het_result
from pdhet.caller import guarding_warning_filters
from pdhet.data.fingerprints import RowFingerprint, row_fingerprint
from pdhet.errors import HetError
from pdhet.inference.multiple import WESTFALL_YOUNG
from pdhet.inference.pvalues import COUNTED
from pdhet.options import Options
from pdhet.pipeline.call import Call, check_call, is_dask
from pdhet.pipeline.contrast import Contrast, is_alone, issue_warnings
from pdhet.pipeline.experiments import Experiments
from pdhet.results.result import HetResult
from pdhet.results.results import HetResults


def run_tests(
    formula: str, data: Any, arguments: Mapping[str, Any], joint: bool
) -> HetResult | HetResults:
    call = check_call(formula, data, arguments, joint)
    if joint and len(call.joint) < 2:
        raise HetError("joint_test needs several outcomes, as in 'y1 + y2 ~ D'. For one, use test.")
    if call.adjust == WESTFALL_YOUNG:
        call = replace(call, options=_with_shared_draws(call.options, is_dask(data)))
    results, _ = tested(data, call)
    return results


def tested(data: Any, call: Call) -> tuple[HetResult | HetResults, list[Contrast]]:
    """The call's result, and the contrast behind each of its tests."""
    source: str | None = None
    fingerprint: RowFingerprint = ()
    n_ungrouped = 0
    if is_dask(data):
        from pdhet.analyses.test.partitions import compare_in_partitions

        contrasts, n_ungrouped = compare_in_partitions(data, call)
    else:
        experiments = Experiments(data, call)
        contrasts = compare_in_memory(experiments, call)
        experiment = experiments.first
        n_ungrouped = len(data) - sum(subgroup.n_rows for subgroup in experiment.subgroups)
        if any(map(_drew_rows, contrasts)):
            source = experiments.fingerprint
            kept = experiment.data.kept
            with guarding_warning_filters:
                fingerprint = row_fingerprint(data, call.model, kept, experiment.arm)

    for contrast in contrasts:
        add_test_notes(contrast, call)
    issue_warnings(contrasts, call)
    results = [
        het_result(contrast, call, n_ungrouped, source, fingerprint) for contrast in contrasts
    ]
    if is_alone(contrasts, call):
        return results[0], contrasts
    return adjusted_family(results, call.adjust), contrasts


def _drew_rows(contrast: Contrast) -> bool:
    """Only such a test can share its draws, and so needs to tell which rows it had."""
    return contrast.inferred is not None and contrast.inferred.draws_source not in (None, COUNTED)


def _with_shared_draws(options: Options, dask: bool) -> Options:
    if dask:
        raise HetError("adjust='westfall-young' needs a pandas frame. Use adjust='holm' or 'auto'.")
    if options.inference not in ("auto", "permutation"):
        raise HetError(
            f"adjust='westfall-young' needs inference='permutation', not {options.inference!r}. "
            "Use adjust='holm' or 'auto'."
        )
    return replace(options, inference="permutation", countable=False)
