"""The kernel sums behind L and D, and the direct way to compute them.

Row i has residual e_i and weight w_i. A unit is a cluster, or a row when there are no clusters.
The engines in this folder share this notation for a unit:

    a = Σ w_i and q = Σ w_i², over its rows;
    R = Σ w_i S(e_i), its pair sum, where S(x) = Σ_j w_j k(x - e_j) over the unit's arm.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pdhet.arrays import Floats
from pdhet.data.draws import Batch
from pdhet.data.sample import Sample
from pdhet.data.schedule import Refit, Schedule, row_arms, row_masses
from pdhet.kernels.smoothers import has_linear_smoother, smooth


@dataclass(frozen=True)
class Request:
    """Which sums a statistic needs."""

    #: The bandwidth of L and D first, then any others at which L is studentized.
    bandwidths: Sequence[float]
    #: The exponent of the kernel exp(-|u / bandwidth|^θ).
    theta: float
    #: Whether to compute the difference in the kernel's means, with its variance.
    studentize: bool
    #: Whether to sum over pairs from different arms, which D needs.
    cross: bool


class Sums(NamedTuple):
    """Each has a row for each draw. What was not requested is zero."""

    L: Floats
    D: Floats
    #: Draws by bandwidths: treated minus control mean of the kernel over distinct rows.
    difference: Floats
    variance: Floats


def studentized(difference: Floats, variance: Floats) -> Floats:
    """difference / √variance."""
    # A two-valued outcome can give 0 / 0, which must not become a ratio of rounding errors.
    difference = np.where(np.abs(difference) < 1e-10, 0, difference)
    return difference / np.sqrt(np.maximum(variance, 1e-16))


class KernelSums:
    """The base of the engines. A subclass fills in `zero_totals`, and `finish` gives L and D."""

    #: Completes "Kernel sums were computed ..." in a methods paragraph.
    description: str
    #: The work for one draw, in array elements, which sets the size of a batch.
    cost: float
    #: If not, the observed statistic is recomputed by `DirectSums` before it is reported.
    exact = True

    def __init__(self, sample: Sample, request: Request) -> None:
        self.sample, self.request, self.cost = sample, request, sample.size
        self.weights = sample.arm_weights or (np.ones(sample.size),) * 2
        #: Whether units are rows of equal weight.
        self.plain = sample.arm_weights is None and sample.design.unit is None
        #: For each arm, units by (a, q, 1, a², a·q, q²).
        self.unit_tables = []
        for w in self.weights:
            a, q = sample.design.to_units(w), sample.design.to_units(w * w)
            self.unit_tables.append(np.stack([a, q, np.ones(len(a)), a * a, a * q, q * q], axis=1))

    def __call__(self, batch: Batch) -> Sums:
        raise NotImplementedError

    def zero_totals(self, batch: Batch) -> Floats:
        """Zeros for (Σ R, Σ R², Σ R·a, Σ R·q), each of them arms by bandwidths by draws."""
        return np.zeros((4, 2, len(self.request.bandwidths), len(batch)))

    def add_units(self, totals: Floats, pair_sums: Floats, members: Floats, table: Floats) -> None:
        """Add some units to one arm's Σ R², Σ R·a and Σ R·q at one bandwidth.

        `pair_sums` and `members` are draws by units, and `table` is their part of `unit_tables`.
        """
        inside = pair_sums * members
        totals[1] += np.einsum("ij,ij->i", inside, pair_sums)
        totals[2:] += (inside @ table[:, :2]).T

    def add_rows(self, totals: Floats, smoothed: Floats, batch: Batch) -> None:
        """`add_units` for both arms, from S at each row in its own arm: draws by rows."""
        for arm, table in enumerate(self.unit_tables):
            pair_sums = self.sample.design.to_units(smoothed * self.weights[arm])
            self.add_units(totals[:, arm], pair_sums, batch.members(arm), table)

    def add_own_arm(self, totals: Floats, smoothed: Floats, batch: Batch) -> None:
        """`add_rows` from both arms' S at each row: arms by draws by rows."""
        treated = row_arms(self.sample, batch) > 0
        self.add_rows(totals, np.where(treated, smoothed[1], smoothed[0]), batch)

    def masses(self, batch: Batch) -> Floats:
        """The weight that each row carries: arms by draws by rows."""
        return np.stack([row_masses(self.sample, batch, arm) for arm in (0, 1)])

    def moments(self, batch: Batch) -> Floats:
        """The sums of `unit_tables` over each arm's units: arms by draws by its six columns."""
        return np.stack([batch.members(arm) @ table for arm, table in enumerate(self.unit_tables)])

    def finish(self, moments: Floats, totals: Floats, cross: Floats | float) -> Sums:
        """The statistics, from the totals and `cross`, the kernel's sum over pairs across arms.

        With W = Σ a and Q = Σ q in an arm, K = Σ R / W² is the kernel's mean over all pairs. Then
        L = K₁ - K₀ and D = K₁ + K₀ - 2 cross / (W₁ W₀). The studentized difference is that of the
        U-statistics (Σ R - Q) / (W² - Q), which leave out each row's pair with itself.
        """
        weight, self_pairs, count, aa, aq, qq = moments.transpose(2, 0, 1)[:, :, None]
        pair_sum, squares, sum_ra, sum_rq = totals
        within = (pair_sum / weight**2)[:, 0]
        distance = np.zeros(within.shape[1])
        if self.request.cross:
            distance = within.sum(axis=0) - 2 * cross / (weight[0, 0] * weight[1, 0])
        difference = variance = np.zeros(pair_sum.shape[1:])
        if self.request.studentize:
            pairs = np.maximum(weight**2 - self_pairs, 1e-300)
            mean = (pair_sum - self_pairs) / pairs
            # A unit's influence is 2 (R - alpha·a - beta·q) / pairs.
            alpha, beta = mean * weight, 1 - mean
            squares = squares - 2 * (alpha * sum_ra + beta * sum_rq)
            squares += alpha**2 * aa + 2 * alpha * beta * aq + beta**2 * qq
            # Anything this small is rounding error from the subtraction.
            squares[squares < 1e-13 * weight**2 * aa] = 0
            variance = (4 * squares / pairs / pairs * count / np.maximum(count - 1, 1)).sum(axis=0)
            difference = mean[1] - mean[0]
        return Sums(within[1] - within[0], distance, difference.T, variance.T)


class DirectSums(KernelSums):
    """Any exponent, any dimension and any refit, exactly: the fallback for the faster ways."""

    description = "exactly"

    def __init__(self, sample: Sample, request: Request, schedule: Schedule, refit: Refit) -> None:
        super().__init__(sample, request)
        self.schedule, self.refit = schedule, refit
        linear = has_linear_smoother(request.theta, schedule.control)
        self.cost = sample.size * (200 if linear else sample.size)

    def __call__(self, batch: Batch) -> Sums:
        residuals = self.refit.residuals(self.schedule, batch)
        masses = self.masses(batch)
        totals, cross = self.zero_totals(batch), np.zeros(len(batch))
        for k, bandwidth in enumerate(self.request.bandwidths):
            smoothed = smooth(residuals / bandwidth, masses, self.request.theta)
            totals[0, :, k] = np.einsum("aij,aij->ai", smoothed, masses)
            if k == 0:
                cross = np.einsum("ij,ij->i", smoothed[0], masses[1])
            if self.request.studentize:
                self.add_own_arm(totals[:, :, k], smoothed, batch)
        return self.finish(self.moments(batch), totals, cross)
