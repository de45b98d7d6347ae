"""The effect allowed under the null, estimated so that ties and tails do not mislead it.

To *align* the arms is to take that effect τ(X) off the treated rows. Under the null, the aligned
outcome then has one law in both arms.
"""

from typing import NamedTuple

import numpy as np

from pdhet.arrays import Floats
from pdhet.compute.order_statistics import median, median_difference, tally
from pdhet.compute.passes import row_blocks
from pdhet.data.sample import Rows
from pdhet.estimation.atoms import Atom
from pdhet.estimation.huber import huber
from pdhet.estimation.refit import orthonormal_basis
from pdhet.estimation.regression import Fit, independent_columns
from pdhet.estimation.robust import alignment_relative_sd, robust_fit
from pdhet.plan import Estimator, Plan


class Lattice(NamedTuple):
    """The shifts `offset + k * step` carry the control arm's grid onto the treated arm's.

    Any other shift would break the ties between the arms, which would look like heterogeneity.
    """

    offset: float
    step: float

    def round(self, effect: Floats, towards: Floats | float = 0.0) -> Floats:
        """The nearest such shift to each effect.

        Rounding error must not decide an effect halfway between two. It goes to the side of
        `towards`, or to the larger k if it equals `towards`.
        """
        nudge = 1e-6 * np.sign(np.round((towards - effect) / self.step, 6)) + 1e-7
        return self.offset + self.step * np.round((effect - self.offset) / self.step + nudge)


def find_lattice(rows: Rows) -> Lattice | None:
    """The lattice of these rows' outcome, or None if it lies on no even grid."""
    return lattice_of([tally(rows.y[rows.treated == arm]).values for arm in (False, True)])


def lattice_of(arms: list[Floats]) -> Lattice | None:
    """The lattice of each arm's sorted, distinct values, or None if they lie on no even grid.

    The step is the longest that divides every gap between an arm's neighbouring values. It is
    sought down to a sixth of the smallest gap.
    """
    gaps = np.concatenate([values[1:] - values[:-1] for values in arms])
    if len(gaps) == 0:
        return None
    steps_per_unit = _steps_per_unit(gaps)
    if steps_per_unit is None:
        return None
    steps_in_gap = np.rint(steps_per_unit * gaps)
    # An average over the gaps is more exact than the smallest, but a vast one may be miscounted.
    is_short = steps_in_gap <= 1e6
    step = gaps[is_short].sum() / steps_in_gap[is_short].sum()
    middles = [values[len(values) // 2] for values in arms]
    return Lattice(middles[1] - middles[0], step)


def _steps_per_unit(gaps: Floats) -> float | None:
    """The first of 1, 2, ..., 6 over the smallest gap whose product with every gap is whole."""
    for candidate in np.arange(1, 7) / gaps.min():
        # By blocks, so that a continuous outcome is ruled out after its first few rows.
        blocks = (candidate * gaps[block] for block in row_blocks(len(gaps)))
        # The tolerance admits grids stored in single precision.
        if all(np.abs(steps - np.rint(steps)).max() < 1e-3 for steps in blocks):
            return candidate
    return None


class Alignment(NamedTuple):
    """The effect under the null, and how it was estimated."""

    #: One value a row.
    effect: Floats
    estimator: Estimator
    #: The lattice that the effect was rounded to, if any.
    lattice: Lattice | None = None

    @property
    def plan(self) -> Plan:
        if self.lattice is None or self.estimator == "atom":
            return Plan(alignment=self.estimator)
        return Plan(alignment=self.estimator, lattice_step=abs(float(self.lattice.step)))


def align(rows: Rows, fit: Fit, relative_sd: Floats | None = None) -> Alignment:
    """The robust estimate of each row's effect, rounded to the outcome's lattice if it has one.

    Without covariates or controls it is Hodges-Lehmann's: the median of all differences between a
    treated and a control row. With them it is a robust version of the least squares `fit`.
    `relative_sd` is each row's relative sd, if that is already known.
    """
    if fit.has_slopes:
        effect, estimator = _robust_interacted_effect(rows, fit, relative_sd)
        lattice = find_lattice(rows)
    else:
        control, treated = (
            tally(rows.y[arm], None if rows.weight is None else rows.weight[arm])
            for arm in (~rows.treated, rows.treated)
        )
        effect = np.full(len(rows.y), median_difference(treated, control))
        estimator = "Hodges-Lehmann"
        lattice = lattice_of([control.values, treated.values])
    if lattice is not None:
        effect = lattice.round(effect, towards=fit.effect[0])
    return Alignment(effect, estimator, lattice)


def _robust_interacted_effect(
    rows: Rows, fit: Fit, relative_sd: Floats | None
) -> tuple[Floats, Estimator]:
    """Each row's effect from a robust regression on `fit`'s regressors, and the estimator used.

    Rows are weighted by their precision if `relative_sd` is given, or if Huber's residuals show
    that the covariates set the noise.
    """
    # The robust fits need orthonormal regressors and a centred outcome.
    whiten = np.linalg.cholesky((fit.inverse_gram + fit.inverse_gram.T) / 2)
    control_median, treated_median = (median(rows.y[rows.treated == arm]) for arm in (False, True))
    y = rows.y - np.where(rows.treated, treated_median, control_median)
    regressors = fit.regressors(rows, rows.treated) @ whiten

    if relative_sd is None:
        coefficients, estimator = robust_fit(regressors, y, rows.weight, rows.stratum)
        if fit.n_covariates and estimator == "Huber":
            basis = orthonormal_basis(rows.covariates)
            relative_sd = alignment_relative_sd(y - regressors @ coefficients, basis)
    if relative_sd is not None:
        coefficients = huber(
            regressors, y, rows.weight, rows.stratum, relative_sd=relative_sd
        ).coefficients
        estimator = "precision-weighted Huber"

    effect = fit.effect_map @ (whiten @ coefficients)
    effect[0] += treated_median - control_median
    return fit.effect_at(rows.covariates, effect), estimator


def align_at_atom(rows: Rows, atom: Atom) -> Alignment:
    """The effect that lays one arm's atom on the other's. `rows` is from `atom.reduced`.

    Along the columns F that the atom leaves free, the effect also has slopes. They are those of
    D·F in a robust regression of the outcome, less its arm's atom, on (1, F, D·F).
    """
    free = rows.covariates
    n_free = free.shape[1]
    if n_free == 0:
        return Alignment(np.full(len(rows.y), atom.effect), "atom")

    table = np.column_stack([np.ones(len(free)), free, free * rows.treated[:, None]])
    kept = independent_columns(table.T @ table)
    basis, triangle = np.linalg.qr(table[:, kept])
    y = rows.y - np.where(rows.treated, atom.values[1], atom.values[0])
    coefficients, estimator = robust_fit(basis, y, rows.weight)
    slopes = np.zeros(table.shape[1])
    slopes[kept] = np.linalg.solve(triangle, coefficients)

    free_effect = free @ slopes[-n_free:]
    lattice = find_lattice(rows)
    if lattice is not None:
        free_effect = Lattice(0.0, lattice.step).round(free_effect)
    return Alignment(atom.effect + free_effect, estimator, lattice)
