"""The coefficient of the treatment times each term, one term at a time.

A term's regression is of the outcome on (1, X, controls, D, D·X), in the rows that have the term.
X is the number itself, or a dummy for each category but the first. With take-up it is two-stage
least squares.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pdhet.arrays import Bools, Floats
from pdhet.compute.passes import Algorithm, through, together
from pdhet.data.sample import DesignCounts, RowBlock, Rows
from pdhet.errors import UntestableError
from pdhet.estimation.instrumented_fit import fit_instrumented
from pdhet.estimation.regression import Fit, fit_regression
from pdhet.estimation.slope_errors import slope_errors


class Interacted(NamedTuple):
    """How a term enters its regression."""

    #: Its column among the rows' moderators.
    place: int
    #: The sorted codes of the categories that occur, or bounds just above them. None for a number.
    categories: Floats | None

    @property
    def width(self) -> int:
        return 1 if self.categories is None else len(self.categories) - 1

    def _values(self, rows: Rows) -> Floats:
        assert rows.moderators is not None
        return rows.moderators[:, self.place]

    def known(self, rows: Rows) -> Bools:
        return ~np.isnan(self._values(rows))

    def as_covariates(self, rows: Rows) -> Rows:
        """The rows that have the term, with its columns for their covariates."""
        known = self.known(rows)
        if not known.all():
            rows = rows.take(np.flatnonzero(known))
        values = self._values(rows)
        if self.categories is None:
            columns = values[None]
        else:
            columns = 1.0 * (self.categories.searchsorted(values) == 1 + np.c_[: self.width])
        return RowBlock(
            y=rows.y,
            treated=rows.treated,
            covariates=columns.T,
            controls=rows.controls,
            weight=rows.weight,
            stratum=rows.stratum,
            cluster=rows.cluster,
            exposure=rows.exposure,
        )


class TermRegression(NamedTuple):
    """One term's regression. The arrays have a value for each of its columns, or else NaN."""

    term: Interacted
    #: None if the rows cannot fit it.
    fit: Fit | None
    coefficients: Floats
    errors: Floats


class InteractionFindings(NamedTuple):
    """Every coefficient, term after term."""

    #: (coefficients, 2): each one and its standard error.
    estimates: Floats
    #: (1 + draws, coefficients): their studentized scores, with the observed assignment's first.
    z: Floats

    @classmethod
    def of(
        cls, regressions: Sequence[TermRegression], observed: Floats, drawn: Floats
    ) -> "InteractionFindings":
        estimates = [np.column_stack([each.coefficients, each.errors]) for each in regressions]
        return cls(np.vstack(estimates), np.vstack([observed, drawn]))


def fit_interactions(
    terms: Sequence[Interacted], counts: DesignCounts, has_takeup: bool
) -> Algorithm[list[TermRegression]]:
    """Every term's regression. They share two passes, or three with take-up."""
    regressions = (
        through(term.as_covariates, _fit_term(term, counts, has_takeup)) for term in terms
    )
    return (yield from together(*regressions))


def _fit_term(
    term: Interacted, counts: DesignCounts, has_takeup: bool
) -> Algorithm[TermRegression]:
    unknown = np.full(term.width, np.nan)
    try:
        fit = yield from fit_regression(term.width)
        if has_takeup:
            fit = yield from fit_instrumented(fit)
    except UntestableError:
        return TermRegression(term, None, unknown, unknown)
    errors = yield from slope_errors(fit, counts)
    is_fitted = fit.effect_map[1:].any(axis=1)
    return TermRegression(
        term, fit, np.where(is_fitted, fit.effect[1:], np.nan), np.where(is_fitted, errors, np.nan)
    )
