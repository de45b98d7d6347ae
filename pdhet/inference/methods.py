"""Which method supports which inference, design and option. Refusals and docs come from here."""

from dataclasses import dataclass

from pdhet.nulls.base import Null, NullRoute
from pdhet.nulls.table import NULLS
from pdhet.statistics.base import TestStatistic
from pdhet.statistics.characteristic import AdaptiveStatistic, ShapeStatistic, SpreadStatistic
from pdhet.statistics.conditional.statistic import ConditionalStatistic
from pdhet.statistics.martingale import MartingaleStatistic
from pdhet.statistics.modulus import ModulusStatistic
from pdhet.statistics.ranks.statistic import RankStatistic
from pdhet.statistics.sks import ShiftedKS

#: Everything that a call can ask for, and how a message names it.
FEATURES = {
    "covariates": "covariates after |",
    "controls": "controls=",
    "strata": "strata=",
    "cluster": "cluster=",
    "weights": "weights=",
    "assignments": "assignments=",
    "bandwidth": "bandwidth=",
    "theta": "theta other than 2",
    "kernel": "learner='kernel'",
    "regressor": "a regressor as learner",
    "paper": "recipe='paper'",
    "joint": "joint_test",
    **{null.feature: null.phrase for null in NULLS},
    "two nulls": "two nulls at once",
    "dask": "a Dask DataFrame",
}


def _conflicts(null: type[Null]) -> set[str]:
    """The features that a null other than the additive one cannot be joined with."""
    conflicts = {"kernel", "regressor", "paper", "joint"}
    if not null.combines:
        conflicts |= {other.feature for other in NULLS if other is not null}
    if "dask" not in null.routes:
        conflicts.add("dask")
    return conflicts


#: What a learner or a null cannot be joined with, whatever the method.
CONFLICTS = {
    "kernel": {"controls", "joint"},
    "regressor": {"controls", "joint", "strata", "cluster", "weights"},
    **{null.feature: _conflicts(null) for null in NULLS},
}


@dataclass(frozen=True)
class Method:
    title: str
    #: None for the methods that need no re-randomization.
    test: type[TestStatistic] | None
    #: The features that each inference supports. The first inference is the default.
    supports: dict[str, frozenset[str]]


def _nulls_with(route: NullRoute) -> frozenset[str]:
    return frozenset(null.feature for null in NULLS if route in null.routes)


_DESIGNS = frozenset({"controls", "strata", "cluster", "weights"})
_LINEAR = _DESIGNS | {"covariates", "bandwidth", "paper"}
_EVERY_NULL = frozenset({"two nulls", *(null.feature for null in NULLS)})

#: What counted draws allow, in the methods that have an asymptotic test and a permutation one.
COUNTABLE = _nulls_with("counted") | {"covariates", "controls", "strata", "bandwidth", "dask"}

#: What the tests on the kernel support, by inference.
_KERNEL = {
    "permutation": _LINEAR | _EVERY_NULL | {"assignments", "theta", "kernel", "regressor", "joint"},
    "bootstrap": _LINEAR | {"theta"},
    "ci": _LINEAR | _nulls_with("ci") | {"assignments", "theta"},
    "asymptotic": _LINEAR | _nulls_with("asymptotic") | {"dask"},
}
_RANKED = _DESIGNS | _nulls_with("ranks") | {"covariates", "assignments", "two nulls"}
_CONDITIONAL = _DESIGNS | _nulls_with("conditional") | {"covariates", "assignments", "two nulls"}
_FISHER = frozenset({"covariates", "controls", "assignments", "paper"})


def _without(*dropped: str) -> dict[str, frozenset[str]]:
    """What the tests on the kernel support, less these inferences and features."""
    return {
        inference: features.difference(dropped)
        for inference, features in _KERNEL.items()
        if inference not in dropped
    }


METHODS = {
    "adaptive": Method(
        "Adaptive (spread and shape)", AdaptiveStatistic, _without("bootstrap", "paper")
    ),
    "L": Method("L (spread)", SpreadStatistic, _KERNEL),
    "HKZ": Method("HKZ (shape)", ShapeStatistic, _without("covariates", "kernel", "regressor")),
    "D": Method("D (shape)", ShapeStatistic, _KERNEL),
    "ranks": Method("Rank", RankStatistic, {"permutation": _RANKED}),
    "conditional": Method("Conditional", ConditionalStatistic, {"permutation": _CONDITIONAL}),
    "modulus": Method(
        "Squared modulus", ModulusStatistic, {"permutation": _LINEAR | {"assignments"}}
    ),
    "frt": Method("Fisher randomization (SKS)", ShiftedKS, {"ci": _FISHER, "permutation": _FISHER}),
    "martingale": Method(
        "Martingale transformation", MartingaleStatistic, {"permutation": frozenset({"paper"})}
    ),
    "subsampling": Method("Quantile subsampling", None, {"subsampling": frozenset({"paper"})}),
    "variance_ratio": Method("Variance ratio", None, {"asymptotic": frozenset({"paper"})}),
}


def support_table() -> str:
    """The table as Markdown, for the manual."""
    lines = ["| `method` | `inference` | Works with |", "|---|---|---|"]
    for name, method in METHODS.items():
        for inference, features in method.supports.items():
            listed = ", ".join(feature for feature in FEATURES if feature in features)
            lines.append(f"| {name} | {inference} | {listed} |")
    return "\n".join(lines)
