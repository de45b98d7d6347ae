"""The results of `placebo` and `power`. Pickles name this module, so it keeps its place."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pdhet.arrays import Floats
from pdhet.render.axes import BLUE, GREEN, GREY, ORANGE, check_no_kind, finish, new_axes
from pdhet.render.grid import Cell, Column, Panel
from pdhet.render.numbers import amount, count
from pdhet.render.style import Style
from pdhet.render.table import Table, facts_as_note, facts_table
from pdhet.render.words import Namer, count_range, namer
from pdhet.results.diagnostics.methods import MEANINGS, placebo_steps, power_steps
from pdhet.results.methods.paragraph import Steps
from pdhet.results.reported import Reported
from pdhet.results.tabulated import Tabulated

if TYPE_CHECKING:
    from matplotlib.axes import Axes

TARGET_POWER = 0.8


def _rate(pvalues: Floats, alpha: float) -> Floats:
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
        return float(_rate(self.pvalues, self.alpha))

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
        names = (
            "outcome",
            "method",
            "recipe",
            "source",
            "alpha",
            "n_simulations",
            "rejection_rate",
        )
        low, high = self.conf_int()
        return pd.DataFrame(
            [{n: getattr(self, n) for n in names} | {"ci_low": low, "ci_high": high}]
        )

    def _own_options(self) -> dict[str, Any]:
        return {"n_simulations": len(self.pvalues)}

    def _steps(self, outcome: str, name: Namer) -> Steps:
        return placebo_steps(self.fit_options, outcome, name)

    def _layout(self, style: Style) -> list[Table]:
        """The rate, its interval and what it means."""
        low, high = self.conf_int()
        data = "the control arm" if self.source == "control" else "all rows, the effect removed"
        facts = {
            "Outcome": style.name(self.outcome),
            "Test": f"{self.method}, {self.recipe} recipe, at the {100 * self.alpha:g}% level",
            "Data": f"{data} ({self.nobs:,} rows)",
            "Null": self.null,
            "Fake assignments": f"{self.n_simulations:,}",
            "Rejection rate": f"{self.rejection_rate:.1%} (95% interval {low:.1%} to {high:.1%})",
        }
        verdict = (
            "This test rejects too often on this data when nothing happened"
            + (": do not trust it here." if style.is_summary else ".")
            if self.over_rejects
            else "There is no sign that this test rejects too often on this data."
        )
        return [
            facts_table(
                "Placebo check",
                facts,
                [verdict, *self._design(style.name), *self._remarks(style)],
            )
        ]

    def _printed(self, style: Style) -> list[Table]:
        (facts,) = self._layout(style)
        rates = (self.rejection_rate, *self.conf_int())
        columns = [
            Column("Outcome", numeric=False),
            Column("N", latex="$N$"),
            Column("Fake assignments"),
            *(Column(head, spanner="Rejected (%)") for head in ("Rate", "From", "To")),
        ]
        row: list[Cell] = [style.name(self.outcome), count(self.nobs), count(self.n_simulations)]
        row += [style.rounded(100 * rate, 1) for rate in rates]
        setting = facts_as_note(replace(facts, rows=facts.rows[1:-2]))
        notes = [f"{setting} The interval is at 95%.", *facts.notes]
        return [Table(columns, [row], notes, keys=[str(self.outcome)])]

    def plot(self, ax: "Axes | None" = None, labels: Any = None, *, kind: None = None) -> "Axes":
        """Draw the rejection rate at every level. Needs the `plot` extra."""
        check_no_kind(ax, kind)
        return _plot_placebo(self.pvalues, namer(labels)(self.outcome), ax)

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
    #: Alternatives by sizes by simulations.
    _pvalues: Floats
    _setting: tuple[Any, ...] = ()

    @property
    def power(self) -> pd.DataFrame:
        """Rejection rates, one row a size and one column an alternative."""
        index = pd.Index(self.sizes, name="size")
        return pd.DataFrame(_rate(self._pvalues, self.alpha).T, index, list(self.alternatives))

    @property
    def minimum_detectable(self) -> pd.Series:
        """The smallest size detected 80% of the time, interpolated; NaN if no size tried is."""

        def crossing(power: pd.Series) -> float:
            sizes, rates = np.r_[0, self.sizes], np.r_[self.alpha, power]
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

    def _own_options(self) -> dict[str, Any]:
        return {"sizes": tuple(self.sizes.tolist()), "n_simulations": self._pvalues.shape[2]}

    def _steps(self, outcome: str, name: Namer) -> Steps:
        return power_steps(self.fit_options, outcome, name)

    def _layout(self, style: Style) -> list[Table]:
        """Power by size, and the smallest size detected 80% of the time."""
        sd = style.amount(self.outcome_sd)
        facts = {
            "Outcome": f"{style.name(self.outcome)} (sd {sd}, {self.nobs:,} rows)",
            "Test": f"{self.method}, at the {100 * self.alpha:g}% level",
            "Null": self.null
            + f" (sds are of the {self._wording.scale})" * bool(self._wording.scale),
            "Simulations": f"{count_range(self.tidy().n_simulations.tolist())} a cell",
        }
        columns = [
            Column("Sd of the effect", numeric=False),
            *(
                Column(name, spanner="Power against", stands_alone=True)
                for name in self.alternatives
            ),
        ]
        rows: list[list[Cell] | Panel] = [
            [
                str(style.amount(size)),
                *(style.rounded(rate, 2) for rate in rates),
            ]
            for size, *rates in self.power.itertuples()
        ]
        smallest: Iterator[Cell] = (
            "not reached" if np.isnan(s) else style.amount(s) for s in self.minimum_detectable
        )
        rows.append(["Smallest with 80% power", *smallest])
        advice = " Try smaller sizes=." * style.is_summary
        meanings = {k: text.format(share=self.responder_share) for k, text in MEANINGS.items()}
        notes = [
            "; ".join(f"{name}: {meanings[name]}" for name in self.alternatives) + ".",
            *["A size below the smallest one tried is only a guess." + advice]
            * bool((self.minimum_detectable < self.sizes[0]).any()),
            *self._design(style.name),
            *self._remarks(style),
        ]
        return [facts_table("Power against heterogeneity", facts), Table(columns, rows, notes)]

    def _printed(self, style: Style) -> list[Table]:
        facts, table = self._layout(style)
        return [replace(table, notes=[facts_as_note(facts), *table.notes])]

    def plot(self, ax: "Axes | None" = None, labels: Any = None, *, kind: None = None) -> "Axes":
        """Draw the power curves. Needs the `plot` extra."""
        check_no_kind(ax, kind)
        return _plot_power(self.tidy(), TARGET_POWER, namer(labels)(self.outcome), ax)

    def __repr__(self) -> str:
        sizes = ", ".join(
            f"{name} {amount(size)}" for name, size in self.minimum_detectable.items()
        )
        return f"<PowerResult {self.outcome}: 80% power at sd {sizes}>"


def _plot_power(table: pd.DataFrame, target: float, outcome: Any, ax: "Axes | None") -> "Axes":
    ax = new_axes(ax)
    styles = zip((BLUE, ORANGE, GREEN), ("o-", "s--", "^-."), strict=True)
    for (name, rows), (colour, line) in zip(
        table.groupby("alternative", sort=False), styles, strict=False
    ):
        ax.errorbar(
            rows["size"],
            rows["power"],
            rows["mc_se"],
            fmt=line,
            color=colour,
            ms=4,
            label=str(name),
        )
    ax.axhline(target, color=GREY, ls=":", label=f"{target:.0%} power")
    ax.set_ylim(0, 1.02)
    return finish(ax, f"{outcome}: power", "Standard deviation of the effect", "Rejection rate")


def _plot_placebo(pvalues: Floats, outcome: Any, ax: "Axes | None") -> "Axes":
    ax, ordered = new_axes(ax), np.sort(pvalues[~np.isnan(pvalues)])
    shares = np.arange(len(ordered) + 1) / len(ordered)
    ax.step([0, *ordered, 1], [*shares, 1], where="post", color=BLUE, label="Placebos")
    ax.plot([0, 1], [0, 1], ":", color=GREY, label="An exact test")
    return finish(ax, f"{outcome}: placebo p-values", "Level", "Rejection rate")
