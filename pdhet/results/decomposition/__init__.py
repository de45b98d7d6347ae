"""The result of `decompose`. Pickles name this module, so it keeps its place."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pdhet.arrays import Floats
from pdhet.errors import HetError
from pdhet.prose import listed
from pdhet.render.grid import Cell, Column, Panel, note_on_errors
from pdhet.render.numbers import BLANK, count, decimal, in_parentheses, probability
from pdhet.render.style import Style
from pdhet.render.table import Table, facts_table
from pdhet.render.words import Namer, coefficient_name, namer
from pdhet.results.collection import Member
from pdhet.results.decomposition.methods import decomposition_steps
from pdhet.results.decomposition.plots import plot_coefficients, plot_sensitivity
from pdhet.results.methods.paragraph import Steps
from pdhet.results.reported_design import ReportedDesign

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_NOISE = (
    "The explained sd is net of the noise in the slopes. The share explained (R2), which the data "
    "only bound, is not, so it can be positive where that sd is zero."
)


def chi2_tail(statistic: float, df: int) -> float:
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

    def _own_options(self) -> dict[str, Any]:
        terms = tuple(term for term, *_ in self._terms) or self._names[1:]
        return {"covariates": terms, "slope_test": "Wald" if self._curves is None else "score"}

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
        """Whether the score tests, which give each stratum a level, are of other estimates."""
        return bool(self._setting) and ReportedDesign(*self._setting).n_strata > 1

    def _layout(self, style: Style) -> list[Table]:
        """The test, the coefficients and the bounds."""

        def span(bounds: tuple[float, float]) -> str:
            return "{} to {}".format(*(style.amount(bound) for bound in bounds))

        p_value = probability(self.pvalue, style.digits + 1, style.thresholds)
        scored = self._curves is not None
        name, value = ("score", self.score_statistic) if scored else ("Wald", self.statistic)
        test = f"{name} chi2({self.df}) = {decimal(value, style.digits)}, p-value {p_value}"
        facts = {
            "Outcome": style.name(self.outcome),
            "Subgroup": self._subgroup_phrase(style.name),
            "Observations": f"{self.nobs:,}; {self.n_dropped:,} dropped",
            "First stage": f"{decimal(self.first_stage, style.digits)} on {style.name(self.takeup)}"
            * bool(self.takeup),
            self._wording.estimand_title: style.with_error(self.ate, self.ate_se),
            "Systematic variation": test if self.df else "",
            "Explained effect sd": str(style.amount(self._sd)),
            "Unexplained effect sd": f"{span(self.sd_bounds)} (lower bound biased upward)",
            "  if not negatively correlated": span(self.sd_bounds_nonnegative),
            "Share explained (R2)": span(self.r2_bounds),
            "  if not negatively correlated ": span(self.r2_bounds_nonnegative),
        }
        if self.takeup:
            facts["Take-up's share of all variation"] = span(self.takeup_share_bounds)
        rows: list[list[Cell] | Panel] = [
            [
                self._coefficient_name(term, style.name),
                style.amount(coef, se),
                in_parentheses(style.amount(se)),
                *[style.amount(tested, se)] * self._stratified,
                style.rounded(z, 2),
                probability(p, style.digits, style.thresholds),
            ]
            for term, coef, se, z, p, tested in self.tidy()
            .assign(tested=self._variance_curves()[:, 0])
            .itertuples(index=False)
        ]
        columns = [
            Column("Term", numeric=False),
            *map(Column, ("Coef.", "SE", *["Within strata"] * self._stratified, "z", "p-value")),
        ]
        notes = [
            "The data bound the unexplained variation but do not identify it. Its lower bound is "
            "positive even under a constant effect, so it is no evidence of heterogeneity: the "
            "test is. Noise in the slopes inflates R2"
            + (
                ", but is taken off the explained sd, which can be zero."
                if scored
                else " and the explained sd."
            ),
            *(
                f"All of {style.name(term)}: chi2({df}) = {decimal(value, style.digits)}, "
                f"p-value {probability(chi2_tail(value, df), style.digits)}."
                for term, value, df in self._terms
                if 1 < df < self.df and style.is_summary
            ),
            *["The tests are score tests, so z need not be the coefficient over its SE."] * scored,
            *["Each z tests the estimate within strata; the coefficient pools the strata."]
            * self._stratified,
            *["Slopes, sds and R2 are the compliers', by two-stage least squares."]
            * bool(self.takeup),
            *self._design(style.name),
            *self._remarks(style),
        ]
        return [
            facts_table("Decomposition of effect variation", facts),
            Table(columns, rows, notes + style.legend, keys=list(self._names)),
        ]

    @property
    def _sd(self) -> float:
        """A result of the first release has no correction for the slopes' noise."""
        return self.explained_variance**0.5 if self._curves is None else self.explained_sd

    def _printed(self, style: Style) -> list[Table]:
        """As a regression table: the coefficients, with the test and the bounds below them."""
        table = self._layout(style)[1]
        summary = {
            "Observations": count(self.nobs),
            "All slopes zero: p-value": probability(self.pvalue, style.digits, style.thresholds),
            "Explained sd of effects": style.amount(self._sd),
            "Share explained, at least": style.rounded(self.r2_bounds[0], 3),
            "Share explained, at most": style.rounded(self.r2_bounds[1], 3),
            "First stage": style.number(self.first_stage),
        }
        if self.takeup:
            for end, share in zip(("least", "most"), self.takeup_share_bounds, strict=True):
                summary[f"Take-up's share, at {end}"] = style.rounded(share, 3)
        for term, value, df in self._terms:
            if 1 < df < self.df:
                joint = probability(chi2_tail(value, df), style.digits, style.thresholds)
                summary[f"All of {style.name(term)}: p-value"] = joint
        below = {label: cell for label, cell in summary.items() if cell.text}
        rows: list[list[Cell] | Panel] = [
            Panel(f"Effect on {self._name(style.name)}"),
            *table.rows,
            Panel("The whole fit"),
        ]
        for label, cell in below.items():
            rows.append([label, cell, *[BLANK] * (len(table.columns) - 2)])
        notes = [
            *[f"The outcome is {self._name(style.name)}."] * style.has_panels,
            note_on_errors("Standard errors are in parentheses."),
            *[_NOISE] * (self._curves is not None),
            *table.notes[1:],
        ]
        return [replace(table, rows=rows, notes=notes, keys=[*self._names, *below])]

    def _row(self, style: Style) -> dict[Column, Cell]:
        return {
            Column("N", latex="$N$"): count(self.nobs),
            Column(self._wording.estimand): style.amount(self.ate, self.ate_se),
            Column("Explained sd"): style.amount(self.explained_sd),
            Column("From", spanner="R2"): style.rounded(self.r2_bounds[0], 3),
            Column("To", spanner="R2"): style.rounded(self.r2_bounds[1], 3),
            Column(
                "p-value", spanner="Test of the slopes", latex="$p$-value", stands_alone=True
            ): probability(self.pvalue, style.digits, style.thresholds),
        }

    def _legend(self, style: Style) -> list[str]:
        terms = listed(style.name(term) for term, _, _ in self._terms) or "no covariate"
        return [f"The p-value is the score test that the effect has no slope on {terms}.", _NOISE]

    def plot(
        self, ax: "Axes | str | None" = None, labels: Any = None, *, kind: str = "sensitivity"
    ) -> "Axes":
        """Draw the sensitivity curve of R² or, with `plot("coefficients")`, the slopes."""
        if isinstance(ax, str):
            kind, ax = ax, None
        if kind not in ("sensitivity", "coefficients"):
            raise HetError(f"kind={kind!r} is not known. Use 'sensitivity' or 'coefficients'.")
        if not self.df:
            raise HetError("A decomposition's plots need covariates after '|'.")
        name = namer(labels)
        title = self._title(name)
        if kind == "sensitivity":
            return plot_sensitivity(self.sensitivity, self.r2_bounds[0], title, ax)
        tested = self._variance_curves()[:, 0] if self._stratified else self._params
        slopes = self.conf_int().assign(coef=tested)
        slopes.index = [self._coefficient_name(coefficient, name) for coefficient in slopes.index]
        return plot_coefficients(slopes.iloc[1:], title, self._stratified, ax)

    def __repr__(self) -> str:
        low, high = self.r2_bounds
        return f"<Decomposition {self.outcome}: p = {self.pvalue:.3g}, R2 {low:.2f} to {high:.2f}>"
