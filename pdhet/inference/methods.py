"""Which method supports which inference, design and option. Refusals and docs come from here."""

from dataclasses import dataclass

from pdhet.nulls.table import NULLS
from pdhet.statistics.base import TestStatistic
from pdhet.statistics.characteristic import AdaptiveStatistic, ShapeStatistic, SpreadStatistic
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

#: What the learners cannot be joined with, whatever the method.
CONFLICTS = {
    "kernel": {"controls", "joint"},
    "regressor": {"controls", "joint", "strata", "cluster", "weights"},
}
#: The same for the other nulls.
_NOT_WITH_OTHER_NULLS = {"kernel", "regressor", "paper", "joint"}
for _null in NULLS:
    _others = {other.feature for other in NULLS if _null.stands_alone and other is not _null}
    CONFLICTS[_null.feature] = _NOT_WITH_OTHER_NULLS | _others | {*["dask"] * _null.needs_pandas}


@dataclass(frozen=True)
class Method:
    title: str
    #: None for the methods that need no re-randomization.
    test: type[TestStatistic] | None
    #: The features that each inference supports. The first inference is the default.
    supports: dict[str, frozenset[str]]


_DESIGNS = frozenset({"controls", "strata", "cluster", "weights"})
_LINEAR = _DESIGNS | {"covariates", "bandwidth", "paper"}
#: What counted draws allow, in the methods that have an asymptotic test and a permutation one.
COUNTABLE = frozenset({"covariates", "controls", "strata", "bandwidth", "dask"})
COUNTABLE |= {null.feature for null in NULLS}
_FISHER = frozenset({"covariates", "controls", "assignments", "paper"})
_ADDITIVE = {
    "permutation": _LINEAR | {"assignments", "theta", "kernel", "regressor", "joint", "two nulls"},
    "bootstrap": _LINEAR | {"theta"},
    "ci": _LINEAR | {"assignments", "theta"},
    "asymptotic": _LINEAR | {"dask"},
}
_KERNEL = {
    inference: has | {null.feature for null in NULLS if inference in null.inferences}
    for inference, has in _ADDITIVE.items()
}
_RANKED = _DESIGNS | {"covariates", "assignments", "takeup", "proportional", "two nulls"}


def _without(*dropped: str) -> dict[str, frozenset[str]]:
    return {name: has.difference(dropped) for name, has in _KERNEL.items() if name not in dropped}


METHODS = {
    "adaptive": Method(
        "Adaptive (spread and shape)", AdaptiveStatistic, _without("bootstrap", "paper")
    ),
    "L": Method("L (spread)", SpreadStatistic, _KERNEL),
    "HKZ": Method("HKZ (shape)", ShapeStatistic, _without("covariates", "kernel", "regressor")),
    "D": Method("D (shape)", ShapeStatistic, _KERNEL),
    "ranks": Method(
        "Rank",
        RankStatistic,
        {"permutation": _RANKED},
    ),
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
