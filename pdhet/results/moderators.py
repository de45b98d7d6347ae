"""The result of `moderators`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import isnan
from typing import TYPE_CHECKING, Any

import pandas as pd

from pdhet.prose import listed
from pdhet.render.axes import check_no_kind
from pdhet.render.grid import Cell, Column
from pdhet.render.numbers import count, probability
from pdhet.render.style import Style
from pdhet.render.table import Table, facts_table
from pdhet.render.words import Namer, namer
from pdhet.results.collection import Collection
from pdhet.results.methods.of_estimates import moderators_steps
from pdhet.results.methods.paragraph import Steps
from pdhet.results.moderator_plot import forest_plot
from pdhet.results.moderator_record import ModeratorRecord
from pdhet.results.moderator_tables import MARGINAL, groups_table, interaction_tables, meaning

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Moderators(ModeratorRecord):
    """Whether the effect varies with any of the covariates, with which, and by how much.

    Attributes
    ----------
    pvalue : float
        The omnibus test that the effect is constant, against its varying with any of the terms.
    pvalue_se : float
        Its Monte Carlo error.
    ratio : float
        With `effect="proportional"`, the whole sample's ratio of means.
    ate, ate_se, takeup, first_stage, effect, nobs, n_dropped, outcome, subgroup, seed, notes
        As in `HetResult`.
    """

    def _own_options(self) -> dict[str, Any]:
        return {
            "covariates": tuple(term for term, *_ in self._terms),
            "rows_by_term": tuple(rows for _, rows, *_ in self._terms),
            "untested_terms": tuple(term for term, _, pvalue, _ in self._terms if isnan(pvalue)),
        }

    def _steps(self, outcome: str, name: Namer) -> Steps:
        return moderators_steps(self.fit_options, outcome, name)

    def _choosable(self, columns: Sequence[str]) -> pd.DataFrame:
        """A row for each group if a column of `groups` is asked for, and else for each term."""
        terms = self.tidy()
        if set(columns) <= set(terms):
            return terms
        return self.groups.merge(terms.drop(columns="nobs"), on="term")

    def _column_namers(self, name: Namer) -> dict[str, Callable[[Any], str]]:
        return super()._column_namers(name) | {
            "group": lambda row: self._group_name(row["term"], row["group"], name)
        }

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

    def _layout(self, style: Style) -> list[Table]:
        pvalue = probability(self.pvalue, style.digits, style.thresholds)
        facts = {
            "Outcome": style.name(self.outcome),
            "Subgroup": self._subgroup_phrase(style.name),
            "Arms": self._arms(style.name),
            "Observations": f"{self.nobs:,}; {self.n_dropped:,} dropped",
            self._overall_title: style.with_error(*self._overall_effect),
            "Test of all terms": f"p-value {pvalue}, from {self.n_resamples:,} draws",
        }
        notes = [
            self._finding(style),
            *meaning([self], style),
            "The intervals hold for all the groups at once.",
            *self._design(style.name),
            *self._remarks(style),
            *style.legend,
        ]
        return [facts_table("Moderators of the effect", facts), groups_table(self, style, notes)]

    def _printed(self, style: Style) -> list[Table]:
        return self._layout(style)[1:] if style.has_panels else interaction_tables([self], style)

    def _side_by_side(self, many: Collection[Any], style: Style) -> list[Table]:
        refusals = many._refusal_notes(style)
        adjusted = many.pvalues_adj.tolist()
        return interaction_tables(many.results, style, adjusted, many._adjustment, refusals)

    def _row(self, style: Style) -> dict[Column, Cell]:
        return {
            Column("N", latex="$N$"): count(self.nobs),
            Column(self._wording.estimand): style.amount(self.ate, self.ate_se),
            Column("Varies with", numeric=False): listed(self._named(style), 3) or "none",
            Column(
                "p-value", spanner="Moderation test", latex="$p$-value", stands_alone=True
            ): probability(self.pvalue, style.digits),
        }

    def _legend(self, style: Style) -> list[str]:
        terms = listed(style.name(term) for term, *_ in self._terms)
        return [
            f"The p-value tests a constant effect against its varying with any of {terms}. Terms "
            f"are named at the {100 * self.alpha:g}% level, adjusted for the row's terms but not "
            f"for the other rows. {MARGINAL}"
        ]

    def plot(self, ax: "Axes | None" = None, labels: Any = None, *, kind: None = None) -> "Axes":
        """Draw the groups' effects and intervals as a forest plot."""
        check_no_kind(ax, kind)
        name = namer(labels)
        return forest_plot(self, ax, name, self._title(name))

    def __repr__(self) -> str:
        return f"<Moderators {self.outcome}: {len(self._terms)} term(s), p={self.pvalue:.3g}>"
