"""Every null beside the additive one, and the one object that a call's arguments ask for."""

from collections.abc import Container, Mapping
from functools import cache
from typing import Any

from pdhet.formulas.model import Model
from pdhet.nulls.additive import Additive
from pdhet.nulls.bounded import Bounded
from pdhet.nulls.proportional import Proportional
from pdhet.nulls.takeup import TakeUp

#: Each refines those before it.
NULLS: tuple[type[Additive], ...] = (TakeUp, Proportional, Bounded)


def null_settings(arguments: Mapping[str, Any], model: Model) -> dict[str, Any]:
    settings = {null.argument: null.setting(arguments[null.argument], model) for null in NULLS}
    return {argument: value for argument, value in settings.items() if value is not None}


def asked_nulls(arguments: Container[str]) -> tuple[type[Additive], ...]:
    return tuple(null for null in NULLS if null.argument in arguments)


def null_of(settings: Mapping[str, Any]) -> Additive:
    return _joined(frozenset(settings))(settings)


@cache
def _joined(arguments: frozenset[str]) -> type[Additive]:
    nulls = asked_nulls(arguments)[::-1]
    return type("".join(null.__name__ for null in nulls), nulls, {}) if nulls else Additive
