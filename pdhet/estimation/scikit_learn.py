"""What the package knows of scikit-learn's protocol, which a user's regressor need not follow.

A learner is a tree of parts: a search holds a pipeline, which holds a scaler and a forest. The
functions here read that tree, and change private copies of it. scikit-learn is never imported
unless the user has done so.
"""

import inspect
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

from pdhet.arrays import Floats, Ints
from pdhet.compute.seeding import parts_of, seed_everything

WEIGHTS = "sample_weight"
#: What `set_fit_request` and `set_output` store, which are settings too.
_KEPT_BY_CLONE = {"_metadata_request", "_sklearn_output_config"}


class Route(NamedTuple):
    """A way to get the rows' weights and clusters to the parts of a learner that use them."""

    #: The keyword of `fit` that carries the weights, such as "ridge__sample_weight".
    weights_keyword: str | None = None
    #: Whether metadata routing is on during the fit. None leaves it as the user has it.
    routing: bool | None = None
    #: Whether the clusters are passed as `groups`. If not, grouped folds are drawn beforehand.
    passes_groups: bool = False


def is_regressor(learner: Any) -> bool:
    # A stack hides `predict` until it is fitted, but its class has it.
    predicts = hasattr(learner, "predict") or hasattr(type(learner), "predict")
    return not isinstance(learner, type) and hasattr(learner, "fit") and predicts


def _has_settings(part: Any) -> bool:
    return hasattr(part, "get_params") and hasattr(part, "set_params")


def _parameters(function: Any) -> list[inspect.Parameter]:
    try:
        return list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return []


def _names(function: Any, keyword: str) -> bool:
    return any(parameter.name == keyword for parameter in _parameters(function))


def _takes_any_keyword(function: Any) -> bool:
    return any(parameter.kind is parameter.VAR_KEYWORD for parameter in _parameters(function))


def _regressors(learner: Any) -> list[Any]:
    return [part for part in parts_of(learner) if is_regressor(part)]


# ---- A fresh start


def seed_and_cool(model: Any, seed: int) -> None:
    """An unseeded part would read NumPy's global state; a warm one would recall its last fit."""
    if _has_settings(model):
        settings = model.get_params().items()
        unseeded = [k for k, value in settings if k.endswith("random_state") and value is None]
        warm = [k for k, value in settings if k.endswith("warm_start") and value]
        model.set_params(**dict.fromkeys(unseeded, seed), **dict.fromkeys(warm, False))
    for part in parts_of(model):
        if _has_settings(part) and vars(part).get("warm_start"):
            part.warm_start = False
    seed_everything(model, seed)


def _is_fitted(part: Any) -> bool:
    """By scikit-learn's convention, the names of what a fit learns end in an underscore."""
    learnt = [name for name in vars(part) if name.endswith("_") and not name.startswith("__")]
    return _has_settings(part) and bool(learnt)


def holds_a_fit(learner: Any) -> bool:
    return any(_is_fitted(part) for part in parts_of(learner))


def erase_fits(model: Any, original: Any) -> None:
    """Put each fitted part back as it was built. Unlike `clone`, this reaches into any wrapper.

    A part that refused to be copied from the `original` is still the user's, and is left alone.
    """
    users_parts = {id(part) for part in parts_of(original)}
    for part in parts_of(model):
        if _is_fitted(part) and id(part) not in users_parts:
            settings = part.get_params(deep=False)
            for name in vars(part).keys() - _KEPT_BY_CLONE:
                del vars(part)[name]
            type(part).__init__(part, **settings)


def raise_inner_errors(model: Any) -> None:
    """A search otherwise scores a failed candidate as missing, and goes on without it."""
    for part in parts_of(model):
        if "error_score" in vars(part):
            part.error_score = "raise"


# ---- Weights


def _is_plain(learner: Any) -> bool:
    """Whether the signature of `fit` tells all: no other part fits, and it hides no keyword."""
    return len(_regressors(learner)) == 1 and not _takes_any_keyword(learner.fit)


def may_drop_keywords(learner: Any) -> bool:
    """scikit-learn's own parts forward a keyword or refuse it. Another's `**kwargs` may not."""
    return any(
        _takes_any_keyword(part.fit)
        and not _names(part.fit, WEIGHTS)
        and not type(part).__module__.startswith("sklearn.")
        for part in _regressors(learner)
    )


