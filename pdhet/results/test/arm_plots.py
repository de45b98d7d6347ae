"""Plots of the two arms of one test, from the sketches that its result keeps."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pdhet.arrays import Floats
from pdhet.compute.order_statistics import median_difference, median_distance, tally
from pdhet.estimation.residual_quantiles import quantiles
from pdhet.render.axes import BLUE, ORANGE, draw_effect_lines, literal
from pdhet.render.words import Namer
from pdhet.results.test.sentences import arm_name

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from pdhet.results.result import HetResult

_BAND = "Pointwise 95% band"
#: Of the 400 levels drawn, how many on each side a quantile is averaged with.
_REACH = 16


def _sketches(result: HetResult) -> Floats:
    """Each aligned arm's values and their shares, (arms, 2, points), with the control arm first.

    A result of the first release kept evenly spaced quantiles, which get equal shares.
    """
    if result._sketches is not None:
        return result._sketches
    assert result._quantiles is not None
    return np.array([[arm, np.full(len(arm), 1 / len(arm))] for arm in result._quantiles])


class _Arm(NamedTuple):
    sketch: Floats
    label: str
    colour: str
    line: str


def _arms(result: HetResult, name: Namer) -> list[_Arm]:
    def label(role: str, level: Any) -> str:
        text = literal(arm_name(result, level, name))
        # An arm called "control" or "treatment" already says its role.
        return text if text.lower()[:5] == role.lower()[:5] else f"{role} ({text})"

    control, treated = _sketches(result)
    return [
        _Arm(control, label("Control", result.control), BLUE, "-"),
        _Arm(treated, label("Treated", result.treatment), ORANGE, "--"),
    ]


def _levels(sketches: Floats, margin: float) -> Floats:
    """The 400 quantile levels to draw, without a share `margin` of their range at each end.

    If both arms have most rows in a heap at their bottom or their top, the range is twice the
    share outside the heap, at the other end. Deeper inside the heap there is nothing to show.
    """
    heap_shares = np.array([shares.max() for _, shares in sketches])
    heap_ends = np.array([np.cumsum(shares)[shares.argmax()] for _, shares in sketches])
    outside = 1 - heap_shares.min()
    span = min(max(2 * outside, 1e-9), 1) if outside else 1
    low = 1 - span if (heap_ends - heap_shares < 1e-12).all() else 0
    high = span if low == 0 and (heap_ends > 1 - 1e-12).all() else 1
    return np.linspace(low + margin * span, high - margin * span, 400)


def _outcome_axis(result: HetResult) -> str:
    scale = result._wording.scale.capitalize() or "Outcome"
    return "Residual" if result._is_adjusted else f"{scale}, centred, less the effect"


def difference(result: HetResult, ax: Axes, name: Namer) -> tuple[str, str]:
    """The arms' smoothed densities, treated less control. The square of this integrates to D.

    At each x, an arm's height is the mean of k = 100 exp(-2 ((x - y) / h)²) over its outcomes y,
    where h is the median distance within an arm. The gap's variance is the sum over the arms of
    Var(k) / n, with n the arm's effective size.
    """
    sketches = _sketches(result).copy()
    control, treated = (tally(*sketch) for sketch in sketches)
    width = median_distance([control, treated]) or 1.0
    # Arms aligned by their means would show a shared heap as a difference.
    sketches[1, 0] -= median_difference(treated, control)
    ends = [quantiles(sketch, _levels(sketches, 0.02)[[0, -1]]) for sketch in sketches]
    x = np.linspace(np.min(ends) - width / 2, np.max(ends) + width / 2, 400)
    # The kernel is (x, arms, points), and its means are (x, arms).
    kernel = 100 * np.exp(-2 * ((x[:, None, None] - sketches[:, 0]) / width).clip(-9, 9) ** 2)
    means = (kernel * sketches[:, 1]).sum(axis=2)
    squares = (kernel**2 * sketches[:, 1]).sum(axis=2)
    variance = np.maximum(squares - means**2, 0) @ (1 / np.array(result._effective_sizes))
    gap = means[:, 1] - means[:, 0]
    margin = 1.96 * np.sqrt(variance)
    ax.fill_between(x, gap - margin, gap + margin, color=BLUE, alpha=0.2, lw=0, label=_BAND)
    ax.plot(x, gap, color=BLUE, label="Treated minus control")
    ax.axhline(0, color=ORANGE, ls="--", label="The null")
    return _outcome_axis(result), "Gap in the share nearby (points)"


def distributions(result: HetResult, ax: Axes, name: Namer) -> tuple[str, str]:
    """Each aligned arm's distribution function."""
    levels = _levels(_sketches(result), 0.0075)
    for sketch, label, colour, line in _arms(result, name):
        ax.step(quantiles(sketch, levels), levels, line, where="post", color=colour, label=label)
    return _outcome_axis(result), "Cumulative share"


def quantile_effects(result: HetResult, ax: Axes, name: Namer) -> tuple[str, str]:
    """The treated arm's quantiles less the control arm's, with the effect under the null put back.

    There is no band: one from these sketches would miss at atoms, between modes and with weights.
    """
    from scipy.ndimage import gaussian_filter1d

    sketches = _sketches(result)
    levels = _levels(sketches, 0.05)
    # Without smoothing, the steps of a discrete outcome draw saw teeth.
    beyond = np.pad(levels, _REACH, "reflect", reflect_type="odd")
    gaps = quantiles(sketches[1], beyond) - quantiles(sketches[0], beyond)
    effects = gaussian_filter1d(gaps, 10, radius=_REACH)[_REACH:-_REACH] + result.null_effect
    ax.plot(levels, effects, color=BLUE, label="Quantile effect, smoothed")
    draw_effect_lines(ax, result.null_effect, None if result._wording.scale else result.ate)
    is_residual = result._is_adjusted or bool(result._wording.cause)
    xlabel = "Quantile of the residual" if is_residual else "Quantile"
    ylabel = f"Effect on the {result._wording.scale}" if result._wording.scale else "Effect"
    return xlabel, ylabel


def characteristic_functions(result: HetResult, ax: Axes, name: Namer) -> tuple[str, str]:
    """Each aligned arm's mean of exp(ity), for t from 0 to 4 over the bandwidth."""
    scale = (
        result.bandwidth if isinstance(result.bandwidth, float) else np.std(_sketches(result)[0, 0])
    )
    t = np.linspace(0, 4 / (scale or 1), 200)
    for (points, shares), label, colour, _ in _arms(result, name):
        values = np.exp(1j * np.outer(t, points)) @ shares
        ax.plot(t, values.real, color=colour, label=f"{label}, real")
        ax.plot(t, values.imag, ":", color=colour, label=f"{label}, imaginary")
    return "Frequency t", "Characteristic function of the residual"
