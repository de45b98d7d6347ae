"""Options are checked here, once, against the table of methods."""

import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np

from pdhet.errors import HetError
from pdhet.estimation.scikit_learn import is_regressor
from pdhet.formulas.model import Model
from pdhet.inference.methods import CONFLICTS, COUNTABLE, FEATURES, METHODS
from pdhet.nulls.table import NULLS
from pdhet.options import Options

MAX_RESAMPLES = 1_000_000
MAX_GRID = 1001


def _either(names: Iterable[Any]) -> str:
    return ", ".join(map(repr, names))


def one_of(value: Any, name: str, choices: Iterable[str]) -> str:
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise HetError(f"{name}={value!r} is not known. Use one of {_either(choices)}.")
    return value


def whole_number(value: Any, name: str, low: int, high: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise HetError(f"{name} must be a whole number, not {value!r}.")
    if not low <= int(value) <= high:
        raise HetError(f"{name} must be from {low:,} to the limit of {high:,}, not {value:,}.")
    return int(value)


def positive_number(value: Any, name: str, high: float = 1e100) -> float:
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Real)
        or not 0 < float(value) <= high
    ):
        span = "a positive number" if high == 1e100 else f"a number in (0, {high:g}]"
        raise HetError(f"{name} must be {span}, not {value!r}.")
    return float(value)


def seed_from(rng: Any) -> int:
    if rng is None:
        rng = np.random.default_rng()
    if isinstance(rng, np.random.SeedSequence | np.random.BitGenerator):
        rng = np.random.default_rng(rng)
    if isinstance(rng, np.random.Generator):
        return int(rng.integers(2**63))
    if isinstance(rng, bool) or not isinstance(rng, numbers.Integral) or int(rng) < 0:
        raise HetError(f"rng must be a non-negative integer or a numpy Generator, not {rng!r}.")
    return int(rng)


def check_workers(n_jobs: Any, progress: Any) -> None:
    if n_jobs is not None and whole_number(n_jobs, "n_jobs", -1024, 1024) == 0:
        raise HetError("n_jobs=0 supported no meaning. Use 1 for one thread or -1 for all cores.")
    if progress is not None and not isinstance(progress, bool | np.bool_):
        raise HetError(f"progress must be True, False or None, not {progress!r}.")


def _check_learner(learner: Any, model: Model) -> None:
    if isinstance(learner, str):
        one_of(learner, "learner", ("ols", "kernel"))
    elif not is_regressor(learner):
        raise HetError(
            f"learner must be 'ols', 'kernel' or an instance with fit and predict, not {learner!r}."
        )
    if learner != "ols" and not all(each.covariates for each in model.by_baseline):
        raise HetError("learner= needs covariates after '|'; without any, use learner='ols'.")


def check_options(
    model: Model,
    extra_features: set[str],
    *,
    method: Any,
    recipe: Any,
    inference: Any,
    bandwidth: Any,
    theta: Any,
    learner: Any,
    n_resamples: Any,
    grid_size: Any,
    rng: Any,
) -> Options:
    """`inference` stays "auto" only where the data decide between permutation and asymptotic."""
    one_of(recipe, "recipe", ("robust", "paper"))
    if method is None and recipe == "robust":
        method = "adaptive"
    elif method is None:
        method = "D" if model.jointly.covariates else "L"
    supports = METHODS[one_of(method, "method", METHODS)].supports
    inferences = dict.fromkeys(name for entry in METHODS.values() for name in entry.supports)
    one_of(inference, "inference", ["auto", *inferences])
    _check_learner(learner, model)
    theta = positive_number(theta, "theta", 2)
    asked = {
        "covariates": model.jointly.covariates,
        "controls": model.jointly.controls,
        "strata": model.strata,
        "cluster": model.cluster is not None,
        "weights": model.weights is not None,
        "bandwidth": bandwidth is not None,
        "theta": theta != 2,
        "kernel": learner == "kernel",
        "regressor": not isinstance(learner, str),
        "paper": recipe == "paper",
    }
    features = extra_features | {name for name, wanted in asked.items() if wanted}
    _check_conflicts(features)
    countable = features <= COUNTABLE and {"asymptotic", "permutation"} <= supports.keys()
    if countable:
        # Counted draws are what lets a Dask frame be permuted.
        features.discard("dask")
    if inference == "auto":
        possible = [name for name, supported in supports.items() if features <= supported]
        chosen = possible[0] if possible else next(iter(supports))
        is_left_to_router = (
            chosen == "permutation" and "asymptotic" in possible and recipe == "robust"
        )
    else:
        chosen = inference
        is_left_to_router = False
    if not features <= supports.get(chosen, frozenset()) or chosen not in supports:
        raise _unsupported(method, chosen, features)
    if grid_size is not None:
        if chosen != "ci":
            raise HetError("grid_size= applies only to inference='ci'.")
        grid_size = whole_number(grid_size, "grid_size", 3, MAX_GRID)
    return Options(
        method,
        recipe,
        "auto" if is_left_to_router else chosen,
        None if bandwidth is None else positive_number(bandwidth, "bandwidth"),
        theta,
        learner,
        whole_number(n_resamples, "n_resamples", 1, MAX_RESAMPLES),
        grid_size,
        seed_from(rng),
        countable,
    )


def _named(features: Iterable[str]) -> str:
    return " and ".join(text for name, text in FEATURES.items() if name in features)


def _check_conflicts(features: set[str]) -> None:
    for feature, others in CONFLICTS.items():
        if feature in features and others & features:
            raise HetError(
                f"{FEATURES[feature]} does not work with {_named(others & features)}. "
                + _remedy(feature, features)
            )


def _remedy(feature: str, features: set[str]) -> str:
    """What a learner or a null does work with."""
    if feature in ("kernel", "regressor"):
        return "learner='ols' does, and takes splines such as bs(x, df=5)."
    remedy = "It works with the default recipe and learner, on one outcome at a time"
    if "dask" in CONFLICTS[feature]:
        remedy += " of a pandas frame"
    if any(null.feature in features and not null.combines for null in NULLS):
        remedy += ", and with no other null"
    return remedy + "."


def _unsupported(method: str, inference: str, features: set[str]) -> HetError:
    supports = METHODS[method].supports
    if inference in supports:
        lacking = _named(features - supports[inference])
        problem = f"method={method!r} with inference={inference!r} does not work with {lacking}."
    else:
        problem = f"method={method!r} does not offer inference={inference!r}."
    if "dask" in features and inference == "permutation":
        problem += " Only the default recipe permutes there, and without clusters or weights."
    working = [
        f"method={name!r} with inference {_either(ways)}"
        for name, entry in METHODS.items()
        if (ways := [way for way, supported in entry.supports.items() if features <= supported])
    ]
    if not working:
        return HetError(
            f"{problem} No method takes {_named(features)} together; method='L' and method='D' "
            "with inference='permutation' on a pandas frame take the most."
        )
    return HetError(f"{problem} What works for this call: {'; '.join(working)}.")


def check_terms(model: Model, call_name: str) -> None:
    if not model.covariates:
        raise HetError(f"{call_name} needs covariates after '|', as in 'y ~ D | age + sex'.")
    for each in model.by_baseline:
        if not each.covariates:
            raise HetError(
                f"{call_name} needs covariates, and {each.outcomes[0].text} has none, as baseline= "
                "gives it no baseline."
            )
