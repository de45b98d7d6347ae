"""`decompose`."""

from typing import NamedTuple, Unpack

import numpy as np
import pandas as pd

from pdhet.arrays import Floats
from pdhet.caller import warn
from pdhet.compute.passes import run, together
from pdhet.data.sample import Sample
from pdhet.errors import UntestableError
from pdhet.estimation.regression import Fit, independent_columns
from pdhet.estimation.residual_summary import summarize_residuals
from pdhet.estimation.standard_errors import average_effect_se, effect_covariance
from pdhet.estimation.two_stage import complier_effect, two_stage
from pdhet.keywords import spelled_out
from pdhet.pipeline.arguments import DecomposeArguments
from pdhet.pipeline.call import check_call
from pdhet.pipeline.recording import redundancy_notes
from pdhet.pipeline.single import naming, require_pandas, single_sample
from pdhet.render.words import listed
from pdhet.results.decomposition import Decomposition, chi2_tail
from pdhet.statistics.decomposition import Variances, complier_variances, effect_variances
from pdhet.statistics.systematic import ScoreTests

#: A slope that rests on fewer units than this has no trustworthy standard error.
MIN_UNITS = 10


@spelled_out
def decompose(
    formula: str, data: pd.DataFrame, **options: Unpack[DecomposeArguments]
) -> Decomposition:
    """How much does the effect vary, and explained by what? `df.het.decompose` is this call.

    The method is that of Ding, Feller and Miratrix (2019).

    Parameters
    ----------
    formula, data
        One outcome and two arms.
    **options
        The design, and any take-up.

    Examples
    --------
    >>> import pdhet
    >>> from causaldata import social_insure
    >>> df = social_insure.load_pandas().data
    >>> df.het.decompose("takeup_survey ~ intensive | age + male").params.index.tolist()
    ['Intercept', 'age', 'male']
    """
    require_pandas(data, "decompose")
    call = check_call(formula, data, options)
    outcome, sample, fit, names, notes = single_sample(data, call, "decompose")
    n_slopes = fit.n_covariates
    slopes = [j + 1 for j in range(n_slopes) if j not in fit.redundant + fit.one_armed]
    uncentre = np.eye(n_slopes + 1)
    uncentre[0, 1:] = -fit.centre[:n_slopes]
    with naming(outcome):
        # Refuses an outcome that the regression fits exactly.
        run(summarize_residuals(fit), sample.rows)
        found = _of_everyone(sample, fit) if sample.takeup is None else _of_compliers(sample, fit)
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
    return Decomposition(
        outcome=outcome,
        statistic=_wald(found.effect[slopes], found.covariance[np.ix_(slopes, slopes)]),
        score_statistic=score,
        df=len(slopes),
        pvalue=chi2_tail(score, len(slopes)),
        ate=found.ate,
        ate_se=found.ate_se,
        takeup=None if call.model.takeup is None else call.model.takeup.text,
        first_stage=found.first_stage,
        nobs=sample.size,
        n_dropped=len(data) - sample.size,
        explained_variance=found.variances.explained if slopes else 0.0,
        notes=tuple(notes + redundancy_notes(fit, names)),
        _names=labels,
        _zvalues=zvalues,
        _params=uncentre @ found.effect * known,
        _covariance=uncentre @ found.covariance @ uncentre.T * np.outer(known, known),
        _unexplained=found.variances[1:],
    )


class _Estimates(NamedTuple):
    ate: float
    ate_se: float
    #: At the covariates' mean, then the slopes.
    effect: Floats
    covariance: Floats
    variances: Variances
    first_stage: float = np.nan


def _of_everyone(sample: Sample, fit: Fit) -> _Estimates:
    steps = together(effect_covariance(fit, sample.layout), average_effect_se(fit, sample.layout))
    covariance, se = run(steps, sample.rows)
    return _Estimates(
        float(fit.effect[0]), se, fit.effect, covariance, effect_variances(sample, fit)
    )


def _of_compliers(sample: Sample, fit: Fit) -> _Estimates:
    if not np.isin(sample.received, (0, 1)).all():
        raise UntestableError("decompose needs take-up coded 0 and 1; a dose has no compliers' law")
    average, (effect, covariance, residuals) = complier_effect(sample, fit), two_stage(sample, fit)
    variances = complier_variances(sample, fit.effect_at(sample.covariates, effect), residuals)
    return _Estimates(
        average.effect, average.se, effect, covariance, variances, average.first_stage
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
