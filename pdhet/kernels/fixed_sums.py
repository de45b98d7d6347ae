"""Kernel sums without covariates, where a refit only shifts each arm.

Distances within an arm never change, so a batch of draws is a product with a fixed matrix.
"""

import numpy as np

from pdhet.arrays import Floats, Ints
from pdhet.data.draws import Batch
from pdhet.data.sample import Sample
from pdhet.data.schedule import row_arms
from pdhet.kernels.features import EXACT, Features, row_products, shifted_products, sorted_features
from pdhet.kernels.smoothers import kernel_matrix, smooth
from pdhet.kernels.sums import KernelSums, Request, Sums


def _alike_together(sorted_units: Ints, n_units: int) -> Ints:
    """Clusters by their lowest outcome, roughly, and then their highest: a run needs few nodes."""
    lowest, highest, ranks = *np.empty((2, n_units), int), np.arange(len(sorted_units))
    highest[sorted_units], lowest[sorted_units[::-1]] = ranks, ranks[::-1]
    n_bands = 1 + int(np.sqrt(n_units / 512))
    return np.lexsort([highest, np.argsort(np.argsort(lowest)) * n_bands // n_units])


class FactorizedSums(KernelSums):
    """The Gaussian kernel on one outcome, through local features."""

    description = "exactly"

    def __init__(self, sample: Sample, request: Request, y: Floats) -> None:
        super().__init__(sample, request)
        design, order = sample.design, np.argsort(y)
        #: The order of the features' rows, which the draws' units must be put in too.
        self.order, groups = order, None
        if design.unit is not None:
            self.order = _alike_together(design.unit[order], design.size)
            groups = np.argsort(self.order)[design.unit[order]]
        self.same_weights = self.weights[0] is self.weights[1]

        def features(arm: int) -> list[Features]:
            w = None if sample.arm_weights is None else self.weights[arm][order]
            return [sorted_features(y[order] / h, EXACT, w, groups) for h in request.bandwidths]

        control = features(0)
        #: By arm and bandwidth: units by nodes, with the arm's weights included.
        self.features = [control, control if self.same_weights else features(1)]
        self.cost = max(design.size, *(len(f.nodes) for f in control))
        #: By bandwidth, the features' sums over both arms.
        self.pooled_sums = [f.sums(np.ones((1, design.size))) for f in control]
        if self.plain and request.studentize:
            #: By bandwidth and block, each row's kernel sum over both arms.
            self.pooled_pair_sums = [
                [b.matrix @ total[0, b.nodes] for b in f.blocks]
                for f, total in zip(control, self.pooled_sums, strict=True)
            ]
        #: For each arm, the units' weighted outcome totals, in bandwidths.
        self.outcomes = [design.to_units(w * y) / request.bandwidths[0] for w in self.weights]
        # Subtracting from a total that holds an outlier would cost the other arm its precision.
        self.can_subtract = self.same_weights and np.abs(self.outcomes[0]).max() < 1e4
        self.unit_tables = [table[self.order] for table in self.unit_tables]
        self.outcomes = [values[self.order] for values in self.outcomes]

    def __call__(self, batch: Batch) -> Sums:
        batch = batch.reordered(self.order)
        moments, totals = self.moments(batch), self.zero_totals(batch)
        unweighted_permutation = self.plain and batch.copies is None
        cross: Floats | float = 0.0
        for k in range(len(self.request.bandwidths)):
            treated = self.features[1][k].sums(batch.members(1))
            if self.same_weights and batch.copies is None:
                control = self.pooled_sums[k] - treated
            else:
                control = self.features[0][k].sums(batch.members(0))
            totals[0, :, k] = [row_products(sums, sums) for sums in (control, treated)]
            if self.request.studentize and unweighted_permutation:
                totals[1, :, k] = self._plain_squares(k, treated, batch.members(1))
                totals[2:, :, k] = totals[0, :, k]
            elif self.request.studentize:
                for arm, sums in enumerate((control, treated)):
                    members, table = batch.members(arm), self.unit_tables[arm]
                    for units, nodes, matrix in self.features[arm][k].blocks:
                        pair_sums = sums[:, nodes] @ matrix.T
                        self.add_units(
                            totals[:, arm, k], pair_sums, members[:, units], table[units]
                        )
            if k == 0 and self.request.cross:
                means = self._arm_totals(batch) / moments[:, :, 0]
                grid = self.features[0][0].nodes
                cross = shifted_products(treated, control, grid, means[1] - means[0])
        return self.finish(moments, totals, cross)

    def _arm_totals(self, batch: Batch) -> Floats:
        """The weighted sum of the outcome: arms by draws."""
        if not self.can_subtract or batch.copies is not None:
            return np.stack([batch.members(arm) @ self.outcomes[arm] for arm in (0, 1)])
        treated = batch.members(1) @ self.outcomes[1]
        return np.stack([self.outcomes[1].sum() - treated, treated])

    def moments(self, batch: Batch) -> Floats:
        if not self.plain or batch.copies is not None:
            return super().moments(batch)
        # With a = q = 1 for every unit, each moment is the arm's size.
        n_treated = batch.members(1) @ self.weights[1]
        return np.stack([self.sample.size - n_treated, n_treated])[:, :, None].repeat(6, axis=2)

    def _plain_squares(self, k: int, treated: Floats, members: Floats) -> Floats:
        """Σ R², arms by draws, for unweighted rows.

        One product serves both arms: a control's R is its pooled sum minus that over the treated.
        """
        inside, outside = np.zeros((2, len(members)))
        for (units, nodes, matrix), whole in zip(
            self.features[0][k].blocks, self.pooled_pair_sums[k], strict=True
        ):
            pair_sums = treated[:, nodes] @ matrix.T
            own = pair_sums * members[:, units]
            inside += row_products(own, own)
            pair_sums -= own
            outside += row_products(pair_sums, pair_sums) - pair_sums @ (2 * whole)
        squares = np.concatenate(self.pooled_pair_sums[k]) ** 2
        return np.stack([outside + (squares.sum() - members @ squares), inside])


class MatrixSums(KernelSums):
    """Any exponent, or several outcomes, through the n-by-n kernel matrix."""

    description = "exactly"

    def __init__(self, sample: Sample, request: Request, y: Floats) -> None:
        super().__init__(sample, request)
        self.y = y.reshape(len(y), -1) / request.bandwidths[0]
        self.kernels = [kernel_matrix(y / h, y / h, request.theta) for h in request.bandwidths]
        self.cost = sample.size**2 / (1 if request.cross and request.theta != 2 else 100)

    def __call__(self, batch: Batch) -> Sums:
        masses, totals = self.masses(batch), self.zero_totals(batch)
        for k, kernel in enumerate(self.kernels):
            smoothed = masses @ kernel
            totals[0, :, k] = np.einsum("aij,aij->ai", smoothed, masses)
            if self.request.studentize:
                self.add_own_arm(totals[:, :, k], smoothed, batch)
        cross = self._cross(masses, row_arms(self.sample, batch)) if self.request.cross else 0.0
        return self.finish(self.moments(batch), totals, cross)

    def _cross(self, masses: Floats, arms: Floats) -> Floats:
        """For each draw, Σ w_i w_j k(y_i - y_j - s) over treated i and control j.

        s is the draw's difference in means.
        """
        means = masses @ self.y / masses.sum(axis=2, keepdims=True)
        shifts = means[1] - means[0]
        cross, direct = np.empty(len(shifts)), np.ones(len(shifts), bool)
        if self.request.theta == 2:
            # k(a - b - s) = k(a - b) exp(2 s·a) exp(-2 s·b) exp(-s²), unless that overflows.
            exponents, squared_shifts = 2 * shifts @ self.y.T, (shifts**2).sum(axis=1)
            direct = (np.abs(exponents).max(axis=1) > 150) | (squared_shifts > 100)
            scale = np.exp(exponents[~direct])
            left, right = masses[1, ~direct] * scale, masses[0, ~direct] / scale
            products = np.einsum("ij,ij->i", left @ self.kernels[0], right)
            cross[~direct] = products * np.exp(-squared_shifts[~direct])
        if direct.any():
            moved = self.y - arms[direct, :, None] * shifts[direct, None]
            moved = moved[..., 0] if moved.shape[2] == 1 else moved
            smoothed = smooth(moved, masses[:1, direct], self.request.theta)[0]
            cross[direct] = np.einsum("ij,ij->i", smoothed, masses[1, direct])
        return cross
