"""`heterogeneity_test` and `joint_test`."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pdhet.api.call import check_call, is_dask
from pdhet.api.frames import test_outcomes
from pdhet.api.recording import record
from pdhet.caller import guarding_warning_filters
from pdhet.compute.workers import workers
from pdhet.data.experiment import Experiment
from pdhet.data.marks import Marks, frame_marks
from pdhet.errors import HetError
from pdhet.inference.multiple import WESTFALL_YOUNG, check_adjustment
from pdhet.options import DEFAULT_RESAMPLES, Options
from pdhet.results.results import combine


def heterogeneity_test(
    formula: str,
    data: Any,
    *,
    outcomes: Iterable[Hashable] | None = None,
    method: str | None = None,
    recipe: str = "robust",
    inference: str = "auto",
    bandwidth: float | None = None,
    theta: float = 2.0,
    learner: Any = "ols",
    controls: str | Iterable[Hashable] | None = None,
    control: Any = None,
    strata: Hashable | Iterable[Hashable] | None = None,
    cluster: Hashable | None = None,
    weights: Hashable | None = None,
    n_resamples: int = DEFAULT_RESAMPLES,
    grid_size: int | None = None,
    assignments: ArrayLike | None = None,
    rng: int | np.random.Generator | None = None,
    adjust: str | None = "auto",
    n_jobs: int | None = None,
    progress: bool | None = None,
    context: Mapping[str, Any] | None = None,
) -> Any:
    """Test whether a treatment's effect is the same for everyone. `df.het.test` is this call.

    Parameters
    ----------
    formula : str
        `"y ~ D"`, or `"y ~ D | x1 + x2"` to ask whether any variation is left that the covariates
        after `|` do not explain. A formula runs Python: take none from strangers.
    data : pandas.DataFrame or dask.dataframe.DataFrame
        It is never changed.
    outcomes : list, optional
        Column names or expressions, in place of the formula's left side.
    method : str, optional
        "adaptive" (the default), "L", "HKZ", "D", "modulus", "frt", "martingale", "subsampling"
        or "variance_ratio". Under `recipe="paper"` the default is "L", or "D" with covariates.
    recipe : {"robust", "paper"}
        "paper" is the published procedure, for replication: it depends on the outcome's units.
    inference : {"auto", "permutation", "bootstrap", "ci", "asymptotic"}
        "auto" is the method's own default, and the asymptotic test on large, regular samples.
    bandwidth : float, optional
        In the outcome's units. By default from the data, or 1 under `recipe="paper"`.
    theta : float
        The exponent of the kernel exp(-|u / bandwidth|^theta), in (0, 2].
    learner : {"ols", "kernel"} or regressor
        How each arm's conditional mean is fitted. A regressor has `fit` and `predict`.
    controls : str or list, optional
        Terms that absorb noise but that the effect may not vary with.
    control : optional
        The level of the treatment that is the control arm.
    strata : column name or list, optional
        The blocks or pairs within which treatment was randomized.
    cluster : column name, optional
        The groups that were assigned together.
    weights : column name, optional
        Sampling weights.
    n_resamples : int
        The number of draws. A design with no more assignments than this is enumerated.
    grid_size : int, optional
        Candidate effects for `inference="ci"`: 21 by default, or 151 for "frt".
    assignments : array, optional
        Draws by rows, 1 for treated: the re-randomizations of any other design.
    rng : int or numpy.random.Generator, optional
        NumPy's global state is never touched.
    adjust : str or None
        For several tests: "westfall-young", a method of statsmodels' `multipletests`, or None.
        "auto" is Westfall-Young where the draws are shared, and Holm otherwise.
    n_jobs : int, optional
        Threads, as in joblib. Results do not depend on it.
    progress : bool, optional
        By default a bar appears after two seconds, on a terminal or in a notebook.
    context : mapping, optional
        Names for the formula. By default, the caller's.

    Returns
    -------
    HetResult or HetResults
        `HetResult` for one outcome in the formula and two arms; `HetResults` otherwise.

    Raises
    ------
    HetError
        For ambiguous data, and for options that do not work together.

    Examples
    --------
    >>> import pdhet
    >>> from causaldata import nsw_mixtape
    >>> df = nsw_mixtape.load_pandas().data
    >>> result = pdhet.heterogeneity_test("re78 ~ treat", df, rng=1)
    >>> result.nobs, round(result.ate)
    (445, 1794)
    """
    arguments = {k: v for k, v in locals().items() if k not in ("formula", "data", "adjust")}
    return _run(formula, data, arguments, adjust, joint=False)


def joint_test(formula: str, data: Any, *, adjust: str | None = "auto", **options: Any) -> Any:
    """Test for a constant effect on a vector of outcomes. `df.het.joint_test` is this call.

    It also sees a treatment that changes only how the outcomes move together. Rows need every
    outcome, and each outcome is divided by its own bandwidth.

    Parameters
    ----------
    formula : str
        `"y1 + y2 ~ D"`, with covariates after `|` if any.
    data : pandas.DataFrame
    adjust : str or None
        The adjustment across several arms.
    **options
        As in `heterogeneity_test`. `method` is "adaptive", "L", "HKZ" or "D", by permutation.

    Returns
    -------
    HetResult or HetResults
        One test for each treated arm.

    Examples
    --------
    >>> import pdhet
    >>> from causaldata import nsw_mixtape
    >>> df = nsw_mixtape.load_pandas().data
    >>> df.het.joint_test("re75 + re78 ~ treat", n_resamples=199, rng=1).joint
    ('re75', 're78')
    """
    return _run(formula, data, options, adjust, joint=True)


def _run(formula: str, data: Any, arguments: dict[str, Any], adjust: Any, joint: bool) -> Any:
    call = check_call(formula, data, arguments, joint)
    model, options, adjust = call.model, call.options, check_adjustment(adjust)
    if joint and len(model.outcomes) < 2:
        raise HetError("joint_test needs several outcomes, as in 'y1 + y2 ~ D'. For one, use test.")
    if adjust == WESTFALL_YOUNG:
        options = _with_shared_draws(options)
    source: str | None = None
    marks: Marks = ()
    if is_dask(data):
        from pdhet.api.partitions import test_partitions

        comparisons = test_partitions(data, call)
    else:
        experiment = Experiment(data, model, call.assignments)
        n_tests = (1 if joint else len(model.outcomes)) * (len(experiment.arms.levels) - 1)
        with workers(call.n_jobs, call.progress, n_tests) as pool:
            comparisons = test_outcomes(experiment, options, pool, joint)
        if any(
            comparison.inferred and comparison.inferred.draws_source for comparison in comparisons
        ):
            source = experiment.fingerprint
            with guarding_warning_filters:
                marks = frame_marks(data, model, experiment.data.kept, experiment.arm)
    alone = len(comparisons) == 1 and (joint or arguments.get("outcomes") is None)
    results = record(
        comparisons, model, options, alone, source, marks, call.assignments is not None
    )
    return results[0] if alone else combine(results, adjust)


def _with_shared_draws(options: Options) -> Options:
    if options.inference not in ("auto", "permutation"):
        raise HetError(
            f"adjust='westfall-young' needs inference='permutation', not {options.inference!r}. "
            "Use adjust='holm' or 'auto'."
        )
    return replace(options, inference="permutation")
