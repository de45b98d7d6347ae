"""Large-sample inference: L is normal, D a weighted sum of χ², and the adaptive test both."""

from functools import partial

import numpy as np

from pdhet.arrays import Floats
from pdhet.compute.passes import Algorithm, through, together
from pdhet.data.sample import DesignCounts
from pdhet.errors import UntestableError
from pdhet.estimation.atoms import shared_atom
from pdhet.estimation.regression import Fit, fit_regression
from pdhet.estimation.residual_quantiles import ResidualQuantiles, residual_sketches
from pdhet.inference.pvalues import Inference
from pdhet.kernels.bandwidth import check_resolution, scale_warning
from pdhet.large.influence import Influence, influence
from pdhet.large.quadratic_form import log_tail
from pdhet.large.residual_summary import ResidualSummary, summarize_residuals
from pdhet.notes import Note, info, warning
from pdhet.options import Options
from pdhet.plan import Plan
from pdhet.statistics.base import normal_neg_log_p
from pdhet.statistics.characteristic import weighted_min_p
from pdhet.thresholds import (
    AUTO_MARGIN,
    HEAVY_TIE,
    MANY_ROWS,
    MAX_MODAL_SHARE,
    MAX_ROW_SHARE_OF_VARIANCE,
    MAX_SECOND_ORDER_RATIO,
    MAX_SHIFT_VARIANCE,
    MIN_CLUSTERS_PER_ARM,
    MIN_EFFECTIVE_ROWS,
    MIN_ROWS_OFF_MODE,
    MIN_ROWS_PER_ARM,
    MIN_ROWS_PER_COLUMN,
    SPREAD_SCALES,
    SPREAD_WEIGHT,
)

#: Recorded when a sample is large, but "auto" found the asymptotic test unsafe.
DECLINED = Plan(asymptotic_conditions_met=False)


def may_choose_asymptotic(options: Options, n_rows: int) -> bool:
    return options.inference == "auto" and n_rows >= MANY_ROWS and not options.n_resamples_given


def too_few(
    fit: Fit, design_counts: DesignCounts, summary: ResidualSummary, margin: float
) -> list[str]:
    """Why a sum over the units may be far from normal. `margin` multiplies every minimum."""
    units, rows, reasons = design_counts.counts.sum(axis=0).min(), min(fit.arm_rows), []
    if design_counts.cluster_stratum is not None and units < margin * MIN_CLUSTERS_PER_ARM:
        reasons.append(f"an arm has only {units} clusters")
    if rows < margin * MIN_ROWS_PER_ARM:
        reasons.append(f"an arm has only {rows} rows")
    elif summary.effective_rows < margin * MIN_EFFECTIVE_ROWS:
        reasons.append(f"an arm's effective sample size is only {summary.effective_rows:.0f}")
    elif rows < margin * MIN_ROWS_PER_COLUMN * len(fit.centre):
        reasons.append(f"an arm has only {rows} rows for {len(fit.centre)} columns")
    elif summary.off_mode < margin * MIN_ROWS_OFF_MODE:
        reasons.append(f"only {summary.off_mode:.0f} rows of an arm differ from its usual value")
    return reasons


def unreliable(
    reasons: list[str], subject: str = "The asymptotic p-value is", can_draw_rows: bool = True
) -> list[Note]:
    if not reasons:
        return []
    template = subject + " unreliable here: {reasons}."
    if can_draw_rows:
        template += "¶ inference='permutation' does not need a large sample."
    return [warning("unreliable_asymptotics", template, reasons="; ".join(reasons))]


def failed_conditions(
    fit: Fit, design_counts: DesignCounts, summary: ResidualSummary, margin: float = 1
) -> list[str]:
    """Why the asymptotic test may fail here."""
    reasons = too_few(fit, design_counts, summary, margin)
    if summary.two_valued:
        reasons.append("the outcome takes two values")
    elif summary.modal_share > MAX_MODAL_SHARE and fit.has_slopes:
        # The bandwidth then shrinks with the slopes' own error, which is never small beside it.
        reasons.append(f"covariates blur a value that {summary.modal_share:.0%} of an arm share")
    elif summary.dominance > MAX_ROW_SHARE_OF_VARIANCE / margin:
        reasons.append(f"one row holds {summary.dominance:.0%} of an arm's variance")
    return reasons


