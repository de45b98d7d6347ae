"""What a constant effect and the covariates leave of an outcome, with its tails clipped."""

from typing import NamedTuple

import numpy as np

from pdhet.arrays import Bools, Floats
from pdhet.compute.groups import membership
from pdhet.compute.order_statistics import median
from pdhet.data.sample import Sample
from pdhet.estimation.huber import huber
from pdhet.estimation.refit import orthonormal_basis
from pdhet.estimation.robust import robust_sd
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


class ClippedResiduals(NamedTuple):
    values: Floats
    #: The rows that would move with an error in the constant effect.
    unclipped: Bools


def clipped_residuals(sample: Sample, candidates: list[Floats], has_atom: bool) -> ClippedResiduals:
    """`sample.y` is already roughly aligned, and with an atom, exactly.

    Clipping is harmless while both arms have one law. Where they differ, it would cost them
    different amounts, and a covariate that only sets the noise would pass for a moderator.
    """
    y, everyone = sample.y - median(sample.y), np.ones(sample.size, bool)
    if has_atom:
        # Huber's fit would be flat, so the tails go first.
        low, high = np.quantile(
            np.r_[0, y[y != 0]], [CLIP_BESIDE_ATOM, 1 - CLIP_BESIDE_ATOM], method="nearest"
        )
        tamed = np.clip(y, min(low, 0), max(high, 0))
        found = ClippedResiduals(_residuals(sample, tamed, candidates, robust=False), everyone)
    else:
        residuals = _residuals(sample, y, candidates, robust=True)
        windows = np.quantile(residuals, CLIP_WINDOWS)
        clipped = np.clip(residuals, *min(windows, key=lambda w: _imprecision(residuals, *w)))
        centre = np.average(clipped, weights=sample.weights)
        found = ClippedResiduals(clipped - centre, clipped == residuals)
    if found.values.any() and not _spreads_differ(sample, found.values):
        return found
    return ClippedResiduals(_residuals(sample, y, candidates, robust=False), everyone)


def _residuals(sample: Sample, y: Floats, candidates: list[Floats], robust: bool) -> Floats:
    """Of one fit for both arms, on the controls and the best of each block of candidates."""
    threshold = HUBER_CLIP if robust else _NO_THRESHOLD

    def fit(columns: Floats) -> tuple[Floats, Floats]:
        basis = orthonormal_basis(columns)
        return basis, huber(basis, y, sample.weights, sample.rows.stratum, threshold).residuals

    chosen = np.column_stack([sample.treated, sample.controls])
    basis, residuals = fit(chosen)
    for block in candidates:
        cutoff = threshold * robust_sd(residuals)
        if len(best := _most_related(sample, block, basis, np.clip(residuals, -cutoff, cutoff))):
            chosen = np.column_stack([chosen, block[:, best]])
            basis, residuals = fit(chosen)
    return residuals * (np.abs(residuals) > 1e-10 * median(np.abs(np.r_[y[y != 0], 0])))


def _spreads_differ(sample: Sample, residuals: Floats) -> bool:
    design, squares = sample.design, (residuals / np.abs(residuals).max()) ** 2
    terms = (design.treated - design.chances) * design.to_units(squares - squares.mean())
    return bool(abs(terms.sum()) > UNEQUAL_ARM_SPREAD * np.linalg.norm(terms))


def _imprecision(residuals: Floats, low: float, high: float) -> float:
    """In proportion to the variance of a shift estimated from residuals clipped at these ends."""
    inside = np.mean((low < residuals) & (residuals < high))
    return float(np.clip(residuals, low, high).var() / inside**2) if inside else np.inf


def _most_related(sample: Sample, block: Floats, basis: Floats, scores: Floats) -> Floats:
    """The places of the columns that would add most to the fit."""
    own = block - basis @ (basis.T @ block) / sample.size
    if (stratum := sample.rows.stratum) is not None:
        own -= (membership(stratum) @ own / np.bincount(stratum)[:, None])[stratum]
    sizes = np.linalg.norm(own, axis=0)
    new = sizes > 1e-6 * np.linalg.norm(block, axis=0)
    strength = np.abs((scores - scores.mean()) @ own) / np.where(new, sizes, np.inf)
    best = np.argsort(-strength, kind="stable")[: min(sample.size // ROWS_PER_ENTRY, MAX_ENTRIES)]
    return np.sort(best[strength[best] > ENTRY_SCORE * scores.std()])
