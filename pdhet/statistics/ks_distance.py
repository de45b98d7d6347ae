"""The largest distance between two arms' distribution functions, for a batch of draws.

Sort a draw's n rows, of which n₁ are treated and n₀ are not. After the first k of them,

    n₁ n₀ (F₁ - F₀) = n · (treated among the first k) - k · n₁.

That is a walk in whole numbers, which steps by n - n₁ at a treated row and by -n₁ at a control.
"""

from functools import lru_cache

import numpy as np

from pdhet.arrays import Bools, Floats, Ints
from pdhet.data.draws import Batch


def largest_gap(residuals: Floats, batch: Batch, noise: float) -> Floats:
    """The Kolmogorov-Smirnov distance max |F₁ - F₀| for each draw.

    `residuals` is (draws, rows), and is overwritten. Values within `noise` of each other are tied.
    """
    # Each value carries its arm in its last bit, which spares an argsort.
    bits = residuals.view(np.int64)
    bits &= -2
    bits |= batch.shared("bits", lambda: batch.treated.astype(np.int64))
    residuals.sort(axis=1)
    n = residuals.shape[1]
    # The walk's terms reach n².
    dtype = np.int32 if n < 40_000 else np.int64
    walk: Ints = np.cumsum(bits.astype(np.int8) & 1, axis=1, dtype=dtype)
    n_treated = walk[:, -1:].copy()
    walk *= n
    walk -= batch.shared("ranks", lambda: n_treated * np.arange(1, n + 1, dtype=dtype))
    np.abs(walk, out=walk)
    # Tied values jump together, so only the last of them counts.
    walk[:, :-1] *= residuals[:, 1:] - residuals[:, :-1] > noise
    return walk.max(axis=1) / (n_treated * (n - n_treated))[:, 0]


def largest_centred_gap(y: Floats, batch: Batch, noise: float) -> Floats:
    """`largest_gap` for one vector of outcomes, with each arm's mean removed in every draw."""
    n = len(y)
    members = batch.members(1)
    treated_total = members @ y
    n_treated = batch.shared("count", lambda: members.sum(axis=1))
    # Adding its shift to a draw's treated rows gives them the controls' mean.
    shifts = (y.sum() - treated_total) / (n - n_treated) - treated_total / n_treated
    resolution = (np.abs(y).max() + np.abs(shifts).max()) / 2**29
    if 16 <= n < 10_000 and np.ptp(n_treated) == 0 and resolution > 0:
        arms, unsure = _arms_in_order(y, shifts, batch, resolution, noise)
        gaps = _largest_excursion(arms, int(n_treated[0])) / (n_treated * (n - n_treated))
    else:
        gaps = np.empty(len(batch))
        unsure = np.ones(len(batch), bool)
    if unsure.any():
        residuals = members[unsure] * shifts[unsure, None] + y
        gaps[unsure] = largest_gap(residuals, Batch(batch.treated[unsure]), noise)
    return gaps


def _arms_in_order(
    y: Floats, shifts: Floats, batch: Batch, resolution: float, noise: float
) -> tuple[Ints, Bools]:
    """Each draw's arms in the order of the shifted outcomes, as (draws, rows), and which to redo.

    Outcomes are rounded to `resolution` and sorted as 32-bit keys, odd for the treated, which is
    faster. A draw must be redone in double precision if two keys are too close to be sure of.
    """
    odd_shifts = 2 * np.rint(shifts / resolution).astype(np.int32) + 1
    keys = batch.shared("int32", lambda: batch.treated.astype(np.int32)) * odd_shifts[:, None]
    keys += 2 * np.rint(y / resolution).astype(np.int32)
    keys.sort(axis=1)
    unsure = (keys[:, 1:] - keys[:, :-1]).min(axis=1) < 8 + 2 * noise / resolution
    return keys.astype(np.uint8) & 1, unsure


@lru_cache(maxsize=4)
def _walk_tables(n: int, n_treated: int) -> tuple[Ints, Ints, Ints]:
    """What the walk does over 16 rows, for each of the 65,536 words that their arms can spell.

    The tables hold its net move, and its highest and lowest points relative to its last one.
    """
    bits = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1).astype(np.int32)
    walks = (n * bits - n_treated).cumsum(axis=1, dtype=np.int32)
    net = walks[:, -1]
    top = walks.max(axis=1) - net
    bottom = walks.min(axis=1) - net
    # Those are for one byte. In a word's table, rows are the second byte and columns the first.
    return (
        (net[:, None] + net).ravel(),
        np.maximum(top[:, None], top - net[:, None]).ravel(),
        np.minimum(bottom[:, None], bottom - net[:, None]).ravel(),
    )


def _largest_excursion(arms: Ints, n_treated: int) -> Ints:
    """Each draw's largest |walk|, taken 16 steps at a time. `arms` is (draws, sorted rows)."""
    n = arms.shape[1]
    net, top, bottom = _walk_tables(n, n_treated)
    n_in_words = n - n % 16
    # Draws run along the last axis, where sums and maxima over the steps are vectorized.
    words = np.packbits(arms[:, :n_in_words], axis=1).view("<u2").T.astype(np.intp, order="C")
    ends = net.take(words).cumsum(axis=0, dtype=np.int32)
    rest = (n * arms[:, n_in_words:].T.astype(np.int32) - n_treated).cumsum(axis=0) + ends[-1]
    farthest = np.maximum(top.take(words) + ends, -ends - bottom.take(words)).max(axis=0)
    return np.maximum(farthest, np.abs(rest).max(axis=0, initial=0))
