"""The modulus statistic, ∫ (|φ₁(t)|² - |φ₀(t)|²)² w(t) dt, by the trapezoid rule in t.

φ is the empirical characteristic function of an arm's residuals, which are in bandwidths. The
weight w(t) = exp(-t² / 4) / (2√π) is the one whose characteristic function is the Gaussian kernel.
"""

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
    """The step in t and the weights at step, 2·step, ..., for residuals `span` bandwidths wide.

    The statistic is a sum of the kernel at differences of two differences, which reach 2·span. The
    rule repeats the kernel every 2π / step, so the step keeps those copies out of reach. The
    integrand is even and is zero at t = 0, so positive nodes with doubled weights suffice.
    """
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
    """Narrow the gap to far outliers, which saves nodes and does not change the statistic.

    Once the gap passes twice the width of all the rest, a difference of two differences that
    crosses it on net is out of the kernel's reach, however much wider the gap is.
    """
    ordered = np.sort(x)
    widest = np.argmax(np.diff(ordered))
    below, above = ordered[widest : widest + 2]
    enough = 2 * ((below - ordered[0]) + (ordered[-1] - above)) + _REACH
    if above - below <= enough:
        return x
    return np.where(x > below, x - above + enough, x - below)


class ModulusStatistic(ResidualStatistic):
    """Compares |φ|², which ignores an arm's location, so centring the arms changes nothing."""

    def statistic(self, effect: Floats | None = None) -> BatchStatistic:
        schedule = self.schedule_at(effect)
        x = shorten_widest_gap(schedule.control / self.width)
        _step, weights = _quadrature(np.ptp(x))

        def evaluate(batch: Batch) -> Floats:
            masses = np.stack([row_masses(self.sample, batch, arm) for arm in (0, 1)])
            masses /= masses.sum(axis=2, keepdims=True)
            if not self.null.has_slopes:
                return _with_fixed_residuals(x, masses)[:, None]
            residuals = self.null.refit.residuals(schedule, batch) / self.width
            return _with_refitted_residuals(residuals, masses)[:, None]

        cost_per_row = len(weights) / (4 if self.null.has_slopes else 100)
        return BatchStatistic(evaluate, self.sample.size * max(cost_per_row, 1))


def _with_fixed_residuals(x: Floats, masses: Floats) -> Floats:
    """Each draw's statistic, when all draws share the residuals `x`.

    `masses` is (arms, draws, rows), and sums to one over the rows.
    """
    step, weights = _quadrature(np.ptp(x))
    total = np.zeros(masses.shape[1])
    nodes_at_once = int(np.clip(2**20 // len(x), 1, 64))
    # exp(itx) at one node is that at the last, times `turn`.
    turn = np.exp(1j * step * x)
    wave = np.ones(len(x), complex)
    for start in range(0, len(weights), nodes_at_once):
        part = weights[start : start + nodes_at_once]
        waves = np.cumprod(np.repeat(turn[:, None], len(part), axis=1), axis=1) * wave[:, None]
        wave = waves[:, -1]
        # Seen as floats, the columns alternate between a node's real and imaginary parts.
        squares = (masses @ waves.view(float)) ** 2
        gap = squares[1] - squares[0]
        total += (gap[:, ::2] + gap[:, 1::2]) ** 2 @ part
    return total


def _with_refitted_residuals(x: Floats, masses: Floats) -> Floats:
    """Each draw's statistic, when `x` is (draws, rows) and `masses` is (arms, draws, rows)."""
    step, weights = _quadrature(np.ptp(x, axis=1).max())
    total = np.zeros(len(x))
    turn = np.exp(1j * step * x)
    wave = np.ones(x.shape, complex)
    masses_by_draw = np.ascontiguousarray(masses.transpose(1, 0, 2))
    for weight in weights:
        wave *= turn
        # |φ|² at this node, as (draws, arms).
        squares = ((masses_by_draw @ wave.view(float).reshape(*x.shape, 2)) ** 2).sum(axis=2)
        total += weight * (squares[:, 1] - squares[:, 0]) ** 2
    return total
