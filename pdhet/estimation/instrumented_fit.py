"""The interacted regression with each row's exposure in place of its arm, from sums over rows."""

from dataclasses import dataclass, fields

import numpy as np

from pdhet.arrays import Floats
from pdhet.compute.passes import Algorithm, Pass
from pdhet.data.sample import Rows
from pdhet.errors import UntestableError
from pdhet.estimation.regression import Fit, Sensitivity


@dataclass(frozen=True, eq=False)
class InstrumentedFit(Fit):
    """Two-stage least squares. `maps` still give the instruments, and `levels` are equal."""

    errors: Sensitivity

    @property
    def has_slopes(self) -> bool:
        return True

    @property
    def typical_exposure(self) -> float:
        """The mean dose weighted by itself, which is one where rows are exposed or not."""
        gram, exposure = self.errors.grams[0] + self.errors.grams[1], 1 + len(self.centre)
        return float(
            gram[exposure, exposure] / max(abs(gram[0, exposure]), gram[exposure, exposure])
        )

    def moved(self, rows: Rows) -> Floats:
        return rows.shared((self, "moved"), lambda: _with_exposure(self, rows))

    @property
    def sensitivity(self) -> Sensitivity:
        return self.errors

    def residuals(self, rows: Rows, arm: int) -> Floats:
        slopes = self.errors.maps[arm] @ self.coefficients
        return rows.shared(
            (self, arm), lambda: rows.y - self.levels[arm] - self.moved(rows) @ slopes
        )


def _with_exposure(fit: Fit, rows: Rows) -> Floats:
    """(1, X, controls), and then (1, X) times the exposure."""
    base = fit.base(rows).T
    return np.vstack([base, base[: 1 + fit.n_covariates] * rows.exposure]).T


def fit_instrumented(fit: Fit) -> Algorithm[InstrumentedFit]:
    """`fit` is the least squares fit on the same rows, whose regressors are the instruments."""
    level, width = fit.levels.mean(), 1 + len(fit.centre)

    def block(rows: Rows, arm: int) -> tuple[Floats, Floats]:
        moved = _with_exposure(fit, rows)
        weighted = moved.T if rows.weight is None else moved.T * rows.weight
        return weighted @ moved, weighted[:width] @ (rows.y - level)

    grams, moments = zip(*(yield Pass(block)), strict=True)
    to_regressors = np.vstack([fit.maps[0], fit.effect_map])
    products = sum(own.T @ gram[:width] for own, gram in zip(fit.maps, grams, strict=True))
    products = products @ to_regressors
    check_first_stage(fit.inverse_gram @ products)
    inverse = np.linalg.inv(products)
    coefficients = inverse @ (fit.maps[0].T @ moments[0] + fit.maps[1].T @ moments[1])
    same = {field.name: getattr(fit, field.name) for field in fields(Fit)}
    same |= {"levels": np.full(2, level), "coefficients": coefficients}
    return InstrumentedFit(
        **same, errors=Sensitivity((to_regressors, to_regressors), grams, inverse.T)
    )


def check_first_stage(first_stage: Floats) -> None:
    if np.linalg.cond(first_stage) > 1e10:
        raise UntestableError(
            "the offer does not move take-up at every value of the covariates, so the compliers' "
            "slopes cannot be told; merge rare categories, or use fewer covariates"
        )
