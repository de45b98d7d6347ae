"""An outcome that is recorded only between two bounds, with a constant effect before that.

Both arms show the untreated outcome within a window, and cut to it they have one law (Rosenbaum's
Tobit effect).
"""

from typing import NamedTuple

import numpy as np

from pdhet.arrays import Bools, Floats
from pdhet.compute.order_statistics import median
from pdhet.data.draws import Batch
from pdhet.data.sample import Sample
from pdhet.data.schedule import Schedule, row_arms
from pdhet.estimation.refit import LinearRefit, weighted_least_squares
from pdhet.estimation.regression import arm_contrast
from pdhet.estimation.robust import robust_sd
from pdhet.thresholds import LOOSE_CLIP

_ITERATIONS = 40


class Cut(NamedTuple):
    """The outcome less the effect, cut to the window."""

    values: Floats
    #: The rows within the window, which alone would move with another effect.
    inside: Bools


def cut_to_window(sample: Sample, effect: Floats | float) -> Cut:
    return cut_values(sample.y, sample.treated, sample.bounds, effect)


def cut_values(
    y: Floats, treated: Floats, bounds: tuple[float, float], effect: Floats | float
) -> Cut:
    lower, upper = bounds
    low, high = lower - np.minimum(effect, 0), upper - np.maximum(effect, 0)
    aligned = y - effect * treated
    return Cut(np.clip(aligned, low, high), (low < aligned) & (aligned < high))


class WindowFit(NamedTuple):
    """One Huber fit of the cut outcome, for both arms."""

    residuals: Floats
    cutoff: float

    @property
    def scores(self) -> Floats:
        return np.clip(self.residuals, -self.cutoff, self.cutoff)


def _reweighted(sample: Sample, cut: Cut, basis: Floats, previous: WindowFit | None) -> WindowFit:
    """One step of iteratively reweighted least squares. The rows inside set the scale."""
    y, weights = cut.values - median(cut.values), sample.sampling_weights
    if previous is not None:
        weights = weights / np.maximum(np.abs(previous.residuals) / previous.cutoff, 1)
    residuals = y - basis @ weighted_least_squares(basis, y, weights)
    scale = robust_sd(residuals[cut.inside]) if cut.inside.any() else 0.0
    return WindowFit(residuals, LOOSE_CLIP * scale or np.inf)


def window_fit(sample: Sample, cut: Cut, basis: Floats) -> WindowFit:
    fit = _reweighted(sample, cut, basis, None)
    for _ in range(_ITERATIONS):
        previous, fit = fit, _reweighted(sample, cut, basis, fit)
        if np.abs(fit.residuals - previous.residuals).max() < 1e-4 * fit.cutoff:
            break
    return fit


def censored_effect(sample: Sample, of_effect: Floats, of_outcome: Floats) -> Floats:
    """Each row's effect, at which the cut arms' Huber fits agree. The arguments are bases."""
    contrast, effect, fit = arm_contrast(sample), np.zeros(sample.size), None
    for _ in range(_ITERATIONS):
        cut = cut_to_window(sample, effect)
        fit = _reweighted(sample, cut, of_outcome, fit)
        moves = np.abs(contrast) / 2 * (cut.inside & (np.abs(fit.residuals) < fit.cutoff))
        gram = (of_effect.T * moves) @ of_effect + np.eye(of_effect.shape[1]) / sample.size
        step = of_effect @ np.linalg.solve(gram, contrast * fit.scores @ of_effect)
        # A long step could close the window, where any two arms agree.
        length = np.sqrt(np.mean(step**2)) / fit.cutoff
        effect = effect + step / max(2 * length, 1)
        if length < 1e-4:
            break
    return effect


class WindowRefit(LinearRefit):
    """The effect estimated again in each draw, to first order: only the rows inside move."""

    def __init__(self, sample: Sample, inside: Bools, unclipped: Bools) -> None:
        super().__init__(sample, sample.covariates)
        self.inside, self.moves = inside, inside & unclipped

    def residuals(self, schedule: Schedule, batch: Batch) -> Floats:
        assert schedule.scores is not None
        fitted = []
        for arm, scores in enumerate(schedule.scores):
            masses = self.masses(batch, arm)
            # A row's worth of ridge, for covariates at which an arm has nobody inside.
            gram = self.gram(masses * self.moves) + np.eye(self.rank)
            moments = masses @ (self.basis * scores[:, None])
            fitted.append(np.linalg.solve(gram, moments[:, :, None])[:, :, 0] @ self.basis.T)
        treated = row_arms(self.sample, batch) > 0
        outcome = np.where(treated, schedule.treated, schedule.control)
        return outcome - self.inside * np.where(treated, fitted[1], fitted[0])


def beyond_bounds(sample: Sample, leaning: Floats, step: float) -> Floats:
    """The outcome, with the rows at a bound spread past it like a normal tail.

    The tail continues each arm's rows inside. Rows go further out the more `leaning` points that
    way, and stay on any grid of this `step`.
    """
    from scipy.special import ndtri

    latent, (lower, upper) = sample.y.copy(), sample.bounds
    for arm in (False, True):
        rows = np.flatnonzero(sample.treated == arm)
        rows = rows[np.lexsort((leaning[rows], sample.y[rows]))]
        y, z = sample.y[rows], ndtri((np.arange(len(rows)) + 0.5) / len(rows))
        inside = (lower < y) & (y < upper)
        slope = y[inside].std() / z[inside].std()
        excess = slope * (z - np.clip(z, z[inside][0], z[inside][-1]))
        latent[rows] += step * np.rint(excess / step) if step else excess
    return latent
