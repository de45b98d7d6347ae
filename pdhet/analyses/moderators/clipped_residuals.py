"""What a constant effect and the covariates leave of an outcome, with its tails clipped."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from pdhet.arrays import Bools, Floats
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
    UNEQUAL_ARM_SPREAD,
)

_NO_THRESHOLD = 1e12
_COLUMNS_AT_ONCE = 16


class ClippedResiduals(NamedTuple):
    values: Floats
    #: The rows that would move with an error in the constant effect.
    unclipped: Bools
    plan: Plan


#: Makes a column of rows. Hundreds of them would not all fit in memory.
Column: TypeAlias = Callable[[], Floats]
#: The columns that may enter the outcome's fit, each after the name of its term.
Candidates: TypeAlias = list[tuple[str, Column]]


def in_blocks(columns: Sequence[Column]) -> Iterator[tuple[int, Floats]]:
    """A few columns at a time, after the place of the first."""
    for start in range(0, len(columns), _COLUMNS_AT_ONCE):
        yield start, np.array([own() for own in columns[start : start + _COLUMNS_AT_ONCE]], float).T


def clipped_residuals(sample: Sample, rounds: list[Candidates], has_atom: bool) -> ClippedResiduals:
    """`sample.y` is already roughly aligned, and with an atom, exactly.

    Clipping is harmless while both arms have one law. Where they differ, it would cost them
    different amounts, and a covariate that only sets the noise would pass for a moderator.
    """
    y, everyone = sample.y - median(sample.y), np.ones(sample.size, bool)
    if has_atom:
        # Huber's fit would be flat on an outcome that is mostly one value, so it is clipped first.
        window = (CLIP_BESIDE_ATOM, 1 - CLIP_BESIDE_ATOM)
        low, high = np.quantile(np.r_[0, y[y != 0]], window, method="nearest")
        residuals, plan = _residuals(sample, np.clip(y, min(low, 0), max(high, 0)), rounds, False)
        plan |= Plan(clipping="beside the atom", clip_quantiles=window)
        found = ClippedResiduals(residuals, everyone, plan)
    else:
        residuals, plan = _residuals(sample, y, rounds, robust=True)
        ends = np.quantile(residuals, CLIP_WINDOWS)
        best = int(np.argmin([imprecision(residuals, *own) for own in ends]))
        clipped = np.clip(residuals, *ends[best])
        plan |= Plan(clipping="residuals", clip_quantiles=CLIP_WINDOWS[best])
        centre = np.average(clipped, weights=sample.weights)
        found = ClippedResiduals(clipped - centre, clipped == residuals, plan)
    if found.values.any() and not _spreads_differ(sample, found.values):
        return found
    residuals, plan = _residuals(sample, y, rounds, robust=False)
    return ClippedResiduals(residuals, everyone, plan | Plan(clipping="none"))


def mean_residuals(sample: Sample, rounds: list[Candidates]) -> ClippedResiduals:
    """For an outcome whose aligned arms share their means, and perhaps nothing else.

    The fit leaves the treatment out, which would take up some of an error in the effect.
    """
    residuals, plan = _residuals(sample, sample.y - median(sample.y), rounds, False, False)
    return ClippedResiduals(residuals, np.ones(sample.size, bool), plan | Plan(clipping="none"))


def _residuals(
    sample: Sample, y: Floats, rounds: list[Candidates], robust: bool, on_treatment: bool = True
) -> tuple[Floats, Plan]:
    """Of one fit for both arms, on the controls and the best of each round's candidates."""
    threshold = HUBER_CLIP if robust else _NO_THRESHOLD

    def fit(columns: Floats) -> tuple[Floats, Floats]:
        basis = orthonormal_basis(columns)
        return basis, huber(basis, y, sample.weights, sample.rows.stratum, threshold).residuals

    chosen = np.column_stack([*[sample.treated] * on_treatment, sample.controls])
    entered: set[str] = set()
    basis, residuals = fit(chosen)
    for terms, columns in (zip(*candidates, strict=True) for candidates in rounds):
        cutoff = threshold * robust_sd(residuals)
        if len(best := _most_related(sample, columns, basis, np.clip(residuals, -cutoff, cutoff))):
            chosen = np.column_stack([chosen, *(columns[j]() for j in best)])
            entered.update(terms[j] for j in best)
            basis, residuals = fit(chosen)
    # Residuals that are only rounding error are zero.
    residuals = residuals * (np.abs(residuals) > 1e-10 * median(np.abs(np.r_[y[y != 0], 0])))
    names = tuple(term for term in dict(rounds[0]) if term in entered)
    return residuals, Plan(adjusted_for=names)


def _spreads_differ(sample: Sample, residuals: Floats) -> bool:
    design, squares = sample.design, (residuals / np.abs(residuals).max()) ** 2
    terms = (design.treated - design.chances) * design.to_units(squares - squares.mean())
    return bool(abs(terms.sum()) > UNEQUAL_ARM_SPREAD * np.linalg.norm(terms))


def imprecision(residuals: Floats, low: float, high: float, weights: Floats | None = None) -> float:
    """In proportion to the variance of a shift estimated from residuals clipped at these ends."""
    inside = np.average((low < residuals) & (residuals < high), weights=weights)
    clipped = np.clip(residuals, low, high)
    variance = np.average((clipped - np.average(clipped, weights=weights)) ** 2, weights=weights)
    return float(variance / inside**2) if inside else np.inf


def _most_related(
    sample: Sample, columns: Sequence[Column], basis: Floats, scores: Floats
) -> Floats:
    """The places of the columns that would add most to the fit."""

    def strengths(block: Floats) -> Floats:
        own = block - basis @ (basis.T @ block) / sample.size
        if (stratum := sample.rows.stratum) is not None:
            own = demean(own, stratum)
        sizes = np.linalg.norm(own, axis=0)
        new = sizes > 1e-6 * np.linalg.norm(block, axis=0)
        return np.abs((scores - scores.mean()) @ own) / np.where(new, sizes, np.inf)

    strength = np.concatenate([strengths(block) for _, block in in_blocks(columns)])
    best = np.argsort(-strength, kind="stable")[: min(sample.size // ROWS_PER_ENTRY, MAX_ENTRIES)]
    return np.sort(best[strength[best] > ENTRY_SCORE * scores.std()])
