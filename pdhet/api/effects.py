"""`effects`."""

import math
import numbers
from dataclasses import replace
from typing import Unpack

import numpy as np
import pandas as pd

from pdhet.arrays import Floats
from pdhet.compute.passes import run, together
from pdhet.compute.workers import Workers
from pdhet.data.draws import reassignments
from pdhet.data.sample import Sample
from pdhet.errors import HetError
from pdhet.estimation.adjustment import aligned, at_mean_covariates, common_fit, weighted_atom
from pdhet.estimation.standard_errors import average_effect_se, effect_covariance
from pdhet.formulas.model import bound_text
from pdhet.inference.engine import check_resampled_rows
from pdhet.inference.permutation import replay
from pdhet.keywords import spelled_out
from pdhet.notes import caveat
from pdhet.pipeline.arguments import EstimateArguments
from pdhet.pipeline.call import Call, check_call
from pdhet.pipeline.checks import positive_number
from pdhet.pipeline.single import Single, for_each, require_pandas
from pdhet.results.collection import Collection
from pdhet.results.effects import Effects
from pdhet.results.noted import note_fields
from pdhet.statistics import effect_sd
from pdhet.statistics.decomposition import effect_variances, noise_in_slopes
from pdhet.statistics.effect_shares import ShareBounds
from pdhet.statistics.limits import within_range
from pdhet.statistics.quantile_band import QuantileBand


@spelled_out
def effects(
    formula: str,
    data: pd.DataFrame,
    *,
    alpha: float = 0.05,
    threshold: float = 0,
    **options: Unpack[EstimateArguments],
) -> Effects | Collection[Effects]:
    """How much do effects vary, and how many people gain or lose? `df.het.effects` is this call.

    Parameters
    ----------
    formula : str
        With covariates after `|`, the sd and the quantile effects are of what they leave.
    data : pandas.DataFrame
    alpha : float
        Each interval holds with confidence 1 - alpha.
    threshold : float
        The shares are of people whose own effect is above, and below, this.
    **options
        The design and the draws.

    Returns
    -------
    Effects or Collection
        A collection for several outcomes or arms.

    Examples
    --------
    >>> import pdhet
    >>> found = pdhet.simulate.scale(2000, rng=0).het.effects("y ~ D", rng=1)
    >>> 0.3 < found.sd_interval[0] < 0.55 and found.share_positive[0] > 0.25
    True
    """
    require_pandas(data, "effects")
    alpha = positive_number(alpha, "alpha", 0.5)
    if not isinstance(threshold, numbers.Real) or not math.isfinite(threshold):
        raise HetError(f"threshold must be a finite number, not {threshold!r}.")
    call = check_call(formula, data, options)
    return for_each(
        data, call, lambda single, pool: _bound(single, call, alpha, float(threshold), pool)
    )


def _bound(single: Single, call: Call, alpha: float, threshold: float, pool: Workers) -> Effects:
    sample, fit, notes = single.sample, single.fit, [*single.notes]
    check_resampled_rows(sample.size, "take a sample of the rows")
    draws = reassignments(sample.design, call.options.n_resamples, call.options.seed)
    if alpha * (draws.size + 1) < 2:
        raise HetError(
            f"{draws.size} draws, or assignments that the design allows, are too few for limits at "
            f"alpha={alpha:g}: they need {math.ceil(2 / alpha - 1)}."
        )
    has_atom = weighted_atom(sample, fit) is not None
    columns = np.column_stack([sample.covariates, sample.controls])
    # Subtracting a fit would blur an atom, and the bounds with it.
    fitted = None if has_atom else common_fit(sample, columns)
    moved = at_mean_covariates(sample)
    # The sd's limit is a test, so there the rows that were sampled set the degrees of freedom.
    at_mean, leftover = moved.unshrunk(sample), moved.unshrunk(replace(sample, copies=None))
    if not has_atom:
        leftover = leftover - common_fit(replace(sample, y=leftover), sample.controls)

    spread = effect_sd.SpreadGap(sample, aligned(sample, leftover)[0])
    shares, band = ShareBounds(sample, sample.y, threshold, fitted), QuantileBand(sample, at_mean)
    two_valued = ((sample.y == sample.y.min()) | (sample.y == sample.y.max())).all()
    changes = ShareBounds(sample, sample.y, 0) if two_valued else None
    parts = [(changes or spread).statistic(), shares.statistic(), band.statistic()]
    of_spread, of_shares, of_band = replay(parts, draws, pool)
    steps = together(
        average_effect_se(fit, sample.design_counts), effect_covariance(fit, sample.design_counts)
    )
    ate_se, covariance = run(steps, sample.rows)
    if changes is None:
        least = effect_sd.lower_limit(of_spread, alpha)
    else:
        least = _two_valued_sd(sample, changes, of_spread, alpha)
    # Slopes other than least squares' leave some of what the covariates do explain.
    kept = float(np.cov(fit.effect_at(sample.covariates) - moved.removed, aweights=sample.weights))
    least = math.sqrt(max(least**2 - max(kept - noise_in_slopes(sample, covariance), 0), 0))
    residuals = np.where(sample.treated, *(fit.residuals(sample.rows, arm) for arm in (1, 0)))
    widest = effect_variances(sample, fit).most ** 0.5
    most, reach = effect_sd.upper_limit(sample, residuals, widest, alpha), float(np.ptp(sample.y))
    extra_error = math.hypot(_error_of_mean(sample, moved.removed), moved.slope_error)
    levels, effects, lower, upper = band.table(of_band, alpha, extra_error).T
    positive, negative = shares.limits(of_shares, alpha)
    if has_atom and columns.size:
        template = "Many rows share one value, so only the sd's limits use the covariates."
        notes.append(caveat("covariates_left_out", template))
    return Effects(
        outcome=single.outcome,
        treatment=single.treatment,
        control=single.control,
        covariates=tuple(map(bound_text, call.model.covariates)),
        alpha=alpha,
        threshold=threshold,
        sd_interval=(least, min(most, reach)),
        share_positive=positive,
        share_negative=negative,
        ate=float(fit.effect[0]),
        ate_se=ate_se,
        nobs=sample.size,
        n_dropped=single.n_dropped,
        n_resamples=draws.size,
        seed=call.options.seed,
        **note_fields(notes),
        _setting=single.setting,
        _band=np.column_stack([levels, effects, *within_range(lower, upper, effects, reach)]),
        _constant=aligned(sample, at_mean)[1],
        _net_of_covariates=moved.n_slopes > 0,
    )


def _error_of_mean(sample: Sample, centred: Floats) -> float:
    """Of a weighted mean, as if the rows of a cluster were all alike."""
    weights = sample.sampling_weights
    error = np.linalg.norm(weights * centred) / weights.sum()
    return float(error * math.sqrt(sample.size / sample.design.size))


def _two_valued_sd(sample: Sample, shares: ShareBounds, values: Floats, alpha: float) -> float:
    """On two values, a share δ who change at all makes the variance at least δ(1 - δ)."""
    low = max(shares.lower_limit(values, direction, alpha / 2) for direction in (0, 1))
    high = min(2 * abs(shares.cdf[1, 1] - shares.cdf[0, 1]) - low, 1)
    return float(np.ptp(sample.y) * math.sqrt(max(min(low * (1 - low), high * (1 - high)), 0)))
