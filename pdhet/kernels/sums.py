"""The kernel sums behind L and D, and the direct way to compute them.

Row i has residual e_i and weight w_i. A unit is a cluster, or a row when there are no clusters.
The engines in this folder share this notation for a unit:

    a = Σ w_i and q = Σ w_i², over its rows;
    R = Σ w_i S(e_i), its pair sum, where S(x) = Σ_j w_j k(x - e_j) over the unit's arm.

An engine's job is to fill in `totals`, of shape (4, arms, bandwidths, draws). Its first axis holds
Σ R, Σ R², Σ R·a and Σ R·q over an arm's units. Only the first is needed unless L is studentized.
D also needs `cross`, which is Σ w_i w_j k(e_i - e_j) over treated i and control j, for each draw.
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
    """What an engine gives for a batch of draws. What was not requested is zero."""

    #: One for each draw, at the first bandwidth.
    L: Floats
    D: Floats
    #: U₁ - U₀, for an arm's mean U of the kernel over distinct rows, as (draws, bandwidths).
    difference: Floats
    #: The estimated variance of that difference, in the same shape.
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
    #: Draws times units in a batch, for an engine that gains from wider batches than the usual.
    batch_elements: int | None = None

    def __init__(self, sample: Sample, request: Request) -> None:
        self.sample = sample
        self.request = request
        self.cost = sample.size
        #: For each arm, the weight that each row would have in it.
        self.weights = sample.arm_weights or (np.ones(sample.size),) * 2
        #: Whether units are rows of equal weight, so that a = q = 1.
        self.unweighted_rows = sample.arm_weights is None and sample.design.unit is None
        #: For each arm, a (units, 6) table with the columns a, q, 1, a², a·q and q².
        self.unit_tables = []
        for w in self.weights:
            a = sample.design.to_units(w)
            q = sample.design.to_units(w * w)
            self.unit_tables.append(np.stack([a, q, np.ones(len(a)), a * a, a * q, q * q], axis=1))

    def __call__(self, batch: Batch) -> Sums:
        raise NotImplementedError

    def zero_totals(self, batch: Batch) -> Floats:
        """Zeros for Σ R, Σ R², Σ R·a and Σ R·q, as (4, arms, bandwidths, draws)."""
        return np.zeros((4, 2, len(self.request.bandwidths), len(batch)))

    def add_units(self, totals: Floats, pair_sums: Floats, members: Floats, table: Floats) -> None:
        """Add some units to one arm's Σ R², Σ R·a and Σ R·q at one bandwidth, in place.

        `totals` is (4, draws). `pair_sums` holds R and `members` how often each unit is in the arm,
        both as (draws, units). `table` is those units' part of `unit_tables`.
        """
        inside = pair_sums * members
        totals[1] += np.einsum("ij,ij->i", inside, pair_sums)
        totals[2:] += (inside @ table[:, :2]).T

    def add_rows(self, totals: Floats, smoothed: Floats, batch: Batch) -> None:
        """`add_units` for both arms, into `totals` of shape (4, arms, draws).

        `smoothed` is (draws, rows): S at each row, over the arm that the draw puts it in.
        """
        for arm, table in enumerate(self.unit_tables):
            pair_sums = self.sample.design.to_units(smoothed * self.weights[arm])
            self.add_units(totals[:, arm], pair_sums, batch.members(arm), table)

    def add_rows_from_both_arms(self, totals: Floats, smoothed: Floats, batch: Batch) -> None:
        """`add_rows`, when `smoothed` has both arms' S at every row, as (arms, draws, rows)."""
        treated = row_arms(self.sample, batch) > 0
        self.add_rows(totals, np.where(treated, smoothed[1], smoothed[0]), batch)

    def masses(self, batch: Batch) -> Floats:
        """The weight that each row carries, as (arms, draws, rows). It is zero in the other arm."""
        return np.stack([row_masses(self.sample, batch, arm) for arm in (0, 1)])

    def moments(self, batch: Batch) -> Floats:
        """The sums of `unit_tables` over each arm's units, as (arms, draws, 6)."""
        return np.stack([batch.members(arm) @ table for arm, table in enumerate(self.unit_tables)])

    def finish(self, moments: Floats, totals: Floats, cross: Floats | float) -> Sums:
        """The statistics, from the arms' `moments`, their `totals` and `cross`.

        With W = Σ a and Q = Σ q in an arm, K = Σ R / W² is the kernel's mean over all pairs. Then
        L = K₁ - K₀ and D = K₁ + K₀ - 2 cross / (W₁ W₀).

        U = (Σ R - Q) / (W² - Q) is that mean without each row's pair with itself. A unit's
        influence on U is 2 (R - α a - β q) / (W² - Q), with α = U W and β = 1 - U. The variance of
        U is the sum of its m units' squared influences, times m / (m - 1).
        """
        # Each moment is (arms, 1, draws), and each total is (arms, bandwidths, draws).
        weight, self_pairs, n_units, sum_aa, sum_aq, sum_qq = moments.transpose(2, 0, 1)[:, :, None]
        sum_r, sum_rr, sum_ra, sum_rq = totals
        within = (sum_r / weight**2)[:, 0]
        distance = np.zeros(within.shape[1])
        if self.request.cross:
            distance = within.sum(axis=0) - 2 * cross / (weight[0, 0] * weight[1, 0])
        difference = variance = np.zeros(sum_r.shape[1:])
        if self.request.studentize:
            pairs = np.maximum(weight**2 - self_pairs, 1e-300)
            mean = (sum_r - self_pairs) / pairs
            alpha = mean * weight
            beta = 1 - mean
            # Σ (R - α a - β q)², multiplied out.
            squares = sum_rr - 2 * (alpha * sum_ra + beta * sum_rq)
            squares += alpha**2 * sum_aa + 2 * alpha * beta * sum_aq + beta**2 * sum_qq
            # Anything this small is rounding error from the subtraction.
            squares[squares < 1e-13 * weight**2 * sum_aa] = 0
            by_arm = 4 * squares / pairs / pairs * n_units / np.maximum(n_units - 1, 1)
            variance = by_arm.sum(axis=0)
            difference = mean[1] - mean[0]
        return Sums(within[1] - within[0], distance, difference.T, variance.T)


class DirectSums(KernelSums):
    """Any exponent, any dimension and any refit, exactly: the fallback for the faster ways."""

    description = "exactly"

    def __init__(self, sample: Sample, request: Request, schedule: Schedule, refit: Refit) -> None:
        super().__init__(sample, request)
        self.schedule = schedule
        self.refit = refit
        linear = has_linear_smoother(request.theta, schedule.control)
        self.cost = sample.size * (200 if linear else sample.size)

    def __call__(self, batch: Batch) -> Sums:
        residuals = self.refit.residuals(self.schedule, batch)
        masses = self.masses(batch)
        totals = self.zero_totals(batch)
        cross = np.zeros(len(batch))
        for k, bandwidth in enumerate(self.request.bandwidths):
            smoothed = smooth(residuals / bandwidth, masses, self.request.theta)
            totals[0, :, k] = np.einsum("aij,aij->ai", smoothed, masses)
            if k == 0:
                cross = np.einsum("ij,ij->i", smoothed[0], masses[1])
            if self.request.studentize:
                self.add_rows_from_both_arms(totals[:, :, k], smoothed, batch)
        return self.finish(self.moments(batch), totals, cross)
