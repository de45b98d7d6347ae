"""Adjusted p-values for a family of tests."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pdhet.arrays import Floats
from pdhet.errors import HetError
from pdhet.thresholds import NET_FACTOR, NET_LEVEL

WESTFALL_YOUNG = "westfall-young"


class Evidence(NamedTuple):
    """What one test brings to a family."""

    #: Before any safety net, as is `extremity`.
    pvalue: float
    #: NaN where no net ran.
    net_pvalue: float
    extremity: Floats | None


class Adjusted(NamedTuple):
    pvalues: Floats
    #: Whether the nets lowered any of them.
    lowered_by_net: bool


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

    A test's adjusted p-value is the share of draws in which it, or any test that is less extreme
    in the data, is at least as extreme as it is in the data. It is then raised to its raw p-value,
    and to the adjusted p-value of any more extreme test.

    `extremities` is tests by (1 + draws), with the observed value first. `exhaustive` draws already
    include the observed assignment.
    """
    table = np.array(extremities)
    least_extreme_first = np.argsort(table[:, 0], kind="stable")
    table = table[least_extreme_first]
    running_maxima = np.maximum.accumulate(table, axis=0)
    if exhaustive:
        running_maxima = running_maxima[:, 1:]
    shares = (running_maxima >= table[:, :1] - 1e-7).mean(axis=1)
    shares = np.maximum(shares, pvalues[least_extreme_first])
    adjusted = np.empty(len(table))
    adjusted[least_extreme_first] = np.maximum.accumulate(shares[::-1])[::-1]
    return adjusted


def holm(pvalues: Floats) -> Floats:
    """Holm's (1979) adjustment: the running maximum of (m - k + 1) times the k-th smallest."""
    order = np.argsort(pvalues)
    adjusted = np.empty(len(pvalues))
    adjusted[order] = np.maximum.accumulate(pvalues[order] * np.arange(len(pvalues), 0, -1))
    return np.minimum(adjusted, 1)


def adjust_pvalues(pvalues: Floats, adjust: str) -> Floats:
    """The p-values adjusted by a method of statsmodels' `multipletests`."""
    if adjust == "holm":
        # statsmodels runs the garbage collector for this method, which can take half a second.
        return holm(np.asarray(pvalues, float))
    from statsmodels.stats.multitest import multipletests

    # Šidák's correction takes log(0) at a p-value of one, and gets the right answer from it.
    with np.errstate(divide="ignore"):
        return multipletests(pvalues, method=adjust)[1]


def net_adjustment(adjust: str) -> str:
    """How a family's nets are adjusted. Each stops drawing in its own time, so they share none."""
    return "holm" if adjust == WESTFALL_YOUNG else adjust


def adjust_with_nets(tests: Sequence[Evidence], adjust: str, exhaustive: bool) -> Adjusted:
    """Adjust the tests and their safety nets apart, and join them by the rule for one test.

    With p and r the two adjusted p-values, the result is min(p, 10 r) where r <= 0.005, and p
    elsewhere. So the nets of a whole family add half a point to its error, as one net does.
    """
    pvalues = np.array([test.pvalue for test in tests])
    if adjust == WESTFALL_YOUNG:
        extremities = [test.extremity for test in tests if test.extremity is not None]
        adjusted = westfall_young(pvalues, extremities, exhaustive)
    else:
        adjusted = adjust_pvalues(pvalues, adjust)

    # A test without a net still counts, since a joint test's own p-value decides if it runs one.
    nets = np.nan_to_num([test.net_pvalue for test in tests], nan=1.0)
    if not is_net_significant(nets.min()):
        return Adjusted(adjusted, lowered_by_net=False)
    # A procedure that estimates the share of true nulls can go below the raw p-value, but a net
    # must not fire in a family unless it would alone.
    adjusted_nets = np.maximum(adjust_pvalues(nets, net_adjustment(adjust)), nets)
    fires = np.array([can_fire(*pair) for pair in zip(adjusted_nets, adjusted, strict=True)])
    return Adjusted(np.where(fires, NET_FACTOR * adjusted_nets, adjusted), bool(fires.any()))


def is_net_significant(net_pvalue: float) -> bool:
    return net_pvalue <= NET_LEVEL + 1e-12


def can_fire(net_pvalue: float, pvalue: float) -> bool:
    """Whether a safety net with a p-value this small would replace `pvalue`."""
    return is_net_significant(net_pvalue) and NET_FACTOR * net_pvalue < pvalue * (1 - 1e-9)
