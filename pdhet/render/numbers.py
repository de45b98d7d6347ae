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
    """`digits` decimals. If `significant`, more where fewer than two figures would show."""
    if math.isnan(value):
        return BLANK
    if value == 0 or not significant:
        # Adding zero turns -0.0 into 0.0.
        return Number(f"{round(value, digits) + 0.0:.{digits}f}")
    if not 1e-6 <= abs(value) < 1e10:
        return Number(f"{value:.{min(max(digits, 1), 2)}e}")
    if abs(value) < 10 ** (1 - digits):
        digits = 1 - math.floor(math.log10(abs(value)))
    return Number(f"{value:,.{digits}f}")


def fixed(value: float, digits: int) -> Number:
    """`digits` decimals, unless a value that is not zero would then print as zero."""
    is_lost = value != 0 and round(value, digits) == 0
    if is_lost or not abs(value) < 1e15:
        return decimal(value, digits)
    return Number(f"{value + 0.0:,.{digits}f}")


def amount(value: float, scale: float | None = None) -> Number:
    """A number with the decimals that suit `scale`, such as its error, or else its own size.

    They give a scale of 1 or more three significant figures, and a smaller one two.
    """
    size = abs(scale if scale and math.isfinite(scale) else value)
    if math.isinf(value):
        return Number("inf" if value > 0 else "-inf")
    if not 1e-6 <= size < 1e13 or math.isnan(value):
        return decimal(value, 0 if size == 0 else 1)
    order = math.floor(math.log10(size))
    decimals = max(2 - order if order >= 0 else 1 - order, 0)
    return Number(f"{round(value, decimals) + 0.0:,.{decimals}f}")


def in_parentheses(number: Number) -> Number:
    return Number(f"({number.text})") if number.text else number


def percent(share: float) -> str:
    """A share as a percentage, with a decimal if it is within 9.5 points of 0% or 100%."""
    is_near_an_end = 0 < min(share, 1 - share) < 0.095
    return f"{share:.1%}" if is_near_an_end else f"{share:.0%}"


def count(value: int) -> Number:
    return Number(f"{value:,}")


def probability_digits(digits: int) -> int:
    """A p-value's decimals. `digits` of 0 or 1 is meant for large amounts, so it leaves three."""
    return digits if digits >= 2 else 3


def probability(value: float, digits: int, thresholds: tuple[float, ...] = ()) -> Number:
    """A p-value, which never prints as zero, with a star for each threshold that it meets."""
    if math.isnan(value):
        return BLANK
    digits = probability_digits(digits)
    stars = "*" * sum(value <= threshold + 1e-12 for threshold in thresholds)
    smallest = 10.0**-digits
    return Number(f"<{smallest:.{digits}f}" if value < smallest else f"{value:.{digits}f}", stars)
