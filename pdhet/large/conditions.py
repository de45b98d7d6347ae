"""When a large-sample law cannot be trusted. Each function gives its reasons in words.

`margin` multiplies every minimum, and divides every maximum but the modal share.
"""

from pdhet.data.sample import DesignCounts
from pdhet.estimation.regression import Fit
from pdhet.large.influence import Influence
from pdhet.large.residual_summary import ResidualSummary
from pdhet.notes import Note, warning
from pdhet.thresholds import (
    MAX_MODAL_SHARE,
    MAX_ROW_SHARE_OF_VARIANCE,
    MAX_SECOND_ORDER_RATIO,
    MAX_SHIFT_VARIANCE,
    MIN_CLUSTERS_PER_ARM,
    MIN_EFFECTIVE_ROWS,
    MIN_ROWS_OFF_MODE,
    MIN_ROWS_PER_ARM,
    MIN_ROWS_PER_COLUMN,
)

#: The kind of the warning that these reasons become.
UNRELIABLE = "unreliable_asymptotics"


def too_few(
    fit: Fit, design_counts: DesignCounts, summary: ResidualSummary, margin: float
) -> list[str]:
    """Why a sum over the units may be far from normal."""
    reasons = []
    units = design_counts.counts.sum(axis=0).min()
    if design_counts.cluster_stratum is not None and units < margin * MIN_CLUSTERS_PER_ARM:
        reasons.append(f"an arm has only {units} clusters")
    rows = min(fit.arm_rows)
    if rows < margin * MIN_ROWS_PER_ARM:
        reasons.append(f"an arm has only {rows} rows")
    elif summary.effective_rows < margin * MIN_EFFECTIVE_ROWS:
        reasons.append(f"an arm's effective sample size is only {summary.effective_rows:.0f}")
    elif rows < margin * MIN_ROWS_PER_COLUMN * len(fit.centre):
        reasons.append(f"an arm has only {rows} rows for {len(fit.centre)} columns")
    elif summary.rows_off_mode < margin * MIN_ROWS_OFF_MODE:
        reasons.append(
            f"only {summary.rows_off_mode:.0f} rows of an arm differ from its usual value"
        )
    return reasons


def doubts_about_sample(
    fit: Fit, design_counts: DesignCounts, summary: ResidualSummary, margin: float
) -> list[str]:
    """Why the asymptotic test may fail, as far as is known before its sums are taken."""
    reasons = too_few(fit, design_counts, summary, margin)
    if summary.two_valued:
        reasons.append("the outcome takes two values")
    elif summary.modal_share > MAX_MODAL_SHARE and fit.has_slopes:
        # The bandwidth then shrinks with the slopes' own error, which is never small beside it.
        reasons.append(f"covariates blur a value that {summary.modal_share:.0%} of an arm share")
    elif summary.dominance > MAX_ROW_SHARE_OF_VARIANCE / margin:
        reasons.append(f"one row holds {summary.dominance:.0%} of an arm's variance")
    return reasons


def doubts_about_fit(law: Influence, margin: float) -> list[str]:
    """Why the errors of the fitted effect may be too large for a first-order law."""
    reasons = []
    if law.second_order_ratio > MAX_SECOND_ORDER_RATIO / margin:
        reasons.append("errors in the fitted slopes blur its modes or the peak beside its tails")
    if law.shift_variance > MAX_SHIFT_VARIANCE / margin:
        reasons.append("too few rows take up, or lie inside the bounds, to fix the effect")
    return reasons


def unreliable(
    reasons: list[str], subject: str = "The asymptotic p-value is", can_draw_rows: bool = True
) -> list[Note]:
    """The warning on a law that was used in spite of these reasons, if there are any."""
    if not reasons:
        return []
    template = subject + " unreliable here: {reasons}."
    if can_draw_rows:
        template += "¶ inference='permutation' does not need a large sample."
    return [warning(UNRELIABLE, template, reasons="; ".join(reasons))]
