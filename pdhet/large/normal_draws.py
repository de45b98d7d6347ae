"""When `effects` and `moderators` draw from their statistics' normal law, and not rows."""

from typing import NamedTuple

from pdhet.analyses.test.engine import MAX_RESAMPLED_ROWS, check_resampled_rows
from pdhet.large.asymptotic import DECLINED, unreliable
from pdhet.notes import Note
from pdhet.options import Options
from pdhet.plan import Plan
from pdhet.thresholds import MANY_ROWS


class Verdict(NamedTuple):
    is_normal: bool
    plan: Plan = Plan()
    notes: tuple[Note, ...] = ()


def tries_normal_law(options: Options, n_rows: int) -> bool:
    if options.inference == "permutation":
        check_resampled_rows(n_rows, "use inference='auto'")
    return options.inference == "asymptotic" or (
        options.inference == "auto" and n_rows >= MANY_ROWS
    )


def judged(reasons: list[str], options: Options, n_rows: int, has_rows: bool = True) -> Verdict:
    """`reasons` are why the law may fail. It runs all the same where rows cannot be drawn."""
    is_chosen = options.inference == "auto"
    if not reasons:
        return Verdict(True, Plan(asymptotic_conditions_met=True if is_chosen else None))
    can_draw_rows = has_rows and n_rows <= MAX_RESAMPLED_ROWS
    if is_chosen and can_draw_rows:
        return Verdict(False, DECLINED)
    notes = unreliable(reasons, "The normal law is", can_draw_rows)
    return Verdict(True, DECLINED if is_chosen else Plan(), tuple(notes))
