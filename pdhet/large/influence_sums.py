"""The sums over each arm's rows behind the asymptotic test.

One pass tabulates the arm's kernel sums as smooth functions, and a second adds up each row's
influence. In a large, plain sample the table's grid replaces the rows, which saves the second pass.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pdhet.arrays import Floats
from pdhet.compute.passes import Algorithm, Pass, together
from pdhet.data.sample import DesignCounts, Rows
from pdhet.estimation.design_variance import plain_score_sums, score_sums
from pdhet.estimation.instrumented_fit import InstrumentedFit
from pdhet.estimation.regression import Fit, row_weights
from pdhet.kernels.features import Precision
from pdhet.large.tabulation import KernelTable, ShapeFeatures, tabulate_kernel
from pdhet.thresholds import MANY_ROWS

#: The grid holds every column at each of its points.
_MOST_GRID_COLUMNS = 30


class Residuals(NamedTuple):
    """The fit whose residuals are summed, and the bandwidth with its multiples `scales`."""

    fit: Fit
    design_counts: DesignCounts
    bandwidth: float
    scales: Sequence[float]

    def of(self, rows: Rows, arm: int) -> tuple[Floats, Floats]:
        """The residuals in bandwidths, and (1, X, controls)."""
        return self.fit.residuals(rows, arm) / self.bandwidth, self.fit.base(rows)

    def self_influence(self, moved: Floats, base: Floats, arm: int) -> Floats:
        """Each row's leverage through the slopes, from the fit's columns of those names."""
        maps, _, bread = self.fit.sensitivity
        hat = maps[arm] @ bread.T @ self.fit.maps[arm].T
        return np.einsum("ji,ji->i", hat[1:].T @ moved.T[1:], base.T)


class ArmSums(NamedTuple):
    """One arm's sums over its rows. "The means" are the kernel's and then the features'."""

    #: For `design_covariance`: the means' scores, the regression's, and the weights.
    scores: Any
    #: The means' derivatives as residuals move along each of the fit's `moved` columns.
    gradient: Floats
    feature_means: Floats
    #: The arm's part of D's null mean that the features leave out.
    remainder: float
    #: The mean of the kernel's second derivative, at each bandwidth.
    second_derivative: Floats
    #: The bias from each row's own influence on the slopes, at each bandwidth.
    leverage_bias: Floats
    #: For an instrumented fit, the cross-products of `moved` under that second derivative.
    curved_grams: Floats | None


class _Points(NamedTuple):
    """Rows, or points of the grid with the masses that replace the rows."""

    #: The residuals, in bandwidths.
    x: Floats
    #: The weight times the columns along which residuals move.
    weighted: Floats
    squared_weight: Floats
    self_influence: Floats


def sums_by_row(
    residuals: Residuals, shape: Precision | None
) -> Algorithm[tuple[KernelTable, Sequence[ArmSums]]]:
    """The table and each arm's sums, in two passes.

    `shape` is the precision of D's features, or None if D is not wanted.
    """

    def with_weights(rows: Rows, arm: int) -> tuple[Floats, Floats]:
        return residuals.of(rows, arm)[0], row_weights(rows)[:, None]

    weight = np.array(residuals.fit.arm_weight)
    table = yield from tabulate_kernel(with_weights, weight, residuals.scales)
    features = table.shape_features(shape)

    def block(rows: Rows, arm: int) -> ArmSums:
        (x, base), w = residuals.of(rows, arm), row_weights(rows)
        moved = residuals.fit.moved(rows)
        weighted = moved if rows.weight is None else moved * w[:, None]
        points = _Points(x, weighted, w * w, w * residuals.self_influence(weighted, base, arm))
        means, sums, second = _smooth_sums(points, w[:, None], arm, table, features)
        curved = None
        if isinstance(residuals.fit, InstrumentedFit):
            second = (second + 2 * w[:, None] / np.square(table.scales)) / table.pairs[arm]
            curved = np.stack([(weighted.T * own) @ moved for own in second.T])
        scores = np.vstack([*(part.T for part in means), base.T * x, base.T[:1]]).T
        scores = scores if rows.weight is None else scores * w[:, None]
        return ArmSums(score_sums(scores, rows, arm, residuals.design_counts), *sums, curved)

    return table, (yield Pass(block))


