"""Every null beside the additive one, and the one object that a call's arguments ask for."""

from collections.abc import Container, Mapping
from functools import cache
from typing import Any

from pdhet.formulas.model import Model
from pdhet.nulls.additive import Additive
from pdhet.nulls.base import Null
from pdhet.nulls.bounded import Bounded
from pdhet.nulls.proportional import Proportional
from pdhet.nulls.takeup import TakeUp

#: Where several are asked for, each refines those before it.
NULLS: tuple[type[Null], ...] = (TakeUp, Proportional, Bounded)


def null_settings(arguments: Mapping[str, Any], model: Model) -> dict[str, Any]:
    """The checked value of each argument that asks for a null."""
    settings = {null.argument: null.setting(arguments[null.argument], model) for null in NULLS}
    return {argument: value for argument, value in settings.items() if value is not None}


def asked_nulls(arguments: Container[str]) -> tuple[type[Null], ...]:
    return tuple(null for null in NULLS if null.argument in arguments)


def null_of(settings: Mapping[str, Any]) -> Null:
    return _null_class(frozenset(settings))(settings)


@cache
def _null_class(arguments: frozenset[str]) -> type[Null]:
    """The null that was asked for, or a class that inherits from each of several."""
    nulls = asked_nulls(arguments)[::-1]
    if not nulls:
        return Additive
    if len(nulls) == 1:
        return nulls[0]
    shared_routes = frozenset.intersection(*(null.routes for null in nulls))
    # One null's test by sums knows nothing of the other null.
    routes = shared_routes - {"asymptotic", "counted"}
    phrase = " and ".join(null.phrase for null in nulls)
    name = "".join(null.__name__ for null in nulls)
    return type(name, nulls, {"routes": routes, "phrase": phrase})
