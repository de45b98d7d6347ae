"""`decompose`."""

from typing import Unpack

import numpy as np
import pandas as pd

from pdhet.arrays import Floats
from pdhet.caller import warn
from pdhet.compute.passes import run, together
from pdhet.errors import UntestableError
from pdhet.estimation.regression import independent_columns
from pdhet.estimation.residual_summary import summarize_residuals
from pdhet.estimation.standard_errors import average_effect_se, effect_covariance
from pdhet.keywords import spelled_out
from pdhet.pipeline.arguments import DesignArguments
from pdhet.pipeline.call import check_call
from pdhet.pipeline.recording import redundancy_notes
from pdhet.pipeline.single import naming, require_pandas, single_sample
from pdhet.render.words import listed
from pdhet.results.decomposition import Decomposition, chi2_tail
from pdhet.statistics.decomposition import effect_variances
from pdhet.statistics.systematic import ScoreTests

#: A slope that rests on fewer units than this has no trustworthy standard error.
MIN_UNITS = 10


@spelled_out
def decompose(
    formula: str, data: pd.DataFrame, **options: Unpack[DesignArguments]
) -> Decomposition:
    """How much does the effect vary, and explained by what? `df.het.decompose` is this call.

    The method is that of Ding, Feller and Miratrix (2019).

    Parameters
    ----------
    formula, data
        One outcome and two arms.
    **options
        The design.

    Examples
    --------
    >>> import pdhet
    >>> from causaldata import social_insure
    >>> df = social_insure.load_pandas().data
    >>> df.het.decompose("takeup_survey ~ intensive | age + male").params.index.tolist()
    ['Intercept', 'age', 'male']
    """
    require_pandas(data, "decompose")
    outcome, sample, fit, names, notes = single_sample(
        data, check_call(formula, data, options), "decompose"
    )
    layout, n_slopes = sample.layout, fit.n_covariates
    slopes = [j + 1 for j in range(n_slopes) if j not in fit.redundant + fit.one_armed]
    uncentre = np.eye(n_slopes + 1)
    uncentre[0, 1:] = -fit.centre[:n_slopes]
    with naming(outcome):
        # The first of these refuses an outcome that the regression fits exactly.
        steps = together(
            summarize_residuals(fit), effect_covariance(fit, layout), average_effect_se(fit, layout)
        )
        _, covariance, ate_se = run(steps, sample.rows)
        tests = ScoreTests(sample, fit)
        score = tests.statistic(uncentre[slopes]) if slopes else np.nan
        if slopes and (np.isnan(score) or len(slopes) >= sample.design.size - 2):
            raise UntestableError("the slopes' covariance is singular; use fewer covariates")
    labels, zvalues = ("Intercept", *names[:n_slopes]), np.full(n_slopes + 1, np.nan)
    for j in (0, *slopes):
        zvalues[j] = np.sign(uncentre[j] @ tests.effect) * np.sqrt(tests.statistic(uncentre[[j]]))
    thin = [labels[j] for j in slopes if tests.effective_units(uncentre[j]) < MIN_UNITS]
    if thin:
        notes.insert(0, _thin_warning(thin))
        warn(notes[0])
    known = np.where(np.isin(np.arange(n_slopes + 1), [0, *slopes]), 1, np.nan)
    variances = effect_variances(sample, fit)
    return Decomposition(
        outcome=outcome,
        statistic=_wald(fit.effect[slopes], covariance[np.ix_(slopes, slopes)]),
        score_statistic=score,
        df=len(slopes),
        pvalue=chi2_tail(score, len(slopes)),
        ate=float(fit.effect[0]),
        ate_se=ate_se,
        nobs=sample.size,
        n_dropped=len(data) - sample.size,
        explained_variance=variances.explained if slopes else 0.0,
        notes=tuple(notes + redundancy_notes(fit, names)),
        _names=labels,
        _zvalues=zvalues,
        _params=uncentre @ fit.effect * known,
        _covariance=uncentre @ covariance @ uncentre.T * np.outer(known, known),
        _unexplained=(variances.least, variances.uncorrelated, variances.most),
    )


def _wald(slopes: Floats, covariance: Floats) -> float:
    if not 0 < len(independent_columns(covariance)) == len(slopes):
        return np.nan
    scale = np.sqrt(np.diag(covariance))
    z = slopes / scale
    return float(z @ np.linalg.solve(covariance / np.outer(scale, scale), z))


def _thin_warning(terms: list[str]) -> str:
    return (
        f"Fewer than {MIN_UNITS} units in effect decide the slope on {listed(terms, 5)}. The tests "
        "allow for that, but the standard errors, the Wald statistic and the explained share do "
        "not: merge rare categories, or use fewer covariates."
    )
