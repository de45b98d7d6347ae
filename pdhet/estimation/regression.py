"""The interacted regression of the outcome on (1, X, controls, D, D·X), from sums over rows.

X is the covariates, along which the effect may vary, and D is the arm. The controls have one slope
for both arms. The *base* of a row is (1, X, controls), centred. Each arm's regressors are linear in
the base, so the sums over rows need only the base.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pdhet.arrays import Bools, Floats
from pdhet.compute.passes import BLOCK_ROWS, Algorithm, Pass, row_blocks, run
from pdhet.compute.workers import Workers
from pdhet.data.sample import Rows, Sample
from pdhet.errors import UntestableError
from pdhet.estimation.cross_products import CrossProducts, centred_base
from pdhet.estimation.regression_limits import SPARE_ROWS, check_scales, check_size

#: A column is redundant when the earlier ones leave less than this share of its sum of squares.
_REDUNDANT = 1e-11


class Sensitivity(NamedTuple):
    """How errors in a fit's coefficients arise, and how they move its residuals."""

    #: Arm d's regressors are `fit.moved(rows) @ maps[d]`.
    maps: tuple[Floats, Floats]
    #: Each arm's weighted cross-products of the columns of `fit.moved(rows)`.
    grams: tuple[Floats, Floats]
    #: A row's influence on the coefficients is w·e·z' times this, for instruments z and residual e.
    bread: Floats


@dataclass(frozen=True, eq=False)
class Fit:
    """The fitted regression. Arm d's fitted values are `levels[d] + base @ maps[d] @ coefficients`.

    Every pair has the control arm first.
    """

    #: The weighted means of (X, controls).
    centre: Floats
    #: Each arm's weighted mean outcome, which is subtracted before the fit.
    levels: Floats
    n_covariates: int
    #: Base columns by kept regressors: arm d's regressors are `base(rows) @ maps[d]`.
    maps: tuple[Floats, Floats]
    #: Where each kept regressor stands in (1, X, controls, D, D·X).
    kept: list[int]
    #: (Z'WZ)⁻¹ for the kept regressors Z.
    inverse_gram: Floats
    #: One for each kept regressor. Those are scaled, so read `effect` for the user's units.
    coefficients: Floats
    arm_rows: tuple[int, int]
    arm_weight: tuple[float, float]
    weighted: bool
    #: Each arm's weighted cross-products of the base.
    grams: tuple[Floats, Floats]

    def base(self, rows: Rows) -> Floats:
        """Rows by (1, X, controls), centred."""
        return rows.shared(self, lambda: centred_base(rows, self.centre))

    def regressors(self, rows: Rows, treatment: Floats, out: Floats | None = None) -> Floats:
        """Rows by kept regressors, with `treatment` for D: the arm itself, or the take-up."""
        base = self.base(rows)
        control_map, treated_map = self.maps
        regressors = np.empty((len(treatment), len(self.kept))) if out is None else out
        for block in row_blocks(len(treatment)):
            x = base[block]
            d = treatment[block, None]
            if treatment.dtype == bool:
                regressors[block] = np.where(d, x @ treated_map, x @ control_map)
            else:
                regressors[block] = x @ control_map + d * (x @ (treated_map - control_map))
        return regressors

    def residuals(self, rows: Rows, arm: int) -> Floats:
        """The residuals of rows that are all in this arm."""
        slopes = self.maps[arm] @ self.coefficients
        return rows.shared(
            (self, arm), lambda: rows.y - self.levels[arm] - self.base(rows) @ slopes
        )

    @property
    def has_slopes(self) -> bool:
        """Whether more than each arm's mean is fitted, so that errors move its rows unequally."""
        return len(self.kept) > 2

    @property
    def typical_exposure(self) -> float:
        """How far an error of one in the mean effect moves some rows of an arm past the others.

        It is zero here, where such an error moves a whole arm alike.
        """
        return 0.0

    def moved(self, rows: Rows) -> Floats:
        """Rows by the columns, a constant first, along which the fit's errors move residuals."""
        return self.base(rows)

    @property
    def sensitivity(self) -> Sensitivity:
        return Sensitivity(self.maps, self.grams, self.inverse_gram)

    @property
    def effect_map(self) -> Floats:
        """The matrix that takes `coefficients` to those of the effect on (1, X), with X centred."""
        return (self.maps[1] - self.maps[0])[: 1 + self.n_covariates]

    @property
    def effect(self) -> Floats:
        """The average effect, then its slopes on the covariates."""
        effect = self.effect_map @ self.coefficients
        effect[0] += self.levels[1] - self.levels[0]
        return effect

    def effect_at(self, covariates: Floats, effect: Floats | None = None) -> Floats:
        """Each row's effect τ(X), from the fitted `effect` or from other such coefficients."""
        if effect is None:
            effect = self.effect
        centre = self.centre[: self.n_covariates]
        blocks = row_blocks(len(covariates))
        return effect[0] + np.concatenate([(covariates[b] - centre) @ effect[1:] for b in blocks])

    @property
    def redundant(self) -> list[int]:
        """Columns of (X, controls) that add nothing to the earlier ones."""
        return [j for j in range(len(self.centre)) if j + 1 not in self.kept]

    @property
    def one_armed(self) -> list[int]:
        """Covariates that do not vary in both arms, so that the effect has no slope on them."""
        first_interaction = len(self.centre) + 2
        return [
            j
            for j in range(self.n_covariates)
            if j + 1 in self.kept and first_interaction + j not in self.kept
        ]


