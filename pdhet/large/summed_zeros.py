"""The proportional null by sums: the share of zeros, and its joining with the test of the logs."""

from dataclasses import replace
from typing import Any

import numpy as np

from pdhet.compute.passes import Algorithm, Keyed, Pass, through, together
from pdhet.compute.rounding import relative_precision
from pdhet.data.draws import without_rows
from pdhet.data.sample import DesignCounts, RowBlock, Rows
from pdhet.errors import UntestableError
from pdhet.estimation.regression import Fit, fit_regression
from pdhet.estimation.standard_errors import average_effect_se
from pdhet.inference.pvalues import COUNTED, Inference, resampled_inference
from pdhet.large.asymptotic import too_few, unreliable
from pdhet.large.residual_summary import summarize_residuals
from pdhet.notes import Note
from pdhet.nulls.proportional import check_no_negatives
from pdhet.plan import Plan
from pdhet.statistics.base import Replicates
from pdhet.thresholds import RESIDUE_GAP, RESIDUE_ROUNDINGS, ZEROS_WEIGHT


class UntestableLogs(UntestableError):
    ratio = np.nan


def to_logs(rows: Rows) -> Rows:
    positives = rows.take(np.flatnonzero(rows.y > 0))
    return replace(positives, y=np.log(positives.y))


def to_indicator(rows: Rows) -> Rows:
    none = rows.covariates[:, :0]
    parts = rows.weight, rows.stratum, rows.cluster
    return RowBlock(1.0 * (rows.y == 0), rows.treated, none, none, *parts)


def ratio_of(logs: Fit) -> float:
    with np.errstate(over="ignore"):
        return float(np.exp(logs.effect[0]))


def count_positives(checks_residue: bool) -> Algorithm[tuple[int, int]]:
    """In each arm. In memory, rounding residue has been made zero already."""

    def block(rows: Rows, arm: int) -> Any:
        signs = np.array([np.count_nonzero(rows.y < 0), np.count_nonzero(rows.y > 0)])
        if not checks_residue or not signs.any():
            return signs, None, None
        exponents = np.frexp(rows.y[rows.y != 0])[1]
        return signs, Keyed.of(exponents, np.ones(len(exponents))), [relative_precision(rows.y)]

    signs, exponents, precisions = zip(*(yield Pass(block)), strict=True)
    if checks_residue and all(precisions):
        _check_no_residue(exponents[0] + exponents[1], min(precisions[0] + precisions[1]))
    check_no_negatives(int(signs[0][0] + signs[1][0]))
    return int(signs[0][1]), int(signs[1][1])


def _check_no_residue(exponents: Keyed, precision: float) -> None:
    """From the number of values with each binary exponent, so to within a factor of two."""
    sizes, rows = 2.0**exponents.keys, np.cumsum(exponents.sums)
    limit = RESIDUE_ROUNDINGS * precision * sizes[rows.searchsorted(0.75 * rows[-1])]
    below = sizes[sizes <= 2 * limit]
    if len(below) and 2 * sizes[len(below)] >= RESIDUE_GAP * below[-1]:
        raise UntestableError(
            f"some values, of at most {below[-1]:.1g}, look like rounding error in place of zero, "
            "and their logs would be huge; round the outcome first"
        )


def fit_logs(n_covariates: int, positives: tuple[int, int]) -> Algorithm[Fit]:
    if min(positives) < 2:
        raise UntestableLogs("an arm has under two units with a positive outcome")
    extremes = Pass(
        lambda rows, _: [rows.y.min(), rows.y.max()], lambda ends: [min(ends), max(ends)]
    )

    def ends() -> Algorithm[Any]:
        return (yield extremes)

    try:
        fit, arms = yield from through(to_logs, together(fit_regression(n_covariates), ends()))
    except UntestableError as error:
        raise UntestableLogs(str(error)) from None
    if all(min(own) == max(own) for own in arms):
        constant = UntestableLogs("it is constant" + " within each arm" * (arms[0] != arms[1]))
        constant.ratio = ratio_of(fit) if arms[0] != arms[1] else np.nan
        raise constant
    return fit


def normal_test(fit: Fit, counts: DesignCounts, if_safe: bool) -> Algorithm[Inference | None]:
    """Of the difference in shares that `fit` holds. A share needs no margin on its conditions."""
    from scipy.special import ndtr

    if all(level in (0, 1) for level in fit.levels):
        return None
    error, summary = yield from together(average_effect_se(fit, counts), summarize_residuals(fit))
    if (reasons := too_few(fit, counts, summary, 1)) and if_safe:
        return None
    z = float(fit.effect[0] / error)
    return Inference("asymptotic", abs(z), float(2 * ndtr(-abs(z))), notes=unreliable(reasons))


def _component(zeros: Inference, weight: float) -> tuple[str, float, float, float]:
    assert zeros.estimate is not None
    return "zeros", zeros.estimate[0], zeros.pvalue, weight


def alone(zeros: Inference, why: Note, ratio: float) -> Inference:
    plan = Plan(components=("zeros",), draws=zeros.plan.draws, mid_p=zeros.plan.mid_p)
    fields = {"components": [_component(zeros, 1.0)], "notes": [*zeros.notes, why], "plan": plan}
    fields |= dict.fromkeys(("bandwidth", "estimate", "residual_quantiles"))
    return replace(zeros, **fields, ratio=ratio)  # type: ignore[arg-type]


def joined(logs: Inference, zeros: Inference, method: str) -> Inference:
    """The least of the two p-values, each over its share of the level. They are independent."""
    rest = 1 - ZEROS_WEIGHT
    if logs.extremity is None or zeros.extremity is None:
        level = max(min(logs.pvalue / rest, zeros.pvalue / ZEROS_WEIGHT), 1e-300)
        first, second = min(rest * level, 1), min(ZEROS_WEIGHT * level, 1)
        pvalue = first + second - first * second
        both = Inference("asymptotic", -np.log10(level), pvalue, cumulative_probability=1 - pvalue)
        both.notes = zeros.notes
    else:
        # An extremity is minus a draw's p-value in draws, give or take less than one.
        levels = np.minimum(-logs.extremity / rest, -zeros.extremity / ZEROS_WEIGHT)
        scores = -np.log10(levels / len(levels))
        draws = without_rows(len(scores) - 1, COUNTED)
        both = resampled_inference("permutation", Replicates(scores, scores, scores.copy), draws)
    parts = logs.components or [(method, logs.statistic, logs.pvalue, 1.0)]
    return replace(
        both,
        bandwidth=logs.bandwidth,
        components=[
            *((*part[:3], rest * part[3]) for part in parts),
            _component(zeros, ZEROS_WEIGHT),
        ],
        residual_quantiles=logs.residual_quantiles,
        notes=logs.notes + both.notes,
        plan=logs.plan | Plan(components=(*(logs.plan.components or (method,)), "zeros")),
    )
