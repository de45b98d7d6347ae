"""The router: from a call, its null and its data's size, the ways to try, in order.

No other file chooses a way by the number of rows. A way may still decline once it has seen the
data, and the next is then tried.
"""

from dataclasses import dataclass

import numpy as np

from pdhet.arrays import Ints
from pdhet.errors import HetError
from pdhet.inference.methods import METHODS
from pdhet.nulls.base import Null, NullRoute
from pdhet.options import Options
from pdhet.thresholds import (
    AUTO_MARGIN,
    MANY_ROWS,
    MAX_RESAMPLED_ROWS,
    MIN_COUNTED_PER_ARM,
    MIN_COUNTED_ROWS,
    MIN_ROWS_PER_CELL,
)


@dataclass(frozen=True)
class Asymptotic:
    """The large-sample law of the statistics, from passes of sums."""

    #: It declines unless each of its conditions holds with this factor to spare. With None it
    #: never declines, and a condition that fails is a warning.
    margin: float | None = None


@dataclass(frozen=True)
class Counted:
    """Re-randomizations drawn as the number of treated at each value of the outcome."""

    #: It declines past this many cells, or if slopes or controls are left to fit.
    most_cells: float = np.inf


@dataclass(frozen=True)
class RowDraws:
    """Draws that give every row an arm, as `Options.inference` says. It never declines."""


@dataclass(frozen=True)
class Direct:
    """A method that brings its own reference distribution. It never declines."""


Way = Asymptotic | Counted | RowDraws | Direct


@dataclass(frozen=True)
class Route:
    ways: tuple[Way, ...]
    #: Whether the rows are in memory and few enough to draw, whichever ways were chosen.
    can_draw_rows: bool
    #: Why the outcome cannot be analysed if no way is left.
    refusal: str = ""

    @property
    def by_sums(self) -> tuple[Asymptotic | Counted, ...]:
        """The ways that run on passes of sums. They always come first."""
        return tuple(way for way in self.ways if isinstance(way, Asymptotic | Counted))

    @property
    def tries_asymptotic(self) -> bool:
        return any(isinstance(way, Asymptotic) for way in self.ways)

    @property
    def lets_data_choose(self) -> bool:
        """Whether the asymptotic law comes first, but only if its conditions hold."""
        return any(isinstance(way, Asymptotic) and way.margin is not None for way in self.ways)

    @property
    def insists_on_asymptotic(self) -> bool:
        """Whether that law is used in the end, even if its conditions fail."""
        return Asymptotic(margin=None) in self.ways


def route_of_test(options: Options, null: Null, n_rows: int, unit_counts: Ints) -> Route:
    """For `test`, `joint_test` and the tests that `placebo` and `power` simulate.

    `n_rows` are those of one comparison, and `unit_counts` its units by stratum and arm.
    """
    can_draw_rows = _can_draw_rows(options, n_rows)
    if METHODS[options.method].test is None:
        return Route((Direct(),), can_draw_rows)

    is_auto = options.inference == "auto"
    has_law = "asymptotic" in null.routes
    # Passing `n_resamples` asks for draws.
    prefers_law = is_auto and has_law and n_rows >= MANY_ROWS and not options.n_resamples_given
    ways: list[Way] = []
    if options.inference == "asymptotic":
        ways.append(Asymptotic())
    if prefers_law:
        ways.append(Asymptotic(AUTO_MARGIN))
    if options.countable and "counted" in null.routes:
        ways += _counting(options, n_rows, unit_counts, prefers_law)
    if can_draw_rows:
        ways.append(RowDraws())
    elif prefers_law or (is_auto and has_law and options.on_dask):
        ways.append(Asymptotic())
    return Route(tuple(ways), can_draw_rows, _why_no_test(options, n_rows))


def route_of_estimate(options: Options, null: Null, n_rows: int) -> Route:
    """For `effects` and `moderators`, whose draws are of rows or from a normal law."""
    can_draw_rows = _can_draw_rows(options, n_rows)
    if options.inference == "asymptotic":
        require_route(null, "normal law", "inference='asymptotic'")
        return Route((Asymptotic(),), can_draw_rows)

    is_large = options.on_dask or n_rows >= MANY_ROWS
    prefers_law = options.inference == "auto" and is_large and "normal law" in null.routes
    ways: list[Way] = []
    if prefers_law:
        # The conditions of these calls were set with no margin to spare.
        ways.append(Asymptotic(margin=1))
    if can_draw_rows:
        ways.append(RowDraws())
    elif prefers_law:
        ways.append(Asymptotic())
    remedy = "use inference='auto'" if "normal law" in null.routes else "use a sample of them"
    return Route(tuple(ways), can_draw_rows, _too_many_rows(n_rows, remedy))


def require_route(null: Null, route: NullRoute, asked: str) -> None:
    """Refuse what the user `asked` for, unless the null has opted in to the route that it takes."""
    if route not in null.routes:
        raise HetError(f"{asked} does not work with {null.phrase}.")


def _can_draw_rows(options: Options, n_rows: int) -> bool:
    return not options.on_dask and n_rows <= MAX_RESAMPLED_ROWS


def _counting(options: Options, n_rows: int, unit_counts: Ints, prefers_law: bool) -> list[Way]:
    """Counted draws, where they are wanted and may be faster than drawing rows."""
    if options.inference not in ("auto", "permutation"):
        return []
    if options.on_dask:
        asks_for_draws = options.inference == "permutation" or options.n_resamples_given
        return [Counted()] if asks_for_draws or prefers_law else []
    # The whole frame's size decides, so that no seeded p-value of a smaller frame ever moves.
    if options.frame_rows < MANY_ROWS or n_rows < MIN_COUNTED_ROWS:
        return []
    if unit_counts.min(axis=1).sum() < MIN_COUNTED_PER_ARM:
        return []
    if n_rows > MAX_RESAMPLED_ROWS:
        return [Counted(most_cells=n_rows)]
    return [Counted(most_cells=n_rows / MIN_ROWS_PER_CELL)]


def _why_no_test(options: Options, n_rows: int) -> str:
    if not options.on_dask:
        remedy = "with the default method, use inference='asymptotic', which says when in doubt"
        return _too_many_rows(n_rows, remedy)
    if options.inference == "permutation":
        return (
            "on a Dask frame, permutation takes covariates and controls only where many "
            "rows share one value, and with effect='proportional' no strata; leave them "
            "out, or use inference='asymptotic'"
        )
    # The asymptotic test was insisted on, and only a share of zeros can leave it without a law.
    return "each arm is all zero or has no zero"


def _too_many_rows(n_rows: int, remedy: str) -> str:
    return (
        f"resampling of this kind is limited to {MAX_RESAMPLED_ROWS:,} rows and there are "
        f"{n_rows:,}; {remedy}"
    )