def asymptotic(
    fit: Fit, design_counts: DesignCounts, options: Options, if_safe: bool = False
) -> Algorithm[Inference | None]:
    """`if_safe` asks for a margin on every condition, and for None if one then fails."""
    margin = AUTO_MARGIN if if_safe else None
    summary = yield from summarize_residuals(fit)
    atom = None
    if options.robust and fit.has_slopes:
        atom = yield from shared_atom(fit, summary.outcomes)
    if atom is None:
        return (yield from conclude(fit, design_counts, options, summary, margin))

    def reduced() -> Algorithm[Inference | None]:
        fit = yield from fit_regression(atom.free.shape[1])
        summary, sketches = yield from together(summarize_residuals(fit), residual_sketches(fit))
        inferred = yield from conclude(fit, design_counts, options, summary, margin)
        if inferred is not None:
            inferred.residual_quantiles = partial(ResidualQuantiles, sketches, float(fit.effect[0]))
        return inferred

    inferred = yield from through(atom.reduced, reduced())
    if inferred is not None:
        inferred.notes.append(atom.note)
        inferred.plan |= atom.plan
    return inferred


def conclude(
    fit: Fit,
    design_counts: DesignCounts,
    options: Options,
    summary: ResidualSummary,
    margin: float | None,
) -> Algorithm[Inference | None]:
    reasons = failed_conditions(fit, design_counts, summary, margin or 1)
    if margin and reasons:
        return None
    bandwidth = options.bandwidth or (
        options.bandwidth_factor * summary.bandwidth if options.robust else 1.0
    )
    scales = SPREAD_SCALES if options.method == "adaptive" else (1.0,)
    check_resolution(bandwidth * max(scales), summary.sd, fourth_order=True)
    law = yield from influence(
        fit, design_counts, summary, bandwidth, scales, options.method != "L"
    )
    if law.second_order_ratio > MAX_SECOND_ORDER_RATIO / (margin or 1):
        reasons.append("errors in the fitted slopes blur its modes or the peak beside its tails")
    if law.shift_variance > MAX_SHIFT_VARIANCE / (margin or 1):
        reasons.append("too few rows take up, or lie inside the bounds, to fix the effect")
    if margin and reasons:
        return None
    if options.method == "L":
        inferred = _spread(law, options.robust)
    elif options.method != "adaptive":
        inferred = _shape(law)
    else:
        inferred = (
            _shape_alone(law) if summary.two_valued and not fit.has_slopes else _adaptive(law)
        )
    inferred.bandwidth, has_columns = bandwidth, len(fit.centre) > 0
    is_fitted = has_columns or fit.has_slopes
    inferred.plan = Plan(
        adjustment="all" if has_columns else None,
        alignment="least squares",
        components=tuple(name for name, *_, weight in inferred.components if weight) or None,
        asymptotic_conditions_met=True if margin else None,
        second_order_correction=bool(summary.modal_share <= HEAVY_TIE) if is_fitted else None,
    )
    if margin:
        template = "inference='auto' chose the asymptotic test for a sample this large."
        inferred.notes.append(info("chose_asymptotic", template))
    if options.bandwidth is None and not options.robust:
        inferred.notes += scale_warning(summary.bandwidth)
    inferred.notes += unreliable(reasons)
    return inferred


def _standard_errors(law: Influence) -> Floats:
    variances = np.diag(law.covariance)[: len(law.difference)]
    if variances.min() < 1e-20:
        raise UntestableError(
            "L has no first-order variance here, as on an evenly split binary outcome; "
            "use inference='permutation'"
        )
    return np.sqrt(variances)


