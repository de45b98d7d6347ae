"""The proportional null by sums: the share of zeros, and its joining with the test of the logs."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pdhet.compute.passes import Algorithm, Keyed, Pass, through, together
from pdhet.compute.rounding import relative_precision
from pdhet.data.draws import without_rows
from pdhet.data.sample import DesignCounts, RowBlock, Rows
from pdhet.errors import UntestableError
from pdhet.estimation.regression import Fit, fit_regression
from pdhet.estimation.standard_errors import average_effect_se
from pdhet.inference.pvalues import COUNTED, ComponentTest, Inference, resampled_inference
from pdhet.large.conditions import too_few, unreliable
from pdhet.large.residual_summary import summarize_residuals
from pdhet.notes import Note
from pdhet.plan import Plan
from pdhet.statistics.base import Replicates
from pdhet.statistics.zeros_and_logs import check_no_negatives
from pdhet.thresholds import RESIDUE_GAP, RESIDUE_ROUNDINGS, ZEROS_WEIGHT


class UntestableLogs(UntestableError):
    """The positive rows cannot be tested, though their `ratio` may be known."""

    ratio = np.nan


def to_logs(rows: Rows) -> Rows:
    """The positive rows, with their logs for the outcome."""
    positives = rows.take(np.flatnonzero(rows.y > 0))
    return replace(positives, y=np.log(positives.y))


def to_indicator(rows: Rows) -> Rows:
    """The rows with whether each is zero for the outcome, and with no covariates or controls."""
    is_zero = 1.0 * (rows.y == 0)
    nothing = rows.covariates[:, :0]
    return RowBlock(
        is_zero, rows.treated, nothing, nothing, rows.weight, rows.stratum, rows.cluster
    )


def ratio_of(logs: Fit) -> float:
    with np.errstate(over="ignore"):
        return float(np.exp(logs.effect[0]))


class _Signs(NamedTuple):
    """One arm's sums in `count_positives`."""

    n_negative: int
    n_positive: int
    #: The number of values with each binary exponent, and each block's relative precision.
    exponents: Keyed | None = None
    precisions: list[float] | None = None


def count_positives(checks_residue: bool) -> Algorithm[tuple[int, int]]:
    """The positive rows of each arm. Negative values are refused, and on request any residue."""

    def block(rows: Rows, arm: int) -> _Signs:
        signs = _Signs(int(np.count_nonzero(rows.y < 0)), int(np.count_nonzero(rows.y > 0)))
        if not checks_residue or signs.n_negative + signs.n_positive == 0:
            return signs
        exponents = np.frexp(rows.y[rows.y != 0])[1]
        return signs._replace(
            exponents=Keyed.of(exponents, np.ones(len(exponents))),
            precisions=[relative_precision(rows.y)],
        )

    control, treated = yield Pass(block)
    if control.precisions and treated.precisions:
        precision = min(control.precisions + treated.precisions)
        _check_no_residue(control.exponents + treated.exponents, precision)
    check_no_negatives(control.n_negative + treated.n_negative)
    return control.n_positive, treated.n_positive


def _check_no_residue(exponents: Keyed, precision: float) -> None:
    """Refuse what the null would take for rounding residue in memory, to within a factor of two."""
    sizes = 2.0**exponents.keys
    rows_up_to = np.cumsum(exponents.sums)
    upper_quartile = sizes[rows_up_to.searchsorted(0.75 * rows_up_to[-1])]
    limit = RESIDUE_ROUNDINGS * precision * upper_quartile
    tiny = sizes[sizes <= 2 * limit]
    if len(tiny) and 2 * sizes[len(tiny)] >= RESIDUE_GAP * tiny[-1]:
        raise UntestableError(
            f"some values, of at most {tiny[-1]:.1g}, look like rounding error in place of zero, "
            "and their logs would be huge; round the outcome first"
        )


