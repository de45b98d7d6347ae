"""The products of features and outcome scores, freed of the error in the null's effect.

A row has the features f, the outcome scores g and the weight w. Its raw columns are the products
w f g and, where the effect was estimated, H = w N level / s. There N holds the effect's
regressors (1, X), and s is the row's size.

An error δ in the effect's coefficients moves Σ (D - p) · column by -δ' G, where

    G = Σ m N ∂column/∂y,

and m is the row's sensitivity, as a rule p (1 - p). So w f g - H G_H⁻¹ G_fg does not move with that
error, to first order. This is the C(α) construction of Neyman (1959).

All of it is linear in sums over the rows, which therefore may come in blocks.
"""

from typing import NamedTuple

import numpy as np

from pdhet.arrays import Bools, Floats, Ints
from pdhet.data.sample import Rows
from pdhet.data.terms import Terms
from pdhet.errors import UntestableError
from pdhet.plan import Plan
from pdhet.statistics.conditional.features import FeatureTable, LeastSquares, varying_features
from pdhet.statistics.conditional.outcome_scores import AtomScores, Kind, ResidualScores
from pdhet.thresholds import MAX_OVERLAP_WITH_COVARIATES, MIN_EFFECTIVE_SHARE


class NullRows(NamedTuple):
    """Rows as the conditional test reads them."""

    #: Their `y` is the aligned outcome if there is an atom, and else its residual.
    rows: Rows
    #: The sampling weights, and zero for rows that are left out.
    weights: Floats
    #: p (1 - p), for a chance of treatment p.
    assignment_variance: Floats
    #: m: how far an error in a row's effect moves its term of Σ (D - p) y, on average.
    sensitivity: Floats


class RowSums(NamedTuple):
    """What is summed over rows, beside the raw columns."""

    #: Σ w p (1 - p) f, for the constant and each feature.
    feature_totals: Floats
    #: G, as (regressors of the effect, raw columns); None with an atom.
    gradient: Floats | None
    #: (arms, 3, 1 + features): the rows' design weights, and those times each of the two measures.
    #: The sums are over a feature's upper side and, for the constant, over all the rows.
    measures: Floats


class Score(NamedTuple):
    """One tested product."""

    #: The place of its outcome score among those that the model has.
    block: int
    kind: Kind
    #: Its line of the features' table, where zero is the constant.
    line: int


