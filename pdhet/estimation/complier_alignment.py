"""The effect of take-up under the null: the τ(X) at which Y - τ(X)·T is alike in both arms."""

from dataclasses import replace

import numpy as np

from pdhet.arrays import Floats
from pdhet.compute.order_statistics import median, tally
from pdhet.compute.passes import run
from pdhet.compute.rounding import relative_precision, shifted_with_ties
from pdhet.data.design import Design
from pdhet.data.sample import Sample
from pdhet.errors import UntestableError
from pdhet.estimation.alignment import Alignment, Lattice, lattice_of
from pdhet.estimation.atoms import Atom, shared_atom, tally_outcomes
from pdhet.estimation.huber import huber
from pdhet.estimation.regression import Fit, fit_regression, independent_columns, row_weights
from pdhet.estimation.robust import is_bimodal
from pdhet.estimation.standard_errors import average_effect_se
from pdhet.plan import Estimator
from pdhet.thresholds import ATOM_ROWS, CLEARLY_BETTER, COMPLIERS_AT_ATOM, MAX_ATOM_IMBALANCE


def atom_of_takers(sample: Sample, fit: Fit) -> Atom | None:
    """A value that many takers share, with one that many of the others share."""
    takers = Design(sample.received != 0)
    rows = Sample(sample.y, sample.covariates, sample.controls, None, takers).rows
    try:
        by_takeup = run(fit_regression(fit.n_covariates), rows)
    except UntestableError:
        return None
    atom = run(shared_atom(by_takeup, run(tally_outcomes(), rows)), rows)
    if atom is None or atom.effect == 0:
        return atom
    if not sample.has_binary_takeup:
        return None
    there = replace(sample, y=1.0 * (sample.y == np.where(rows.treated, *atom.values[::-1])))
    shares = run(fit_regression(fit.n_covariates), there.rows)
    error = run(average_effect_se(shares, sample.design_counts), there.rows)
    return atom if abs(shares.effect[0]) <= MAX_ATOM_IMBALANCE * error else None


def atom_misleads(sample: Sample, fit: Fit, atom: Atom) -> bool:
    """Whether the effect that the atom implies leaves the arms further apart than another does.

    Always-takers and never-takers can share a value that says nothing of the compliers' effect.
    """
    if compliers_share(sample, atom):
        return False
    rows = atom.reduced(sample.rows)
    reduced = replace(sample, covariates=rows.covariates, controls=rows.controls)
    pinned = align_compliers(reduced, run(fit_regression(rows.covariates.shape[1]), rows), atom)
    rivals = (align_compliers(sample, fit).effect, _tie_restoring_effect(sample))
    return any(_aligns_clearly_better(sample, rival, pinned.effect) for rival in rivals)


def compliers_share(sample: Sample, atom: Atom) -> bool:
    """Whether the offer clearly moves rows off the others' value and onto the takers'."""
    signed, takers = _signed_shares(sample), sample.received != 0
    for sign, rows, value in zip((-1, 1), (~takers, takers), atom.values, strict=True):
        by_unit = sample.design.to_units(signed * (rows & (sample.y == value)))
        if sign * by_unit.sum() <= COMPLIERS_AT_ATOM * np.linalg.norm(by_unit):
            return False
    return True


def align_compliers(
    sample: Sample,
    fit: Fit,
    atom: Atom | None = None,
    has_heaps: bool = False,
    spread: Floats | None = None,
) -> Alignment:
    """Huber's instrumented regression, improved where the outcome has modes, a grid or ties.

    With an `atom`, the sample's covariates are the columns along which it leaves the effect free.
    """
    known = None if atom is None else atom.effect / sample.full_dose
    effect, residuals = _instrumented_huber(sample, fit, known, 1.0 if spread is None else spread)
    estimator: Estimator = "Huber" if spread is None else "precision-weighted Huber"
    if atom is not None and not sample.covariates.size:
        estimator = "atom"
    if atom is None and (has_heaps or is_bimodal(residuals)):
        effect, estimator = effect + _minimum_distance_shift(sample, residuals), "minimum distance"
    if (lattice := dose_lattice(sample)) is not None:
        rounded = (lattice if known is None else Lattice(known, lattice.step)).round(effect)
        # Many small doses can each add a fraction of a step, if the outcome is rounded afterwards.
        if sample.has_binary_takeup or not _aligns_clearly_better(sample, effect, rounded):
            return Alignment(rounded, estimator, lattice)
    if atom is None and (has_heaps or not sample.has_binary_takeup):
        exact = _tie_restoring_effect(sample)
        if exact is not None and _aligns_clearly_better(sample, exact, effect):
            return Alignment(exact, "tie-restoring")
    return Alignment(effect, estimator)