def fit_logs(n_covariates: int, n_positive: tuple[int, int]) -> Algorithm[Fit]:
    """The regression of the positive rows' logs, unless they leave nothing to test."""
    if min(n_positive) < 2:
        raise UntestableLogs("an arm has under two units with a positive outcome")
    try:
        fit, ranges = yield from through(to_logs, together(fit_regression(n_covariates), _ranges()))
    except UntestableError as error:
        raise UntestableLogs(str(error)) from None
    if any(min(ends) < max(ends) for ends in ranges):
        return fit
    if ranges[0] == ranges[1]:
        raise UntestableLogs("it is constant")
    refusal = UntestableLogs("it is constant within each arm")
    refusal.ratio = ratio_of(fit)
    raise refusal


def _ranges() -> Algorithm[Any]:
    """Each arm's smallest and largest outcome."""

    def block(rows: Rows, arm: int) -> list[float]:
        return [rows.y.min(), rows.y.max()]

    return (yield Pass(block, lambda ends: [min(ends), max(ends)]))


def normal_test(fit: Fit, counts: DesignCounts, may_decline: bool) -> Algorithm[Inference | None]:
    """The z test of the difference in shares that `fit` holds, with the design's standard error.

    A share's conditions need no margin. It gives None if neither arm's indicator varies.
    """
    from scipy.special import ndtr

    if all(share in (0, 1) for share in fit.levels):
        return None
    error, summary = yield from together(average_effect_se(fit, counts), summarize_residuals(fit))
    doubts = too_few(fit, counts, summary, margin=1)
    if doubts and may_decline:
        return None
    z = float(fit.effect[0] / error)
    return Inference("asymptotic", abs(z), float(2 * ndtr(-abs(z))), notes=unreliable(doubts))


def _component(zeros: Inference, weight: float) -> ComponentTest:
    assert zeros.estimate is not None
    gap_in_shares, _ = zeros.estimate
    return ComponentTest("zeros", gap_in_shares, zeros.pvalue, weight)


def alone(zeros: Inference, why: Note, ratio: float) -> Inference:
    """The test of the zeros as the whole test, with a note on `why` the logs were not tested."""
    return replace(
        zeros,
        components=[_component(zeros, 1.0)],
        notes=[*zeros.notes, why],
        plan=Plan(components=("zeros",), draws=zeros.plan.draws, mid_p=zeros.plan.mid_p),
        bandwidth=None,
        estimate=None,
        residual_quantiles=None,
        ratio=ratio,
    )


def joined(logs: Inference, zeros: Inference, method: str) -> Inference:
    """The test of m = min(p_zeros / w, p_logs / (1 - w)), with w = `ZEROS_WEIGHT`."""
    logs_weight = 1 - ZEROS_WEIGHT
    if logs.extremity is None or zeros.extremity is None:
        # The two tests are independent, so the chance that either is as extreme is a + b - ab.
        level = max(min(logs.pvalue / logs_weight, zeros.pvalue / ZEROS_WEIGHT), 1e-300)
        logs_level = min(logs_weight * level, 1)
        zeros_level = min(ZEROS_WEIGHT * level, 1)
        pvalue = logs_level + zeros_level - logs_level * zeros_level
        both = Inference("asymptotic", -np.log10(level), pvalue, cumulative_probability=1 - pvalue)
        both.notes = zeros.notes
    else:
        # Minus an extremity is, to within one, the number of draws that are at least as extreme.
        # Over the number of draws, it is therefore each draw's own p-value.
        counts = np.minimum(-logs.extremity / logs_weight, -zeros.extremity / ZEROS_WEIGHT)
        scores = -np.log10(counts / len(counts))
        draws = without_rows(len(scores) - 1, COUNTED)
        both = resampled_inference("permutation", Replicates(scores, scores, scores.copy), draws)
    parts = logs.components or [ComponentTest(method, logs.statistic, logs.pvalue, 1.0)]
    components = [part._replace(weight=logs_weight * part.weight) for part in parts]
    names_of_logs = logs.plan.components or (method,)
    return replace(
        both,
        bandwidth=logs.bandwidth,
        components=[*components, _component(zeros, ZEROS_WEIGHT)],
        residual_quantiles=logs.residual_quantiles,
        notes=logs.notes + both.notes,
        plan=logs.plan | Plan(components=(*names_of_logs, "zeros")),
    )
