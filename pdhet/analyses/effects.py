"""Limits on the sd of individual effects, on the shares past a value, and by quantile."""

import math
from dataclasses import replace

import numpy as np

from pdhet.compute.passes import run
from pdhet.compute.workers import Workers
from pdhet.data.draws import reassignments
from pdhet.data.sample import Sample
from pdhet.errors import HetError
from pdhet.estimation.adjustment import (
    Unexplained,
    at_mean_covariates,
    common_fit,
    constant_effect,
    residualize,
    weighted_atom,
)
from pdhet.estimation.regression import Fit
from pdhet.estimation.standard_errors import effect_covariance
from pdhet.formulas.model import bound_text
from pdhet.inference.engine import check_resampled_rows
from pdhet.inference.permutation import replay
from pdhet.inference.pvalues import draws_kind
from pdhet.notes import caveat
from pdhet.pipeline.call import Call
from pdhet.pipeline.driver import Case
from pdhet.pipeline.recording import member_fields
from pdhet.plan import Plan
from pdhet.results.effects import Effects
from pdhet.statistics import effect_sd
from pdhet.statistics.decomposition import effect_variances, noise_in_slopes
from pdhet.statistics.effect_shares import ShareBounds
from pdhet.statistics.limits import within_range
from pdhet.statistics.quantile_band import LEVELS, QuantileBand


def bound_effects(case: Case, call: Call, alpha: float, threshold: float, pool: Workers) -> Effects:
    sample, fit = case.sample, case.fit
    check_resampled_rows(sample.size, "take a sample of the rows")
    draws = reassignments(sample.design, call.options.n_resamples, call.options.seed)
    if alpha * (draws.size + 1) < 2:
        raise HetError(
            f"{draws.size} draws, or assignments that the design allows, are too few for limits at "
            f"alpha={alpha:g}: they need {math.ceil(2 / alpha - 1)}."
        )

    columns = np.column_stack([sample.covariates, sample.controls])
    atom = weighted_atom(sample, fit) if columns.size else None
    moved = at_mean_covariates(sample)
    # The sd's limit is a test, so there the rows that were sampled set the degrees of freedom.
    at_mean, leftover = moved.unshrunk(sample), moved.unshrunk(replace(sample, copies=None))
    # Subtracting a fit would blur an atom, and the bounds with it.
    plan, fitted = Plan(), None
    if atom is not None:
        plan = atom.plan
        case.contrast.notes.append(_ATOM_NOTE)
    elif columns.size:
        fitted, estimator = common_fit(sample, columns)
        leftover = residualize(replace(sample, y=leftover), sample.controls)
        plan = Plan(adjustment="all", pooled_fit=estimator)

    aligned = leftover - constant_effect(sample, leftover)[0] * sample.treated
    spread = effect_sd.SpreadGap(sample, aligned)
    shares, band = ShareBounds(sample, sample.y, threshold, fitted), QuantileBand(sample, at_mean)
    two_valued = ((sample.y == sample.y.min()) | (sample.y == sample.y.max())).all()
    changes = ShareBounds(sample, sample.y, 0) if two_valued else None
    parts = [(changes or spread).statistic(), shares.statistic(), band.statistic()]
    of_spread, of_shares, of_band = replay(parts, draws, pool)

    if changes is None:
        least = effect_sd.lower_limit(of_spread, alpha)
    else:
        least = effect_sd.two_valued_lower_limit(sample, changes, of_spread, alpha)
    residuals = np.where(sample.treated, *(fit.residuals(sample.rows, arm) for arm in (1, 0)))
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
        sd_interval=(_unexplained(least, sample, fit, moved), min(most, outcome_range)),
        share_positive=positive,
        share_negative=negative,
        n_resamples=draws.size,
        seed=call.options.seed,
        _band=np.c_[levels, effects, *within_range(lower, upper, effects, outcome_range)],
        _constant=constant_effect(sample, at_mean)[0],
        _net_of_covariates=moved.n_slopes > 0,
    )


_ATOM_NOTE = caveat(
    "covariates_left_out",
    "Many rows share one value, so only the sd's limits use the covariates.",
)


def _unexplained(sd: float, sample: Sample, fit: Fit, moved: Unexplained) -> float:
    """Slopes other than least squares' leave in `sd` some of what the covariates do explain."""
    covariance = run(effect_covariance(fit, sample.design_counts), sample.rows)
    kept = float(np.cov(fit.effect_at(sample.covariates) - moved.removed, aweights=sample.weights))
    return math.sqrt(max(sd**2 - max(kept - noise_in_slopes(sample, covariance), 0), 0))
