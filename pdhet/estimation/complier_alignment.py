"""The effect of take-up under the null: the τ(X) at which Y - τ(X)·T is alike in both arms.

T is the take-up, and the arms are those of the offer. The *takers* are the rows with any take-up.
An error in τ splits the outcome's ties and blurs its modes, so most of this file improves Huber's
estimate where there are such. The manual's mathematics page lists the cases under "Other nulls".
"""

from dataclasses import replace

import numpy as np

from pdhet.arrays import Bools, Floats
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
from pdhet.estimation.two_stage import effect_of_offer
from pdhet.plan import Estimator
from pdhet.thresholds import ATOM_ROWS, CLEARLY_BETTER, COMPLIERS_AT_ATOM, MAX_ATOM_IMBALANCE

# ---- An atom


def atom_of_takers(sample: Sample, fit: Fit) -> Atom | None:
    """A value that many non-takers share, with one that many takers share, as the atom's `values`.

    If the effect is their distance, then being at one's group's value does not depend on the offer.
    Two different values are therefore refused if the offer clearly moves that share.
    """
    is_taker = sample.received != 0
    by_takeup = Sample(sample.y, sample.covariates, sample.controls, None, Design(is_taker)).rows
    try:
        fit_by_takeup = run(fit_regression(fit.n_covariates), by_takeup)
    except UntestableError:
        return None
    outcomes = run(tally_outcomes(), by_takeup)
    atom = run(shared_atom(fit_by_takeup, outcomes), by_takeup)
    if atom is None or atom.effect == 0:
        return atom
    if not sample.has_binary_takeup:
        # A non-zero effect of a dose would have scattered the takers.
        return None
    others_value, takers_value = atom.values
    is_at_atom = sample.y == np.where(is_taker, takers_value, others_value)
    imbalance, se = effect_of_offer(sample, is_at_atom.astype(float))
    return atom if abs(imbalance) <= MAX_ATOM_IMBALANCE * se else None


def atom_misleads(sample: Sample, fit: Fit, atom: Atom) -> bool:
    """Whether the effect that the atom implies leaves the arms further apart than another does.

    Always-takers and never-takers can share a value that says nothing of the compliers' effect.
    """
    if compliers_are_at_atom(sample, atom):
        return False
    rows = atom.reduced(sample.rows)
    reduced = replace(sample, covariates=rows.covariates, controls=rows.controls)
    reduced_fit = run(fit_regression(rows.covariates.shape[1]), rows)
    implied = align_compliers(reduced, reduced_fit, atom).effect
    rivals = (align_compliers(sample, fit).effect, _tie_restoring_effect(sample))
    return any(
        rival is not None and _aligns_clearly_better(sample, rival, implied) for rival in rivals
    )


def compliers_are_at_atom(sample: Sample, atom: Atom) -> bool:
    """Whether compliers are at the atom, and not always-takers and never-takers alone.

    They are if the offer clearly moves rows off the non-takers' value and onto the takers'.
    """
    contrast = _signed_shares(sample)
    is_taker = sample.received != 0
    others_value, takers_value = atom.values

    def clearly_moves(members: Bools, direction: int) -> bool:
        by_unit = sample.design.to_units(contrast * members)
        return bool(direction * by_unit.sum() > COMPLIERS_AT_ATOM * np.linalg.norm(by_unit))

    others_there = ~is_taker & (sample.y == others_value)
    takers_there = is_taker & (sample.y == takers_value)
    return clearly_moves(others_there, -1) and clearly_moves(takers_there, 1)


# ---- The estimate


def align_compliers(
    sample: Sample,
    fit: Fit,
    atom: Atom | None = None,
    has_heaps: bool = False,
    relative_sd: Floats | None = None,
) -> Alignment:
    """Huber's instrumented regression, improved where the outcome has modes, a grid or ties.

    The effect is that of one unit of take-up. With an `atom`, the sample's covariates must be the
    columns along which it leaves the effect free. `has_heaps` says that an atom was set aside, and
    `relative_sd` is each row's relative sd.
    """
    known_effect = None if atom is None else atom.effect / sample.full_dose
    effect, residuals = _instrumented_huber(sample, fit, known_effect, relative_sd)
    estimator: Estimator = "Huber" if relative_sd is None else "precision-weighted Huber"
    if atom is not None and not sample.covariates.size:
        estimator = "atom"
    if atom is None and (has_heaps or is_bimodal(residuals)):
        effect = effect + _minimum_distance_shift(sample, residuals)
        estimator = "minimum distance"

    lattice = dose_lattice(sample)
    if lattice is not None:
        offset = lattice.offset if known_effect is None else known_effect
        rounded = Lattice(offset, lattice.step).round(effect)
        # Many small doses can each add a fraction of a step, if the outcome is rounded afterwards.
        if sample.has_binary_takeup or not _aligns_clearly_better(sample, effect, rounded):
            return Alignment(rounded, estimator, lattice)

    if atom is None and (has_heaps or not sample.has_binary_takeup):
        restoring = _tie_restoring_effect(sample)
        if restoring is not None and _aligns_clearly_better(sample, restoring, effect):
            return Alignment(restoring, "tie-restoring")
    return Alignment(effect, estimator)


