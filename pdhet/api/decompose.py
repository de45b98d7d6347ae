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
from pdhet.notes import Note, warning
from pdhet.pipeline.arguments import DecomposeArguments
from pdhet.pipeline.call import check_call
from pdhet.pipeline.recording import redundancy_notes
from pdhet.pipeline.single import Single, for_each, require_pandas
from pdhet.results.collection import Collection
from pdhet.results.decomposition import Decomposition
from pdhet.results.decomposition_record import chi2_tail
from pdhet.results.noted import note_fields
from pdhet.statistics.decomposition import (
    Variances,
    complier_variances,
    effect_variances,
    noise_in_slopes,
)
from pdhet.statistics.systematic import ScoreTests
from pdhet.thresholds import MIN_UNITS_PER_SLOPE


@spelled_out
def decompose(
    formula: str, data: pd.DataFrame, **options: Unpack[DecomposeArguments]
) -> Decomposition | Collection[Decomposition]:
    """How much does the effect vary, and explained by what? `df.het.decompose` is this call.

    The method is that of Ding, Feller and Miratrix (2019).

    Parameters
    ----------
    formula, data
        Several outcomes or arms give a `Collection`.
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
    return for_each(data, call, lambda single, _: _decompose(single))


def _decompose(single: Single) -> Decomposition:
    sample, fit, takeup = single.sample, single.fit, single.experiment.model.takeup
    n_slopes, notes = fit.n_covariates, single.notes + redundancy_notes(fit, single.names)
    slopes = [j + 1 for j in range(n_slopes) if j not in fit.redundant + fit.one_armed]
    uncentre = np.eye(n_slopes + 1)
    uncentre[0, 1:] = -fit.centre[:n_slopes]
    # Refuses an outcome that the regression fits exactly.
    run(summarize_residuals(fit), sample.rows)
    found = _of_everyone(sample, fit) if takeup is None else _of_compliers(sample, fit)
    tests = ScoreTests(sample, fit)
    score = tests.statistic(uncentre[slopes]) if slopes else np.nan
    if slopes and (np.isnan(score) or len(slopes) >= sample.design.size - 2):
        raise UntestableError("the slopes' covariance is singular; use fewer covariates")
    labels, curves = ("Intercept", *single.names[:n_slopes]), np.full((n_slopes + 1, 4), np.nan)
    for j in (0, *slopes):
        curves[j] = tests.variance_curve(uncentre[j])
    terms = []
    for text, columns in single.experiment.covariates.terms.items():
        own = [j + 1 for j in columns if j + 1 in slopes]
        terms.append((text, tests.statistic(uncentre[own]) if own else np.nan, len(own)))
    if thin := [
        labels[j] for j in slopes if tests.effective_units(uncentre[j]) < MIN_UNITS_PER_SLOPE
    ]:
        notes.insert(0, _thin_warning(thin))
        warn(str(notes[0]))
    known = np.where(np.isin(np.arange(n_slopes + 1), [0, *slopes]), 1, np.nan)
    explained = found.variances.explained if slopes else 0.0
    noise = noise_in_slopes(sample, found.covariance) * sample.full_dose**2
    return Decomposition(
        outcome=single.outcome,
        treatment=single.treatment,
        control=single.control,
        statistic=_wald(found.effect[slopes], found.covariance[np.ix_(slopes, slopes)]),
        score_statistic=score,
        df=len(slopes),
        pvalue=chi2_tail(score, len(slopes)),
        ate=found.ate,
        ate_se=found.ate_se,
        takeup=None if takeup is None else takeup.text,
        first_stage=found.first_stage,
        _full_dose=sample.full_dose,
        nobs=sample.size,
        n_dropped=single.n_dropped,
        explained_variance=explained,
        explained_sd=max(explained - noise, 0) ** 0.5,
        **note_fields(notes),
        _setting=single.setting,
        _names=labels,
        _curves=curves,
        _terms=tuple(terms),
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
    steps = together(
        effect_covariance(fit, sample.design_counts), average_effect_se(fit, sample.design_counts)
    )
    covariance, se = run(steps, sample.rows)
    return _Estimates(
        float(fit.effect[0]), se, fit.effect, covariance, effect_variances(sample, fit)
    )


def _of_compliers(sample: Sample, fit: Fit) -> _Estimates:
    if not sample.has_binary_takeup:
        raise UntestableError(
            "decompose needs take-up with two values; a dose has no compliers' law"
        )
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


def _thin_warning(terms: list[str]) -> Note:
    return warning(
        "thin_slopes",
        "An effective sample size under {least} decides the slope on {terms}. The tests allow for "
        "that, but the standard errors, the Wald statistic and the explained share do not: merge "
        "rare categories, or use fewer covariates.",
        least=MIN_UNITS_PER_SLOPE,
        terms=terms,
    )
