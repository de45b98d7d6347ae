"""Plots of the two arms of one test, from the sketches that its result keeps."""

from __future__ import annotations

from typing import TYPE_CHECKING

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
    """A result of the first release kept evenly spaced quantiles."""
    if result._sketches is not None:
        return result._sketches
    assert result._quantiles is not None
    return np.array([[arm, np.full(len(arm), 1 / len(arm))] for arm in result._quantiles])


def _arms(result: HetResult, name: Namer) -> list[tuple[Floats, str, str, str]]:
    control, treated = (
        literal(arm_name(result, a, name)) for a in (result.control, result.treatment)
    )
    names = [
        label if label.lower()[:5] == role.lower()[:5] else f"{role} ({label})"
        for role, label in (("Control", control), ("Treated", treated))
    ]
    return list(zip(_sketches(result), names, (BLUE, ORANGE), ("-", "--"), strict=True))


def _levels(sketches: Floats, margin: float) -> Floats:
    """Where the arms have something to show: not deep inside a heap that holds most rows."""
    heaps = [(np.cumsum(shares)[shares.argmax()], shares.max()) for _, shares in sketches]
    rest = 1 - min(share for _, share in heaps)
    span = min(max(2 * rest, 1e-9), 1) if rest else 1
    low = 1 - span if all(end - share < 1e-12 for end, share in heaps) else 0
    high = span if low == 0 and all(end > 1 - 1e-12 for end, _ in heaps) else 1
    return np.linspace(low + margin * span, high - margin * span, 400)


def _outcome_axis(result: HetResult) -> str:
    scale = result._wording.scale.capitalize() or "Outcome"
    return "Residual" if result._is_adjusted else f"{scale}, centred, less the effect"


def difference(result: HetResult, ax: Axes, name: Namer) -> tuple[str, str]:
    """The arms' smoothed densities, one less the other. Its square integrates to D."""
    sketches = _sketches(result).copy()
    control, treated = (tally(*sketch) for sketch in sketches)
    width = median_distance([control, treated]) or 1.0
    # Arms aligned by their means would show a shared heap as a difference.
    sketches[1, 0] -= median_difference(treated, control)
    ends = [quantiles(sketch, _levels(sketches, 0.02)[[0, -1]]) for sketch in sketches]
    x = np.linspace(np.min(ends) - width / 2, np.max(ends) + width / 2, 400)
    kernel = 100 * np.exp(-2 * ((x[:, None, None] - sketches[:, 0]) / width).clip(-9, 9) ** 2)
    means, squares = ((kernel**power * sketches[:, 1]).sum(axis=2) for power in (1, 2))
    variance = np.maximum(squares - means**2, 0) @ (1 / np.array(result._effective_sizes))
    gap, half = means[:, 1] - means[:, 0], 1.96 * np.sqrt(variance)
    ax.fill_between(x, gap - half, gap + half, color=BLUE, alpha=0.2, lw=0, label=_BAND)
    ax.plot(x, gap, color=BLUE, label="Treated minus control")
    ax.axhline(0, color=ORANGE, ls="--", label="The null")
    return _outcome_axis(result), "Gap in the share nearby (points)"


def distributions(result: HetResult, ax: Axes, name: Namer) -> tuple[str, str]:
    levels = _levels(_sketches(result), 0.0075)
    for sketch, label, colour, line in _arms(result, name):
        ax.step(quantiles(sketch, levels), levels, line, where="post", color=colour, label=label)
    return _outcome_axis(result), "Cumulative share"


def draw_quantile_effects(result: HetResult, ax: Axes, name: Namer) -> tuple[str, str]:
    """No band: one from these sketches would miss at atoms, between modes and with weights."""
    from scipy.ndimage import gaussian_filter1d

    sketches = _sketches(result)
    levels = _levels(sketches, 0.05)
    # Without smoothing, the steps of a discrete outcome draw saw teeth.
    beyond = np.pad(levels, _REACH, "reflect", reflect_type="odd")
    gaps = quantiles(sketches[1], beyond) - quantiles(sketches[0], beyond)
    effects = gaussian_filter1d(gaps, 10, radius=_REACH)[_REACH:-_REACH] + result.null_effect
    ax.plot(levels, effects, color=BLUE, label="Quantile effect, smoothed")
    draw_effect_lines(ax, result.null_effect, None if result._wording.scale else result.ate)
    net, scale = result._is_adjusted or bool(result._wording.cause), result._wording.scale
    return "Quantile" + " of the residual" * net, "Effect" + f" on the {scale}" * bool(scale)


def characteristic_functions(result: HetResult, ax: Axes, name: Namer) -> tuple[str, str]:
    scale = (
        result.bandwidth if isinstance(result.bandwidth, float) else np.std(_sketches(result)[0, 0])
    )
    t = np.linspace(0, 4 / (scale or 1), 200)
    for (points, shares), label, colour, _ in _arms(result, name):
        values = np.exp(1j * np.outer(t, points)) @ shares
        ax.plot(t, values.real, color=colour, label=f"{label}, real")
        ax.plot(t, values.imag, ":", color=colour, label=f"{label}, imaginary")
    return "Frequency t", "Characteristic function of the residual"
