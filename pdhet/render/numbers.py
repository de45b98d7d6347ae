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


def fixed(value: float, digits: int) -> Number:
    """`digits` decimals, unless a value that is not zero would then print as zero."""
    is_lost = value != 0 and round(value, digits) == 0
    if is_lost or not abs(value) < 1e15:
        return decimal(value, digits)
    return Number(f"{value + 0.0:,.{digits}f}")


def amount(value: float, scale: float | None = None) -> Number:
    """With the decimals that give `scale`, or else the value, two or three significant figures."""
    size = abs(scale if scale and math.isfinite(scale) else value)
    if math.isinf(value):
        return Number("inf" if value > 0 else "-inf")
    if not 1e-6 <= size < 1e13 or math.isnan(value):
        return decimal(value, int(size != 0))
    order = math.floor(math.log10(size))
    decimals = max(2 - order if order >= 0 else 1 - order, 0)
    return Number(f"{round(value, decimals) + 0.0:,.{decimals}f}")


def in_parentheses(number: Number) -> Number:
    return Number(f"({number.text})") if number.text else number


def percent(share: float) -> str:
    """With a decimal where a whole number would round to 0% or 100%."""
    close = 0 < min(share, 1 - share) < 0.095
    return f"{share:.1%}" if close else f"{share:.0%}"


def count(value: int) -> Number:
    return Number(f"{value:,}")


def probability_digits(digits: int) -> int:
    """Few decimals are asked for the sake of large amounts, and must not coarsen p-values."""
    return digits if digits >= 2 else 3


def probability(value: float, digits: int, thresholds: tuple[float, ...] = ()) -> Number:
    """A p-value, which never prints as zero."""
    if math.isnan(value):
        return BLANK
    digits = probability_digits(digits)
    stars = "*" * sum(value <= threshold + 1e-12 for threshold in thresholds)
    smallest = 10.0**-digits
    return Number(f"<{smallest:.{digits}f}" if value < smallest else f"{value:.{digits}f}", stars)
