"""The sums over each arm's rows behind the asymptotic test.

One pass tabulates the arm's kernel sums as smooth functions, and a second adds up each row's
influence. In a large, plain sample the table's grid replaces the rows, which saves the second pass.

The test depends on an arm through some means: the kernel's at each bandwidth, and then those of
D's features. "The means" below are these, in that order.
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
from pdhet.thresholds import MAX_GRID_COLUMNS, MIN_GRID_ROWS


class Residuals(NamedTuple):
    """The fit whose residuals are summed, and the bandwidth with its multiples `scales`."""

    fit: Fit
    design_counts: DesignCounts
    bandwidth: float
    scales: Sequence[float]

    def in_bandwidths(self, rows: Rows, arm: int) -> Floats:
        return self.fit.residuals(rows, arm) / self.bandwidth

    def self_influence(self, moved: Floats, base: Floats, arm: int) -> Floats:
        """Each row's leverage through the slopes: how far its outcome moves its own fitted value.

        `moved` and `base` are (rows, columns), from the fit's methods of those names. The constant
        is left out, since a shift of the whole arm changes no distance between its residuals.
        """
        sensitivity = self.fit.sensitivity
        hat = sensitivity.maps[arm] @ sensitivity.bread.T @ self.fit.maps[arm].T
        return np.einsum("ji,ji->i", hat[1:].T @ moved.T[1:], base.T)


class ArmSums(NamedTuple):
    """One arm's sums over its rows."""

    #: For `design_covariance`, the `score_sums` of these columns: the means' scores, the
    #: regression's, and the weight.
    scores: Any
    #: (means, columns): their derivatives as residuals move along the fit's `moved` columns.
    gradient: Floats
    feature_means: Floats
    #: The arm's part of D's null mean that the features leave out.
    remainder: float
    #: The mean of the kernel's second derivative, at each bandwidth.
    second_derivative: Floats
    #: The bias from each row's own influence on the slopes, at each bandwidth.
    leverage_bias: Floats
    #: For an instrumented fit, the cross-products of `moved` under that second derivative:
    #: (bandwidths, columns, columns).
    curved_grams: Floats | None


class _Points(NamedTuple):
    """Rows, or points of the grid with the masses that replace the rows."""

    #: The residuals, in bandwidths.
    x: Floats
    #: (points, columns): the weight times the columns along which residuals move.
    weighted: Floats
    squared_weight: Floats
    self_influence: Floats


class _Smoothed(NamedTuple):
    """The smooth functions of the residual at some `_Points`, and their sums."""

    #: (points, bandwidths).
    kernel_scores: Floats
    #: (points, nodes): the features over the arm's total weight, which are their means' scores.
    features: Floats
    #: (points, bandwidths): the second derivative of the arm's kernel sum.
    second_derivative: Floats
    #: With None for `scores` and `curved_grams`, which rows and the grid sum in different ways.
    sums: ArmSums


def sums_by_row(
    residuals: Residuals, shape: Precision | None
) -> Algorithm[tuple[KernelTable, Sequence[ArmSums]]]:
    """The table and each arm's sums, in two passes.

    `shape` is the precision of D's features, or None if D is not wanted.
    """

    fit = residuals.fit

    def with_weights(rows: Rows, arm: int) -> tuple[Floats, Floats]:
        return residuals.in_bandwidths(rows, arm), row_weights(rows)[:, None]

    table = yield from tabulate_kernel(with_weights, np.array(fit.arm_weight), residuals.scales)
    features = table.shape_features(shape)

    def block(rows: Rows, arm: int) -> ArmSums:
        x = residuals.in_bandwidths(rows, arm)
        w = row_weights(rows)
        base = fit.base(rows)
        moved = fit.moved(rows)
        weighted = moved if rows.weight is None else moved * w[:, None]
        points = _Points(x, weighted, w * w, w * residuals.self_influence(weighted, base, arm))
        smoothed = _smooth(points, w[:, None], arm, table, features)

        curved_grams = None
        if isinstance(fit, InstrumentedFit):
            # This takes out each row's pair with itself, for which k''(0) = -2 / scale².
            with_others = smoothed.second_derivative + 2 * w[:, None] / np.square(table.scales)
            curvatures = (with_others / table.pairs[arm]).T
            curved_grams = np.stack([(weighted.T * curvature) @ moved for curvature in curvatures])

        scores = np.vstack(
            [smoothed.kernel_scores.T, smoothed.features.T, base.T * x, base.T[:1]]
        ).T
        if rows.weight is not None:
            scores = scores * w[:, None]
        return smoothed.sums._replace(
            scores=score_sums(scores, rows, arm, residuals.design_counts), curved_grams=curved_grams
        )

    return table, (yield Pass(block))


