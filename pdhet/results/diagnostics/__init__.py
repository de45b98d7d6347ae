"""The results of `placebo` and `power`. Pickles name this module, so it keeps its place."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pdhet.arrays import Floats
from pdhet.render.axes import check_no_kind
from pdhet.render.numbers import amount
from pdhet.render.style import Style
from pdhet.render.table import Table
from pdhet.render.words import Namer, namer
from pdhet.results.diagnostics.methods import placebo_steps, power_steps
from pdhet.results.diagnostics.plots import plot_placebo, plot_power
from pdhet.results.diagnostics.tables import (
    placebo_facts,
    placebo_table,
    power_facts,
    power_setting,
    power_table,
)
from pdhet.results.methods.paragraph import Steps
from pdhet.results.reported import Reported
from pdhet.results.tabulated import Tabulated

if TYPE_CHECKING:
    from matplotlib.axes import Axes

TARGET_POWER = 0.8


def _rejection_rate(pvalues: Floats, alpha: float) -> Floats:
    """The share rejected along the last axis, among the samples that could be tested."""
    tested = (~np.isnan(pvalues)).sum(axis=-1)
    return (pvalues <= alpha + 1e-12).sum(axis=-1) / np.where(tested > 0, tested, np.nan)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PlaceboResult(Reported, Tabulated):
    """How often a test rejects on this data when nothing happened.

    Attributes
    ----------
    pvalues : numpy.ndarray
        One a fake assignment; NaN where the test refused.
    outcome, method, recipe, source, alpha, nobs, notes
        What ran.
    """

    outcome: Any
    method: str
    recipe: str
    source: str
    alpha: float
    nobs: int
    pvalues: Floats
    #: What sets the null apart from a constant effect of the treatment, if anything.
    null: str = ""
    _setting: tuple[Any, ...] = ()

    @property
    def n_simulations(self) -> int:
        """Fake assignments that could be tested."""
        return int((~np.isnan(self.pvalues)).sum())

    @property
    def rejection_rate(self) -> float:
        """The share of fake assignments with a p-value at or below `alpha`."""
        return float(_rejection_rate(self.pvalues, self.alpha))

    def conf_int(self, alpha: float = 0.05) -> tuple[float, float]:
        """The Clopper-Pearson interval for `rejection_rate`."""
        from scipy.stats import binomtest

        rejected = round(self.rejection_rate * self.n_simulations)
        low, high = binomtest(rejected, self.n_simulations).proportion_ci(1 - alpha)
        return float(low), float(high)

    @property
    def over_rejects(self) -> bool:
        """Whether the whole 95% interval lies above the nominal level."""
        return self.conf_int()[0] > self.alpha

    def tidy(self) -> pd.DataFrame:
        """One row, with the rate and its 95% interval."""
        settings = ("outcome", "method", "recipe", "source", "alpha", "n_simulations")
        row = {name: getattr(self, name) for name in settings}
        row["rejection_rate"] = self.rejection_rate
        row["ci_low"], row["ci_high"] = self.conf_int()
        return pd.DataFrame([row])

    def _extra_options(self) -> dict[str, Any]:
        return {"n_simulations": len(self.pvalues)}

    def _steps(self, outcome: str, name: Namer) -> Steps:
        return placebo_steps(self.fit_options, outcome, name)

    def _layout(self, style: Style) -> list[Table]:
        return [placebo_facts(self, style)]

    def _printed(self, style: Style) -> list[Table]:
        return [placebo_table(self, style)]

    def plot(self, ax: "Axes | None" = None, labels: Any = None, *, kind: None = None) -> "Axes":
        """Draw the rejection rate at every level. Needs the `plot` extra."""
        check_no_kind(ax, kind)
        return plot_placebo(self.pvalues, namer(labels)(self.outcome), ax)

    def __repr__(self) -> str:
        return f"<PlaceboResult {self.outcome}: rejects {self.rejection_rate:.1%}>"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PowerResult(Reported, Tabulated):
    """What this sample and design could have detected.

    Attributes
    ----------
    sizes : numpy.ndarray
        Standard deviations of the effect, in the outcome's units.
    outcome_sd : float
        The sd of the outcome, net of the covariates, to compare them with.
    outcome, method, alternatives, responder_share, alpha, nobs, notes
        What ran.
    """

    outcome: Any
    method: str
    alternatives: tuple[str, ...]
    responder_share: float
    sizes: Floats
    alpha: float
    nobs: int
    outcome_sd: float
    #: What sets the null apart from a constant effect of the treatment, if anything.
    null: str = ""
    #: (alternatives, sizes, simulations), with NaN where a test was refused or was not run.
    #: A test that rejects at `alpha` without its safety net has the p-value before that net.
    _pvalues: Floats
    _setting: tuple[Any, ...] = ()

    @property
    def power(self) -> pd.DataFrame:
        """Rejection rates, one row a size and one column an alternative."""
        index = pd.Index(self.sizes, name="size")
        return pd.DataFrame(
            _rejection_rate(self._pvalues, self.alpha).T, index, list(self.alternatives)
        )

    @property
    def minimum_detectable(self) -> pd.Series:
        """The smallest size detected 80% of the time, interpolated; NaN if no size tried is."""

        def crossing(power: pd.Series) -> float:
            # The curve starts at size zero, where the power is the level.
            sizes = np.r_[0, self.sizes]
            rates = np.r_[self.alpha, power]
            reached = np.flatnonzero(rates[1:] >= TARGET_POWER)
            if len(reached) == 0:
                return np.nan
            around = slice(reached[0], reached[0] + 2)
            return float(np.interp(TARGET_POWER, rates[around], sizes[around]))

        return pd.Series({name: crossing(rates) for name, rates in self.power.items()}, name="size")

    def tidy(self) -> pd.DataFrame:
        """One row an alternative and size, with `power` and its Monte Carlo error `mc_se`."""
        table = self.power.reset_index().melt("size", var_name="alternative", value_name="power")
        tested = (~np.isnan(self._pvalues)).sum(axis=2).ravel()
        table["mc_se"] = np.sqrt(table["power"] * (1 - table["power"]) / tested)
        return table[["alternative", "size", "power", "mc_se"]].assign(n_simulations=tested)

    def _extra_options(self) -> dict[str, Any]:
        return {"sizes": tuple(self.sizes.tolist()), "n_simulations": self._pvalues.shape[2]}

    def _steps(self, outcome: str, name: Namer) -> Steps:
        return power_steps(self.fit_options, outcome, name)

    def _layout(self, style: Style) -> list[Table]:
        return [power_facts(self, style), power_table(self, style)]

    def _printed(self, style: Style) -> list[Table]:
        table = power_table(self, style)
        return [replace(table, notes=[power_setting(self, style), *table.notes])]

    def plot(self, ax: "Axes | None" = None, labels: Any = None, *, kind: None = None) -> "Axes":
        """Draw the power curves. Needs the `plot` extra."""
        check_no_kind(ax, kind)
        return plot_power(self.tidy(), TARGET_POWER, namer(labels)(self.outcome), ax)

    def __repr__(self) -> str:
        sizes = ", ".join(
            f"{name} {amount(size)}" for name, size in self.minimum_detectable.items()
        )
        return f"<PowerResult {self.outcome}: 80% power at sd {sizes}>"
