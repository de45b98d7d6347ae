"""Two-stage least squares, from sums over rows.

It is the interacted regression with each row's exposure T, such as its take-up, in place of its
arm D. The outcome is regressed on R = (1, X, controls, T, T·X), with the instruments
Z = (1, X, controls, D, D·X).
"""

from dataclasses import dataclass, fields

import numpy as np

from pdhet.arrays import Floats
from pdhet.compute.passes import Algorithm, Pass
from pdhet.data.sample import Rows
from pdhet.errors import UntestableError
from pdhet.estimation.regression import Fit, Sensitivity


@dataclass(frozen=True, eq=False)
class InstrumentedFit(Fit):
    """A `Fit` whose coefficients, effect and residuals are those of two-stage least squares.

    `maps`, `grams` and `inverse_gram` still describe the instruments. The two `levels` are equal,
    since an arm matters only through its rows' exposure.
    """

    instrumented_sensitivity: Sensitivity

    @property
    def has_slopes(self) -> bool:
        return True

    @property
    def typical_exposure(self) -> float:
        """Σ w T² / |Σ w T|, but at most one. It is one if every exposure is zero or one."""
        control_gram, treated_gram = self.sensitivity.grams
        gram = control_gram + treated_gram
        exposure_column = 1 + len(self.centre)
        sum_of_squares = gram[exposure_column, exposure_column]
        total = gram[0, exposure_column]
        return float(sum_of_squares / max(abs(total), sum_of_squares))

    def moved(self, rows: Rows) -> Floats:
        return rows.shared((self, "moved"), lambda: _with_exposure(self, rows))

    @property
    def sensitivity(self) -> Sensitivity:
        return self.instrumented_sensitivity

    def residuals(self, rows: Rows, arm: int) -> Floats:
        slopes = self.sensitivity.maps[arm] @ self.coefficients
        return rows.shared(
            (self, arm), lambda: rows.y - self.levels[arm] - self.moved(rows) @ slopes
        )


def _with_exposure(fit: Fit, rows: Rows) -> Floats:
    """Rows by (1, X, controls, T, T·X), with X and the controls centred."""
    base = fit.base(rows).T
    return np.vstack([base, base[: 1 + fit.n_covariates] * rows.exposure]).T


def fit_instrumented(fit: Fit) -> Algorithm[InstrumentedFit]:
    """The coefficients β = (Z'WR)⁻¹ Z'Wy, in one pass over rows that have an `exposure`.

    `fit` is the least squares fit on the same rows. Its regressors are the instruments Z, and R
    keeps and scales the same columns.
    """
    level = fit.levels.mean()
    base_width = 1 + len(fit.centre)

    def block(rows: Rows, arm: int) -> tuple[Floats, Floats]:
        columns = _with_exposure(fit, rows)
        weighted = columns.T if rows.weight is None else columns.T * rows.weight
        return weighted @ columns, weighted[:base_width] @ (rows.y - level)

    grams, moments = zip(*(yield Pass(block)), strict=True)
    to_regressors = np.vstack([fit.maps[0], fit.effect_map])
    instruments_by_columns = sum(fit.maps[arm].T @ grams[arm][:base_width] for arm in (0, 1))
    instruments_by_regressors = instruments_by_columns @ to_regressors
    _check_first_stage(fit.inverse_gram @ instruments_by_regressors)
    inverse = np.linalg.inv(instruments_by_regressors)

    inherited = {field.name: getattr(fit, field.name) for field in fields(Fit)}
    inherited["levels"] = np.full(2, level)
    inherited["coefficients"] = inverse @ (fit.maps[0].T @ moments[0] + fit.maps[1].T @ moments[1])
    sensitivity = Sensitivity(maps=(to_regressors, to_regressors), grams=grams, bread=inverse.T)
    return InstrumentedFit(**inherited, instrumented_sensitivity=sensitivity)


def _check_first_stage(first_stage: Floats) -> None:
    """Refuse a first stage (Z'WZ)⁻¹ Z'WR that is all but singular."""
    if np.linalg.cond(first_stage) > 1e10:
        raise UntestableError(
            "the offer does not move take-up at every value of the covariates, so the compliers' "
            "slopes cannot be told; merge rare categories, or use fewer covariates"
        )