def suits_grid(fit: Fit, design_counts: DesignCounts) -> bool:
    """Whether rows are many, and there are few columns and no design or instruments."""
    plain = (
        len(design_counts.counts) == 1
        and design_counts.cluster_stratum is None
        and not fit.weighted
        and not isinstance(fit, InstrumentedFit)
    )
    return plain and sum(fit.arm_rows) >= MIN_GRID_ROWS and len(fit.centre) <= MAX_GRID_COLUMNS


def sums_on_grid(
    residuals: Residuals, shape: Precision | None
) -> Algorithm[tuple[KernelTable, Sequence[ArmSums]]]:
    """`sums_by_row` in one pass.

    Every sum but the regression's own is of a smooth function of the residual, so it can be taken
    over the table's grid.
    """

    fit = residuals.fit

    def with_columns(rows: Rows, arm: int) -> tuple[Floats, Floats]:
        x = residuals.in_bandwidths(rows, arm)
        base = fit.base(rows)
        return x, np.column_stack([base, residuals.self_influence(base, base, arm)])

    weight = np.array(fit.arm_weight)
    table, regression = yield from together(
        tabulate_kernel(with_columns, weight, residuals.scales), _regression_products(residuals)
    )
    features = table.shape_features(shape)
    arms = []
    for arm in (0, 1):
        columns = table.columns[arm]
        mass = table.masses[arm]
        # Every row's weight is one, so the squared weights have the weights' own masses.
        points = _Points(table.points, columns[:, :-1], mass, columns[:, -1])
        smoothed = _smooth(points, 1.0, arm, table, features)

        # The cross-products of the columns of `ArmSums.scores`, in blocks: the means' scores,
        # and then the regression's scores with the constant.
        of_means = np.hstack([smoothed.kernel_scores, smoothed.features])
        mixed = of_means.T @ np.column_stack([points.weighted * points.x[:, None], mass])
        of_regression = np.vstack([regression[arm], np.append(regression[arm][:, -1], weight[arm])])
        products = np.block([[of_means.T * mass @ of_means, mixed], [mixed.T, of_regression]])
        totals = products[-1]
        scores = plain_score_sums(products, totals, arm, residuals.design_counts)
        arms.append(smoothed.sums._replace(scores=scores))
    return table, arms


def _regression_products(residuals: Residuals) -> Algorithm[Sequence[Floats]]:
    """Each arm's Σ u u' beside Σ u, as (columns, columns + 1), for the scores u = base · e."""

    def block(rows: Rows, arm: int) -> Floats:
        x = residuals.in_bandwidths(rows, arm)
        base = residuals.fit.base(rows)
        return np.hstack([base.T @ (base * (x * x)[:, None]), (x @ base)[:, None]])

    return (yield Pass(block))


def _smooth(
    points: _Points, w: Floats | float, arm: int, table: KernelTable, shape: ShapeFeatures
) -> _Smoothed:
    """Evaluate the means' scores at each point, and sum their derivatives.

    A row of weight `w` has the kernel score 2 (S(x) - w - (W - w) U) / pairs, where S is the arm's
    kernel sum, W its total weight and U the kernel's mean over its pairs of distinct rows.
    """
    x, weighted, squared_weight, self_influence = points
    weight = table.weight[arm]
    pairs = table.pairs[arm]
    kernel = table.at(x, arm)
    features = shape.at(x, 1 / weight)
    kernel_scores = 2 * (kernel.value - w - (weight - w) * table.means[arm]) / pairs

    # A feature f has the derivative -4 (x - node) f, so one product gives both of its terms.
    with_x, without_x = np.hsplit(features.T @ np.vstack([weighted.T * x, weighted.T]).T, 2)
    feature_gradient = -4 * (with_x - shape.nodes[:, None] * without_x)
    # This takes out each row's pair with itself, for which k''(0) = -2 / scale².
    self_pairs = 2 * squared_weight.sum() / np.square(table.scales)
    sums = ArmSums(
        scores=None,
        gradient=np.vstack([kernel.slope.T @ weighted * (2 / pairs), feature_gradient]),
        feature_means=without_x[:, 0],
        # The squares of all the features, kept or not, add up to k(0) = 1.
        remainder=squared_weight @ (weight**-2 - np.einsum("ij,ij->i", features, features)),
        second_derivative=(weighted[:, 0] @ kernel.second_derivative + self_pairs) / pairs,
        leverage_bias=-2 * (self_influence * x) @ kernel.slope / pairs,
        curved_grams=None,
    )
    return _Smoothed(kernel_scores, features, kernel.second_derivative, sums)
