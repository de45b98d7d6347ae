"""The null with partial take-up: Y = Y(0) + τ(X)·T, so Y - τ(X)·T does not depend on the offer."""

from dataclasses import replace

import numpy as np

from pdhet.arrays import Floats
from pdhet.compute.order_statistics import median
from pdhet.compute.passes import run
from pdhet.data.design import Design
from pdhet.data.sample import Sample
from pdhet.data.schedule import Schedule
from pdhet.errors import UntestableError
from pdhet.estimation.alignment import Alignment, Lattice, find_lattice
from pdhet.estimation.atoms import Atom, shared_atom, tally_outcomes
from pdhet.estimation.huber import huber
from pdhet.estimation.instrumented import InstrumentedRefit, takeup_in_each_arm
from pdhet.estimation.null_model import NullModel
from pdhet.estimation.regression import Fit, fit_regression, independent_columns
from pdhet.estimation.standard_errors import average_effect_se
from pdhet.estimation.two_stage import two_stage

#: Takers and others may have different floors of their own. The distance between the two is taken
#: for the effect only if the arms then balance to within this many standard errors.
_BALANCE = 3.3


class TakeupModel(NullModel):
    """`effect` is that of one unit of take-up."""

    def __init__(self, sample: Sample, fit: Fit, refit_effect: bool = True) -> None:
        """Without `refit_effect`, draws are refitted as if the effect were known."""
        super().__init__(sample, fit)
        pinned = self.atom is not None and self.refit.rank == 1
        self.has_slopes |= refit_effect and not pinned
        self.is_fitted |= self.has_slopes
        self._aligned = aligned = self._schedule(self.effect)
        self.takeups = takeup_in_each_arm(self.sample, aligned.control)
        if refit_effect and not pinned:
            pulling = np.ones(sample.size)
            if aligned.scores is not None:
                scores, residuals = aligned.scores.control, aligned.control
                factor = np.abs(scores / np.where(residuals == 0, 1, residuals)).max()
                pulling = factor * np.isclose(scores, factor * residuals, 1e-9, 0)
            self.refit = InstrumentedRefit(self.sample, self.takeups, pulling)

    def schedule(self, effect: Floats | None = None) -> Schedule:
        return self._aligned if effect is None else self._schedule(effect)

    def _schedule(self, effect: Floats) -> Schedule:
        return self._net_schedule(self.sample.y - effect * self.sample.received)

    def _informative_rows(self) -> float:
        """With few compliers the effect's error puts takers in the tails: clip them loosely."""
        takeup, offered = self.sample.received, self.sample.treated
        first_stage = (takeup[offered].mean() - takeup[~offered].mean()) / np.ptp(takeup)
        return max(min(self.fit.arm_rows) * first_stage**2, 1e-3)

    def _by_takeup(self, sample: Sample) -> Sample:
        """The same rows with takers for the treated arm."""
        takers = sample.received != np.abs(sample.received).min()
        return Sample(sample.y, sample.covariates, sample.controls, None, Design(takers))

    def _find_atom(self, sample: Sample, fit: Fit) -> Atom | None:
        rows = self._by_takeup(sample).rows
        try:
            by_takeup = run(fit_regression(fit.n_covariates), rows)
        except UntestableError:
            return None
        atom = run(shared_atom(by_takeup, run(tally_outcomes(), rows)), rows)
        if atom is None or atom.effect == 0:
            return atom
        if not np.isin(sample.received, (0, 1)).all():
            return None
        there = replace(sample, y=1.0 * (sample.y == np.where(rows.treated, *atom.values[::-1])))
        shares = run(fit_regression(fit.n_covariates), there.rows)
        error = run(average_effect_se(shares, sample.layout), there.rows)
        return atom if abs(shares.effect[0]) <= _BALANCE * error else None

    def _estimate(self, sample: Sample, fit: Fit) -> Alignment:
        """Huber's regression with the offer as the instrument."""
        rows, takeup = sample.rows, sample.received
        known = 0.0 if self.atom is None else self.atom.effect
        varying = sample.covariates if self.atom else fit.base(rows)[:, : 1 + fit.n_covariates]
        effect = np.zeros(sample.size)
        if varying.shape[1]:
            main = fit.base(rows)
            instruments = np.hstack([main, varying * rows.treated[:, None]])
            kept = independent_columns(instruments.T @ instruments)
            instruments, triangle = np.linalg.qr(instruments[:, kept])
            table = np.hstack([main, varying * takeup[:, None]])[:, kept]
            y = sample.y - known * takeup
            found = huber(
                np.linalg.solve(triangle.T, table.T).T,
                y - median(y),
                rows.weight,
                rows.stratum,
                instruments=instruments,
            )
            coefficients = np.zeros(main.shape[1] + varying.shape[1])
            coefficients[kept] = np.linalg.solve(triangle, found.coefficients)
            effect = varying @ coefficients[main.shape[1] :]
        if (lattice := self.lattice()) is not None:
            effect = (Lattice(0.0, lattice.step) if self.atom else lattice).round(effect)
        return Alignment(known + effect)

    def lattice(self) -> Lattice | None:
        binary = np.isin(self.sample.received, (0, 1)).all()
        return find_lattice(self._by_takeup(self.sample).rows) if binary else None

    def least_squares_effect(self) -> tuple[Floats, Floats]:
        found = two_stage(self.sample, self.fit)
        return found.effect, found.covariance


def null_model(
    sample: Sample, fit: Fit, robust: bool = True, refit_effect: bool = True
) -> NullModel:
    """Take-up that is the offer itself needs no model of its own."""
    if sample.has_partial_takeup:
        return TakeupModel(sample, fit, refit_effect)
    return NullModel(sample, fit, robust)
