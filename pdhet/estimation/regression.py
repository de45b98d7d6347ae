"""The regression of the outcome on (1, X, controls, D, D·X), from sums over rows."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pdhet.arrays import Bools, Floats
from pdhet.compute.passes import BLOCK_ROWS, Algorithm, Pass, row_blocks, run
from pdhet.compute.workers import Workers
from pdhet.data.sample import Rows, Sample
from pdhet.errors import UntestableError

#: A column is redundant when the earlier ones leave less than this share of its sum of squares.
_REDUNDANT = 1e-11
MAX_SCALE = 1e120
#: An arm needs this many rows more than the covariates have columns.
_SPARE_ROWS = 3


class Sensitivity(NamedTuple):
    """How a fit's errors arise, and how they move its residuals."""

    #: Arm d's regressors are `moved(rows) @ maps[d]`.
    maps: tuple[Floats, Floats]
    #: Each arm's weighted cross-products of `moved`.
    grams: tuple[Floats, Floats]
    #: A row's influence on the coefficients is its instruments, times its residual, times this.
    bread: Floats


@dataclass(frozen=True, eq=False)
class Fit:
    """Arm d's regressors are `base(rows) @ maps[d]`, where base is (1, X, controls), centred."""

    #: The weighted means of (X, controls).
    centre: Floats
    #: Each arm's weighted mean outcome, which is subtracted before the fit.
    levels: Floats
    n_covariates: int
    maps: tuple[Floats, Floats]
    #: Where each kept regressor stands in (1, X, controls, D, D·X).
    kept: list[int]
    #: (Z'WZ)⁻¹ for the kept regressors Z.
    inverse_gram: Floats
    coefficients: Floats
    arm_rows: tuple[int, int]
    arm_weight: tuple[float, float]
    weighted: bool
    #: Each arm's weighted cross-products of the base.
    grams: tuple[Floats, Floats]

    def base(self, rows: Rows) -> Floats:
        """Rows by (1, X, controls), centred."""
        return rows.shared(self, lambda: _base(rows, self.centre))

    def regressors(self, rows: Rows, treatment: Floats, out: Floats | None = None) -> Floats:
        """Each row's regressors with `treatment` for D: the arm itself, or the take-up."""
        base = self.base(rows)
        regressors = np.empty((len(treatment), len(self.kept))) if out is None else out
        for block in row_blocks(len(treatment)):
            own, exposure = base[block], treatment[block, None]
            regressors[block] = (
                np.where(exposure, own @ self.maps[1], own @ self.maps[0])
                if treatment.dtype == bool
                else own @ self.maps[0] + exposure * (own @ (self.maps[1] - self.maps[0]))
            )
        return regressors

    def residuals(self, rows: Rows, arm: int) -> Floats:
        slopes = self.maps[arm] @ self.coefficients
        return rows.shared(
            (self, arm), lambda: rows.y - self.levels[arm] - self.base(rows) @ slopes
        )

    @property
    def has_slopes(self) -> bool:
        """Whether an error in the fit moves one arm's residuals unequally."""
        return len(self.kept) > 2

    @property
    def typical_exposure(self) -> float:
        """How far a unit's error in the mean effect moves some rows of an arm past the others."""
        return 0.0

    def moved(self, rows: Rows) -> Floats:
        """The columns, a constant first, along which errors in the fit move the residuals."""
        return self.base(rows)

    @property
    def sensitivity(self) -> Sensitivity:
        return Sensitivity(self.maps, self.grams, self.inverse_gram)

    @property
    def effect_map(self) -> Floats:
        """From the coefficients to those of the effect on (1, X), with X centred."""
        return (self.maps[1] - self.maps[0])[: 1 + self.n_covariates]

    @property
    def effect(self) -> Floats:
        """The average effect, then its slopes on the covariates."""
        effect = self.effect_map @ self.coefficients
        effect[0] += self.levels[1] - self.levels[0]
        return effect

    def effect_at(self, covariates: Floats, effect: Floats | None = None) -> Floats:
        effect = self.effect if effect is None else effect
        centre, blocks = self.centre[: self.n_covariates], row_blocks(len(covariates))
        return effect[0] + np.concatenate([(covariates[b] - centre) @ effect[1:] for b in blocks])

    @property
    def redundant(self) -> list[int]:
        """Columns of (X, controls) that add nothing to the earlier ones."""
        return [j for j in range(len(self.centre)) if j + 1 not in self.kept]

    @property
    def one_armed(self) -> list[int]:
        """Covariates that do not vary in both arms, so that the effect has no slope on them."""
        first = len(self.centre) + 2
        covariates = range(self.n_covariates)
        return [j for j in covariates if j + 1 in self.kept and first + j not in self.kept]


