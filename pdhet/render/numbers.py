"""Numbers as table cells."""

import math
from typing import NamedTuple


class Number(NamedTuple):
    """Text that the package wrote, so that it is safe in any format."""

    text: str
    stars: str = ""

    def __str__(self) -> str:
        return self.text + self.stars


BLANK = Number("")


def decimal(value: float, digits: int, significant: bool = True) -> Number:
    """`digits` decimals, or more where fewer than two significant figures would show."""
    if math.isnan(value):
        return BLANK
    if value == 0 or not significant:
        return Number(f"{round(value, digits) + 0.0:.{digits}f}")
    if not 1e-6 <= abs(value) < 1e10:
        return Number(f"{value:.{min(max(digits, 1), 2)}e}")
    needed = 1 - math.floor(math.log10(abs(value))) if abs(value) < 10 ** (1 - digits) else digits
    return Number(f"{value:,.{needed}f}")


def with_error(estimate: float, error: float, digits: int) -> str:
    return f"{decimal(estimate, digits)} (SE {decimal(error, digits)})"


def percent(share: float) -> str:
    """With a decimal where a whole number would round to 0% or 100%."""
    close = 0 < min(share, 1 - share) < 0.095
    return f"{share:.1%}" if close else f"{share:.0%}"


def count(value: int) -> Number:
    return Number(f"{value:,}")


def probability(value: float, digits: int, thresholds: tuple[float, ...] = ()) -> Number:
    """A p-value, which never prints as zero."""
    if math.isnan(value):
        return BLANK
    digits = max(digits, 2)
    stars = "*" * sum(value <= threshold + 1e-12 for threshold in thresholds)
    smallest = 10.0**-digits
    return Number(f"<{smallest:.{digits}f}" if value < smallest else f"{value:.{digits}f}", stars)
