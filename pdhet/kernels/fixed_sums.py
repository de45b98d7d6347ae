"""Kernel sums without covariates, where a refit only shifts each arm.

Distances within an arm never change, so a batch of draws is a product with a fixed matrix. Only
the sum across arms needs the shift, which is the draw's difference in means. The notation is that
of `sums`.
"""

import numpy as np

from pdhet.arrays import Floats, Ints
from pdhet.data.draws import Batch
from pdhet.data.sample import Sample
from pdhet.data.schedule import row_arms
from pdhet.kernels.features import EXACT, Features, row_products, shifted_products, sorted_features
from pdhet.kernels.smoothers import kernel_matrix, smooth
from pdhet.kernels.sums import KernelSums, Request, Sums


def _cluster_order(sorted_units: Ints, n_units: int) -> Ints:
    """An order in which neighbouring clusters have like outcomes, so that a block needs few nodes.

    `sorted_units` is each row's cluster, in order of the outcome. Clusters are put in bands by
    their lowest outcome, and sorted within a band by their highest.
    """
    ranks = np.arange(len(sorted_units))
    lowest, highest = np.empty((2, n_units), int)
    # Where an index repeats, the last assignment stands.
    highest[sorted_units] = ranks
    lowest[sorted_units[::-1]] = ranks[::-1]
    n_bands = 1 + int(np.sqrt(n_units / 512))
    bands = np.argsort(np.argsort(lowest)) * n_bands // n_units
    return np.lexsort([highest, bands])


class FactorizedSums(KernelSums):
    """The Gaussian kernel on one outcome, through local features.

    Let F be the units' weighted features, as (units, nodes), and m an arm's members in a draw. The
    arm's feature sums are s = m F. Then Σ R = |s|², and the units' R are F s′.
    """

    description = "exactly"

    def __init__(self, sample: Sample, request: Request, y: Floats) -> None:
        super().__init__(sample, request)
        design = sample.design
        order = np.argsort(y)
        #: The order of the features' rows, which the draws' units must be put in too.
        self.order = order
        groups = None
        if design.unit is not None:
            self.order = _cluster_order(design.unit[order], design.size)
            groups = np.argsort(self.order)[design.unit[order]]
        #: Whether a row's weight is the same in either arm.
        self.same_weights = self.weights[0] is self.weights[1]

        def features(arm: int) -> list[Features]:
            w = None if sample.arm_weights is None else self.weights[arm][order]
            return [sorted_features(y[order] / h, EXACT, w, groups) for h in request.bandwidths]

        control = features(0)
        #: F, by arm and bandwidth.
        self.features = [control, control if self.same_weights else features(1)]
        self.cost = max(design.size, *(len(grid.nodes) for grid in control))
        #: By bandwidth, the feature sums of both arms together, as (1, nodes).
        self.pooled_sums = [grid.sums(np.ones((1, design.size))) for grid in control]
        if self.unweighted_rows and request.studentize:
            #: By bandwidth and block, each row's kernel sum over both arms.
            self.pooled_pair_sums = [
                [block.matrix @ pooled[0, block.nodes] for block in grid.blocks]
                for grid, pooled in zip(control, self.pooled_sums, strict=True)
            ]
        #: For each arm, the units' weighted outcome totals, in bandwidths.
        self.outcomes = [design.to_units(w * y) / request.bandwidths[0] for w in self.weights]
        # Subtracting from a total that holds an outlier would cost the other arm its precision.
        self.can_subtract = self.same_weights and np.abs(self.outcomes[0]).max() < 1e4
        self.unit_tables = [table[self.order] for table in self.unit_tables]
        self.outcomes = [values[self.order] for values in self.outcomes]

    def __call__(self, batch: Batch) -> Sums:
        batch = batch.reordered(self.order)
        moments = self.moments(batch)
        totals = self.zero_totals(batch)
        is_unweighted_permutation = self.unweighted_rows and batch.copies is None
        cross: Floats | float = 0.0
        for k in range(len(self.request.bandwidths)):
            control, treated = self._feature_sums(k, batch)
            totals[0, :, k] = [row_products(sums, sums) for sums in (control, treated)]
            if self.request.studentize and is_unweighted_permutation:
                totals[1, :, k] = self._unweighted_squares(k, treated, batch.members(1))
                # With a = q = 1, Σ R·a and Σ R·q are Σ R.
                totals[2:, :, k] = totals[0, :, k]
            elif self.request.studentize:
                for arm, sums in enumerate((control, treated)):
                    members = batch.members(arm)
                    table = self.unit_tables[arm]
                    for units, nodes, matrix in self.features[arm][k].blocks:
                        pair_sums = sums[:, nodes] @ matrix.T
                        self.add_units(
                            totals[:, arm, k], pair_sums, members[:, units], table[units]
                        )
            if k == 0 and self.request.cross:
                means = self._arm_totals(batch) / moments[:, :, 0]
                all_nodes = self.features[0][0].nodes
                cross = shifted_products(treated, control, all_nodes, means[1] - means[0])
        return self.finish(moments, totals, cross)

    def _feature_sums(self, k: int, batch: Batch) -> tuple[Floats, Floats]:
        """The controls' and the treated's feature sums at bandwidth k, each (draws, nodes)."""
        treated = self.features[1][k].sums(batch.members(1))
        if self.same_weights and batch.copies is None:
            return self.pooled_sums[k] - treated, treated
        return self.features[0][k].sums(batch.members(0)), treated

    def _arm_totals(self, batch: Batch) -> Floats:
        """The weighted sum of the outcome, as (arms, draws)."""
        if not self.can_subtract or batch.copies is not None:
            return np.stack([batch.members(arm) @ self.outcomes[arm] for arm in (0, 1)])
        treated = batch.members(1) @ self.outcomes[1]
        return np.stack([self.outcomes[1].sum() - treated, treated])

    def moments(self, batch: Batch) -> Floats:
        if not self.unweighted_rows or batch.copies is not None:
            return super().moments(batch)
        # With a = q = 1 for every unit, each moment is the arm's size.
        n_treated = batch.members(1) @ self.weights[1]
        return np.stack([self.sample.size - n_treated, n_treated])[:, :, None].repeat(6, axis=2)

    def _unweighted_squares(self, k: int, treated: Floats, members: Floats) -> Floats:
        """Σ R², as (arms, draws), from the treated's feature sums and their (draws, rows) members.

        One product serves both arms. Let T be a row's kernel sum over the treated, and P that over
        all rows. A treated row has R = T, and a control has R² = (P - T)² = T² - 2 T P + P².
        """
        of_treated, of_controls = np.zeros((2, len(members)))
        for (units, nodes, matrix), pooled in zip(
            self.features[0][k].blocks, self.pooled_pair_sums[k], strict=True
        ):
            pair_sums = treated[:, nodes] @ matrix.T
            at_treated = pair_sums * members[:, units]
            of_treated += row_products(at_treated, at_treated)
            # This leaves T at the controls, and zero at the treated.
            pair_sums -= at_treated
            of_controls += row_products(pair_sums, pair_sums) - pair_sums @ (2 * pooled)
        squares = np.concatenate(self.pooled_pair_sums[k]) ** 2
        return np.stack([of_controls + (squares.sum() - members @ squares), of_treated])


