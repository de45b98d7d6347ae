"""The effect under bounds, from the end of the outcome where its values are densest.

A skewed outcome has a sharp edge on its short side. An error in the effect slides one arm's edge
past the other's, and draws that mix the arms then blur it. The edge itself tells the effect far
more precisely than the centre does.
"""

from typing import NamedTuple

import numpy as np

from pdhet.arrays import Bools, Floats
from pdhet.data.sample import Sample
from pdhet.estimation.censoring import cut_to_window, window_fit
from pdhet.estimation.regression import arm_contrast, row_weights
from pdhet.thresholds import EDGE_GAIN, EDGE_WINDOWS, LOOSE_CLIP, MAX_CENTRE_ERROR


class Shift(NamedTuple):
    """How far the treated lie above the controls, and its standard error under the design."""

    size: float
    error: float


def shift_at_an_edge(sample: Sample, effect: Floats, basis: Floats) -> float | None:
    """What to add to Huber's `effect` so that the arms agree at an edge.

    `basis` spans the covariates and controls. None is returned where Huber's estimate is precise
    enough, or where neither edge would do much better.
    """
    cut = cut_to_window(sample, effect)
    fit = window_fit(sample, cut, basis)
    contrast = arm_contrast(sample)
    # The sandwich error of Huber's estimate: only rows that are neither cut nor clipped move it.
    slope = np.abs(contrast) @ (cut.inside & (fit.scores == fit.residuals)) / 2
    centre_error = np.linalg.norm(sample.design.to_units(contrast * fit.scores)) / (slope or np.nan)
    robust_sd = fit.cutoff / LOOSE_CLIP
    if not centre_error > MAX_CENTRE_ERROR * robust_sd:
        return None

    fitted = cut.values - fit.residuals
    residuals = sample.y - effect * sample.treated - fitted
    lower, upper = sample.bounds
    is_recorded = (lower < sample.y) & (sample.y < upper)
    shifts = [trimmed_shift(sample, residuals, is_recorded, window) for window in EDGE_WINDOWS]
    best = min(shifts, key=lambda shift: shift.error)
    return best.size if EDGE_GAIN * best.error < centre_error else None


def trimmed_shift(
    sample: Sample, values: Floats, is_recorded: Bools, window: tuple[float, float]
) -> Shift:
    """The difference in the arms' trimmed means, ∫ Q(u) du / (b - a) over the `window` (a, b).

    A row's influence on a trimmed mean is its value clipped at Q(a) and Q(b), centred, over b - a.
    The error is infinite if the window holds a row whose value is not recorded, being at a bound.
    """
    start, stop = window
    weights = row_weights(sample.rows)
    influence = np.zeros(sample.size)
    means = []
    for in_arm in (~sample.treated, sample.treated):
        rows = np.flatnonzero(in_arm)
        rows = rows[np.argsort(values[rows], kind="stable")]
        shares = weights[rows] / weights[rows].sum()
        shares_in_window = np.diff(np.clip(np.r_[0, np.cumsum(shares)], start, stop))
        inside = rows[shares_in_window > 0]
        if not is_recorded[inside].all():
            return Shift(0.0, np.inf)
        means.append(shares_in_window @ values[rows] / (stop - start))
        clipped = np.clip(values[rows], values[inside[0]], values[inside[-1]])
        influence[rows] = shares * (clipped - shares @ clipped) / (stop - start)
    error = np.linalg.norm(sample.design.to_units(influence))
    return Shift(float(means[1] - means[0]), float(error))
