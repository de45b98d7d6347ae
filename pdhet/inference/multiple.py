"""Adjusted p-values for a family of tests."""

from collections.abc import Sequence

import numpy as np

from pdhet.arrays import Floats
from pdhet.errors import HetError

WESTFALL_YOUNG = "westfall-young"


def check_adjustment(adjust: object) -> str | None:
    """`adjust`, if it is None, one of ours or a method of statsmodels' `multipletests`."""
    if adjust is None or adjust in ("auto", WESTFALL_YOUNG, "holm"):
        return adjust  # type: ignore[return-value]
    from statsmodels.stats.multitest import multipletests, multitest_methods_names

    try:
        if not isinstance(adjust, str):
            raise ValueError
        multipletests([0.1, 0.5], method=adjust)
    except ValueError:
        names = ", ".join(repr(name) for name in ("auto", WESTFALL_YOUNG, *multitest_methods_names))
        raise HetError(f"adjust={adjust!r} is not known. Use None or one of {names}.") from None
    return adjust


def westfall_young(pvalues: Floats, extremities: Sequence[Floats], exhaustive: bool) -> Floats:
    """Westfall and Young's step-down min-p adjustment, on shared draws.

    `extremities` has a row for each test: the observed value and then the draws', on a common
    scale where larger is more extreme. `exhaustive` draws already include the observed assignment.
    """
    table = np.array(extremities)
    order = np.argsort(table[:, 0], kind="stable")
    most_extreme = np.maximum.accumulate(table[order], axis=0)[:, int(exhaustive) :]
    steps = (most_extreme >= table[order, :1] - 1e-7).mean(axis=1)
    adjusted = np.empty(len(table))
    adjusted[order] = np.maximum.accumulate(np.maximum(steps, pvalues[order])[::-1])[::-1]
    return adjusted


def adjust_pvalues(pvalues: Floats, adjust: str) -> Floats:
    """The p-values adjusted by a method of statsmodels' `multipletests`."""
    from statsmodels.stats.multitest import multipletests

    # Šidák's correction takes log(0) at a p-value of one, and gets the right answer from it.
    with np.errstate(divide="ignore"):
        return multipletests(pvalues, method=adjust)[1]