class Products:
    """The raw columns of any rows, with all functions fitted once on the `pilot` rows."""

    def __init__(self, pilot: NullRows, terms: Terms, unit_counts: Ints, has_atom: bool) -> None:
        weights = pilot.weights[pilot.weights > 0]
        rows = pilot.rows
        if len(weights) < len(rows.y):
            rows = rows.take(np.flatnonzero(pilot.weights))
        self.features = varying_features(rows, terms, unit_counts)
        if not self.features:
            raise UntestableError("no covariate or control varies, so the arms differ along none")
        self._table = FeatureTable(rows, self.features)
        on_features = LeastSquares(self._table.of(rows))
        self.outcome = (AtomScores if has_atom else ResidualScores)(rows.y, on_features)

        self._covariate_means = rows.covariates.mean(axis=0)
        sds = rows.covariates.std(axis=0)
        self._covariate_sds = np.where(sds > 0, sds, 1)
        # The null holds for every row, so weights that would leave few rows to decide are ignored.
        self._uses_weights = bool(weights.mean() ** 2 >= MIN_EFFECTIVE_SHARE * np.mean(weights**2))
        self.plan = Plan(conditional_scores="atom" if has_atom else "residuals")
        if np.ptp(weights) > 1e-9 * weights.max():
            self.plan |= Plan(weights_in_conditional=self._uses_weights)

        every_line = np.arange(len(on_features.table))
        #: For each outcome score, the lines of the table that it is multiplied by.
        self._lines: list[slice | Ints] = [slice(None)] * len(self.outcome.kinds)
        if not has_atom:
            is_free = ~self._is_fitted_by_null(on_features.table)
            self._lines[1] = np.r_[0, every_line[1:][is_free]]
        self._raw = [
            Score(block, kind, int(line))
            for block, kind in enumerate(self.outcome.kinds)
            for line in every_line[self._lines[block]]
        ]
        # Without an atom, a difference that is the same along every term is left to the default.
        #: The raw column that each tested score starts from.
        self.tested = [place for place, score in enumerate(self._raw) if has_atom or score.line]
        self.scores = [self._raw[place] for place in self.tested]

    def _is_fitted_by_null(self, table: Floats) -> Bools:
        """Which features are a covariate's, or nearly explained by those.

        The level along them would differ if the effect were a curve in a covariate, which users
        would misread as variation that the covariates cannot explain.
        """
        is_covariate = np.array([feature.is_covariate for feature in self.features])
        on_covariates = LeastSquares(table[np.r_[True, is_covariate]])
        fitted = on_covariates.coefficients(table[1:]) @ on_covariates.table
        return is_covariate | (fitted.var(axis=1) > MAX_OVERLAP_WITH_COVARIATES)

    def effect_regressors(self, rows: Rows) -> Floats:
        """N, as (1 + covariates, rows)."""
        regressors = np.ones((1 + len(self._covariate_means), len(rows.y)))
        np.subtract(rows.covariates.T, self._covariate_means[:, None], out=regressors[1:])
        regressors[1:] *= 1 / self._covariate_sds[:, None]
        return regressors

    def columns(self, null_rows: NullRows) -> tuple[Floats, RowSums]:
        """The raw columns as (columns, rows), and these rows' sums."""
        rows = null_rows.rows
        is_kept = null_rows.weights > 0
        weights = null_rows.weights if self._uses_weights else 1.0 * is_kept
        table = self._table.of(rows)
        scored = self.outcome.of(rows.y, table)
        scores = scored.scores * weights

        # Each block of columns is a table of multipliers times one outcome score.
        blocks = [(table[lines], block) for block, lines in enumerate(self._lines)]
        gradient = None
        if scored.slopes is not None:
            regressors = self.effect_regressors(rows)
            blocks.append((regressors * scored.precision, self.outcome.kinds.index("level")))
            slopes = scored.slopes * (weights * null_rows.sensitivity)
            gradient = np.hstack([(regressors * slopes[block]) @ by.T for by, block in blocks])
        ends = np.cumsum([len(by) for by, _ in blocks])
        columns = np.empty((ends[-1], len(rows.y)))
        for (by, block), end in zip(blocks, ends, strict=True):
            np.multiply(by, scores[block], out=columns[end - len(by) : end])

        design_weights = is_kept if rows.weight is None else is_kept * rows.weight
        measures = np.array([np.ones(len(rows.y)), *scored.measures]) * design_weights
        by_arm = np.vstack([measures * ~rows.treated, measures * rows.treated])
        side_sums = by_arm @ (table > self._table.cuts).T.astype(float)
        feature_totals = table @ (weights * null_rows.assignment_variance)
        return columns, RowSums(feature_totals, gradient, side_sums.reshape(2, len(measures), -1))

    def to_scores(self, sums: RowSums) -> Floats:
        """The matrix, (raw columns, scores), that centres each feature and projects the effect out.

        With centred features, a difference that all rows share is put down to no term.
        """
        n_products = len(self._raw)
        n_columns = n_products if sums.gradient is None else sums.gradient.shape[1]
        means = sums.feature_totals / sums.feature_totals[0]
        matrix = np.eye(n_columns)[:, self.tested]
        for place, score in enumerate(self.scores):
            if score.line:
                with_constant = self._raw.index(score._replace(line=0))
                matrix[with_constant, place] = -means[score.line]
        if sums.gradient is not None:
            matrix[n_products:] = -_solved(sums.gradient[:, n_products:], sums.gradient @ matrix)
        return matrix

    def effect_error(self, sums: RowSums, raw_scores: Floats) -> tuple[Floats, float]:
        """One Newton step δ towards Σ (D - p) H = 0, and roughly the mean of (δ'N / s)².

        `raw_scores` is Σ (D - p) · column for each raw column.
        """
        assert sums.gradient is not None
        n_products = len(self._raw)
        curvature = sums.gradient[:, n_products:]
        step = _solved(curvature.T, raw_scores[n_products:])
        return step, float(step @ curvature @ step / sums.feature_totals[0])


def _solved(matrix: Floats, targets: Floats) -> Floats:
    """A solution of a square system, which collinear covariates make singular."""
    return np.linalg.lstsq(matrix, targets, rcond=1e-10)[0]
