"""The asymptotic test: check its conditions, take its sums, and refer them to their limit."""

from functools import partial

from pdhet.compute.passes import Algorithm, through, together
from pdhet.data.sample import DesignCounts
from pdhet.estimation.atoms import shared_atom
from pdhet.estimation.regression import Fit, fit_regression
from pdhet.estimation.residual_quantiles import ResidualQuantiles, residual_sketches
from pdhet.inference.pvalues import Inference
from pdhet.kernels.bandwidth import check_resolution, scale_warning
from pdhet.large.conditions import doubts_about_fit, doubts_about_sample, unreliable
from pdhet.large.influence import influence
from pdhet.large.limit_laws import adaptive_test, shape_alone_test, shape_test, spread_test
from pdhet.large.residual_summary import ResidualSummary, summarize_residuals
from pdhet.notes import info
from pdhet.options import Options
from pdhet.plan import Plan
from pdhet.thresholds import (
    HEAVY_TIE,
    SPREAD_SCALES,
)

_CHOSEN = info(
    "chose_asymptotic", "inference='auto' chose the asymptotic test for a sample this large."
)


def asymptotic(
    fit: Fit, design_counts: DesignCounts, options: Options, margin: float | None
) -> Algorithm[Inference | None]:
    """The test on a least squares fit, less any columns that a shared atom makes needless.

    With a `margin` it gives None unless every condition holds with that factor to spare.
    """
    summary = yield from summarize_residuals(fit)
    atom = None
    if options.robust and fit.has_slopes:
        atom = yield from shared_atom(fit, summary.outcomes)
    if atom is None:
        return (yield from asymptotic_on_residuals(fit, design_counts, options, summary, margin))

    def on_free_columns() -> Algorithm[Inference | None]:
        fit = yield from fit_regression(atom.free.shape[1])
        summary, sketches = yield from together(summarize_residuals(fit), residual_sketches(fit))
        inferred = yield from asymptotic_on_residuals(fit, design_counts, options, summary, margin)
        if inferred is not None:
            inferred.residual_quantiles = partial(ResidualQuantiles, sketches, float(fit.effect[0]))
        return inferred

    inferred = yield from through(atom.reduced, on_free_columns())
    if inferred is not None:
        inferred.notes.append(atom.note)
        inferred.plan |= atom.plan
    return inferred


def asymptotic_on_residuals(
    fit: Fit,
    design_counts: DesignCounts,
    options: Options,
    summary: ResidualSummary,
    margin: float | None,
) -> Algorithm[Inference | None]:
    """The test on the residuals of `fit` as they are, which `summary` describes."""
    may_decline = margin is not None
    doubts = doubts_about_sample(fit, design_counts, summary, margin or 1)
    if doubts and may_decline:
        return None
    bandwidth = _bandwidth(options, summary)
    scales = SPREAD_SCALES if options.method == "adaptive" else (1.0,)
    check_resolution(bandwidth * max(scales), summary.sd, fourth_order=True)
    needs_shape = options.method != "L"
    law = yield from influence(fit, design_counts, summary, bandwidth, scales, needs_shape)
    doubts += doubts_about_fit(law, margin or 1)
    if doubts and may_decline:
        return None

    if options.method == "L":
        inferred = spread_test(law, options.robust)
    elif options.method != "adaptive":
        inferred = shape_test(law)
    elif summary.two_valued and not fit.has_slopes:
        inferred = shape_alone_test(law)
    else:
        inferred = adaptive_test(law)
    inferred.bandwidth = bandwidth
    inferred.plan = _plan(fit, summary, inferred)
    if may_decline:
        inferred.notes.append(_CHOSEN)
    if options.bandwidth is None and not options.robust:
        inferred.notes += scale_warning(summary.bandwidth)
    inferred.notes += unreliable(doubts)
    return inferred


def _bandwidth(options: Options, summary: ResidualSummary) -> float:
    if options.bandwidth is not None:
        return options.bandwidth
    if options.robust:
        return options.bandwidth_factor * summary.bandwidth
    # The published procedure's, in the outcome's units.
    return 1.0


def _plan(fit: Fit, summary: ResidualSummary, inferred: Inference) -> Plan:
    components = tuple(part.name for part in inferred.components if part.weight)
    plan = Plan(alignment="least squares", components=components or None)
    has_columns = len(fit.centre) > 0
    if has_columns:
        plan |= Plan(adjustment="all")
    if has_columns or fit.has_slopes:
        plan |= Plan(second_order_correction=bool(summary.modal_share <= HEAVY_TIE))
    return plan