class MatrixSums(KernelSums):
    """Any exponent, or several outcomes, through the (rows, rows) kernel matrix."""

    description = "exactly"

    def __init__(self, sample: Sample, request: Request, y: Floats) -> None:
        super().__init__(sample, request)
        #: (rows, outcomes), in units of the first bandwidth.
        self.y = y.reshape(len(y), -1) / request.bandwidths[0]
        self.kernels = [kernel_matrix(y / h, y / h, request.theta) for h in request.bandwidths]
        self.cost = sample.size**2 / (1 if request.cross and request.theta != 2 else 100)

    def __call__(self, batch: Batch) -> Sums:
        masses = self.masses(batch)
        totals = self.zero_totals(batch)
        for k, kernel in enumerate(self.kernels):
            smoothed = masses @ kernel
            totals[0, :, k] = np.einsum("aij,aij->ai", smoothed, masses)
            if self.request.studentize:
                self.add_rows_from_both_arms(totals[:, :, k], smoothed, batch)
        cross = self._cross(masses, row_arms(self.sample, batch)) if self.request.cross else 0.0
        return self.finish(self.moments(batch), totals, cross)

    def _cross(self, masses: Floats, arms: Floats) -> Floats:
        """For each draw, Σ w_i w_j k(y_i - y_j - s) over treated i and control j.

        s is the draw's difference in means. `masses` is (arms, draws, rows), and `arms` is
        (draws, rows), with ones for the treated.
        """
        means = masses @ self.y / masses.sum(axis=2, keepdims=True)
        shifts = means[1] - means[0]
        cross = np.empty(len(shifts))
        # The draws whose kernel must be evaluated afresh at the shifted outcomes.
        direct = np.ones(len(shifts), bool)
        if self.request.theta == 2:
            # k(a - b - s) = k(a - b) exp(2 s·a) exp(-2 s·b) exp(-s²), unless that overflows.
            exponents = 2 * shifts @ self.y.T
            squared_shifts = (shifts**2).sum(axis=1)
            direct = (np.abs(exponents).max(axis=1) > 150) | (squared_shifts > 100)
            scale = np.exp(exponents[~direct])
            treated = masses[1, ~direct] * scale
            control = masses[0, ~direct] / scale
            products = np.einsum("ij,ij->i", treated @ self.kernels[0], control)
            cross[~direct] = products * np.exp(-squared_shifts[~direct])
        if direct.any():
            moved = self.y - arms[direct, :, None] * shifts[direct, None]
            if moved.shape[2] == 1:
                moved = moved[..., 0]
            smoothed = smooth(moved, masses[:1, direct], self.request.theta)[0]
            cross[direct] = np.einsum("ij,ij->i", smoothed, masses[1, direct])
        return cross
