"""What a constant effect and the covariates leave of an outcome, with its tails clipped."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from pdhet.arrays import Bools, Floats, Ints
from pdhet.compute.groups import demean
from pdhet.compute.order_statistics import median
from pdhet.data.sample import Sample
from pdhet.estimation.huber import huber
from pdhet.estimation.refit import orthonormal_basis
from pdhet.estimation.robust import robust_sd
from pdhet.plan import Plan
from pdhet.thresholds import (
    CLIP_BESIDE_ATOM,
    CLIP_WINDOWS,
    ENTRY_SCORE,
    HUBER_CLIP,
    MAX_ENTRIES,
    ROWS_PER_ENTRY,
    UNEQUAL_ARM_VARIANCE,
)

#: With this threshold, Huber's fit is least squares.
_NO_THRESHOLD = 1e12
_COLUMNS_AT_ONCE = 16


class ClippedResiduals(NamedTuple):
    #: ψ, one value a row.
    values: Floats
    #: The rows whose ψ would move with an error in the constant effect.
    unclipped: Bools
    plan: Plan


#: Makes a column of rows when it is needed. Hundreds of them would not all fit in memory.
Column: TypeAlias = Callable[[], Floats]
#: The columns that may enter the outcome's fit, each after the name of its term.
Candidates: TypeAlias = list[tuple[str, Column]]


def in_blocks(columns: Sequence[Column]) -> Iterator[tuple[int, Floats]]:
    """Yield a few columns at a time: the place of the first, and an array (rows, columns)."""
    for start in range(0, len(columns), _COLUMNS_AT_ONCE):
        some = columns[start : start + _COLUMNS_AT_ONCE]
        yield start, np.array([column() for column in some], float).T


def clipped_residuals(sample: Sample, rounds: list[Candidates], has_atom: bool) -> ClippedResiduals:
    """The residuals ψ that the scores are made of, under the additive null.

    `sample.y` is already roughly aligned, and with an atom, exactly. `rounds` are the candidates
    for each round of the fit.

    Clipping is harmless while both arms have one law. Where they differ, it would cost them
    different amounts, and a covariate that only sets the noise would pass for a moderator. There,
    and where clipping leaves nothing, ψ is the plain residual of least squares.
    """
    y = sample.y - median(sample.y)
    clip = _clip_then_fit if has_atom else _fit_then_clip
    clipped = clip(sample, y, rounds)
    if clipped.values.any() and not _variances_differ(sample, clipped.values):
        return clipped
    return _unclipped(*_residuals(sample, y, rounds, robust=False))


def mean_residuals(sample: Sample, rounds: list[Candidates]) -> ClippedResiduals:
    """Least squares residuals, for aligned arms that share their means and perhaps nothing else.

    The fit leaves the treatment out, which would take up some of an error in the effect.
    """
    y = sample.y - median(sample.y)
    return _unclipped(*_residuals(sample, y, rounds, robust=False, on_treatment=False))


def _unclipped(residuals: Floats, plan: Plan) -> ClippedResiduals:
    return ClippedResiduals(residuals, np.ones(len(residuals), bool), plan | Plan(clipping="none"))


def _fit_then_clip(sample: Sample, y: Floats, rounds: list[Candidates]) -> ClippedResiduals:
    """Huber's residuals, clipped at the most precise of the `CLIP_WINDOWS` and then centred."""
    residuals, plan = _residuals(sample, y, rounds, robust=True)
    ends = np.quantile(residuals, CLIP_WINDOWS)
    best = int(np.argmin([imprecision(residuals, low, high) for low, high in ends]))
    clipped = np.clip(residuals, *ends[best])
    plan |= Plan(clipping="residuals", clip_quantiles=CLIP_WINDOWS[best])
    centre = np.average(clipped, weights=sample.weights)
    return ClippedResiduals(clipped - centre, clipped == residuals, plan)


def _clip_then_fit(sample: Sample, y: Floats, rounds: list[Candidates]) -> ClippedResiduals:
    """Least squares residuals of `y`, once the tails of its values other than zero are clipped.

    This is for an outcome with an atom, on which Huber's fit would be flat.
    """
    window = (CLIP_BESIDE_ATOM, 1 - CLIP_BESIDE_ATOM)
    low, high = np.quantile(np.r_[0, y[y != 0]], window, method="nearest")
    clipped = np.clip(y, min(low, 0), max(high, 0))
    residuals, plan = _residuals(sample, clipped, rounds, robust=False)
    plan |= Plan(clipping="beside the atom", clip_quantiles=window)
    return ClippedResiduals(residuals, np.ones(sample.size, bool), plan)


