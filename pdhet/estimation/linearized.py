"""A large sample under take-up or bounds, in the form that a test by sums takes."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pdhet.arrays import Bools, Floats
from pdhet.compute.order_statistics import tally
from pdhet.compute.passes import run
from pdhet.compute.rounding import shifted_with_ties
from pdhet.data.sample import Rows, Sample
from pdhet.errors import UntestableError
from pdhet.estimation.alignment import Lattice, lattice_of
from pdhet.estimation.censoring import cut_to_window
from pdhet.estimation.complier_alignment import atom_of_takers, compliers_share, dose_lattice
from pdhet.estimation.instrumented_fit import InstrumentedFit, fit_instrumented
from pdhet.estimation.regression import Fit
from pdhet.estimation.standard_errors import effect_covariance
from pdhet.plan import Plan
from pdhet.thresholds import BOUNDED_BANDWIDTH, KNOWN_ON_LATTICE

_NEWTON_STEPS = 15


class Linearized(NamedTuple):
    """Rows whose residuals, under the null, do not depend on the assignment."""

    rows: Rows
    #: The fit that leaves those residuals. It is None where an atom or a grid tells the effect
    #: exactly, and the rows' outcome is aligned already.
    fit: InstrumentedFit | None
    #: The mean effect under the null.
    effect: float
    plan: Plan
    #: The rows that set the bandwidth, if not all, and its factor.
    inside: Bools | None = None
    bandwidth_factor: float = 1.0


def linearized_takeup(sample: Sample, fit: Fit) -> Linearized:
    def known(effect: Floats | float, plan: Plan) -> Linearized:
        aligned = shifted_with_ties(sample.y, effect * sample.received)
        return Linearized(replace(sample.rows, y=aligned), None, float(np.mean(effect)), plan)

    atom = atom_of_takers(sample, fit)
    if atom is not None and not atom.free.size and compliers_share(sample, atom):
        return known(atom.effect / sample.full_dose, Plan(atom=atom.plan.atom, alignment="atom"))
    rows = replace(sample.rows, exposure=sample.received / sample.full_dose)
    found, plan = run(fit_instrumented(fit), rows), Plan(alignment="two-stage least squares")
    lattice = dose_lattice(sample) if sample.has_binary_takeup else None
    if lattice and _is_coarse(lattice.step * sample.full_dose, found, rows, sample):
        effect = lattice.round(found.effect_at(sample.covariates) / sample.full_dose)
        return known(effect, plan | Plan(lattice_step=abs(float(lattice.step))))
    return Linearized(rows, found, float(found.effect[0] / sample.full_dose), plan)


def linearized_bounds(sample: Sample, fit: Fit) -> Linearized:
    """Newton's method for the effect at which the cut arms' least squares fits agree.

    A small change in it moves the treated rows inside the window, and all others alike in both
    arms. So each step is two-stage least squares, with being one of those rows for take-up.
    """
    effect, has_settled = np.zeros(sample.size), False
    for _ in range(_NEWTON_STEPS):
        cut = cut_to_window(sample, effect)
        rows = replace(sample.rows, y=cut.values, exposure=1.0 * (cut.inside & sample.treated))
        try:
            found = run(fit_instrumented(fit), rows)
        except UntestableError:
            break
        step, sd = found.effect_at(sample.covariates), sample.y[cut.inside].std()
        length = np.sqrt(np.mean(step**2)) / (sd or 1)
        # A long step could close the window, where any two arms agree.
        effect = effect + step / max(length, 1)
        if has_settled := length**2 * np.count_nonzero(cut.inside) < 4 * (1 + fit.n_covariates):
            break
    if not has_settled:
        raise UntestableError("no effect before the cut makes the arms agree at every covariate")
    plan = Plan(outcome_bounds=sample.bounds, alignment="least squares in the window")
    between = cut_to_window(sample, 0.0).inside
    arms = [tally(sample.y[between & (sample.treated == arm)]).values for arm in (False, True)]
    lattice: Lattice | None = lattice_of(arms)
    if lattice and _is_coarse(lattice.step, found, rows, sample):
        effect = lattice.round(effect)
        aligned = shifted_with_ties(cut_to_window(sample, effect).values, np.zeros(sample.size))
        plan |= Plan(lattice_step=float(lattice.step))
        rows = replace(sample.rows, y=aligned)
        return Linearized(rows, None, float(effect.mean()), plan, None, BOUNDED_BANDWIDTH)
    mean = float(np.average(effect, weights=sample.weights))
    return Linearized(rows, found, mean, plan, cut.inside, BOUNDED_BANDWIDTH)


def _is_coarse(step: float, fit: InstrumentedFit, rows: Rows, sample: Sample) -> bool:
    """Whether a typical row's fitted effect is sure to round to the right point of a grid."""
    covariance = run(effect_covariance(fit, sample.design_counts), rows)
    spreads = (fit.grams[0] + fit.grams[1])[: len(covariance), : len(covariance)]
    variance = (covariance * spreads).sum() / sum(fit.arm_weight)
    return bool(step**2 >= KNOWN_ON_LATTICE**2 * variance)
