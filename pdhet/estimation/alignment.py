"""The effect allowed under the null, estimated so that ties and tails do not mislead it."""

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
from pdhet.estimation.robust import fitted_spread, robust_fit
from pdhet.plan import Estimator, Plan


class Lattice(NamedTuple):
    """The shifts `offset + k * step` carry the control arm's grid onto the treated arm's."""

    offset: float
    step: float

    def round(self, effect: Floats, towards: Floats | float = 0.0) -> Floats:
        # A shift exactly between two goes by `towards`, never by rounding error.
        nudge = 1e-6 * np.sign(np.round((towards - effect) / self.step, 6)) + 1e-7
        return self.offset + self.step * np.round((effect - self.offset) / self.step + nudge)


def find_lattice(rows: Rows) -> Lattice | None:
    return lattice_of([tally(rows.y[rows.treated == arm]).values for arm in (False, True)])


def lattice_of(arms: list[Floats]) -> Lattice | None:
    """From each arm's sorted, distinct values."""
    gaps = np.concatenate([values[1:] - values[:-1] for values in arms])
    if len(gaps) == 0:
        return None
    for scale in np.arange(1, 7) / gaps.min():
        steps = (scale * gaps[block] for block in row_blocks(len(gaps)))
        # The tolerance admits grids stored in single precision.
        if all(np.abs(own - np.rint(own)).max() < 1e-3 for own in steps):
            break
    else:
        return None
    whole = np.rint(scale * gaps)
    short, middles = whole <= 1e6, [values[len(values) // 2] for values in arms]
    return Lattice(middles[1] - middles[0], gaps[short].sum() / whole[short].sum())


class Alignment(NamedTuple):
    #: One value a row.
    effect: Floats
    estimator: Estimator
    #: The lattice that the effect was rounded to, if any.
    lattice: Lattice | None = None

    @property
    def plan(self) -> Plan:
        step = (
            None
            if self.lattice is None or self.estimator == "atom"
            else abs(float(self.lattice.step))
        )
        return Plan(alignment=self.estimator, lattice_step=step)


def align(rows: Rows, fit: Fit, spread: Floats | None = None) -> Alignment:
    """Hodges-Lehmann, or a robust regression if there are columns, moved onto any lattice.

    `spread` is each row's relative sd, if that is already known.
    """
    if fit.has_slopes:
        (effect, estimator, _), lattice = _regression(rows, fit, spread), find_lattice(rows)
    else:
        control, treated = (
            tally(rows.y[arm], None if rows.weight is None else rows.weight[arm])
            for arm in (~rows.treated, rows.treated)
        )
        effect, estimator = (
            np.full(len(rows.y), median_difference(treated, control)),
            "Hodges-Lehmann",
        )
        lattice = lattice_of([control.values, treated.values])
    effect = effect if lattice is None else lattice.round(effect, fit.effect[0])
    return Alignment(effect, estimator, lattice)


def _regression(rows: Rows, fit: Fit, spread: Floats | None) -> Alignment:
    whiten = np.linalg.cholesky((fit.inverse_gram + fit.inverse_gram.T) / 2)
    levels = [median(rows.y[rows.treated == arm]) for arm in (False, True)]
    y = rows.y - np.where(rows.treated, levels[1], levels[0])
    regressors = fit.regressors(rows, rows.treated) @ whiten
    if spread is None:
        coefficients, estimator = robust_fit(regressors, y, rows.weight, rows.stratum)
        if fit.n_covariates and estimator == "Huber":
            basis = orthonormal_basis(rows.covariates)
            spread = fitted_spread(y - regressors @ coefficients, basis)
    if spread is not None:
        coefficients = huber(regressors, y, rows.weight, rows.stratum, 1, spread).coefficients
        estimator = "precision-weighted Huber"
    effect = fit.effect_map @ (whiten @ coefficients)
    effect[0] += levels[1] - levels[0]
    return Alignment(fit.effect_at(rows.covariates, effect), estimator)


def align_at_atom(rows: Rows, atom: Atom) -> Alignment:
    """The effect that lays one arm's atom on the other's. `rows` has the free columns alone."""
    free = rows.covariates
    if free.shape[1] == 0:
        return Alignment(np.full(len(rows.y), atom.effect), "atom")
    table = np.column_stack([np.ones(len(free)), free, free * rows.treated[:, None]])
    kept = independent_columns(table.T @ table)
    basis, triangle = np.linalg.qr(table[:, kept])
    y = rows.y - np.where(rows.treated, atom.values[1], atom.values[0])
    coefficients, estimator = robust_fit(basis, y, rows.weight)
    slopes = np.zeros(table.shape[1])
    slopes[kept] = np.linalg.solve(triangle, coefficients)
    moved, lattice = free @ slopes[-free.shape[1] :], find_lattice(rows)
    if lattice is not None:
        moved = Lattice(0.0, lattice.step).round(moved)
    return Alignment(atom.effect + moved, estimator, lattice)
