"""The result of `decompose`. Pickles name this module, so it keeps its place."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from pdhet.arrays import Floats
from pdhet.errors import HetError
from pdhet.prose import listed
from pdhet.render.grid import Cell, Column
from pdhet.render.numbers import count, probability
from pdhet.render.style import Style
from pdhet.render.table import Table
from pdhet.render.words import Namer, coefficient_name, namer
from pdhet.results.columns import N_COLUMN, pvalue_column
from pdhet.results.decomposition.methods import decomposition_steps
from pdhet.results.decomposition.plots import plot_coefficients, plot_sensitivity
from pdhet.results.decomposition.tables import BOUNDS, NOISE, regression_table, summary_tables
from pdhet.results.member import Member
from pdhet.results.methods.paragraph import Steps
from pdhet.results.reported_design import ReportedDesign
from pdhet.statistics.decomposition import VarianceCurve

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class _Unexplained(NamedTuple):
    """The variance of the unexplained effect, by how the two potential residuals are paired."""

    same_ranks: float
    uncorrelated: float
    opposite_ranks: float


def chi2_tail(statistic: float, df: int) -> float:
    """The chi-squared p-value, which is never zero, and is NaN without degrees of freedom."""
    from scipy.special import chdtrc

    return float(np.maximum(chdtrc(df, statistic), 1e-300)) if df else np.nan


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Decomposition(Member):
    """How much the effect varies, and how much of that the covariates explain.

    Attributes
    ----------
    score_statistic, df, pvalue
        The score test that the effect has no slope on any covariate.
    statistic, wald_pvalue
        The classical Wald test of the same null, as in R's hettx. It rejects too often with rare
        categories or many covariates.
    explained_variance : float
        The variance of the fitted effect across rows, as in hettx. R² uses it.
    explained_sd : float
        Its root, once the variance that the slopes' errors add has been taken off.
    ate, ate_se, takeup, first_stage, nobs, n_dropped, outcome, notes
        As in `HetResult`. With take-up, the slopes and bounds are the compliers'.
    """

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
        rows = [(term, score, df, chi2_tail(score, df)) for term, score, df in self._terms]
        return pd.DataFrame(rows, columns=["term", "statistic", "df", "pvalue"]).set_index("term")

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """For each of `params`, the values that its score test does not reject.

        A coefficient that rests on very few rows is unbounded. With strata, the tests and so the
        intervals compare rows within each stratum, while `params` pools them.
        """
        from scipy.special import ndtri

        if not 0 < alpha < 1:
            raise HetError(f"alpha must be between 0 and 1, not {alpha!r}.")
        # The value d below the estimate is kept if d² <= z² (a + 2bd + cd²). The limits are the
        # roots of that quadratic, and are infinite unless its leading coefficient is positive.
        estimate, a, b, c = self._variance_curves().T
        z_squared = ndtri(alpha / 2) ** 2
        curvature = np.maximum(1 - z_squared * c, 0)
        with np.errstate(divide="ignore", invalid="ignore"):
            centre = estimate - np.where(curvature == 0, 0, z_squared * b / curvature)
            margin = np.where(
                curvature == 0,
                np.inf,
                np.sqrt((z_squared * b) ** 2 + z_squared * a * curvature) / curvature,
            )
        return pd.DataFrame({"lower": centre - margin, "upper": centre + margin}, list(self._names))

    @property
    def _has_score_tests(self) -> bool:
        """A result of the first release has only Wald tests."""
        return self._curves is not None

    def _variance_curves(self) -> Floats:
        """`_curves`, (coefficients, 4). A Wald test's variance is constant, so b and c are zero."""
        if self._curves is not None:
            return self._curves
        return np.column_stack(
            [self._params, np.diag(self._covariance), np.zeros((len(self._params), 2))]
        )

    @property
    def _tested_estimates(self) -> Floats:
        """The estimates that the tests are of. With strata they differ from `params`."""
        return self._variance_curves()[:, 0]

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

    @property
    def _variances(self) -> _Unexplained:
        return _Unexplained(*self._unexplained)

    def _r2(self, unexplained: float | Floats) -> Any:
        """R² = S / (S + A), with S the explained variance and A the unexplained."""
        return self.explained_variance / np.maximum(self.explained_variance + unexplained, 1e-300)

    @property
    def r2_bounds(self) -> tuple[float, float]:
        """Bounds on the share of effect variation explained, under any dependence."""
        lower = self._r2(self._variances.opposite_ranks)
        upper = self._r2(self._variances.same_ranks)
        return float(lower), float(upper)

    @property
    def r2_bounds_nonnegative(self) -> tuple[float, float]:
        """The same if the two potential residuals are not negatively correlated."""
        return float(self._r2(self._variances.uncorrelated)), self.r2_bounds[1]

    @property
    def sd_bounds(self) -> tuple[float, float]:
        """Bounds on the sd of the unexplained effect. The lower one is biased upward."""
        return self._variances.same_ranks**0.5, self._variances.opposite_ranks**0.5

    @property
    def sd_bounds_nonnegative(self) -> tuple[float, float]:
        """The same if the two potential residuals are not negatively correlated."""
        return self._variances.same_ranks**0.5, self._variances.uncorrelated**0.5

    @property
    def takeup_variance(self) -> float:
        """The variance that the offer's effect has only because some do not comply: π(1 - π)τ²."""
        share = self._complier_share
        return share * (1 - share) * (self.ate * self._full_dose) ** 2

    @property
    def _complier_share(self) -> float:
        return abs(self.first_stage / self._full_dose)

    @property
    def takeup_share_bounds(self) -> tuple[float, float]:
        """Bounds on the share of the offer's effect variation that is take-up itself."""
        unexplained = np.array([self._variances.opposite_ranks, self._variances.same_ranks])
        among_compliers = self.explained_variance + unexplained
        total = self.takeup_variance + self._complier_share * among_compliers
        low, high = self.takeup_variance / np.maximum(total, 1e-300)
        return float(low), float(high)

    @property
    def sensitivity(self) -> pd.Series:
        """R² as the potential residuals go from uncorrelated (rho 0) to the same ranks (rho 1)."""
        rho = np.arange(21) / 20
        r2 = self._r2(rho * self._variances.same_ranks + (1 - rho) * self._variances.uncorrelated)
        return pd.Series(r2, pd.Index(rho, name="rho"), name="r2")

    def tidy(self) -> pd.DataFrame:
        """One row a coefficient. `zvalue` and `pvalue` are its score test."""
        from scipy.special import ndtr

        table = pd.concat([self.params, self.bse], axis=1).rename_axis("term").reset_index()
        curves = VarianceCurve(*self._variance_curves().T)
        table["zvalue"] = curves.estimate / np.sqrt(np.maximum(curves.variance_at_zero, 1e-300))
        return table.assign(pvalue=2 * ndtr(-table["zvalue"].abs()))

    def _extra_options(self) -> dict[str, Any]:
        terms = tuple(term for term, *_ in self._terms) or self._names[1:]
        return {"covariates": terms, "slope_test": "score" if self._has_score_tests else "Wald"}

    def _steps(self, outcome: str, name: Namer) -> Steps:
        return decomposition_steps(self.fit_options, outcome, name)

    def _coefficient_name(self, coefficient: str, name: Namer) -> str:
        return coefficient_name(coefficient, name, self._arm_texts)

    def _column_namers(self, name: Namer) -> dict[str, Callable[[Any], str]]:
        return super()._column_namers(name) | {
            "term": lambda row: self._coefficient_name(row["term"], name)
        }

    @property
    def _stratified(self) -> bool:
        """Whether there are strata, within which the score tests compare rows."""
        return bool(self._setting) and ReportedDesign(*self._setting).n_strata > 1

    def _layout(self, style: Style) -> list[Table]:
        return summary_tables(self, style)

    def _printed(self, style: Style) -> list[Table]:
        return [regression_table(self, style)]

    def _row(self, style: Style) -> dict[Column, Cell]:
        least, most = self.r2_bounds
        pvalue = probability(self.pvalue, style.digits, style.thresholds)
        return {
            N_COLUMN: count(self.nobs),
            Column(self._wording.estimand): style.amount(self.ate, self.ate_se),
            Column("Explained sd"): style.amount(self.explained_sd),
            Column("Lower", spanner="Bounds on R2"): style.rounded(least, 3),
            Column("Upper", spanner="Bounds on R2"): style.rounded(most, 3),
            pvalue_column("Test of the slopes"): pvalue,
        }

    def _legend(self, style: Style) -> list[str]:
        terms = listed(style.name(term) for term, _, _ in self._terms) or "no covariate"
        test = f"The p-value is from the score test that the effect has no slope on {terms}."
        return [test, BOUNDS, NOISE]

    def plot(
        self, ax: "Axes | str | None" = None, labels: Any = None, *, kind: str = "sensitivity"
    ) -> "Axes":
        """Draw the sensitivity curve of R² or, with `plot("coefficients")`, the slopes."""
        if isinstance(ax, str):
            kind = ax
            ax = None
        if kind not in ("sensitivity", "coefficients"):
            raise HetError(f"kind={kind!r} is not known. Use 'sensitivity' or 'coefficients'.")
        if not self.df:
            raise HetError("A decomposition's plots need covariates after '|'.")
        name = namer(labels)
        title = self._title(name)
        if kind == "sensitivity":
            return plot_sensitivity(self.sensitivity, self.r2_bounds[0], title, ax)
        tested = self._tested_estimates if self._stratified else self._params
        slopes = self.conf_int().assign(coef=tested)
        slopes.index = [self._coefficient_name(coefficient, name) for coefficient in slopes.index]
        return plot_coefficients(slopes.iloc[1:], title, self._stratified, ax)

    def __repr__(self) -> str:
        low, high = self.r2_bounds
        return f"<Decomposition {self.outcome}: p = {self.pvalue:.3g}, R2 {low:.2f} to {high:.2f}>"
