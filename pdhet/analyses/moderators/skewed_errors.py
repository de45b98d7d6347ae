"""Margins for a group's effect where an arm is skewed and has few units.

A group that happens to lack the arm's rare large values has both a low mean and a small standard
error, and its own rows cannot show it. The term's other groups can, so each group takes the arm's
skewness, and part of its variance, from all of them.
"""

from typing import NamedTuple

import numpy as np

from pdhet.arrays import Floats, Ints
from pdhet.thresholds import BORROWED_UNITS, SKEWNESS_ALLOWANCE


class ErrorParts(NamedTuple):
    """Independent parts of the groups' errors, such as the two arms': parts by groups."""

    variance: Floats
    #: The sum of the cubes of the units' scores.
    third_moment: Floats
    #: The effective number of units behind it.
    units: Floats


class SkewedErrors(NamedTuple):
    """By group, of the estimated effect."""

    error: Floats
    skewness: Floats

    def margins(self, normal_critical: float, t_critical: Floats) -> tuple[Floats, Floats]:
        """The margins below and above the estimate.

        With skewness γ, the t statistic's quantile on the side of the long tail is further out by
        γ (2z² + 1) / 6, by the first term of its Edgeworth expansion. A sample understates γ.
        """
        excess = SKEWNESS_ALLOWANCE * self.skewness * (2 * normal_critical**2 + 1) / 6
        below = self.error * (t_critical + np.maximum(-excess, 0))
        above = self.error * (t_critical + np.maximum(excess, 0))
        return below, above


def skewed_errors(parts: ErrorParts, term: Ints) -> SkewedErrors:
    """Each group's standard error and skewness, with what it borrows from its term's groups.

    `term` has one entry a group, which is the same for all the groups of one term.

    In one part, let a group have m units and variance v / m, and let a unit of the whole term have
    variance σ² and skewness γ. The group's v is raised to ((m - 1) v + b σ²) / (m - 1 + b), with
    b = `BORROWED_UNITS` (1 + γ²), since a variance takes that many more units to settle.
    """
    variance = np.zeros(len(term))
    third_moment = np.zeros(len(term))
    for part_variance, part_third_moment, units in zip(*parts, strict=True):
        is_known = np.isfinite(part_variance) & (units > 1)
        units = np.where(is_known, units, 1)
        unit_variance = np.where(is_known, part_variance, 0) * units
        unit_third_moment = np.where(is_known, part_third_moment, 0) * units**2
        term_variance = _mean_by_term(unit_variance, units - 1, term)
        term_skewness = _ratio(
            _mean_by_term(unit_third_moment, units - 1, term), term_variance**1.5
        )

        borrowed = BORROWED_UNITS * (1 + term_skewness**2)
        mixed = ((units - 1) * unit_variance + borrowed * term_variance) / (units - 1 + borrowed)
        raised = is_known * np.maximum(unit_variance, mixed) / units
        variance += raised
        third_moment += term_skewness * raised**1.5 / np.sqrt(units)
    return SkewedErrors(np.sqrt(variance), _ratio(third_moment, variance**1.5))


def _mean_by_term(values: Floats, weights: Floats, term: Ints) -> Floats:
    """For each group, the weighted mean over its term's groups."""
    return _ratio(np.bincount(term, weights * values), np.bincount(term, weights))[term]


def _ratio(numerator: Floats, denominator: Floats) -> Floats:
    return np.divide(numerator, denominator, out=np.zeros(len(numerator)), where=denominator > 0)
