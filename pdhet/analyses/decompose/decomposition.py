"""The effect's slopes on the covariates, their score tests, and bounds on what they leave."""

import numpy as np

from pdhet.analyses.decompose.score_tests import ScoreTests
from pdhet.arrays import Floats
from pdhet.compute.passes import run
from pdhet.compute.workers import Workers
from pdhet.errors import UntestableError
from pdhet.large.residual_summary import summarize_residuals
from pdhet.notes import Note, caveat, warning
from pdhet.pipeline.call import Call
from pdhet.pipeline.driver import Case
from pdhet.pipeline.recording import member_fields
from pdhet.plan import Plan
from pdhet.results.decomposition import Decomposition, chi2_tail
from pdhet.statistics.decomposition import VarianceCurve, noise_in_slopes, wald_statistic
from pdhet.thresholds import MIN_UNITS_PER_SLOPE

#: The progress bar's share for each of the three steps before the coefficients' own tests.
_STEP = 0.15
_ONE_ROW = caveat(
    "one_row_takeup",
    "Only one observation has one of take-up's two values, so the compliers' unexplained variation "
    "has no bounds.",
)


def decomposition(case: Case, call: Call, pool: Workers) -> Decomposition:
    """Split the effect's variance into what the covariates explain, and bounds on the rest.

    It follows Ding, Feller and Miratrix (2019), but tests the slopes by `ScoreTests`. The effect's
    coefficients are numbered from its intercept, so covariate j's slope is coefficient j + 1.
    """
    contrast = case.contrast
    sample = case.sample
    fit = case.fit
    covariates = case.experiment.covariates
    labels = ("Intercept", *covariates.names)
    # The coefficients of the slopes that the data identify.
    slopes = [j + 1 for j in range(fit.n_covariates) if j not in fit.redundant + fit.one_armed]
    # The fit's intercept is at the covariates' mean, and the reported one at zero. Row j of this
    # matrix is the combination of the fit's coefficients that is reported as coefficient j.
    uncentre = np.eye(fit.n_covariates + 1)
    uncentre[0, 1:] = -fit.centre[: fit.n_covariates]
    # Refuses an outcome that the regression fits exactly.
    run(summarize_residuals(fit), sample.rows, pool)
    effect, covariance, variances = call.null.slopes(sample, fit)
    if np.isnan(variances.most):
        contrast.notes.append(_ONE_ROW)
    pool.progress.advance(_STEP)

    tests = ScoreTests(sample, fit)
    pool.progress.advance(_STEP)
    score = tests.statistic(uncentre[slopes]) if slopes else np.nan
    if slopes and (np.isnan(score) or len(slopes) >= sample.design.size - 2):
        raise UntestableError("the slopes' covariance is singular; use fewer covariates")
    pool.progress.advance(_STEP)
    curves = np.full((len(uncentre), len(VarianceCurve._fields)), np.nan)
    # Each coefficient takes a pass over the rows, and so does each term with several.
    tested = [0, *slopes]
    n_wide_terms = sum(len(columns) > 1 for columns in covariates.terms.values())
    one_pass = (1 - 3 * _STEP) / (len(tested) + n_wide_terms)
    for j in tested:
        curves[j] = tests.variance_curve(uncentre[j])
        pool.progress.advance(one_pass)
    terms = []
    for text, columns in covariates.terms.items():
        of_term = [j + 1 for j in columns if j + 1 in slopes]
        statistic = _term_statistic(tests, uncentre[of_term], curves[of_term])
        terms.append((text, statistic, len(of_term)))
        if len(columns) > 1:
            pool.progress.advance(one_pass)
    thin = [labels[j] for j in slopes if tests.effective_units(uncentre[j]) < MIN_UNITS_PER_SLOPE]
    if thin:
        contrast.notes.append(_thin_warning(thin))

    # One for a coefficient that is identified, and NaN for the others.
    identified = np.where(np.isin(np.arange(len(uncentre)), tested), 1, np.nan)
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
        _params=uncentre @ effect * identified,
        _covariance=uncentre @ covariance @ uncentre.T * np.outer(identified, identified),
        _unexplained=(variances.least, variances.uncorrelated, variances.most),
    )


def _term_statistic(tests: ScoreTests, contrasts: Floats, curves: Floats) -> float:
    """The score test of one term's slopes, each of which has a row in `contrasts` and `curves`."""
    if len(contrasts) == 0:
        return np.nan
    if len(contrasts) == 1:
        # The curve holds the same test, and saves another pass over the rows.
        return VarianceCurve(*curves[0]).statistic
    return tests.statistic(contrasts)


def _thin_warning(terms: list[str]) -> Note:
    return warning(
        "thin_slopes",
        "An effective sample size under {least} decides the slope on {terms}. The tests allow for "
        "that, but the standard errors, the Wald statistic and the explained share do not¶: merge "
        "rare categories, or use fewer covariates.",
        least=MIN_UNITS_PER_SLOPE,
        terms=terms,
    )
