"""The attributes by which other packages read a result: maketables' plug-in, and statsmodels'."""

from typing import Any, ClassVar

import numpy as np
import pandas as pd

from pdhet.arrays import Floats
from pdhet.errors import HetError
from pdhet.estimation.degrees_of_freedom import t_interval
from pdhet.results.reported import Reported


def _t_pvalues(tvalues: Floats, df: Floats | float) -> Floats:
    from scipy.special import stdtr

    return 2 * stdtr(df, -np.abs(tvalues))


class BesideOtherFits(Reported):
    """A result that maketables can set beside other packages' fits, as its average effect."""

    __maketables_default_stat_keys__: ClassVar[list[str]] = ["N"]

    @property
    def _regressor_name(self) -> str:
        """What a regression's formula would call the treated arm's dummy, or take-up."""
        result: Any = self
        if takeup := getattr(self, "takeup", None):
            return takeup
        if (result.treatment, result.control) == (1, 0) and len(result._arm_texts) == 2:
            return self._treatment_name
        return f"{self._treatment_name}[T.{result.treatment}]"

    @property
    def endog_names(self) -> str:
        """The heading of the result's column in other packages' tables."""
        result: Any = self
        subgroup = self._subgroup_phrase(str)
        return f"{result.outcome} ({subgroup})" if subgroup else str(result.outcome)

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        result: Any = self
        if np.isnan(result.ate):
            raise AttributeError("This result has no average effect.")
        estimate = pd.DataFrame({"b": result.ate, "se": result.ate_se}, [self._regressor_name])
        estimate["t"] = estimate.b / estimate.se
        lower, upper = t_interval(result.ate, result.ate_se, self._ate_df, 0.05)
        pvalues = _t_pvalues(estimate.t.to_numpy(), self._ate_df)
        return estimate.assign(p=pvalues, ci95l=lower, ci95u=upper)

    @property
    def __maketables_depvar__(self) -> str:
        return self.endog_names

    def __maketables_stat__(self, key: str) -> Any:
        result: Any = self
        design = self._reported_design
        statistics = {"N": result.nobs, "pvalue": getattr(self, "pvalue", None)}
        if design is not None:
            statistics |= {"n_clusters": design.n_clusters or None, "se_type": design.error_kind}
        return statistics.get(key)

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return {"pvalue": "Constant effect: p-value"}


class WithCoefficients(BesideOtherFits):
    """Gives statsmodels' names to a result whose `tidy()` has an estimate for each `term`.

    Any other result lacks them, as far as `hasattr` can tell. maketables reads a result that has
    them as it would a fit of statsmodels, and so both ways lead to the same numbers.
    """

    def _coefficients(self) -> pd.DataFrame:
        """By name, each `coef` and `se`, with a `pvalue` or else a t interval's `upper` limit."""
        result: Any = self
        rows = result.tidy().rename(columns={"estimate": "coef", "std_err": "se"})
        if not {"term", "coef", "se"} <= set(rows):
            raise AttributeError(f"A result of type {type(self).__name__} has no coefficients.")
        return rows.set_index("term").rename_axis(None)

    def _degrees_of_freedom(self) -> Floats:
        """Those at which each coefficient's t interval is as wide as the result has it."""
        from scipy.special import stdtridf

        result: Any = self
        rows = self._coefficients()
        return stdtridf(1 - result.alpha / 2, ((rows.upper - rows.coef) / rows.se).to_numpy())

    @property
    def params(self) -> pd.Series:
        """The coefficients."""
        return self._coefficients()["coef"]

    @property
    def bse(self) -> pd.Series:
        """Their standard errors."""
        return self._coefficients()["se"].rename("std_err")

    @property
    def tvalues(self) -> pd.Series:
        """Each coefficient over its standard error."""
        return (self.params / self.bse).rename("tvalue")

    @property
    def pvalues(self) -> pd.Series:
        """Each coefficient's two-sided p-value, unadjusted, from the result's own kind of test."""
        rows = self._coefficients()
        if "pvalue" in rows:
            return rows["pvalue"]
        pvalues = _t_pvalues(self.tvalues.to_numpy(), self._degrees_of_freedom())
        return pd.Series(pvalues, rows.index, name="pvalue")

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each coefficient's own interval, as `lower` and `upper`."""
        if not hasattr(self, "params"):
            raise HetError("This result has no coefficients. The average effect's is ate_interval.")
        if not 0 < alpha < 1:
            raise HetError(f"alpha must be between 0 and 1, not {alpha!r}.")
        estimates, errors = self.params.to_numpy(), self.bse.to_numpy()
        limits = t_interval(estimates, errors, self._degrees_of_freedom(), alpha)
        return pd.DataFrame(limits.T, self.params.index, ["lower", "upper"])

    @property
    def endog_names(self) -> str:
        """The heading of the result's column in other packages' tables."""
        # Coefficients with an intercept of their own are of the effect, and not of the outcome.
        if "Intercept" in getattr(self, "params", ()):
            return f"Effect on {super().endog_names}"
        return super().endog_names

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        if not hasattr(self, "params"):
            return super().__maketables_coef_table__
        columns = {"b": self.params, "se": self.bse, "t": self.tvalues, "p": self.pvalues}
        return pd.DataFrame(columns)
