"""The effect allowed under the null, estimated so that ties and tails do not mislead it."""

from typing import NamedTuple

import numpy as np

from pdhet.arrays import Floats
from pdhet.data.sample import Rows
from pdhet.numerics.groups import membership
from pdhet.numerics.pairs import median, median_difference, tally
from pdhet.numerics.regression import Fit, row_weights

_MAD_TO_SD = 1.482602218505602
_HUBER_ITERATIONS = 200


class Lattice(NamedTuple):
    """The shifts `offset + k * step` carry the control arm's grid onto the treated arm's."""

    offset: float
    step: float

    def round(self, effect: Floats, towards: Floats | float = 0.0) -> Floats:
        # A shift exactly between two goes by `towards`, never by rounding error.
        nudge = 1e-6 * np.sign(np.round((towards - effect) / self.step, 6)) + 1e-7
        return self.offset + self.step * np.round((effect - self.offset) / self.step + nudge)


def find_lattice(rows: Rows) -> Lattice | None:
    arms = [tally(rows.y[rows.treated == arm]).values for arm in (False, True)]
    gaps = np.concatenate([values[1:] - values[:-1] for values in arms])
    if len(gaps) == 0:
        return None
    for divisor in range(1, 7):
        steps = gaps * (divisor / gaps.min())
        whole = np.round(steps)
        # The tolerance admits grids stored in single precision.
        if np.abs(steps - whole).max() < 1e-3:
            short = whole <= 1e6
            step = gaps[short].sum() / whole[short].sum()
            middles = [values[len(values) // 2] for values in arms]
            return Lattice(middles[1] - middles[0], step)
    return None


def estimate_effect(rows: Rows, fit: Fit, robust: bool = True) -> Floats:
    """Each row's effect: least squares, or Hodges-Lehmann or Huber moved onto any lattice."""
    if not robust:
        return fit.effect_at(rows.covariates)
    if len(fit.kept) > 2:
        effect = _huber_effect(rows, fit)
    else:
        control, treated = (
            tally(rows.y[arm], None if rows.weight is None else rows.weight[arm])
            for arm in (~rows.treated, rows.treated)
        )
        effect = np.full(len(rows.y), median_difference(treated, control))
    lattice = find_lattice(rows)
    return effect if lattice is None else lattice.round(effect, fit.effect[0])


def _huber_effect(rows: Rows, fit: Fit) -> Floats:
    """Huber regression with a threshold of one robust sd, and a level for each stratum."""
    base, weights = fit.base(rows), row_weights(rows)
    regressors = np.where(rows.treated[:, None], base @ fit.maps[1], base @ fit.maps[0])
    whiten = np.linalg.cholesky((fit.inverse_gram + fit.inverse_gram.T) / 2)
    regressors = regressors @ whiten
    levels = [median(rows.y[rows.treated == arm]) for arm in (False, True)]
    y = rows.y - np.where(rows.treated, levels[1], levels[0])
    # Mostly-zero outcomes drive the scale to zero, and the fit to exactly no effect.
    negligible = 1e-10 * median(np.abs(y[y != 0])) if y.any() else 0.0
    table = np.column_stack([regressors, y])
    strata = None if rows.stratum is None else membership(rows.stratum)
    ridge = 1e-14 * np.eye(regressors.shape[1])
    coefficients, residuals, current = np.zeros(len(ridge)), y, weights
    for _ in range(_HUBER_ITERATIONS):
        within = table
        if strata is not None:
            means = (strata @ (table * current[:, None])) / (strata @ current)[:, None]
            within = table - means[rows.stratum]
        x, target = within[:, :-1], within[:, -1]
        weighted = x.T * current
        coefficients += np.linalg.solve(
            weighted @ x + ridge, weighted @ (target - x @ coefficients)
        )
        previous, residuals = residuals, target - x @ coefficients
        sizes = np.abs(residuals)
        scale = _MAD_TO_SD * median(sizes, rows.weight)
        if scale <= negligible or np.abs(residuals - previous).max() < 1e-4 * scale:
            break
        current = weights * (scale / np.maximum(sizes, scale))
    effect = fit.effect_map @ (whiten @ coefficients)
    effect[0] += levels[1] - levels[0]
    return fit.effect_at(rows.covariates, effect)
