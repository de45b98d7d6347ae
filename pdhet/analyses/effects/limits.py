"""Limits on the sd of individual effects, on the shares past a value, and by quantile."""

import math
from dataclasses import replace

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
from pdhet.data.draws import reassignments, without_rows
from pdhet.data.sample import Sample
from pdhet.errors import HetError
from pdhet.estimation.adjustment import common_fit, constant_effect, residualize
from pdhet.estimation.regression import Fit
from pdhet.estimation.standard_errors import effect_covariance
from pdhet.formulas.model import bound_text
from pdhet.inference.permutation import replay
from pdhet.inference.pvalues import NORMAL, draws_kind
from pdhet.inference.route import route_of_estimate
from pdhet.large.conditions import too_few
from pdhet.large.normal_draws import choose_draws
from pdhet.large.residual_summary import summarize_residuals
from pdhet.notes import caveat
from pdhet.pipeline.call import Call
from pdhet.pipeline.driver import Case
from pdhet.pipeline.recording import member_fields
from pdhet.plan import Plan
from pdhet.results.effects import Effects
from pdhet.statistics.decomposition import effect_variances, noise_in_slopes
from pdhet.statistics.limits import within_range
from pdhet.statistics.multipliers import by_normal_law


def bound_effects(case: Case, call: Call, alpha: float, threshold: float, pool: Workers) -> Effects:
    sample, fit = case.sample, case.fit
    options = call.options
    has_columns = bool(len(fit.centre))
    atom = weighted_atom(sample, fit) if has_columns else None
    is_fitted = has_columns and atom is None
    route = route_of_estimate(options, call.null, sample.size)
    doubts = []
    if route.tries_asymptotic:
        summary = run(summarize_residuals(fit), sample.rows, pool)
        # A dominant row does no harm: all goes by ranks, or trims it.
        doubts = too_few(fit, sample.design_counts, summary, margin=1)
    chosen = choose_draws(route, doubts)
    draws = without_rows(options.n_resamples, NORMAL)
    if not chosen.is_normal:
        draws = reassignments(sample.design, options.n_resamples, options.seed)
    if alpha * (draws.size + 1) < 2:
        raise HetError(
            f"{draws.size} draws, or assignments that the design allows, are too few for limits at "
            f"alpha={alpha:g}: they need {math.ceil(2 / alpha - 1)}."
        )

    covariance = run(effect_covariance(fit, sample.design_counts), sample.rows)
    quick = by_least_squares(sample, fit, covariance) if chosen.is_normal and is_fitted else None
    is_least_squares, (moved, fitted) = bool(quick), quick or (at_mean_covariates(sample), None)
    # The sd's limit is a test, so there the rows that were sampled set the degrees of freedom.
    at_mean = leftover = moved.unshrunk(sample)
    if sample.copies is not None:
        leftover = moved.unshrunk(replace(sample, copies=None))
    residuals = np.where(sample.treated, *(fit.residuals(sample.rows, arm) for arm in (1, 0)))
    plan = chosen.plan
    case.contrast.notes += chosen.notes
    if atom is not None:
        # Subtracting a fit would blur an atom, and the bounds with it.
        plan |= atom.plan
        case.contrast.notes.append(_ATOM_NOTE)
    elif is_least_squares:
        leftover = residuals if sample.controls.size else leftover
        plan |= Plan(adjustment="all", pooled_fit="least squares")
    elif is_fitted:
        fitted, estimator = common_fit(
            sample, np.column_stack([sample.covariates, sample.controls])
        )
        leftover = residualize(replace(sample, y=leftover), sample.controls)
        plan |= Plan(adjustment="all", pooled_fit=estimator)

    constant = constant_effect(sample, at_mean)[0]
    shift = constant if leftover is at_mean else constant_effect(sample, leftover)[0]
    aligned = leftover - shift * sample.treated
    spread = effect_sd.SpreadGap(sample, aligned)
    shares, band = ShareBounds(sample, sample.y, threshold, fitted), QuantileBand(sample, at_mean)
    two_valued = ((sample.y == sample.y.min()) | (sample.y == sample.y.max())).all()
    changes = ShareBounds(sample, sample.y, 0) if two_valued else None
    if chosen.is_normal:
        multiply = by_normal_law(sample.design, draws.size, options.seed)
        slopes_on = sample.covariates[:, : fit.n_covariates * is_least_squares]
        of_spread = changes.values(multiply) if changes else spread.values(multiply, slopes_on)
        of_shares, of_band = shares.values(multiply), band.values(multiply)
    else:
        parts = [(changes or spread).statistic(), shares.statistic(), band.statistic()]
        of_spread, of_shares, of_band = replay(parts, draws, pool)

    if changes is None:
        least = effect_sd.lower_limit(of_spread, alpha)
    else:
        least = effect_sd.two_valued_lower_limit(sample, changes, of_spread, alpha)
    most = effect_sd.upper_limit(
        sample, residuals, effect_variances(sample, fit).most ** 0.5, alpha
    )
    levels, effects, lower, upper = band.table(of_band, alpha, moved.error(sample)).T
    positive, negative = shares.limits(of_shares, alpha)
    plan |= Plan(
        slopes=moved.estimator,
        sd_trim=None if two_valued else spread.trim,
        lowest_quantile=None if band.levels is LEVELS else float(band.levels[0]),
        draws=draws_kind(draws),
    )
    outcome_range = float(np.ptp(sample.y))
    return Effects(
        **member_fields(case.contrast, call, plan),
        covariates=tuple(map(bound_text, call.model.covariates)),
        alpha=alpha,
        threshold=threshold,
        sd_interval=(_unexplained(least, sample, fit, moved, covariance), min(most, outcome_range)),
        share_positive=positive,
        share_negative=negative,
        n_resamples=draws.size,
        seed=call.options.seed,
        _band=np.c_[levels, effects, *within_range(lower, upper, effects, outcome_range)],
        _constant=constant,
        _two_valued=bool(two_valued),
        _net_of_covariates=moved.n_slopes > 0,
    )


_ATOM_NOTE = caveat(
    "covariates_left_out",
    "Many rows share one value, so only the sd's limits use the covariates.",
)


def _unexplained(
    sd: float, sample: Sample, fit: Fit, moved: Unexplained, covariance: Floats
) -> float:
    """Slopes other than least squares' leave in `sd` some of what the covariates do explain."""
    kept = float(np.cov(fit.effect_at(sample.covariates) - moved.removed, aweights=sample.weights))
    return math.sqrt(max(sd**2 - max(kept - noise_in_slopes(sample, covariance), 0), 0))
