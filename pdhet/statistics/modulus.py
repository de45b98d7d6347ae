"""∫ (|φ1(t)|² - |φ0(t)|²)² w(t) dt, by the trapezoid rule in t."""

import numpy as np

from pdhet.arrays import Floats
from pdhet.data.draws import Batch
from pdhet.data.schedule import row_masses
from pdhet.errors import UntestableError
from pdhet.statistics.base import BatchStatistic
from pdhet.statistics.residuals import ResidualStatistic

MAX_NODES = 100_000
#: The kernel is below 1e-13 this many bandwidths out, and the weight past twice this frequency.
_REACH = 5.5


def _quadrature(span: float) -> tuple[float, Floats]:
    """The step in t and the weights at step, 2·step, ..., for residuals `span` bandwidths wide."""
    step = 2 * np.pi / (2 * span + _REACH)
    n_nodes = 2 * _REACH / step
    if n_nodes > MAX_NODES:
        raise UntestableError(
            f"method='modulus' is limited to {MAX_NODES:,} quadrature nodes, and residuals that "
            f"span {span:.3g} bandwidths need more; raise bandwidth= or use another method"
        )
    t = step * np.arange(1, int(n_nodes) + 2)
    return step, step * np.exp(-(t**2) / 4) / np.sqrt(np.pi)


def shorten_widest_gap(x: Floats) -> Floats:
    """Narrow a gap so wide that no double difference can cancel it; the statistic is unchanged."""
    ordered = np.sort(x)
    at = np.argmax(np.diff(ordered))
    enough = 2 * ((ordered[at] - ordered[0]) + (ordered[-1] - ordered[at + 1])) + _REACH
    if ordered[at + 1] - ordered[at] <= enough:
        return x
    return np.where(x > ordered[at], x - ordered[at + 1] + enough, x - ordered[at])


class ModulusStatistic(ResidualStatistic):
    def statistic(self, effect: Floats | None = None) -> BatchStatistic:
        schedule = self.schedule_at(effect)
        x = shorten_widest_gap(schedule.control / self.width)
        n_nodes = len(_quadrature(np.ptp(x))[1])

        def evaluate(batch: Batch) -> Floats:
            masses = np.stack([row_masses(self.sample, batch, arm) for arm in (0, 1)])
            masses /= masses.sum(axis=2, keepdims=True)
            if self.null.has_slopes:
                return _moving(self.null.refit.residuals(schedule, batch) / self.width, masses)[
                    :, None
                ]
            return _fixed(x, masses)[:, None]

        return BatchStatistic(
            evaluate, self.sample.size * max(n_nodes / (4 if self.null.has_slopes else 100), 1)
        )


def _fixed(x: Floats, masses: Floats) -> Floats:
    step, weights = _quadrature(np.ptp(x))
    total, chunk = np.zeros(masses.shape[1]), int(np.clip(2**20 // len(x), 1, 64))
    turn, wave = np.exp(1j * step * x), np.ones(len(x), complex)
    for start in range(0, len(weights), chunk):
        part = weights[start : start + chunk]
        waves = np.cumprod(np.repeat(turn[:, None], len(part), axis=1), axis=1) * wave[:, None]
        wave = waves[:, -1]
        squares = (masses @ waves.view(float)) ** 2
        gap = squares[1] - squares[0]
        total += (gap[:, ::2] + gap[:, 1::2]) ** 2 @ part
    return total


def _moving(x: Floats, masses: Floats) -> Floats:
    step, weights = _quadrature(np.ptp(x, axis=1).max())
    total, turn, wave = np.zeros(len(x)), np.exp(1j * step * x), np.ones(x.shape, complex)
    by_draw = np.ascontiguousarray(masses.transpose(1, 0, 2))
    for weight in weights:
        wave *= turn
        moduli = ((by_draw @ wave.view(float).reshape(*x.shape, 2)) ** 2).sum(axis=2)
        total += weight * (moduli[:, 1] - moduli[:, 0]) ** 2
    return total
