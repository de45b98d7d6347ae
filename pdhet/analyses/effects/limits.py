"""Limits on the sd of individual effects, on the shares past a value, and by quantile."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pdhet.analyses.effects import effect_sd
from pdhet.analyses.effects.effect_shares import ShareBounds
from pdhet.analyses.effects.quantile_band import LEVELS, QuantileBand
from pdhet.analyses.effects.unexplained import (
    Unexplained,
    at_mean_covariates,
    by_least_squares,
    weighted_atom,
)
from pdhet.arrays import Floats
from pdhet.compute.passes import run
from pdhet.compute.workers import Workers
from pdhet.data.draws import Draws, reassignments, without_rows
from pdhet.data.sample import Sample
from pdhet.errors import HetError
from pdhet.estimation.adjustment import common_fit, constant_effect, residualize
from pdhet.estimation.regression import Fit
from pdhet.estimation.standard_errors import effect_covariance
from pdhet.inference.permutation import replay
from pdhet.inference.pvalues import NORMAL, draws_kind
from pdhet.inference.route import route_of_estimate
from pdhet.large.conditions import too_few
from pdhet.large.normal_draws import ChosenDraws, choose_draws
from pdhet.large.residual_summary import summarize_residuals
from pdhet.notes import caveat
from pdhet.pipeline.call import Call
from pdhet.pipeline.driver import Case
from pdhet.pipeline.recording import covariate_names, member_fields
from pdhet.plan import Plan
from pdhet.results.effects import Effects
from pdhet.statistics.decomposition import effect_variances, noise_in_slopes
from pdhet.statistics.limits import within_range
from pdhet.statistics.multipliers import by_normal_law

#: How often `bound_effects` advances the progress bar.
_STEPS = 6
_ATOM_NOTE = caveat(
    "covariates_left_out",
    "Many rows share one value, so only the sd's limits use the covariates.",
)


class _Outcomes(NamedTuple):
    """What each kind of limit makes of the covariates and controls. Arrays have a value a row."""

    unexplained: Unexplained
    #: For the band: the outcome at the covariates' mean.
    at_mean: Floats
    #: For the sd's lower limit: that outcome, net of the controls too.
    for_sd: Floats
    #: For the sd's upper limit: the residuals of the least squares regression.
    residuals: Floats
    #: For the shares: one fit for both arms, if any is taken off the outcome.
    fitted: Floats | None
    #: Whether all of these come from the regression's own slopes, with no robust fit.
    is_least_squares: bool
    plan: Plan


def bound_effects(case: Case, call: Call, alpha: float, threshold: float, pool: Workers) -> Effects:
    """`effects` for one contrast.

    The sd, the shares and the band each have a statistic. All three are evaluated on the same
    re-randomizations of the rows or, in a large sample, drawn from their normal laws.
    """
    sample = case.sample
    fit = case.fit
    chosen, draws = _choose_draws(case, call, alpha, pool)
    case.contrast.notes += chosen.notes
    # Under the normal law the steps take about as long as each other. Draws of rows dwarf them.
    step_done = partial(pool.progress.advance, 1 / _STEPS if chosen.is_normal else 0)
    covariance = run(effect_covariance(fit, sample.design_counts), sample.rows, pool)
    outcomes = _adjust(case, covariance, chosen.is_normal)
    step_done()
    unexplained = outcomes.unexplained

    constant, _ = constant_effect(sample, outcomes.at_mean)
    shift = constant
    if outcomes.for_sd is not outcomes.at_mean:
        shift, _ = constant_effect(sample, outcomes.for_sd)
    step_done()
    scale_gap = effect_sd.ScaleGap(sample, outcomes.for_sd - shift * sample.treated)
    shares = ShareBounds(sample, sample.y, threshold, outcomes.fitted)
    band = QuantileBand(sample, outcomes.at_mean)
    # On two values, the share of people who must change bounds the sd in place of `scale_gap`.
    is_two_valued = bool(((sample.y == sample.y.min()) | (sample.y == sample.y.max())).all())
    changes = ShareBounds(sample, sample.y, 0) if is_two_valued else None
    step_done()

    if chosen.is_normal:
        multiply = by_normal_law(sample.design, draws.size, call.options.seed)
        if changes is None:
            n_fitted = fit.n_covariates if outcomes.is_least_squares else 0
            sd_values = scale_gap.values(multiply, sample.covariates[:, :n_fitted])
        else:
            sd_values = changes.values(multiply)
        step_done()
        share_values = shares.values(multiply)
        step_done()
        band_values = band.values(multiply)
    else:
        of_sd = scale_gap if changes is None else changes
        statistics = [of_sd.statistic(), shares.statistic(), band.statistic()]
        sd_values, share_values, band_values = replay(statistics, draws, pool)

    if changes is None:
        sd_lower = effect_sd.lower_limit(sd_values, alpha)
    else:
        sd_lower = effect_sd.two_valued_lower_limit(sample, changes, sd_values, alpha)
    sd_lower = _net_of_explained(sd_lower, sample, fit, unexplained, covariance)
    sd_bound = effect_variances(sample, fit).most ** 0.5
    sd_upper = effect_sd.upper_limit(sample, outcomes.residuals, sd_bound, alpha)
    levels, effects, lower, upper = band.table(band_values, alpha, unexplained.error(sample)).T
    share_limits = shares.limits(share_values, alpha)
    step_done()

    plan = chosen.plan | outcomes.plan
    plan |= Plan(
        slopes=unexplained.estimator,
        sd_trim=None if is_two_valued else scale_gap.trim,
        lowest_quantile=None if band.levels is LEVELS else float(band.levels[0]),
        draws=draws_kind(draws),
    )
    outcome_range = float(np.ptp(sample.y))
    return Effects(
        **member_fields(case.contrast, call, plan),
        covariates=covariate_names(case.contrast, call),
        alpha=alpha,
        threshold=threshold,
        sd_interval=(sd_lower, min(sd_upper, outcome_range)),
        share_positive=share_limits.positive,
        share_negative=share_limits.negative,
        n_resamples=draws.size,
        seed=call.options.seed,
        _band=np.c_[levels, effects, *within_range(lower, upper, effects, outcome_range)],
        _constant=constant,
        _two_valued=is_two_valued,
        _net_of_covariates=unexplained.n_slopes > 0,
    )


def _choose_draws(case: Case, call: Call, alpha: float, pool: Workers) -> tuple[ChosenDraws, Draws]:
    """The normal law if the route and the data allow it, and else re-randomizations of the rows."""
    sample = case.sample
    options = call.options
    route = route_of_estimate(options, call.null, sample.size)
    doubts = []
    if route.tries_asymptotic:
        summary = run(summarize_residuals(case.fit), sample.rows, pool)
        # A dominant row is no cause for doubt here, as each statistic uses ranks or trims it.
        doubts = too_few(case.fit, sample.design_counts, summary, margin=1)
    chosen = choose_draws(route, doubts)
    if chosen.is_normal:
        draws = without_rows(options.n_resamples, NORMAL)
    else:
        draws = reassignments(sample.design, options.n_resamples, options.seed)
    if alpha * (draws.size + 1) < 2:
        raise HetError(
            f"{draws.size} draws, or assignments that the design allows, are too few for limits at "
            f"alpha={alpha:g}: they need {math.ceil(2 / alpha - 1)}."
        )
    return chosen, draws


def _adjust(case: Case, covariance: Floats, is_normal: bool) -> _Outcomes:
    """Fit the covariates and controls. `covariance` is that of the regression's effect.

    Under the normal law, the regression's own slopes serve if they are precise enough. Otherwise
    the fits are robust. Beside an atom no common fit is made, and the contrast gets a note.
    """
    sample = case.sample
    fit = case.fit
    has_columns = len(fit.centre) > 0
    atom = weighted_atom(sample, fit) if has_columns else None
    least_squares = None
    if is_normal and has_columns and atom is None:
        least_squares = by_least_squares(sample, fit, covariance)
    unexplained = at_mean_covariates(sample) if least_squares is None else least_squares.unexplained

    at_mean = unexplained.unshrunk(sample)
    for_sd = at_mean
    if sample.copies is not None:
        # The sd's limit is a test, so there the rows that were sampled set the degrees of freedom.
        for_sd = unexplained.unshrunk(replace(sample, copies=None))
    residuals = np.where(
        sample.treated, fit.residuals(sample.rows, 1), fit.residuals(sample.rows, 0)
    )

    fitted = None
    plan = Plan()
    if atom is not None:
        # Subtracting a fit would blur an atom, and the bounds with it.
        plan = atom.plan
        case.contrast.notes.append(_ATOM_NOTE)
    elif least_squares is not None:
        fitted = least_squares.common_fit
        if sample.controls.size:
            for_sd = residuals
        plan = Plan(adjustment="all", pooled_fit="least squares")
    elif has_columns:
        fitted, estimator = common_fit(
            sample, np.column_stack([sample.covariates, sample.controls])
        )
        for_sd = residualize(replace(sample, y=for_sd), sample.controls)
        plan = Plan(adjustment="all", pooled_fit=estimator)
    is_least_squares = least_squares is not None
    return _Outcomes(unexplained, at_mean, for_sd, residuals, fitted, is_least_squares, plan)


def _net_of_explained(
    sd: float, sample: Sample, fit: Fit, unexplained: Unexplained, covariance: Floats
) -> float:
    """The sd's lower limit, less what the covariates explain but its slopes did not remove.

    Slopes other than least squares' leave some of the fitted effect in the outcome. Its variance,
    less what the slopes' errors add to it, is taken off sd².
    """
    left_in = fit.effect_at(sample.covariates) - unexplained.removed
    variance = float(np.cov(left_in, aweights=sample.weights))
    explained = max(variance - noise_in_slopes(sample, covariance), 0)
    return math.sqrt(max(sd**2 - explained, 0))
