"""`decompose`."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pdhet.api.call import check_call
from pdhet.api.recording import redundancy_notes
from pdhet.api.single import naming, require_pandas, single_sample
from pdhet.caller import warn
from pdhet.errors import UntestableError
from pdhet.numerics.passes import run, together
from pdhet.numerics.profile import describe_residuals
from pdhet.numerics.regression import average_effect_se, effect_covariance, independent_columns
from pdhet.results.decomposition import Decomposition
from pdhet.statistics.decomposition import effect_variances

MIN_UNITS_PER_COEFFICIENT = 25


def decompose(
    formula: str,
    data: pd.DataFrame,
    *,
    controls: str | Iterable[Hashable] | None = None,
    control: Any = None,
    strata: Hashable | Iterable[Hashable] | None = None,
    cluster: Hashable | None = None,
    weights: Hashable | None = None,
    context: Mapping[str, Any] | None = None,
) -> Decomposition:
    """How much does the effect vary, and explained by what? `df.het.decompose` is this call.

    The method is that of Ding, Feller and Miratrix (2019). The arguments are those of
    `heterogeneity_test`, for one outcome and two arms.

    Examples
    --------
    >>> import pdhet
    >>> from causaldata import social_insure
    >>> df = social_insure.load_pandas().data
    >>> df.het.decompose("takeup_survey ~ intensive | age + male").params.index.tolist()
    ['Intercept', 'age', 'male']
    """
    from scipy.special import chdtrc

    arguments = {k: v for k, v in locals().items() if k not in ("formula", "data", "chdtrc")}
    require_pandas(data, "decompose")
    outcome, sample, fit, names, notes = single_sample(
        data, check_call(formula, data, arguments), "decompose"
    )
    layout, n_slopes = sample.layout, fit.n_covariates
    slopes = [j + 1 for j in range(n_slopes) if j not in fit.redundant + fit.one_armed]
    with naming(outcome):
        # The first of these refuses an outcome that the regression fits exactly.
        steps = together(
            describe_residuals(fit), effect_covariance(fit, layout), average_effect_se(fit, layout)
        )
        _, covariance, ate_se = run(steps, sample.rows)
        block = covariance[np.ix_(slopes, slopes)]
        if len(independent_columns(block)) < len(slopes):
            raise UntestableError("the slopes' covariance is singular; use fewer covariates")
    statistic = np.nan
    if slopes:
        scale = np.sqrt(np.diag(block))
        z = fit.effect[slopes] / scale
        statistic = float(z @ np.linalg.solve(block / np.outer(scale, scale), z))
    units = layout.counts.sum(axis=0).min()
    if slopes and units < MIN_UNITS_PER_COEFFICIENT * (len(slopes) + 1):
        doubt = (
            f"The test of systematic variation can reject too often with {len(slopes)} slope(s) "
            f"and only {units} units in an arm; use fewer covariates."
        )
        notes.insert(0, doubt)
        warn(doubt)
    uncentre = np.eye(n_slopes + 1)
    uncentre[0, 1:] = -fit.centre[:n_slopes]
    known = np.where(np.isin(np.arange(n_slopes + 1), [0, *slopes]), 1, np.nan)
    variances = effect_variances(sample, fit)
    return Decomposition(
        outcome=outcome,
        statistic=statistic,
        df=len(slopes),
        pvalue=float(chdtrc(len(slopes), statistic)) if slopes else np.nan,
        ate=float(fit.effect[0]),
        ate_se=ate_se,
        nobs=sample.size,
        n_dropped=len(data) - sample.size,
        explained_variance=variances.explained if slopes else 0.0,
        notes=tuple(notes + redundancy_notes(fit, names)),
        _names=("Intercept", *names[:n_slopes]),
        _params=uncentre @ fit.effect * known,
        _covariance=uncentre @ covariance @ uncentre.T * np.outer(known, known),
        _unexplained=(variances.least, variances.uncorrelated, variances.most),
    )
