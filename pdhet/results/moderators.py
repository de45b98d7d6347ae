"""The result of `moderators`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pdhet.arrays import Floats
from pdhet.prose import listed
from pdhet.render.axes import BLUE, GREY, ORANGE, finish, literal, new_axes
from pdhet.render.grid import Cell, Column, Panel
from pdhet.render.numbers import BLANK, count, in_parentheses, probability
from pdhet.render.style import Style
from pdhet.render.table import Table, facts_as_note, facts_table
from pdhet.render.words import Namer, level_name, namer
from pdhet.results.collection import Member
from pdhet.results.methods.of_estimates import moderators_steps
from pdhet.results.methods.paragraph import Steps

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARGINAL = (
    "No test holds fixed how the effect varies with the other terms, so a term that is correlated "
    "with a true moderator shows up too."
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Moderators(Member):
    """Whether the effect varies with any of the covariates, with which, and by how much.

    Attributes
    ----------
    pvalue : float
        The omnibus test that the effect is constant, against its varying with any of the terms.
    pvalue_se : float
        Its Monte Carlo error.
    ate, ate_se, nobs, n_dropped, outcome, treatment, control, n_resamples, seed, notes
        As in `HetResult`.
    """

    outcome: Any
    treatment: Any
    control: Any
    pvalue: float
    pvalue_se: float
    alpha: float
    ate: float
    ate_se: float
    nobs: int
    n_dropped: int
    n_resamples: int
    seed: int
    #: Each term's name, rows, p-value and adjusted p-value.
    _terms: tuple[tuple[str, int, float, float], ...]
    #: Each group's term, label and rows.
    _groups: tuple[tuple[str, str, int], ...]
    #: Each group's effect, error and interval.
    _estimates: Floats
    _setting: tuple[Any, ...] = ()

    def tidy(self) -> pd.DataFrame:
        """One row a term: `term`, `nobs`, `pvalue`, and `pvalue_adj` for all the terms."""
        return pd.DataFrame(list(self._terms), columns=["term", "nobs", "pvalue", "pvalue_adj"])

    @property
    def groups(self) -> pd.DataFrame:
        """The average effect in each category, or each third of a numeric term.

        `lower` and `upper` hold for all rows at once with confidence 1 - `alpha`. They and `se`
        are missing where an arm has a single unit.
        """
        labels = pd.DataFrame(list(self._groups), columns=["term", "group", "nobs"])
        numbers = pd.DataFrame(self._estimates, columns=["effect", "se", "lower", "upper"])
        return pd.concat([labels, numbers.copy()], axis=1)

    def _group_name(self, term: str, group: str, name: Namer) -> str:
        return level_name(term, group, name, self._arm_texts)

    def _own_options(self) -> dict[str, Any]:
        return {"covariates": tuple(term for term, *_ in self._terms)}

    def _steps(self, outcome: str, name: Namer) -> Steps:
        return moderators_steps(self.fit_options, outcome, name)

    def _choosable(self, columns: Sequence[str]) -> pd.DataFrame:
        """A row for each group if a column of `groups` is asked for, and else for each term."""
        terms = self.tidy()
        if set(columns) <= set(terms):
            return terms
        return self.groups.merge(terms.drop(columns="nobs"), on="term")

    def _named(self, style: Style) -> list[str]:
        found = sorted((row for row in self._terms if row[3] <= self.alpha), key=lambda row: row[3])
        return [style.name(row[0]) for row in found]

    def _finding(self, style: Style) -> str:
        level = f"At the {100 * self.alpha:g}% level"
        if named := self._named(style):
            found = f"{level}, adjusting for all the terms, the effect varies with {listed(named)}."
            return found + " The omnibus test of all terms falls short." * (
                self.pvalue > self.alpha
            )
        if self.pvalue <= self.alpha:
            return f"{level} the effect varies with the terms together, but no one stands out."
        return f"{level} the data do not show that the effect varies with these terms."

    def _layout(self, style: Style, prefix: str = "Note: ") -> list[Table]:
        def starred(pvalue: float) -> Cell:
            return probability(pvalue, style.digits, style.thresholds)

        facts = {
            "Outcome": style.name(self.outcome),
            "Subgroup": self._subgroup_phrase(style.name),
            "Arms": self._arms(style.name),
            "Observations": f"{self.nobs:,}; {self.n_dropped:,} dropped",
            "Average effect": style.with_error(self.ate, self.ate_se),
            "Test of all terms": f"p-value {starred(self.pvalue)}, from {self.n_resamples:,} draws",
        }
        rows: list[list[Cell] | Panel] = []
        keys: list[str] = []
        groups = self.groups
        for term, nobs, pvalue, adjusted in self._terms:
            tests = [probability(pvalue, style.digits), starred(adjusted)]
            rows.append([style.name(term), "", count(nobs), *[BLANK] * 4, *tests])
            for _, group, size, *numbers in groups[groups.term == term].itertuples(index=False):
                cells = [style.amount(number, numbers[1]) for number in numbers]
                cells[1] = in_parentheses(cells[1])
                label = self._group_name(term, group, style.name)
                rows.append(["", label, count(size), *cells, BLANK, BLANK])
            keys += [term] * (len(rows) - len(keys))
        interval = f"Joint {100 * (1 - self.alpha):g}%"
        columns = [
            *(Column(header, numeric=False) for header in ("Term", "Group")),
            Column("N", latex="$N$"),
            *map(Column, ("Effect", "SE")),
            *(Column(end, spanner=interval) for end in ("From", "To")),
            Column("p-value", spanner="Moderation test", latex="$p$-value", stands_alone=True),
            Column("Adj. p", spanner="Moderation test", latex="Adj. $p$", stands_alone=True),
        ]
        notes = [
            self._finding(style),
            "A p-value tests that the effect does not vary with its term. Adjusted p-values cover "
            f"all the terms, and the intervals all the groups. {_MARGINAL} "
            + "The tests clip outlying outcomes; the groups' effects are plain means."
            * (self._choice("clipping") != "none"),
            *self._design(style.name),
            *self._worded_notes(style.name, prefix),
            *style.legend,
        ]
        return [
            facts_table("Moderators of the effect", facts),
            Table(columns, rows, notes, keys=keys),
        ]

    def _printed(self, style: Style) -> list[Table]:
        facts, table = self._layout(style, prefix="")
        return [replace(table, notes=[facts_as_note(facts), *table.notes])]

    def _row(self, style: Style) -> dict[Column, Cell]:
        return {
            Column("N", latex="$N$"): count(self.nobs),
            Column("ATE"): style.amount(self.ate, self.ate_se),
            Column("Varies with", numeric=False): listed(self._named(style), 3),
            Column(
                "p-value", spanner="Moderation test", latex="$p$-value", stands_alone=True
            ): probability(self.pvalue, style.digits),
        }

    def _legend(self, style: Style) -> list[str]:
        terms = listed(style.name(term) for term, *_ in self._terms)
        return [
            f"The p-value tests a constant effect against its varying with any of {terms}. Terms "
            f"are named at the {100 * self.alpha:g}% level, adjusted for the row's terms but not "
            f"for the other rows. {_MARGINAL}"
        ]

    @property
    def _height(self) -> float:
        return 1.6 + 0.22 * (len(self._terms) + len(self._groups))

    def plot(self, ax: "Axes | None" = None, labels: Any = None) -> "Axes":
        """Draw the groups' effects and intervals as a forest plot."""
        name, groups = namer(labels), self.groups
        ticks: list[str] = []
        headings: list[int] = []
        places: list[int] = []
        for term, _, _, adjusted in self._terms:
            if own := groups.group[groups.term == term].tolist():
                headings.append(len(ticks))
                pvalue = f" (adj. p {probability(adjusted, 3)})" * bool(np.isfinite(adjusted))
                ticks.append(name(term) + pvalue)
                places += range(len(ticks), len(ticks) + len(own))
                ticks += (self._group_name(term, group, name) for group in own)
        ax = new_axes(ax, self._height)
        _draw_intervals(
            ax,
            groups,
            np.array(places),
            f"Simultaneous {100 * (1 - self.alpha):g}% interval",
            self.ate,
        )
        ax.axvline(self.ate, color=ORANGE, ls="--", label="Average effect")
        ax.axvline(0, color=GREY, lw=0.8)
        ax.set_yticks(range(len(ticks)), list(map(literal, ticks)))
        ax.tick_params(axis="y", length=0)
        for place in headings:
            ax.get_yticklabels()[place].set_fontweight("bold")
        # The legend sits in two empty rows above the first term.
        ax.set_ylim(len(ticks) - 0.3, -2.2)
        finish(ax, self._title(name), "Effect", "")
        ax.legend(loc="upper right", fontsize="small", edgecolor="none", framealpha=0.9)
        return ax

    def __repr__(self) -> str:
        return f"<Moderators {self.outcome}: {len(self._terms)} term(s), p={self.pvalue:.3g}>"


def _draw_intervals(
    ax: "Axes", groups: pd.DataFrame, places: Floats, label: str, ate: float
) -> None:
    """A tiny group does not set the scale: its interval runs off it, and its dot is hollow."""
    effect, lower, upper = groups[["effect", "lower", "upper"]].to_numpy().T
    bounded = np.isfinite(upper)
    narrow = bounded & (upper - lower <= 5 * np.median(np.r_[(upper - lower)[bounded], 0]))
    ends = np.r_[lower[narrow], upper[narrow], 0, ate] if narrow.any() else np.r_[effect, 0, ate]
    low, high = np.nanmin(ends), np.nanmax(ends)
    ax.hlines(places[bounded], lower[bounded], upper[bounded], color=BLUE, label=label)
    ax.plot(effect[narrow], places[narrow], "o", color=BLUE, ms=4)
    for marker, off in (
        ("<", effect < low),
        (">", effect > high),
        ("o", (low <= effect) & (effect <= high)),
    ):
        ax.plot(
            effect[off & ~narrow].clip(low, high),
            places[off & ~narrow],
            marker,
            color=BLUE,
            mfc="white",
            ms=4,
        )
    if high > low:
        ax.set_xlim(low - 0.04 * (high - low), high + 0.04 * (high - low))