def _instrumented_huber(
    sample: Sample, fit: Fit, known: float | None, spread: Floats | float
) -> tuple[Floats, Floats]:
    """Each row's effect and residual. Beside a `known` effect, only the slopes are fitted."""
    rows, takeup, main = sample.rows, sample.received, fit.base(sample.rows)
    varying = main[:, : 1 + fit.n_covariates] if known is None else sample.covariates
    effect = np.full(sample.size, known or 0.0)
    y = sample.y - effect * takeup
    if varying.shape[1] == 0:
        return effect, y
    instruments = np.hstack([main, varying * rows.treated[:, None]])
    kept = independent_columns(instruments.T @ instruments)
    instruments, triangle = np.linalg.qr(instruments[:, kept])
    # In full doses, so that the regression's tolerances do not depend on take-up's units.
    table = np.hstack([main, varying * (takeup / sample.full_dose)[:, None]])[:, kept]
    regressors, y = np.linalg.solve(triangle.T, table.T).T, y - median(y)
    found = huber(regressors, y, rows.weight, rows.stratum, 1, spread, instruments).coefficients
    coefficients = np.zeros(main.shape[1] + varying.shape[1])
    coefficients[kept] = np.linalg.solve(triangle, found)
    effect += varying @ coefficients[main.shape[1] :] / sample.full_dose
    return effect, y - regressors @ found


def _signed_shares(sample: Sample) -> Floats:
    """Each row's share of its arm, negative for controls. Always- and never-takers cancel."""
    weights = row_weights(sample.rows)
    return weights / (np.bincount(sample.treated, weights) * [-1, 1])[sample.treated.astype(int)]


def _minimum_distance_shift(sample: Sample, residuals: Floats) -> float:
    """The change in the effect that minimizes the Cramér-von Mises distance between the arms.

    It goes by ranks, so the gap between two modes costs it no precision, as it does Huber's fit.
    """
    signed, doses = _signed_shares(sample), sample.received / sample.full_dose

    def distance(shift: float) -> float:
        order = np.argsort(aligned := residuals - shift * doses)
        gaps = np.r_[0, np.cumsum(signed[order])]
        # Tied rows come in no particular order, so the gap runs straight across them.
        edges = np.r_[0, np.flatnonzero(np.diff(aligned[order])) + 1, len(order)]
        gaps = np.interp(np.arange(len(gaps)), edges, gaps[edges])
        return float(gaps @ gaps)

    # Four standard errors of the first estimate, and then narrower grids around the best point.
    best, reach = 0.0, 4 * np.linalg.norm(signed * residuals) / max(abs(signed @ doses), 1e-3)
    for _ in range(3):
        best = min(best + reach * np.linspace(-1, 1, 13), key=distance)
        reach /= 6
    return best / sample.full_dose


def dose_lattice(sample: Sample) -> Lattice | None:
    """The effects of one unit that carry the outcome's grid at one dose onto that at the next."""
    order = np.argsort(sample.received / sample.full_dose)
    doses = sample.received[order]
    starts = np.flatnonzero(np.diff(doses)) + 1
    if 4 * len(starts) > sample.size:
        return None
    steps = doses[starts] - doses[starts - 1]
    nearest = int(np.argmax(np.abs(steps) < 1.001 * np.abs(steps).min()))
    outcomes = [tally(y).values for y in np.split(sample.y[order], starts)]
    grid = lattice_of(outcomes[nearest:] + outcomes[:nearest])
    return grid and Lattice(grid.offset / steps[nearest], grid.step / steps[nearest])


def _tie_restoring_effect(sample: Sample) -> Floats | None:
    """The constant effect that puts the most treated compliers on the untreated ones' mode."""
    signed, takers = _signed_shares(sample), sample.received != 0
    if takers.all():
        return None
    untreated = tally(sample.y[~takers], -signed[~takers])
    mode = untreated.values[untreated.weights.argmax()]
    if np.count_nonzero(sample.y[~takers] == mode) < ATOM_ROWS:
        return None
    ratios = (sample.y[takers] - mode) / sample.received[takers]
    noise = relative_precision(sample.y) * median(
        np.abs(sample.y[takers] / sample.received[takers])
    )
    effects = tally(ratios, signed[takers], noise)
    return np.full(sample.size, effects.values[effects.weights.argmax()])


def _aligns_clearly_better(sample: Sample, effect: Floats | None, other: Floats) -> bool:
    if effect is None:
        return False
    signed = _signed_shares(sample)

    def largest_gap(tried: Floats) -> float:
        aligned = shifted_with_ties(sample.y, tried * sample.received)
        return float(np.abs(np.cumsum(tally(aligned, signed).weights)).max())

    error = np.linalg.norm(signed) / 2
    return bool(largest_gap(effect) < largest_gap(other) - CLEARLY_BETTER * error)
