"""The numbers of a decomposition, which `Decomposition` documents and presents."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pdhet.arrays import Floats
from pdhet.errors import HetError
from pdhet.results.subgroups import InSubgroup


def chi2_tail(statistic: float, df: int) -> float:
    from scipy.special import chdtrc

    return float(np.maximum(chdtrc(df, statistic), 1e-300)) if df else np.nan


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DecompositionRecord(InSubgroup):
    outcome: Any
    statistic: float
    df: int
    pvalue: float
    ate: float
    ate_se: float
    nobs: int
    n_dropped: int
    explained_variance: float
    _names: tuple[str, ...]
    _params: Floats
    _covariance: Floats
    #: The unexplained variance with the same ranks, no correlation, and opposite ranks.
    _unexplained: tuple[float, float, float]
    score_statistic: float = np.nan
    takeup: str | None = None
    first_stage: float = np.nan
    treatment: Any = None
    explained_sd: float = np.nan
    #: For each coefficient: its estimate, and a, b and c of its variance a + 2bd + cd² under the
    #: null that it lies d below that.
    _curves: Floats | None = None
    #: Each term's score statistic and degrees of freedom.
    _terms: tuple[tuple[str, float, int], ...] = ()
    control: Any = None
    _setting: tuple[Any, ...] = ()
    #: The distance between take-up's two codes. The variances are of the effect of all of it.
    _full_dose: float = 1.0

    @property
    def terms(self) -> pd.DataFrame:
        """A score test for each term, given the others. A categorical is one term."""
        rows = [(*term, chi2_tail(*term[1:])) for term in self._terms]
        return pd.DataFrame(rows, columns=["term", "statistic", "df", "pvalue"]).set_index("term")

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """For each of `params`, the values that its score test does not reject.

        A coefficient that rests on very few rows is unbounded. With strata, the tests and so the
        intervals compare rows within each stratum, while `params` pools them.
        """
        from scipy.special import ndtri

        if not 0 < alpha < 1:
            raise HetError(f"alpha must be between 0 and 1, not {alpha!r}.")
        estimate, a, b, c = self._variance_curves().T
        square = ndtri(alpha / 2) ** 2
        curvature = np.maximum(1 - square * c, 0)
        with np.errstate(divide="ignore", invalid="ignore"):
            centre = estimate - np.where(curvature == 0, 0, square * b / curvature)
            margin = np.where(
                curvature == 0,
                np.inf,
                np.sqrt((square * b) ** 2 + square * a * curvature) / curvature,
            )
        return pd.DataFrame({"lower": centre - margin, "upper": centre + margin}, list(self._names))

    def _variance_curves(self) -> Floats:
        """A result of the first release has only Wald's constant variances."""
        if self._curves is not None:
            return self._curves
        return np.column_stack(
            [self._params, np.diag(self._covariance), np.zeros((len(self._params), 2))]
        )

    @property
    def wald_pvalue(self) -> float:
        return chi2_tail(self.statistic, self.df)

    @property
    def params(self) -> pd.Series:
        """The effect's intercept and slopes. A redundant covariate's is NaN."""
        return pd.Series(self._params, list(self._names), name="coef", copy=True)

    @property
    def bse(self) -> pd.Series:
        """Standard errors of `params`."""
        return pd.Series(np.sqrt(np.diag(self._covariance)), list(self._names), name="std_err")

    def cov_params(self) -> pd.DataFrame:
        """The covariance of `params`."""
        return pd.DataFrame(self._covariance, list(self._names), list(self._names), copy=True)

    def _r2(self, unexplained: Any) -> Any:
        return self.explained_variance / np.maximum(self.explained_variance + unexplained, 1e-300)

    @property
    def r2_bounds(self) -> tuple[float, float]:
        """Bounds on the share of effect variation explained, under any dependence."""
        return float(self._r2(self._unexplained[2])), float(self._r2(self._unexplained[0]))

    @property
    def r2_bounds_nonnegative(self) -> tuple[float, float]:
        """The same if the two potential residuals are not negatively correlated."""
        return float(self._r2(self._unexplained[1])), self.r2_bounds[1]

    @property
    def sd_bounds(self) -> tuple[float, float]:
        """Bounds on the sd of the unexplained effect. The lower one is biased upward."""
        return self._unexplained[0] ** 0.5, self._unexplained[2] ** 0.5

    @property
    def sd_bounds_nonnegative(self) -> tuple[float, float]:
        """The same if the two potential residuals are not negatively correlated."""
        return self._unexplained[0] ** 0.5, self._unexplained[1] ** 0.5

    @property
    def takeup_variance(self) -> float:
        """The variance that the offer's effect has only because some do not comply: π(1 - π)τ²."""
        return self._compliers * (1 - self._compliers) * (self.ate * self._full_dose) ** 2

    @property
    def _compliers(self) -> float:
        return abs(self.first_stage / self._full_dose)

    @property
    def takeup_share_bounds(self) -> tuple[float, float]:
        """Bounds on the share of the offer's effect variation that is take-up itself."""
        among_compliers = self.explained_variance + np.array(self._unexplained)[[2, 0]]
        total = self.takeup_variance + self._compliers * among_compliers
        low, high = self.takeup_variance / np.maximum(total, 1e-300)
        return float(low), float(high)

    @property
    def sensitivity(self) -> pd.Series:
        """R² as the potential residuals go from uncorrelated (rho 0) to the same ranks (rho 1)."""
        rho = np.arange(21) / 20
        r2 = self._r2(rho * self._unexplained[0] + (1 - rho) * self._unexplained[1])
        return pd.Series(r2, pd.Index(rho, name="rho"), name="r2")

    def tidy(self) -> pd.DataFrame:
        """One row a coefficient. `zvalue` and `pvalue` are its score test."""
        from scipy.special import ndtr

        table = pd.concat([self.params, self.bse], axis=1).rename_axis("term").reset_index()
        estimate, a, b, c = self._variance_curves().T
        table["zvalue"] = estimate / np.sqrt(
            np.maximum(a + estimate * (2 * b + c * estimate), 1e-300)
        )
        return table.assign(pvalue=2 * ndtr(-table["zvalue"].abs()))
