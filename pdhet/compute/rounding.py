"""Values that were meant to be equal, and differ only by floating-point rounding."""

import numpy as np

from pdhet.arrays import Floats

#: Roundings that a value may have been through, in the user's arithmetic and in ours.
_ROUNDINGS = 4


def relative_precision(values: Floats) -> float:
    """A bound on the values' relative rounding error.

    It is that of single precision if they seem to have been stored in it, unless they are all whole
    numbers, which it holds exactly.
    """
    with np.errstate(over="ignore"):
        is_single = (values.astype(np.float32) == values).all() and (values % 1).any()
    return _ROUNDINGS * float(np.finfo(np.float32 if is_single else np.float64).eps)


def shifted_with_ties(y: Floats, shift: Floats) -> Floats:
    """`y - shift`, with results that differ only by rounding made equal.

    A run of close neighbours merges only if the whole run is no wider than the rounding error, so
    that dense but distinct values stay apart.
    """
    shifted = y - shift
    order = np.argsort(shifted)
    ordered = shifted[order]
    error = relative_precision(y) * np.maximum(np.abs(y), np.abs(shift))[order]
    # A zero may be what is left of a difference between values of the usual size.
    error += _ROUNDINGS * np.finfo(float).eps * np.median(np.r_[np.abs(y[y != 0]), 0])
    is_first = np.r_[True, np.diff(ordered) > np.maximum(error[1:], error[:-1])]
    # Where each run starts, and which run each value is in.
    first = np.flatnonzero(is_first)
    run = np.cumsum(is_first) - 1
    width = np.maximum.reduceat(ordered, first) - ordered[first]
    narrow = width <= 2 * np.maximum.reduceat(error, first)
    shifted[order] = np.where(narrow[run], ordered[first][run], ordered)
    return shifted