def _spread(law: Influence, robust: bool) -> Inference:
    from scipy.special import ndtr

    estimate, se = float(law.difference[0] if robust else law.L), float(_standard_errors(law)[0])
    z = estimate / se
    return Inference(
        "asymptotic",
        float(law.L),
        float(2 * ndtr(-abs(z))),
        zvalue=z,
        cumulative_probability=float(ndtr(z)),
        estimate=(estimate, se),
    )


def _shape_variances(law: Influence) -> Floats:
    k = len(law.difference)
    return np.linalg.eigvalsh(law.covariance[k:, k:])


def _shape(law: Influence) -> Inference:
    pvalue = float(np.exp(log_tail(law.D - law.remainder, _shape_variances(law))))
    return Inference("asymptotic", float(law.D), pvalue, cumulative_probability=1 - pvalue)


def _shape_alone(law: Influence) -> Inference:
    """The adaptive test on a two-valued outcome, which has no spread apart from its mean."""
    inferred = _shape(law)
    inferred.components = [
        ("spread", np.nan, np.nan, 0.0),
        ("shape", inferred.statistic, inferred.pvalue, 1.0),
    ]
    inferred.statistic = float(-np.log10(max(inferred.pvalue, 1e-300)))
    return inferred


def _adaptive(law: Influence) -> Inference:
    k, inverse_se = len(law.difference), 1 / _standard_errors(law)
    spread = float(law.difference @ inverse_se)
    spread_variance = inverse_se @ law.covariance[:k, :k] @ inverse_se
    if not spread_variance > 0:
        raise UntestableError(
            "the slopes' errors outweigh the first-order variance of L here; "
            "use inference='permutation'"
        )
    spread_sd = np.sqrt(spread_variance)
    variances = _shape_variances(law)
    neg_log_ps = (
        normal_neg_log_p(spread / spread_sd),
        np.array(-log_tail(law.D - law.remainder, variances) / np.log(10)),
    )
    statistic = float(weighted_min_p(*neg_log_ps))
    level = 10.0**-statistic
    spread_level, shape_level = min(SPREAD_WEIGHT * level, 1), (1 - SPREAD_WEIGHT) * level
    overlap = 0.0
    if level > 1e-100:
        loadings = law.covariance[k:, :k] @ inverse_se / spread_sd
        cutoff = _quantile(shape_level, variances)
        overlap = _both(spread_level, cutoff, law.covariance[k:, k:], loadings)
    pvalue = min(spread_level + max(shape_level - overlap, 0), 1.0)
    components = [
        ("spread", abs(spread), float(10 ** -neg_log_ps[0]), SPREAD_WEIGHT),
        ("shape", float(law.D), float(10 ** -neg_log_ps[1]), 1 - SPREAD_WEIGHT),
    ]
    return Inference(
        "asymptotic", statistic, pvalue, cumulative_probability=1 - pvalue, components=components
    )


def _quantile(level: float, variances: Floats) -> float:
    from scipy.optimize import brentq

    # Laurent and Massart's bound brackets the root.
    depth, top = -np.log(level), variances.max()
    high = variances.sum() + 2 * np.sqrt(depth * (variances**2).sum()) + 2 * depth * top
    return high * brentq(lambda q: log_tail(q * high, variances) + depth, 0, 1, xtol=1e-10)


def _both(spread_level: float, cutoff: float, covariance: Floats, loadings: Floats) -> float:
    """P(spread and shape both pass their cut-offs), integrating shape's law given spread."""
    from scipy.special import ndtri

    variances, axes = np.linalg.eigh(covariance - np.outer(loadings, loadings))
    nodes, weights = np.polynomial.legendre.leggauss(10)
    # Squaring crowds the nodes into the far tail, where shape's chance changes fastest.
    roots = (nodes + 1) / 2
    spreads = ndtri(spread_level * roots**2 / 2)
    tails = [np.exp(log_tail(cutoff, variances, z * loadings @ axes)) for z in spreads]
    return float(spread_level * (weights * roots) @ tails)