def row_weights(rows: Rows) -> Floats:
    return np.ones(len(rows.y)) if rows.weight is None else rows.weight


def arm_contrast(sample: Sample, rows: Bools | None = None) -> Floats:
    """The vector c for which c'y is the treated's mean less the controls', among these `rows`."""
    weights = row_weights(sample.rows) * (1 if rows is None else rows)
    control_weight, treated_weight = np.bincount(sample.treated, weights, 2)
    with np.errstate(all="ignore"):
        return weights * np.where(sample.treated, 1 / treated_weight, -1 / control_weight)


def independent_columns(gram: Floats) -> list[int]:
    """The columns kept by a Cholesky factorization that skips those the earlier ones span."""
    remainder = gram.copy()
    kept = []
    for j in range(len(gram)):
        if remainder[j, j] > _REDUNDANT * gram[j, j] and gram[j, j] > 0:
            kept.append(j)
            remainder[j:, j:] -= np.outer(remainder[j:, j], remainder[j, j:] / remainder[j, j])
    return kept


def fit_regression(n_covariates: int) -> Algorithm[Fit]:
    """Weighted least squares, β = (Z'WZ)⁻¹ Z'Wy, in one pass. Redundant columns are dropped."""
    arms = yield Pass(lambda rows, arm: CrossProducts.of(rows, row_weights(rows)))
    control, treated = arms
    arm_rows = (control.n_rows, treated.n_rows)
    total_weight = control.total_weight + treated.total_weight
    centre = (control + treated).origin[:-1]

    # The columns are centred on the whole sample, and the outcome, which comes last, on its arm.
    products = [arm.about(np.append(centre, arm.mean_outcome)) for arm in arms]
    gram0, gram1 = (arm[:-1, :-1] for arm in products)
    moment0, moment1 = (arm[-1, :-1] for arm in products)
    outcome_sd = np.sqrt((products[0][-1, -1] + products[1][-1, -1]) / total_weight)
    base_sds = np.sqrt(np.diag(gram0 + gram1) / total_weight)
    check_scales(outcome_sd, base_sds[base_sds > 0])

    map0, map1 = _regressor_maps(base_sds, centre, n_covariates)
    gram = map0.T @ gram0 @ map0 + map1.T @ gram1 @ map1
    treatment_column = len(base_sds)
    kept = _kept_regressors(gram, treatment_column)
    check_size(arm_rows, len(kept), sum(0 < j <= n_covariates for j in kept))
    _check_identified(gram, kept, treatment_column)

    map0 = map0[:, kept]
    map1 = map1[:, kept]
    inverse_gram = np.linalg.inv(gram[np.ix_(kept, kept)])
    return Fit(
        centre=centre,
        levels=np.array([control.mean_outcome, treated.mean_outcome]),
        n_covariates=n_covariates,
        maps=(map0, map1),
        kept=kept,
        inverse_gram=inverse_gram,
        coefficients=inverse_gram @ (map0.T @ moment0 + map1.T @ moment1),
        arm_rows=arm_rows,
        arm_weight=(control.total_weight, treated.total_weight),
        weighted=control.weighted,
        grams=(gram0, gram1),
    )


