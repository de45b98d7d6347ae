"""The functions of the covariates, the controls and the strata along which arms are compared."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pdhet.arrays import Floats, Ints
from pdhet.compute.order_statistics import tally
from pdhet.data.sample import Rows
from pdhet.data.terms import Term, Terms
from pdhet.statistics.base import Sides
from pdhet.thresholds import MAX_NORMAL_SCORE, MAX_TERM_STRATA, MIN_UNITS_PER_TERM_STRATUM

#: A number's normal scores are interpolated between this many of its quantiles.
_KNOTS = 11

#: From some rows to a value for each.
RowValues = Callable[[Rows], Floats]


class Feature(NamedTuple):
    """One function of one term: a dummy, or a number's normal scores."""

    term: str
    #: Whether the null lets the effect vary with the term, as it does with a covariate.
    is_covariate: bool
    values: RowValues
    #: For the words and figures of a result, the rows are split in two at this value.
    cut: float
    #: What they are split by, such as "age", and the words for each side.
    subject: str
    sides: Sides


def are_strata_a_term(unit_counts: Ints) -> bool:
    """Whether the strata are few and large enough to compare. `unit_counts` is strata by arms."""
    n_strata = len(unit_counts)
    are_large = unit_counts.sum() >= MIN_UNITS_PER_TERM_STRATUM * n_strata
    return bool(1 < n_strata <= MAX_TERM_STRATA and are_large)


def has_terms(terms: Terms, unit_counts: Ints) -> bool:
    return bool(terms.columns) or (bool(terms.strata_labels) and are_strata_a_term(unit_counts))


def varying_features(rows: Rows, terms: Terms, unit_counts: Ints) -> list[Feature]:
    """The terms' features that vary among these `rows`, which also set a number's quantiles."""
    features = _each_feature(rows, terms, unit_counts)
    return [feature for feature in features if np.ptp(1.0 * feature.values(rows)) > 0]


def _each_feature(rows: Rows, terms: Terms, unit_counts: Ints) -> Iterator[Feature]:
    for term in terms.columns:
        if term.levels is not None:
            yield from _dummies(term.name, not term.is_control, term.levels, _level_dummy(term))
            continue
        for place, name in zip(term.places, term.column_names, strict=True):
            column = partial(_column, term.is_control, place)
            if np.ptp(column(rows)) > 0:
                yield _normal_scores(
                    term, term.name if len(term.places) == 1 else name, column, rows
                )
    if terms.strata_labels and are_strata_a_term(unit_counts):
        labels = [_as_text(label) for label in terms.strata_labels]
        yield from _dummies(terms.strata_name, False, labels, _is_in_stratum)


def _column(is_control: bool, place: int, rows: Rows) -> Floats:
    return (rows.controls if is_control else rows.covariates)[:, place]


def _is_in_stratum(stratum: int, rows: Rows) -> Floats:
    assert rows.stratum is not None
    return rows.stratum == stratum


def _level_dummy(term: Term) -> Callable[[int, Rows], Floats]:
    def is_at_level(level: int, rows: Rows) -> Floats:
        if level > 0:
            return _column(term.is_control, term.places[level - 1], rows)
        return 1 - np.sum([_column(term.is_control, place, rows) for place in term.places], axis=0)

    return is_at_level


def _as_text(label: Any) -> str:
    if isinstance(label, tuple):
        return ", ".join(map(_as_text, label))
    if isinstance(label, float) and label.is_integer():
        return str(int(label))
    return str(label)


def _dummies(
    name: str, is_covariate: bool, levels: Sequence[str], dummy: Callable[[int, Rows], Floats]
) -> Iterator[Feature]:
    """One for every level, so that none is the reference. Two levels need only one."""
    if len(levels) == 2:
        sides = (("is", levels[0]), ("is", levels[1]))
        yield Feature(name, is_covariate, partial(dummy, 1), 0.5, name, sides)
        return
    for place, level in enumerate(levels):
        sides = (("is not", level), ("is", level))
        yield Feature(name, is_covariate, partial(dummy, place), 0.5, name, sides)


def _normal_scores(term: Term, subject: str, column: RowValues, rows: Rows) -> Feature:
    """Φ⁻¹ of a number's mid-rank, clipped so that no few rows decide a score.

    Its two sides are as near to halves as ties allow.
    """
    from scipy.special import ndtr, ndtri

    values, counts = tally(column(rows))
    shares = counts / counts.sum()
    at_or_below = np.cumsum(shares)
    middle = int(np.abs(at_or_below[:-1] - 0.5).argmin())
    levels = ndtr(np.linspace(-MAX_NORMAL_SCORE, MAX_NORMAL_SCORE, _KNOTS))
    knots = np.union1d(at_or_below.searchsorted(levels), [middle, middle + 1])
    scores = ndtri((at_or_below - shares / 2)[knots])
    knot_values = values[knots]

    def interpolated(rows: Rows) -> Floats:
        return np.interp(column(rows), knot_values, scores)

    low, high = values[[middle, middle + 1]]
    if len(values) == 2:
        sides = (("is", f"{low:.10g}"), ("is", f"{high:.10g}"))
    else:
        # Whole numbers, such as years, are written in full.
        shown = low if low % 1 == 0 else float(f"{low:.3g}")
        sides = (("is at most", f"{shown:.15g}"), ("is above", f"{shown:.15g}"))
    cut = float(np.interp(low, knot_values, scores))
    return Feature(term.name, not term.is_control, interpolated, cut, subject, sides)


class FeatureTable:
    """A constant and the features, each standardized over some rows, and least squares on them."""

    def __init__(self, rows: Rows, features: list[Feature]) -> None:
        self.features = features
        plain = self._plain(rows)
        self._means = np.r_[0, plain[1:].mean(axis=1)][:, None]
        self._sds = np.r_[1, plain[1:].std(axis=1)][:, None]
        #: A row is on a feature's upper side where its value in a table is above this.
        cuts = np.array([-np.inf, *(feature.cut for feature in features)])[:, None]
        self.cuts = (cuts - self._means) / self._sds

    def _plain(self, rows: Rows) -> Floats:
        table = np.ones((1 + len(self.features), len(rows.y)))
        for line, feature in zip(table[1:], self.features, strict=True):
            line[:] = feature.values(rows)
        return table

    def of(self, rows: Rows) -> Floats:
        """The table of any rows, as (1 + features, rows)."""
        table = self._plain(rows)
        table -= self._means
        table *= 1 / self._sds
        return table


class LeastSquares:
    """Fits on the lines of one table, which is (regressors, rows) and standardized."""

    def __init__(self, table: Floats) -> None:
        self.table = table
        # The ridge matters only where lines are collinear, as a category's dummies are.
        self._inverse = np.linalg.inv(table @ table.T + 1e-7 * table.shape[1] * np.eye(len(table)))

    def coefficients(self, values: Floats) -> Floats:
        """For one line of `values` over the rows, or for each of several."""
        return values @ self.table.T @ self._inverse