def _residuals(
    sample: Sample, y: Floats, rounds: list[Candidates], *, robust: bool, on_treatment: bool = True
) -> tuple[Floats, Plan]:
    """The residuals of one fit for both arms, and a plan that names the terms that entered it.

    The fit starts on the strata, the controls and, if `on_treatment`, the treatment. Each round
    adds the candidates that are most related to the residuals so far. It is Huber's if `robust`,
    and else least squares.
    """
    threshold = HUBER_CLIP if robust else _NO_THRESHOLD

    def fit(regressors: Floats) -> tuple[Floats, Floats]:
        basis = orthonormal_basis(regressors)
        return basis, huber(basis, y, sample.weights, sample.rows.stratum, threshold).residuals

    always_in = [sample.treated, sample.controls] if on_treatment else [sample.controls]
    regressors = np.column_stack(always_in)
    basis, residuals = fit(regressors)
    entered: set[str] = set()
    for candidates in rounds:
        names, columns = zip(*candidates, strict=True)
        cutoff = threshold * robust_sd(residuals)
        best = _most_related(sample, columns, basis, np.clip(residuals, -cutoff, cutoff))
        if len(best):
            regressors = np.column_stack([regressors, *(columns[place]() for place in best)])
            entered.update(names[place] for place in best)
            basis, residuals = fit(regressors)
    rounding_error = 1e-10 * median(np.abs(np.r_[y[y != 0], 0]))
    residuals = residuals * (np.abs(residuals) > rounding_error)
    names_in_order = dict.fromkeys(name for name, _ in rounds[0])
    return residuals, Plan(adjusted_for=tuple(name for name in names_in_order if name in entered))


def _variances_differ(sample: Sample, residuals: Floats) -> bool:
    """Whether the arms' mean squared residuals differ by `UNEQUAL_ARM_VARIANCE` standard errors."""
    design = sample.design
    squares = (residuals / np.abs(residuals).max()) ** 2
    parts = (design.treated - design.chances) * design.to_units(squares - squares.mean())
    return bool(abs(parts.sum()) > UNEQUAL_ARM_VARIANCE * np.linalg.norm(parts))


def imprecision(residuals: Floats, low: float, high: float, weights: Floats | None = None) -> float:
    """Var(ψ) / P(low < e < high)², where ψ is the residual e clipped at these ends.

    That is the sandwich variance, for one row, of a shift that is estimated from ψ.
    """
    inside = np.average((low < residuals) & (residuals < high), weights=weights)
    clipped = np.clip(residuals, low, high)
    variance = np.average((clipped - np.average(clipped, weights=weights)) ** 2, weights=weights)
    return float(variance / inside**2) if inside else np.inf


def _most_related(
    sample: Sample, columns: Sequence[Column], basis: Floats, residuals: Floats
) -> Ints:
    """The places of the columns that would add most to a fit on `basis` with these `residuals`.

    With x the part of a column that `basis` (rows, regressors) and the strata leave, and e the
    centred residuals, its strength is |x'e| / ‖x‖. It must pass `ENTRY_SCORE` times the sd of e.
    """

    def strengths(block: Floats) -> Floats:
        unexplained = block - basis @ (basis.T @ block) / sample.size
        if sample.rows.stratum is not None:
            unexplained = demean(unexplained, sample.rows.stratum)
        norms = np.linalg.norm(unexplained, axis=0)
        is_new = norms > 1e-6 * np.linalg.norm(block, axis=0)
        products = (residuals - residuals.mean()) @ unexplained
        return np.abs(products) / np.where(is_new, norms, np.inf)

    strength = np.concatenate([strengths(block) for _, block in in_blocks(columns)])
    most_entries = min(sample.size // ROWS_PER_ENTRY, MAX_ENTRIES)
    best = np.argsort(-strength, kind="stable")[:most_entries]
    return np.sort(best[strength[best] > ENTRY_SCORE * residuals.std()])
