"""Whether `effects` and `moderators` take their draws from the statistics' normal law."""

from typing import NamedTuple

from pdhet.errors import UntestableError
from pdhet.inference.route import Route, RowDraws
from pdhet.large.conditions import unreliable
from pdhet.notes import Note
from pdhet.plan import Plan


class ChosenDraws(NamedTuple):
    #: False where rows are drawn.
    is_normal: bool
    plan: Plan
    notes: tuple[Note, ...] = ()


def choose_draws(route: Route, doubts: list[str]) -> ChosenDraws:
    """The first way of the route that accepts these `doubts` about the normal law."""
    plan = Plan(asymptotic_conditions_met=not doubts if route.lets_data_choose else None)
    if route.insists_on_asymptotic or (route.lets_data_choose and not doubts):
        notes = unreliable(doubts, "The normal law is", route.can_draw_rows)
        return ChosenDraws(True, plan, tuple(notes))
    if RowDraws() not in route.ways:
        raise UntestableError(route.refusal)
    return ChosenDraws(False, plan)