def suits_grid(fit: Fit, design_counts: DesignCounts) -> bool:
    """Whether rows are many, and there are few columns and no design or instruments."""
    plain = (
        len(design_counts.counts) == 1
        and design_counts.cluster_stratum is None
        and not fit.weighted
        and not isinstance(fit, InstrumentedFit)
    )
    return plain and sum(fit.arm_rows) >= MANY_ROWS and len(fit.centre) <= _MOST_GRID_COLUMNS


def sums_on_grid(
    residuals: Residuals, shape: Precision | None
) -> Algorithm[tuple[KernelTable, Sequence[ArmSums]]]:
    """`sums_by_row` in one pass.

    Every sum but the regression's own is of a smooth function of the residual, so it can be taken
    over the table's grid.
    """

    def with_columns(rows: Rows, arm: int) -> tuple[Floats, Floats]:
        x, base = residuals.of(rows, arm)
        return x, np.column_stack([base, residuals.self_influence(base, base, arm)])

    def regression_block(rows: Rows, arm: int) -> Floats:
        x, base = residuals.of(rows, arm)
        return np.hstack([base.T @ (base * (x * x)[:, None]), (x @ base)[:, None]])

    def regression_sums() -> Algorithm[Any]:
        return (yield Pass(regression_block))

    weight = np.array(residuals.fit.arm_weight)
    table, regression = yield from together(
        tabulate_kernel(with_columns, weight, residuals.scales), regression_sums()
    )
    features, arms = table.shape_features(shape), []
    for arm, own in enumerate(regression):
        squares = np.vstack([own, np.append(own[:, -1], weight[arm])])
        x, columns, mass = table.points, table.columns[arm], table.masses[arm]
        points = _Points(x, columns[:, :-1], mass, columns[:, -1])
        parts, sums, _ = _smooth_sums(points, 1.0, arm, table, features)
        means = np.hstack(parts)
        mixed = means.T @ np.column_stack([points.weighted * x[:, None], mass])
        products = np.block([[means.T * mass @ means, mixed], [mixed.T, squares]])
        scores = plain_score_sums(products, products[-1], arm, residuals.design_counts)
        arms.append(ArmSums(scores, *sums, None))
    return table, arms


def _smooth_sums(
    points: _Points, w: Floats | float, arm: int, table: KernelTable, shape: ShapeFeatures
) -> tuple[tuple[Floats, Floats], tuple[Floats, Floats, float, Floats, Floats], Floats]:
    """The kernel's and the features' scores at each point, five fields of `ArmSums`, and S''.

    A row of weight `w` has the kernel score 2 (S(x) - w - (W - w) U) / pairs, where S is the arm's
    kernel sum, W its total weight and U the kernel's mean over its pairs of distinct rows.
    """
    x, weighted, squared_weight, self_influence = points
    weight, pairs = table.weight[arm], table.pairs[arm]
    kernel, features = table.at(x, arm), shape.at(x, 1 / weight)
    kernel_scores = 2 * (kernel.value - w - (weight - w) * table.means[arm]) / pairs
    by_scaled, by_weighted = np.hsplit(features.T @ np.vstack([weighted.T * x, weighted.T]).T, 2)
    feature_gradient = -4 * (by_scaled - shape.nodes[:, None] * by_weighted)
    gradient = np.vstack([kernel.slope.T @ weighted * (2 / pairs), feature_gradient])
    remainder = squared_weight @ (weight**-2 - np.einsum("ij,ij->i", features, features))
    # This takes out each row's pair with itself, for which k''(0) = -2 / scale².
    own_second_derivative = 2 * squared_weight.sum() / np.square(table.scales)
    second_derivative = (weighted[:, 0] @ kernel.second_derivative + own_second_derivative) / pairs
    leverage_bias = -2 * (self_influence * x) @ kernel.slope / pairs
    sums = gradient, by_weighted[:, 0], remainder, second_derivative, leverage_bias
    return (kernel_scores, features), sums, kernel.second_derivative