def _instrumented_huber(
    sample: Sample, fit: Fit, known_effect: float | None, relative_sd: Floats | None
) -> tuple[Floats, Floats]:
    """Each row's effect and residual, from Huber's regression of the outcome on (base, T·V).

    The instruments are (base, D·V), and V holds the columns of the effect. Those are (1, X), or
    the covariates alone where an atom gives the `known_effect` that they add to.
    """
    rows = sample.rows
    takeup = sample.received
    base = fit.base(rows)
    varying = base[:, : 1 + fit.n_covariates] if known_effect is None else sample.covariates
    effect = np.full(sample.size, known_effect or 0.0)
    y = sample.y - effect * takeup
    if varying.shape[1] == 0:
        return effect, y

    instruments = np.hstack([base, varying * rows.treated[:, None]])
    kept = independent_columns(instruments.T @ instruments)
    instruments, triangle = np.linalg.qr(instruments[:, kept])
    # In full doses, so that the regression's tolerances do not depend on take-up's units.
    table = np.hstack([base, varying * (takeup / sample.full_dose)[:, None]])[:, kept]
    # The change of basis that made the instruments orthonormal is applied to the regressors too.
    regressors = np.linalg.solve(triangle.T, table.T).T
    y = y - median(y)
    in_new_basis = huber(
        regressors,
        y,
        rows.weight,
        rows.stratum,
        relative_sd=1.0 if relative_sd is None else relative_sd,
        instruments=instruments,
    ).coefficients

    coefficients = np.zeros(base.shape[1] + varying.shape[1])
    coefficients[kept] = np.linalg.solve(triangle, in_new_basis)
    effect += varying @ coefficients[base.shape[1] :] / sample.full_dose
    return effect, y - regressors @ in_new_basis


def _signed_shares(sample: Sample) -> Floats:
    """Each row's share of its arm's weight, negative for the controls.

    In a sum with these weights, the always-takers and the never-takers cancel between the arms.
    """
    weights = row_weights(sample.rows)
    signed_arm_weights = np.bincount(sample.treated, weights) * [-1, 1]
    return weights / signed_arm_weights[sample.treated.astype(int)]


def _minimum_distance_shift(sample: Sample, residuals: Floats) -> float:
    """The change in the effect that minimizes the Cramér-von Mises distance between the arms.

    That distance is Σ (F₁ - F₀)² over the rows, for the arms' distribution functions of the shifted
    residuals. It goes by ranks, so the gap between two modes costs it no precision, as it does
    Huber's fit.
    """
    contrast = _signed_shares(sample)
    doses = sample.received / sample.full_dose

    def distance(shift: float) -> float:
        aligned = residuals - shift * doses
        order = np.argsort(aligned)
        gaps = np.r_[0, np.cumsum(contrast[order])]
        # Tied rows come in no particular order, so the gap runs straight across them.
        edges = np.r_[0, np.flatnonzero(np.diff(aligned[order])) + 1, len(order)]
        gaps = np.interp(np.arange(len(gaps)), edges, gaps[edges])
        return float(gaps @ gaps)

    # Four standard errors of the first estimate, and then narrower grids around the best point.
    first_stage = max(abs(contrast @ doses), 1e-3)
    reach = 4 * np.linalg.norm(contrast * residuals) / first_stage
    best = 0.0
    for _ in range(3):
        best = min(best + reach * np.linspace(-1, 1, 13), key=distance)
        reach /= 6
    return best / sample.full_dose


def dose_lattice(sample: Sample) -> Lattice | None:
    """The effects of one unit that carry the outcome's grid at one dose onto that at the next.

    The two doses are the closest pair. The result is None if the outcome has no grid, or if the
    doses have too few rows each to show one.
    """
    order = np.argsort(sample.received / sample.full_dose)
    doses = sample.received[order]
    starts = np.flatnonzero(np.diff(doses)) + 1
    if 4 * len(starts) > sample.size:
        return None
    dose_gaps = doses[starts] - doses[starts - 1]
    closest = int(np.argmax(np.abs(dose_gaps) < 1.001 * np.abs(dose_gaps).min()))
    outcomes_by_dose = [tally(y).values for y in np.split(sample.y[order], starts)]
    # Every dose counts towards the step, and the two that come first give the offset.
    lattice = lattice_of(outcomes_by_dose[closest:] + outcomes_by_dose[:closest])
    if lattice is None:
        return None
    return Lattice(lattice.offset / dose_gaps[closest], lattice.step / dose_gaps[closest])


def _tie_restoring_effect(sample: Sample) -> Floats | None:
    """The constant effect that puts the most treated compliers on the untreated ones' mode.

    It is the compliers' commonest (y - mode) / T, repeated for each row, or None if few rows are
    at the mode. Signed shares give the compliers' laws, as all other rows cancel.
    """
    contrast = _signed_shares(sample)
    is_taker = sample.received != 0
    if is_taker.all():
        return None
    untreated = tally(sample.y[~is_taker], -contrast[~is_taker])
    mode = untreated.values[untreated.weights.argmax()]
    if np.count_nonzero(sample.y[~is_taker] == mode) < ATOM_ROWS:
        return None
    y = sample.y[is_taker]
    doses = sample.received[is_taker]
    rounding = relative_precision(sample.y) * median(np.abs(y / doses))
    effects = tally((y - mode) / doses, contrast[is_taker], rounding)
    return np.full(sample.size, effects.values[effects.weights.argmax()])


def _aligns_clearly_better(sample: Sample, effect: Floats, other: Floats) -> bool:
    """Whether `effect` leaves a clearly smaller max |F₁ - F₀| between the arms than `other` does.

    The yardstick is the standard error of F₁ - F₀ at the median, where it is largest.
    """
    contrast = _signed_shares(sample)

    def largest_gap(tried: Floats) -> float:
        aligned = shifted_with_ties(sample.y, tried * sample.received)
        return float(np.abs(np.cumsum(tally(aligned, contrast).weights)).max())

    se = np.linalg.norm(contrast) / 2
    return bool(largest_gap(effect) < largest_gap(other) - CLEARLY_BETTER * se)