def row_weights(rows: Rows) -> Floats:
    return np.ones(len(rows.y)) if rows.weight is None else rows.weight


def arm_contrast(sample: Sample, rows: Bools | None = None) -> Floats:
    """The weights whose product with an outcome is the difference in these rows' arm means."""
    weights = row_weights(sample.rows) * (1 if rows is None else rows)
    control, treated = np.bincount(sample.treated, weights, 2)
    with np.errstate(all="ignore"):
        return weights * np.where(sample.treated, 1 / treated, -1 / control)


def _base(rows: Rows, centre: Floats) -> Floats:
    # Column-major order gives NumPy a few long loops in later steps, and not many short ones.
    base, k = np.empty((1 + len(centre), len(rows.y))), rows.covariates.shape[1]
    base[0] = 1
    np.subtract(rows.covariates.T, centre[:k, None], out=base[1 : 1 + k])
    np.subtract(rows.controls.T, centre[k:, None], out=base[1 + k :])
    return base.T


def independent_columns(gram: Floats) -> list[int]:
    """The columns kept by a Cholesky factorization that skips those the earlier ones span."""
    remainder, kept = gram.copy(), []
    for j in range(len(gram)):
        if remainder[j, j] > _REDUNDANT * gram[j, j] and gram[j, j] > 0:
            kept.append(j)
            remainder[j:, j:] -= np.outer(remainder[j:, j], remainder[j, j:] / remainder[j, j])
    return kept


@dataclass(frozen=True)
class _CrossProducts:
    """Weighted cross-products of (1, X, controls, y), about an origin near their means."""

    n_rows: int
    weighted: bool
    origin: Floats
    gram: Floats

    @classmethod
    def of(cls, rows: Rows, arm: int) -> "_CrossProducts":
        w = row_weights(rows)
        origin = np.concatenate([w @ rows.covariates, w @ rows.controls, [w @ rows.y]]) / w.sum()
        table = np.vstack([_base(rows, origin[:-1]).T, rows.y - origin[-1]])
        return cls(
            len(w),
            rows.weight is not None,
            origin,
            (table * w) @ table.T,
        )

    def about(self, origin: Floats) -> Floats:
        """The cross-products about another origin."""
        step = np.append(0, self.origin - origin)
        moved = np.outer(step, self.gram[0] + step * self.gram[0, 0] / 2)
        return self.gram + (moved + moved.T)

    def __add__(self, other: "_CrossProducts") -> "_CrossProducts":
        share = other.gram[0, 0] / (self.gram[0, 0] + other.gram[0, 0])
        origin = self.origin + share * (other.origin - self.origin)
        return _CrossProducts(
            self.n_rows + other.n_rows,
            self.weighted,
            origin,
            self.about(origin) + other.about(origin),
        )


def fit_regression(n_covariates: int) -> Algorithm[Fit]:
    """Weighted least squares in one pass, on scaled columns. Redundant ones are dropped."""
    arms = yield Pass(_CrossProducts.of)
    weight = np.array([arm.gram[0, 0] for arm in arms])
    levels, centre = np.array([arm.origin[-1] for arm in arms]), (arms[0] + arms[1]).origin[:-1]
    products = [arm.about(np.append(centre, arm.origin[-1])) for arm in arms]
    (gram0, moment0, squares0), (gram1, moment1, squares1) = (
        (own[:-1, :-1], own[-1, :-1], own[-1, -1]) for own in products
    )
    spread = np.sqrt(np.diag(gram0 + gram1) / weight.sum())
    _check_scales(np.sqrt((squares0 + squares1) / weight.sum()), spread[spread > 0])
    varies = spread > 1e-13 * np.abs(np.r_[0, centre])
    scale = np.diag(np.divide(1, spread, out=np.zeros_like(spread), where=varies))
    interacted = scale[:, : 1 + n_covariates]
    # Coding D as ±1/2 makes the columns that get dropped the same whichever arm is the control.
    map0, map1 = np.hstack([scale, -interacted / 2]), np.hstack([scale, interacted / 2])
    gram = map0.T @ gram0 @ map0 + map1.T @ gram1 @ map1
    treatment = len(scale)
    order = [0, treatment, *(j for j in range(1, len(gram)) if j != treatment)]
    kept = sorted(order[j] for j in independent_columns(gram[np.ix_(order, order)]))
    arm_rows = arms[0].n_rows, arms[1].n_rows
    _check_size(min(arm_rows), sum(arm_rows) - len(kept), sum(0 < j <= n_covariates for j in kept))
    _check_identified(gram, kept, treatment)
    map0, map1 = map0[:, kept], map1[:, kept]
    inverse = np.linalg.inv(gram[np.ix_(kept, kept)])
    return Fit(
        centre,
        levels,
        n_covariates,
        (map0, map1),
        kept,
        inverse,
        inverse @ (map0.T @ moment0 + map1.T @ moment1),
        arm_rows,
        (weight[0], weight[1]),
        arms[0].weighted,
        (gram0, gram1),
    )


