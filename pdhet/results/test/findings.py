"""What one test found, in plain words, and which call answers the next question."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pdhet.estimation.residual_quantiles import quantiles
from pdhet.render.numbers import amount

if TYPE_CHECKING:
    from pdhet.results.result import HetResult

COMPONENTS = {
    "spread": "Spread asks whether one arm's outcomes lie further apart than the other's.",
    "shape": "Shape asks whether the arms differ in any way but a shift.",
    "zeros": "Zeros asks whether the treatment changes how many outcomes are zero.",
}
_NET_TESTS = {
    "ranks": "The rank test looks for a change in a narrow range of outcomes.",
    "conditional": "The conditional test compares the arms along each covariate, each control and "
    "any few large strata.",
}
_NOT_CONSTANT = (
    "That does not show that effects are constant: the data reveal only "
    "each arm's own distribution."
)


def net(tests: list[str]) -> str:
    """What the safety net's tests look for, and what they cost."""
    rule = (
        "A test in the safety net sets the p-value only if its own is at most 0.005. If it is "
        "valid at that level, it adds at most half a point to the chance of a false rejection."
    )
    return " ".join([*(_NET_TESTS[test] for test in tests), rule])


def average_effect(result: HetResult) -> str:
    """The average effect with its error and its t interval, kept within the outcome's range."""
    if np.isnan(result.ate):
        return ""
    effect, se, low, high = (
        amount(value, result.ate_se) for value in (result.ate, result.ate_se, *result.ate_interval)
    )
    return f"{effect} (SE {se}), 95% interval {low} to {high}"


def verdict(result: HetResult) -> str:
    varies = "vary beyond what the covariates explain" if result._tested_covariates else "vary"
    varies += result._wording.variation
    if result.pvalue <= 0.05:
        return f"The null is rejected at the 5% level: effects {varies}."
    return f"The null is not rejected at the 5% level. {_NOT_CONSTANT}"


def compare_sds(result: HetResult) -> str:
    """Which arm has the larger sd, where a constant effect would leave the two alike."""
    is_net = result._is_adjusted and result._choice("covariates_in_ate") is not False
    sds = np.array(result._residual_sds if is_net else (result.control_sd, result.treated_sd))
    # Under any other null the arms' sds may differ.
    if result._two_valued or result._null or not (sds > 0).all():
        return ""
    wider = int(sds[1] > sds[0])
    narrower = 1 - wider
    arm = "treated" if wider else "control"
    ratio = sds[wider] / sds[narrower]
    both = f"{amount(sds[wider], sds.min())} against {amount(sds[narrower], sds.min())}"
    by = f"{ratio - 1:.0%} larger" if ratio < 2 else f"{ratio:,.1f} times as large"
    measure = "sd net of the other terms" if is_net else "sd"
    if ratio < 1.005:
        return f"The arms have about the same {measure} ({both})."
    if (
        result.pvalue > 0.05
        or result._choice("safety_net") == "fired"
        or result.method == "conditional"
    ):
        return f"In this sample the {arm} arm's {measure} is {by} ({both})."
    text = f"The {arm} arm is more spread out: its {measure} is {by} ({both})."
    if result._sketches is not None:
        inner_levels = np.linspace(0.02, 0.98, 97)
        trimmed_sds = [quantiles(sketch, inner_levels).std() for sketch in result._sketches]
        if trimmed_sds[wider] < 0.98 * trimmed_sds[narrower]:
            text += " That is due to its extremes: without them, it is the other way round."
    return text


def next_calls(result: HetResult) -> str:
    if result.joint:
        return "Next: df.het.test takes the outcomes one by one."
    if result.pvalue > 0.05:
        return (
            "Next: df.het.power says what this sample could have detected, and df.het.moderators "
            "is more powerful against variation with covariates."
        )
    calls = "df.het.effects says how much and for how many, and df.het.moderators for whom"
    if result._tested_covariates:
        calls = "df.het.decompose says how much they explain, and df.het.effects what is left"
    if result._null:
        # The other calls do not take every null, and would answer another question.
        calls = "df.het.moderators, with the same options, says for whom"
    return f"Next: {calls}.{result._wording.advice}"
