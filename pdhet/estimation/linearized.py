"""A large sample under take-up or bounds, in the form that a test by sums takes.

Such a test needs residuals that are linear in the fitted effect. Under take-up they are those of
two-stage least squares. Under bounds they are so to first order, near the estimate.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pdhet.arrays import Bools, Floats
from pdhet.compute.passes import run
from pdhet.compute.rounding import shifted_with_ties
from pdhet.data.sample import Rows, Sample
from pdhet.errors import UntestableError
from pdhet.estimation.alignment import lattice_of
from pdhet.estimation.censoring import cut_to_window, tally_between_bounds
from pdhet.estimation.complier_alignment import atom_of_takers, compliers_are_at_atom, dose_lattice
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
    #: The rows that set the bandwidth, if not all of them do.
    inside: Bools | None = None
    #: The bandwidth, over the typical distance between two of those rows' residuals.
    bandwidth_factor: float = 1.0


def linearized_takeup(sample: Sample, fit: Fit) -> Linearized:
    """Two-stage least squares, unless an atom or a coarse grid tells the effect exactly."""
    full_dose = sample.full_dose

    def exactly_aligned(effect: Floats | float, plan: Plan) -> Linearized:
        aligned = shifted_with_ties(sample.y, effect * sample.received)
        return Linearized(replace(sample.rows, y=aligned), None, float(np.mean(effect)), plan)

    atom = atom_of_takers(sample, fit)
    if atom is not None and not atom.free.size and compliers_are_at_atom(sample, atom):
        return exactly_aligned(atom.effect / full_dose, Plan(atom=atom.plan.atom, alignment="atom"))

    rows = replace(sample.rows, exposure=sample.received / full_dose)
    instrumented = run(fit_instrumented(fit), rows)
    plan = Plan(alignment="two-stage least squares")
    lattice = dose_lattice(sample) if sample.has_binary_takeup else None
    if lattice is not None and _is_coarse(lattice.step * full_dose, instrumented, rows, sample):
        effect = lattice.round(instrumented.effect_at(sample.covariates) / full_dose)
        return exactly_aligned(effect, plan | Plan(lattice_step=abs(float(lattice.step))))
    return Linearized(rows, instrumented, float(instrumented.effect[0] / full_dose), plan)


def linearized_bounds(sample: Sample, fit: Fit) -> Linearized:
    """The outcome cut to the window at the least squares effect, rounded if a grid is coarse."""
    effect, rows, last_fit, inside = _least_squares_in_window(sample, fit)
    plan = Plan(outcome_bounds=sample.bounds, alignment="least squares in the window")
    lattice = lattice_of([arm.values for arm in tally_between_bounds(sample)])
    if lattice is not None and _is_coarse(lattice.step, last_fit, rows, sample):
        effect = lattice.round(effect)
        # Shifting by nothing joins again the ties that rounding error has split.
        aligned = shifted_with_ties(cut_to_window(sample, effect).values, np.zeros(sample.size))
        plan |= Plan(lattice_step=float(lattice.step))
        rows = replace(sample.rows, y=aligned)
        return Linearized(rows, None, float(effect.mean()), plan, None, BOUNDED_BANDWIDTH)
    mean_effect = float(np.average(effect, weights=sample.weights))
    return Linearized(rows, last_fit, mean_effect, plan, inside, BOUNDED_BANDWIDTH)


class _WindowSolution(NamedTuple):
    #: Each row's effect, after the last step.
    effect: Floats
    #: The cut rows from which that step was taken, their fit, and which of them are in the window.
    rows: Rows
    fit: InstrumentedFit
    inside: Bools


def _least_squares_in_window(sample: Sample, fit: Fit) -> _WindowSolution:
    """Newton's method for the effect at which the cut arms' least squares fits agree.

    A small change in it moves the treated rows inside the window, and all others alike in both
    arms. So each step is two-stage least squares, with being one of those rows for take-up.
    """
    effect = np.zeros(sample.size)
    for _ in range(_NEWTON_STEPS):
        cut = cut_to_window(sample, effect)
        exposure = (cut.inside & sample.treated).astype(float)
        rows = replace(sample.rows, y=cut.values, exposure=exposure)
        try:
            instrumented = run(fit_instrumented(fit), rows)
        except UntestableError:
            break
        step = instrumented.effect_at(sample.covariates)
        sd = sample.y[cut.inside].std()
        step_in_sds = np.sqrt(np.mean(step**2)) / (sd or 1)
        # A long step could close the window, where any two arms agree.
        effect = effect + step / max(step_in_sds, 1)
        # Stop at a step within the sampling error: k coefficients from m rows give the effect a
        # mean squared error of about 4k / m, in squared sds.
        if step_in_sds**2 * np.count_nonzero(cut.inside) < 4 * (1 + fit.n_covariates):
            return _WindowSolution(effect, rows, instrumented, cut.inside)
    raise UntestableError("no effect before the cut makes the arms agree at every covariate")


def _is_coarse(step: float, fit: InstrumentedFit, rows: Rows, sample: Sample) -> bool:
    """Whether a typical row's fitted effect is sure to round to the right point of a grid.

    Over the rows, the fitted effect's mean variance is tr(V E[x x']), where x is (1, X) and V is
    the covariance of the effect's coefficients.
    """
    covariance = run(effect_covariance(fit, sample.design_counts), rows)
    k = len(covariance)
    gram = (fit.grams[0] + fit.grams[1])[:k, :k]
    mean_variance = (covariance * gram).sum() / sum(fit.arm_weight)
    return bool(step**2 >= KNOWN_ON_LATTICE**2 * mean_variance)
