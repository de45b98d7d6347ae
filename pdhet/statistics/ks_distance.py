"""The largest distance between two arms' distribution functions, for a batch of draws."""

from functools import lru_cache

import numpy as np

from pdhet.arrays import Floats, Ints
from pdhet.data.draws import Batch


def largest_gap(residuals: Floats, batch: Batch, noise: float) -> Floats:
    """The Kolmogorov-Smirnov distance max |F₁ - F₀| for each draw.

    `residuals` is draws by rows, and is overwritten. Values within `noise` of each other are tied.
    """
    # Each value carries its arm in its last bit, which spares an argsort.
    bits = residuals.view(np.int64)
    bits &= -2
    bits |= batch.shared("bits", lambda: batch.treated.astype(np.int64))
    residuals.sort(axis=1)
    n = residuals.shape[1]
    kind = np.int32 if n < 40_000 else np.int64
    gaps: Ints = np.cumsum(bits.astype(np.int8) & 1, axis=1, dtype=kind)
    n_treated = gaps[:, -1:].copy()
    gaps *= n
    gaps -= batch.shared("ranks", lambda: n_treated * np.arange(1, n + 1, dtype=kind))
    np.abs(gaps, out=gaps)
    # Tied values jump together.
    gaps[:, :-1] *= residuals[:, 1:] - residuals[:, :-1] > noise
    return gaps.max(axis=1) / (n_treated * (n - n_treated))[:, 0]


def largest_centred_gap(y: Floats, batch: Batch, noise: float) -> Floats:
    """`largest_gap` for one vector of outcomes, with each arm's mean removed in every draw."""
    members, n = batch.members(1), len(y)
    treated_total, count = members @ y, batch.shared("count", lambda: members.sum(axis=1))
    shifts = (y.sum() - treated_total) / (n - count) - treated_total / count
    gaps, unsure = np.empty(len(batch)), np.ones(len(batch), bool)
    resolution = (np.abs(y).max() + np.abs(shifts).max()) / 2**29
    if 16 <= n < 10_000 and np.ptp(count) == 0 and resolution > 0:
        # 32-bit keys, odd for the treated, sort faster. A draw whose keys are too
        # close for their order to be sure is redone in double precision.
        odd = 2 * np.rint(shifts / resolution).astype(np.int32) + 1
        keys = batch.shared("int32", lambda: batch.treated.astype(np.int32)) * odd[:, None]
        keys += 2 * np.rint(y / resolution).astype(np.int32)
        keys.sort(axis=1)
        unsure = (keys[:, 1:] - keys[:, :-1]).min(axis=1) < 8 + 2 * noise / resolution
        gaps = _largest_excursion(keys.astype(np.uint8) & 1, int(count[0])) / (count * (n - count))
    if unsure.any():
        residuals = members[unsure] * shifts[unsure, None] + y
        gaps[unsure] = largest_gap(residuals, Batch(batch.treated[unsure]), noise)
    return gaps


@lru_cache(maxsize=4)
def _walk_tables(n: int, n_treated: int) -> tuple[Ints, Ints, Ints]:
    """Lookup tables for the walk that steps by n - n_treated at a treated row, else by -n_treated.

    For each 16-bit word of arms: the net move, and the highest and lowest points relative to the
    last one.
    """
    bits = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1).astype(np.int32)
    walks = (n * bits - n_treated).cumsum(axis=1, dtype=np.int32)
    net = walks[:, -1]
    top, bottom = walks.max(axis=1) - net, walks.min(axis=1) - net
    # Rows are the second byte, and columns the first.
    return (
        (net[:, None] + net).ravel(),
        np.maximum(top[:, None], top - net[:, None]).ravel(),
        np.minimum(bottom[:, None], bottom - net[:, None]).ravel(),
    )


def _largest_excursion(arms: Ints, n_treated: int) -> Ints:
    """max over k of |n · (treated among the first k) - k · n_treated|, 16 steps at a time."""
    n = arms.shape[1]
    net, top, bottom = _walk_tables(n, n_treated)
    whole = n - n % 16
    # Draws run along the last axis, where sums and maxima over the steps are vectorized.
    words = np.packbits(arms[:, :whole], axis=1).view("<u2").T.astype(np.intp, order="C")
    ends = net.take(words).cumsum(axis=0, dtype=np.int32)
    rest = (n * arms[:, whole:].T.astype(np.int32) - n_treated).cumsum(axis=0) + ends[-1]
    farthest = np.maximum(top.take(words) + ends, -ends - bottom.take(words)).max(axis=0)
    return np.maximum(farthest, np.abs(rest).max(axis=0, initial=0))