def fit_sample(sample: Sample, workers: Workers | None = None) -> list[Fit]:
    """The interacted regression of each outcome."""
    columns = sample.by_outcome
    for column in columns:
        if np.ptp(column.y) == 0:
            raise UntestableError(
                "it is constant" if len(columns) == 1 else "one of them is constant"
            )
    if not (sample.covariates.size or sample.controls.size) and sample.size <= BLOCK_ROWS:
        return [_fit_means(column.rows) for column in columns]
    return [run(fit_regression(sample.covariates.shape[1]), c.rows, workers) for c in columns]


def is_too_wide(sample: Sample) -> bool:
    """Whether the columns alone, by their number, can keep the regression from being fitted.

    Units count, and not rows: as many clusters' own covariates as clusters determine the treatment.
    """
    n_covariates, n_controls = sample.covariates.shape[1], sample.controls.shape[1]
    arm_units = sample.design.counts.sum(axis=0)
    each_arm_needs = n_covariates + _SPARE_ROWS
    both_arms_need = 2 * n_covariates + n_controls + 4
    return bool(arm_units.min() < each_arm_needs or arm_units.sum() < both_arms_need)


def check_each_term(sample: Sample, terms: Iterable[list[int]]) -> None:
    """Refuse, among covariates too many to fit at once, a term that restates the treatment.

    A learner would sort the rows by their arm. `terms` has each term's columns.
    """
    for columns in terms:
        alone = replace(
            sample, covariates=sample.covariates[:, columns], controls=sample.controls[:, :0]
        )
        if not is_too_wide(alone):
            fit_sample(alone)


def _fit_means(rows: Rows) -> Fit:
    """`fit_regression` without columns, in closed form. Simulations make thousands of these."""
    weights = row_weights(rows)
    arms = [(weights[arm], rows.y[arm]) for arm in (~rows.treated, rows.treated)]
    arm_rows, weight = (len(arms[0][0]), len(arms[1][0])), (arms[0][0].sum(), arms[1][0].sum())
    levels = np.array([w @ y for w, y in arms]) / weight
    deviations = rows.y - np.where(rows.treated, levels[1], levels[0])
    _check_scales(np.sqrt(weights @ deviations**2 / sum(weight)), np.ones(1))
    _check_size(min(arm_rows), sum(arm_rows) - 2, 0)
    maps = np.array([[1, -0.5]]), np.array([[1, 0.5]])
    from_means = np.array([[0.5, 0.5], [-1, 1]])
    inverse = from_means / weight @ from_means.T
    rounding_error = np.bincount(rows.treated, weights * deviations) / weight
    return Fit(
        np.empty(0),
        levels,
        0,
        maps,
        [0, 1],
        inverse,
        from_means @ rounding_error,
        arm_rows,
        weight,
        rows.weight is not None,
        (np.full((1, 1), weight[0]), np.full((1, 1), weight[1])),
    )


def _check_scales(outcome_sd: float, column_sds: Floats) -> None:
    """Refuse scales at which the square of the outcome times, or over, a column may overflow."""
    orders = abs(np.log10(outcome_sd or 1)) + np.abs(np.log10(column_sds)).max()
    if orders > np.log10(MAX_SCALE):
        raise UntestableError(
            f"its sd ({outcome_sd:.3g}) times or over a covariate's passes the limit of "
            f"{MAX_SCALE:g}, where variances overflow; change their units"
        )


def _check_size(smaller_arm: int, spare_rows: int, n_covariates: int) -> None:
    needed = n_covariates + _SPARE_ROWS if n_covariates else 2
    if smaller_arm < needed or spare_rows < 2:
        raise UntestableError(
            f"the smaller arm has {smaller_arm} rows, too few for the covariates and controls "
            f"(it needs at least {needed}); use fewer of them"
        )


def _check_identified(gram: Floats, kept: list[int], treatment: int) -> None:
    main = gram[: treatment + 1, : treatment + 1]
    if len(kept) < len(gram) and treatment not in independent_columns(main):
        raise UntestableError(
            "the covariates or controls determine the treatment, so its effect cannot be told "
            "from theirs; remove the ones that restate it"
        )