def _regressor_maps(base_sds: Floats, centre: Floats, n_covariates: int) -> tuple[Floats, Floats]:
    """Each arm's matrix from the base to (1, X, controls, D, D·X), with X and the controls in sds.

    A column that is constant but for rounding is mapped to zero.
    """
    varies = base_sds > 1e-13 * np.abs(np.r_[0, centre])
    scale = np.diag(np.divide(1, base_sds, out=np.zeros_like(base_sds), where=varies))
    interacted = scale[:, : 1 + n_covariates]
    # Coding D as ±1/2 makes the columns that get dropped the same whichever arm is the control.
    return np.hstack([scale, -interacted / 2]), np.hstack([scale, interacted / 2])


def _kept_regressors(gram: Floats, treatment_column: int) -> list[int]:
    """A set of independent regressors. The constant and D are tried first, so they always stay."""
    others = [j for j in range(1, len(gram)) if j != treatment_column]
    order = [0, treatment_column, *others]
    return sorted(order[j] for j in independent_columns(gram[np.ix_(order, order)]))


def _check_identified(gram: Floats, kept: list[int], treatment_column: int) -> None:
    """Refuse a D that (1, X, controls) spans."""
    main_effects = gram[: treatment_column + 1, : treatment_column + 1]
    if len(kept) < len(gram) and treatment_column not in independent_columns(main_effects):
        raise UntestableError(
            "the covariates or controls determine the treatment, so its effect cannot be told "
            "from theirs; remove the ones that restate it"
        )


def fit_sample(sample: Sample, workers: Workers | None = None) -> list[Fit]:
    """The interacted regression of each outcome."""
    outcomes = sample.by_outcome
    if any(np.ptp(outcome.y) == 0 for outcome in outcomes):
        raise UntestableError("it is constant" if len(outcomes) == 1 else "one of them is constant")
    has_columns = sample.covariates.size > 0 or sample.controls.size > 0
    if not has_columns and sample.size <= BLOCK_ROWS:
        return [_fit_means(outcome.rows) for outcome in outcomes]
    n_covariates = sample.covariates.shape[1]
    return [run(fit_regression(n_covariates), outcome.rows, workers) for outcome in outcomes]


def _fit_means(rows: Rows) -> Fit:
    """`fit_regression` without columns, in closed form. Simulations make thousands of these."""
    weights = row_weights(rows)
    control_weights = weights[~rows.treated]
    treated_weights = weights[rows.treated]
    arm_rows = (len(control_weights), len(treated_weights))
    arm_weight = (control_weights.sum(), treated_weights.sum())
    totals = [control_weights @ rows.y[~rows.treated], treated_weights @ rows.y[rows.treated]]
    levels = np.array(totals) / arm_weight
    deviations = rows.y - np.where(rows.treated, levels[1], levels[0])
    check_scales(np.sqrt(weights @ deviations**2 / sum(arm_weight)), np.ones(1))
    check_size(arm_rows, n_regressors=2, n_covariates=0)

    # With D coded as ±1/2, the coefficients are the average and the difference of the arms' means.
    from_means = np.array([[0.5, 0.5], [-1, 1]])
    rounding_in_levels = np.bincount(rows.treated, weights * deviations) / arm_weight
    return Fit(
        centre=np.empty(0),
        levels=levels,
        n_covariates=0,
        maps=(np.array([[1, -0.5]]), np.array([[1, 0.5]])),
        kept=[0, 1],
        inverse_gram=from_means / arm_weight @ from_means.T,
        coefficients=from_means @ rounding_in_levels,
        arm_rows=arm_rows,
        arm_weight=arm_weight,
        weighted=rows.weight is not None,
        grams=(np.full((1, 1), arm_weight[0]), np.full((1, 1), arm_weight[1])),
    )


def is_too_wide(sample: Sample) -> bool:
    """Whether the columns alone, by their number, can keep the regression from being fitted.

    It counts units and not rows, because covariates that are constant within clusters determine
    the treatment once there are as many of them as clusters.
    """
    n_covariates = sample.covariates.shape[1]
    n_controls = sample.controls.shape[1]
    arm_units = sample.design.counts.sum(axis=0)
    each_arm_needs = n_covariates + SPARE_ROWS
    both_arms_need = 2 * n_covariates + n_controls + 4
    return bool(arm_units.min() < each_arm_needs or arm_units.sum() < both_arms_need)


def check_each_term(sample: Sample, terms: Iterable[list[int]]) -> None:
    """Refuse, among covariates too many to fit at once, a term that restates the treatment.

    Given such a term, a learner would sort the rows by their arm. `terms` has each term's columns.
    """
    for columns in terms:
        alone = replace(
            sample, covariates=sample.covariates[:, columns], controls=sample.controls[:, :0]
        )
        if not is_too_wide(alone):
            fit_sample(alone)
