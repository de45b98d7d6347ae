"""`report`."""

from functools import partial
from typing import Any, Unpack

from pdhet.analyses.report.parts import Parts, unless_refused
from pdhet.analyses.report.run import run_report
from pdhet.analyses.report.sample import Survey
from pdhet.api.sorted_groups import sorted_groups
from pdhet.errors import HetError
from pdhet.estimation.scikit_learn import is_regressor
from pdhet.keywords import spelled_out
from pdhet.pipeline.arguments import ReportArguments, SortingArguments
from pdhet.pipeline.call import check_call
from pdhet.pipeline.checks import check_terms, positive_number
from pdhet.pipeline.driver import require_pandas
from pdhet.results.report import Report


@spelled_out
def report(
    formula: str,
    data: Any,
    *,
    alpha: float = 0.05,
    learner: Any = None,
    **options: Unpack[ReportArguments],
) -> Report:
    """Does the effect vary, with what, for whom and by how much? `df.het.report` is this call.

    It runs `test`, `moderators` and `effects` on one sample, and joins their answers in a fixed
    order, so that they cannot contradict each other.

    Parameters
    ----------
    formula : str
        `"y ~ D"`, or `"y1 + y2 ~ D | x1 + x2"` with the covariates that the effect may vary with.
    data : DataFrame
        Of pandas or polars, or a pyarrow Table.
    alpha : float
        The chance of any false finding that an effect varies, with the covariates or beyond them.
    learner : "ridge" or regressor, optional
        Also run `sorted_groups` with it. That is no part of the verdict.
    **options
        The null, the design and the draws.

    Returns
    -------
    Report

    References
    ----------
    Marcus, R., Peritz, E. and Gabriel, K. R. (1976). On closed testing procedures with special
    reference to ordered analysis of variance. Biometrika 63, 655-660.

    Simes, R. J. (1986). An improved Bonferroni procedure for multiple tests of significance.
    Biometrika 73, 751-754.

    Examples
    --------
    >>> import numpy as np, pandas as pd, pdhet
    >>> age, noise = np.random.default_rng(0).normal(size=(2, 400))
    >>> df = pd.DataFrame({"D": np.arange(400) % 2, "age": age})
    >>> found = df.assign(y=df.D * age + noise).het.report("y ~ D | age", rng=1)
    >>> found.tidy().verdict.tolist()
    ['varies with the covariates']
    """
    require_pandas(data, "report")
    alpha = positive_number(alpha, "alpha", 0.5)
    call = check_call(formula, data, options)
    # The report has one bar for all its parts.
    arguments = {**options, "rng": call.options.seed, "progress": False}
    sort = None
    if learner is not None:
        is_ridge = isinstance(learner, str) and learner == "ridge"
        if not (is_ridge or is_regressor(learner)):
            raise HetError(
                f"learner must be 'ridge' or an instance with fit and predict, not {learner!r}."
            )
        check_terms(call.model, "learner=")
        if call.assignments is not None:
            raise HetError("learner= runs sorted_groups, which does not work with assignments=.")
        shared: Any = {k: v for k, v in arguments.items() if k in SortingArguments.__annotations__}
        own = None if is_ridge else learner
        sorting = partial(sorted_groups, formula, data, learner=own, alpha=alpha, **shared)
        sort = partial(unless_refused, sorting)
    parts = Parts(formula, data, arguments, Survey.of(data, call), alpha)
    return run_report(parts, call.null, sort, call.progress)
