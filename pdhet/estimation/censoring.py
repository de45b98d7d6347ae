"""An outcome that is recorded only between two bounds, with an additive effect before that cut.

With bounds a and b and an effect τ, both arms show the untreated outcome y - τD between
max(a, a - τ) and min(b, b - τ). That is the *window*. Cut to it, the arms have one law under the
null. This is the Tobit effect of Rosenbaum (2010).
"""

from typing import NamedTuple

import numpy as np

from pdhet.arrays import Bools, Floats
from pdhet.compute.order_statistics import Tally, median, tally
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
    #: The rows strictly within the window. Another effect moves all the others alike in both arms.
    inside: Bools


def cut_to_window(sample: Sample, effect: Floats | float) -> Cut:
    return cut_values(sample.y, sample.treated, sample.bounds, effect)


def cut_values(
    y: Floats, treated: Floats, bounds: tuple[float, float], effect: Floats | float
) -> Cut:
    """y - τD, clipped to the window. The `effect` τ is one number, or one for each row."""
    lower, upper = bounds
    window_start = lower - np.minimum(effect, 0)
    window_end = upper - np.maximum(effect, 0)
    aligned = y - effect * treated
    return Cut(
        values=np.clip(aligned, window_start, window_end),
        inside=(window_start < aligned) & (aligned < window_end),
    )


def tally_between_bounds(sample: Sample) -> list[Tally]:
    """Each arm's distinct outcomes and their counts, without the rows at a bound."""
    is_between = cut_to_window(sample, 0.0).inside
    return [tally(sample.y[is_between & (sample.treated == arm)]) for arm in (False, True)]


class WindowFit(NamedTuple):
    """One Huber fit of the cut outcome, for both arms."""

    residuals: Floats
    #: Where Huber's ψ clips the residuals, in the outcome's units.
    cutoff: float

    @property
    def scores(self) -> Floats:
        return np.clip(self.residuals, -self.cutoff, self.cutoff)


def _huber_step(sample: Sample, cut: Cut, basis: Floats, previous: WindowFit | None) -> WindowFit:
    """Least squares with the weights w min(1, cutoff / |e|), from the `previous` fit if any.

    Only the rows inside the window set the next cutoff. If they have no scale, nothing is clipped.
    """
    y = cut.values - median(cut.values)
    weights = sample.sampling_weights
    if previous is not None:
        weights = weights / np.maximum(np.abs(previous.residuals) / previous.cutoff, 1)
    residuals = y - basis @ weighted_least_squares(basis, y, weights)
    scale = robust_sd(residuals[cut.inside]) if cut.inside.any() else 0.0
    return WindowFit(residuals, LOOSE_CLIP * scale if scale else np.inf)


def window_fit(sample: Sample, cut: Cut, basis: Floats) -> WindowFit:
    """Huber's regression of the cut outcome on `basis`, which is rows by basis vectors."""
    fit = _huber_step(sample, cut, basis, None)
    for _ in range(_ITERATIONS):
        previous = fit
        fit = _huber_step(sample, cut, basis, previous)
        if np.abs(fit.residuals - previous.residuals).max() < 1e-4 * fit.cutoff:
            break
    return fit


def censored_effect(sample: Sample, effect_basis: Floats, outcome_basis: Floats) -> Floats:
    """Each row's effect, at which the cut arms' Huber fits agree.

    It solves Σ c x ψ(e) = 0 by Newton's method. Here c is the arms' contrast, x is a row of
    `effect_basis`, and e is the residual of the cut outcome's fit on `outcome_basis`, which is
    updated along the way. Both bases are rows by basis vectors.
    """
    contrast = arm_contrast(sample)
    ridge = np.eye(effect_basis.shape[1]) / sample.size
    effect = np.zeros(sample.size)
    fit = None
    for _ in range(_ITERATIONS):
        cut = cut_to_window(sample, effect)
        fit = _huber_step(sample, cut, outcome_basis, fit)
        # Only rows neither cut nor clipped respond to the effect. The arms' slopes are averaged.
        responds = cut.inside & (np.abs(fit.residuals) < fit.cutoff)
        slopes = np.abs(contrast) / 2 * responds
        jacobian = (effect_basis.T * slopes) @ effect_basis + ridge
        step = effect_basis @ np.linalg.solve(jacobian, contrast * fit.scores @ effect_basis)
        # A long step could close the window, where any two arms agree.
        step_in_cutoffs = np.sqrt(np.mean(step**2)) / fit.cutoff
        effect = effect + step / max(2 * step_in_cutoffs, 1)
        if step_in_cutoffs < 1e-4:
            break
    return effect


class WindowRefit(LinearRefit):
    """The effect estimated again in each draw, to first order: only the rows inside move."""

    def __init__(self, sample: Sample, inside: Bools, unclipped: Bools) -> None:
        super().__init__(sample, sample.covariates)
        self.inside = inside
        #: The rows whose score has a derivative of one. The others' is zero.
        self.responds = inside & unclipped

    def _newton_step(self, scores: Floats, batch: Batch, arm: int) -> Floats:
        """Draws by rows: B (Σ m ψ' b b')⁻¹ Σ m ψ b, for the arm's masses m and the scores ψ."""
        masses = self.masses(batch, arm)
        # The ridge weighs as much as one row, for covariates at which an arm has nobody inside.
        gram = self.gram(masses * self.responds) + np.eye(self.rank)
        moments = masses @ (self.basis * scores[:, None])
        return np.linalg.solve(gram, moments[:, :, None])[:, :, 0] @ self.basis.T

    def residuals(self, schedule: Schedule, batch: Batch) -> Floats:
        """Draws by rows: each row's outcome in its arm, less that arm's step if it is inside."""
        assert schedule.scores is not None
        control_step = self._newton_step(schedule.scores.control, batch, 0)
        treated_step = self._newton_step(schedule.scores.treated, batch, 1)
        treated = row_arms(self.sample, batch) > 0
        outcome = np.where(treated, schedule.treated, schedule.control)
        return outcome - self.inside * np.where(treated, treated_step, control_step)


def beyond_bounds(sample: Sample, leaning: Floats, step: float) -> Floats:
    """A plausible latent outcome: the rows at a bound are moved past it, like a normal tail.

    In each arm, the tail continues the slope of the rows between the bounds against their normal
    scores. The rows at a bound are ranked by `leaning`, one value a row. They stay on a grid of
    this `step`, unless it is zero.
    """
    from scipy.special import ndtri

    lower, upper = sample.bounds
    latent = sample.y.copy()
    for arm in (False, True):
        rows = np.flatnonzero(sample.treated == arm)
        rows = rows[np.lexsort((leaning[rows], sample.y[rows]))]
        y = sample.y[rows]
        normal_scores = ndtri((np.arange(len(rows)) + 0.5) / len(rows))
        is_between = (lower < y) & (y < upper)
        inner_scores = normal_scores[is_between]
        slope = y[is_between].std() / inner_scores.std()
        excess = slope * (normal_scores - np.clip(normal_scores, inner_scores[0], inner_scores[-1]))
        if step:
            excess = step * np.rint(excess / step)
        latent[rows] += excess
    return latent
