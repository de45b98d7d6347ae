"""The effect's slopes on the covariates, their score tests, and bounds on what they leave."""

import numpy as np

from pdhet.analyses.decompose.score_tests import ScoreTests
from pdhet.compute.passes import run
from pdhet.errors import UntestableError
from pdhet.large.residual_summary import summarize_residuals
from pdhet.notes import Note, warning
from pdhet.pipeline.call import Call
from pdhet.pipeline.driver import Case
from pdhet.pipeline.recording import member_fields
from pdhet.plan import Plan
from pdhet.results.decomposition import Decomposition
from pdhet.results.decomposition_record import chi2_tail
from pdhet.statistics.decomposition import noise_in_slopes, wald_statistic
from pdhet.thresholds import MIN_UNITS_PER_SLOPE


def decomposition(case: Case, call: Call) -> Decomposition:
    contrast, sample, fit = case.contrast, case.sample, case.fit
    n_slopes, covariates = fit.n_covariates, case.experiment.covariates
    slopes = [j + 1 for j in range(n_slopes) if j not in fit.redundant + fit.one_armed]
    # The fit's intercept is at the covariates' mean, and the reported one at zero.
    uncentre = np.eye(n_slopes + 1)
    uncentre[0, 1:] = -fit.centre[:n_slopes]
    # Refuses an outcome that the regression fits exactly.
    run(summarize_residuals(fit), sample.rows)
    effect, covariance, variances = call.null.slopes(sample, fit)

    tests = ScoreTests(sample, fit)
    score = tests.statistic(uncentre[slopes]) if slopes else np.nan
    if slopes and (np.isnan(score) or len(slopes) >= sample.design.size - 2):
        raise UntestableError("the slopes' covariance is singular; use fewer covariates")
    labels, curves = ("Intercept", *covariates.names), np.full((n_slopes + 1, 4), np.nan)
    for j in (0, *slopes):
        curves[j] = tests.variance_curve(uncentre[j])
    terms = []
    for text, columns in covariates.terms.items():
        own = [j + 1 for j in columns if j + 1 in slopes]
        if len(own) == 1:
            estimate, a, b, c = curves[own[0]]
            variance = a + 2 * b * estimate + c * estimate**2
            terms.append((text, float(estimate**2 / variance) if variance > 0 else np.nan, 1))
        else:
            terms.append((text, tests.statistic(uncentre[own]) if own else np.nan, len(own)))
    thin = [labels[j] for j in slopes if tests.effective_units(uncentre[j]) < MIN_UNITS_PER_SLOPE]
    contrast.notes += [_thin_warning(thin)] if thin else []

    known = np.where(np.isin(np.arange(n_slopes + 1), [0, *slopes]), 1, np.nan)
    explained = variances.explained if slopes else 0.0
    noise = noise_in_slopes(sample, covariance) * sample.full_dose**2
    return Decomposition(
        **member_fields(contrast, call, Plan()),
        statistic=wald_statistic(effect[slopes], covariance[np.ix_(slopes, slopes)]),
        score_statistic=score,
        df=len(slopes),
        pvalue=chi2_tail(score, len(slopes)),
        takeup=call.null.settings.get("takeup"),
        first_stage=contrast.estimates.first_stage,
        explained_variance=explained,
        explained_sd=max(explained - noise, 0) ** 0.5,
        _full_dose=sample.full_dose,
        _names=labels,
        _curves=curves,
        _terms=tuple(terms),
        _params=uncentre @ effect * known,
        _covariance=uncentre @ covariance @ uncentre.T * np.outer(known, known),
        _unexplained=variances[1:],
    )


def _thin_warning(terms: list[str]) -> Note:
    return warning(
        "thin_slopes",
        "An effective sample size under {least} decides the slope on {terms}. The tests allow for "
        "that, but the standard errors, the Wald statistic and the explained share do not¶: merge "
        "rare categories, or use fewer covariates.",
        least=MIN_UNITS_PER_SLOPE,
        terms=terms,
    )