def possible_routes(learner: Any, has_weights: bool, has_clusters: bool) -> list[Route]:
    """The best first, and those without the weights last. Only a fit can tell which ones work."""
    routes = _weighted_routes(learner) if has_weights else []
    if not (routes and _is_plain(learner)):
        routes.append(Route())
    if has_clusters and _names(learner.fit, "groups"):
        return [route._replace(passes_groups=True) for route in routes]
    if has_clusters and with_grouped_folds(learner) and _can_route():
        # Folds that lie inside other folds cannot be drawn beforehand, so they need routing.
        if Route(WEIGHTS, routing=True) in routes:
            routes.insert(-1, Route(WEIGHTS, routing=True, passes_groups=True))
        routes.append(Route(routing=True, passes_groups=True))
    return routes


def _weighted_routes(learner: Any) -> list[Route]:
    routes = [Route(WEIGHTS)] if _names(learner.fit, WEIGHTS) else []
    if _is_plain(learner):
        return routes
    # Routing alone reaches a search's score and a stack's pipelines, but not every estimator
    # supports it, and old releases of scikit-learn have few that do.
    if _can_route() and all(map(_can_request_weights, _regressors(learner))):
        routes.append(Route(WEIGHTS, routing=True))
    return routes + [Route(keyword, routing=False) for keyword in _weight_keywords(learner)]


def _weight_keywords(model: Any) -> Iterator[str]:
    """Without routing, a pipeline wants its last step's name first, and the rest pass theirs on."""
    if _names(model.fit, WEIGHTS):
        yield WEIGHTS
    elif isinstance(getattr(model, "steps", None), list):
        name, last_step = model.steps[-1]
        if is_regressor(last_step):
            yield from (f"{name}__{keyword}" for keyword in _weight_keywords(last_step))
    elif _takes_any_keyword(model.fit):
        inner = [part for part in vars(model).values() if is_regressor(part)]
        yield from _weight_keywords(inner[0]) if len(inner) == 1 else [WEIGHTS]


def _can_route() -> bool:
    sklearn = sys.modules.get("sklearn")
    return sklearn is not None and "enable_metadata_routing" in sklearn.get_config()


def routing_as(enabled: bool | None) -> AbstractContextManager[Any]:
    """The setting is the thread's own, so other fits do not see it."""
    if enabled is None or not _can_route():
        return nullcontext()
    return sys.modules["sklearn"].config_context(enable_metadata_routing=enabled)


def _request(part: Any, method: str) -> Any:
    """What the user has set for this method's weights: True, False, an alias or None."""
    requests = getattr(part, "_metadata_request", None)
    return getattr(getattr(requests, method, None), "requests", {}).get(WEIGHTS)


def _can_request_weights(regressor: Any) -> bool:
    if _names(regressor.fit, WEIGHTS):
        return hasattr(regressor, "set_fit_request") or not _has_settings(regressor)
    return _takes_any_keyword(regressor.fit)


def request_weights(model: Any) -> None:
    """Have every regressor and score ask for the weights. A transformer keeps the user's choice."""
    for part in parts_of(model):
        for method in ("fit", "score"):
            set_request = getattr(part, f"set_{method}_request", None)
            if set_request is not None and _names(getattr(part, method, None), WEIGHTS):
                set_request(sample_weight=is_regressor(part) or bool(_request(part, method)))
        if _has_settings(part) and vars(part).get("scoring") is not None:
            part.scoring = _weighted_scoring(part.scoring)


def _weighted_scoring(scoring: Any) -> Any:
    from sklearn.metrics import get_scorer  # type: ignore[import-untyped]

    if isinstance(scoring, list | tuple | set):
        return {name: _weighted_scoring(name) for name in scoring}
    if isinstance(scoring, dict):
        return {name: _weighted_scoring(scorer) for name, scorer in scoring.items()}
    try:
        return get_scorer(scoring).set_score_request(sample_weight=True)
    except (AttributeError, ValueError):
        # It is the user's own function, or a name such as a booster's "loss", and no scorer.
        return scoring


# ---- Clusters


def with_grouped_folds(learner: Any) -> list[Any]:
    """The parts whose `cv` splits rows by their groups."""
    return [part for part in parts_of(learner) if _uses_groups(vars(part).get("cv"))]


def _uses_groups(splitter: Any) -> bool:
    """scikit-learn's splitters all take `groups`, and say whether they use them."""
    if not hasattr(splitter, "get_n_splits"):
        return False
    if type(splitter).__module__.startswith("sklearn."):
        return bool(splitter.get_metadata_routing().split.requests.get("groups"))
    return _names(splitter.split, "groups")


def draw_grouped_folds(model: Any, x: Floats, y: Floats, groups: Ints) -> None:
    """Every `cv` takes a list of folds, where a stack or a `LassoCV` has no way to take groups."""
    for part in with_grouped_folds(model):
        part.cv = list(part.cv.split(x, y, groups))
