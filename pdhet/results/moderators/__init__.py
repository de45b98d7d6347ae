"""The result of `moderators`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import isnan
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from pdhet.arrays import Floats
from pdhet.errors import HetError
from pdhet.prose import listed
from pdhet.render.axes import check_no_kind
from pdhet.render.grid import Cell, Column
from pdhet.render.numbers import count, probability
from pdhet.render.style import Style
from pdhet.render.table import Table, facts_table
from pdhet.render.words import Namer, level_name, namer, percent_level
from pdhet.results.collection import Collection
from pdhet.results.columns import N_COLUMN, pvalue_column
from pdhet.results.member import Member
from pdhet.results.methods.paragraph import Steps
from pdhet.results.moderators.group_panels import group_panels
from pdhet.results.moderators.interaction_table import InteractionTable
from pdhet.results.moderators.methods import moderators_steps
from pdhet.results.moderators.plots import forest_plot
from pdhet.results.moderators.tables import MARGINAL, groups_table, meaning
from pdhet.statistics.weak_groups import is_weak_group

if TYPE_CHECKING:
    from matplotlib.axes import Axes


#: A row of `Moderators.interactions`.
_Interaction: TypeAlias = tuple[str, str | None, float, float, float, float]


class NoInteractionsError(HetError, AttributeError):
    """It is an `AttributeError` too, so that tools which inspect a result pass over it."""


class Term(NamedTuple):
    """Names for an entry of `Moderators._terms`, which is stored as a plain tuple."""

    name: str
    nobs: int
    pvalue: float
    pvalue_adj: float


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Moderators(Member):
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
    effect: str = "additive"
    takeup: str | None = None
    first_stage: float = np.nan
    #: The whole sample's effect and its error, where the groups' are not on the scale of `ate`.
    _overall: tuple[float, float] | None = None
    #: The terms whose groups are ranges of a number.
    _ranged: tuple[str, ...] = ()
    #: Each group's control mean, its difference from the term's first group, and that one's error.
    _comparisons: Floats | None = None
    #: With take-up, each group's first stage and its F statistic.
    _first_stages: Floats | None = None
    #: The rows of `interactions`. None under a null that has none, and in earlier releases.
    _interactions: tuple[_Interaction, ...] | None = None
    #: The omnibus test's `Inference.extremity`, where rows were drawn.
    _extremity: Floats | None = None
    #: These two are equal for results that were tested on the same draws, as in `HetResult`.
    _draws_source: str | None = None
    _frame_marks: tuple[tuple[str, str, bool], ...] = ()

    @property
    def _named_terms(self) -> list[Term]:
        return [Term(*fields) for fields in self._terms]

    @property
    def _overall_effect(self) -> tuple[float, float]:
        """The whole sample's effect and its error, on the scale of the groups' effects."""
        return self._overall or (self.ate, self.ate_se)

    @property
    def _scale_of_groups(self) -> float:
        """What sets the decimals of every group's effect, so that they all have the same."""
        _, error = self._overall_effect
        return error

    @property
    def _overall_title(self) -> str:
        if self.effect == "proportional":
            return "Ratio of means"
        return "Effect before the cut" if self._overall else self._wording.estimand_title

    @property
    def ratio(self) -> float:
        effect, _ = self._overall_effect
        return effect if self.effect == "proportional" else np.nan

    def tidy(self) -> pd.DataFrame:
        """One row a term: `term`, `nobs`, `pvalue`, and `pvalue_adj` for all the terms."""
        return pd.DataFrame(list(self._terms), columns=["term", "nobs", "pvalue", "pvalue_adj"])

    @property
    def groups(self) -> pd.DataFrame:
        """The average effect in each category, or each third of a numeric term.

        `lower` and `upper` hold for all rows at once with confidence 1 - `alpha`. They and `se`
        are missing where an arm has a single unit. `difference` is from the term's first group.
        With take-up there are also `first_stage` and whether it is `weak`.
        """
        labels = pd.DataFrame(list(self._groups), columns=["term", "group", "nobs"])
        numbers = pd.DataFrame(self._estimates, columns=["effect", "se", "lower", "upper"])
        names = ["control_mean", "difference", "difference_se"]
        comparisons = pd.DataFrame(self._comparisons, labels.index, names, dtype=float)
        groups = pd.concat([labels, numbers.copy(), comparisons.copy()], axis=1)
        if self._first_stages is None:
            return groups
        first_stage, f_statistic = self._first_stages.T.copy()
        return groups.assign(first_stage=first_stage, weak=is_weak_group(f_statistic))

    @property
    def interactions(self) -> pd.DataFrame:
        """The coefficient of the treatment times each term, from a regression on that term alone.

        There is a row for each numeric term, and for each category but a term's first, which the
        others are compared with: `term`, `level`, `coef`, `se`, `pvalue`, and `pvalue_adj` for all
        the rows. With take-up the regression is two-stage least squares.
        """
        columns = ["term", "level", "coef", "se", "pvalue", "pvalue_adj"]
        rows = self._interaction_rows
        # Left to itself, pandas would turn a number's level of None into NaN.
        levels = pd.Series([level for _, level, *_ in rows], dtype=object)
        return pd.DataFrame(list(rows), columns=columns).assign(level=levels)

    @property
    def _interaction_rows(self) -> tuple[_Interaction, ...]:
        if self._interactions is not None:
            return self._interactions
        if self._overall is None:
            raise NoInteractionsError("An earlier pdhet saved this result without interactions.")
        raise NoInteractionsError(
            "Interactions are coefficients of a linear regression, so there are none with "
            "effect='proportional' or bounds=. On this null's scale, groups has each group's "
            "difference from the term's first, with its standard error."
        )

    def _coefficients(self) -> pd.DataFrame:
        """The interactions, under the names that a regression's formula would give them."""
        names = [
            f"{self._regressor_name}:{term}" + ("" if level is None else f"[T.{level}]")
            for term, level, *_ in self._interaction_rows
        ]
        return self.interactions.set_axis(names)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Refused, since a coefficient plus or minus a multiple of its error can miss too often."""
        raise HetError(
            "The interactions have tests but no intervals. groups has an interval for each group's "
            "effect, and decompose('y ~ D | x').conf_int() one for the slope on a term x."
        )

    def interaction_table(self) -> InteractionTable:
        """`interactions` as a paper's table, with every format and table option."""
        return InteractionTable.of([self])

    def _groups_of(self, term: str) -> list[Any]:
        """The term's rows of `groups`, as named tuples."""
        return [group for group in self.groups.itertuples() if group.term == term]

    def _group_name(self, term: str, group: str, name: Namer) -> str:
        return level_name(term, group, name, self._arm_texts)

    @property
    def _height(self) -> float:
        return 1.6 + 0.22 * (len(self._terms) + len(self._groups))

    def _extra_options(self) -> dict[str, Any]:
        terms = self._named_terms
        return {
            "covariates": tuple(term.name for term in terms),
            "rows_by_term": tuple(term.nobs for term in terms),
            "untested_terms": tuple(term.name for term in terms if isnan(term.pvalue)),
            "interactions": self._interactions is not None,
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

    def _significant_terms(self, style: Style) -> list[str]:
        """The names of the terms whose adjusted p-values reject, from the smallest p-value up."""
        terms = [term for term in self._named_terms if term.pvalue_adj <= self.alpha]
        terms.sort(key=lambda term: term.pvalue_adj)
        return [style.name(term.name) for term in terms]

    def _finding(self, style: Style) -> str:
        level = f"At the {percent_level(self.alpha)} level"
        if terms := self._significant_terms(style):
            text = f"{level}, adjusting for all the terms, the effect varies with {listed(terms)}."
            if self.pvalue > self.alpha:
                text += " The omnibus test of all terms falls short."
            return text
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
            "Adjusted p-values cover all the terms, and the intervals all the groups at once.",
            *self._design(style.name),
            *self._remarks(style),
            *style.legend,
        ]
        return [facts_table("Moderators of the effect", facts), groups_table(self, style, notes)]

    def _printed(self, style: Style) -> list[Table]:
        if style.has_panels:
            # The groups' table already has panels, one for each term.
            _, groups = self._layout(style)
            return [groups]
        return group_panels([self], style)

    def _side_by_side(self, many: Collection[Any], style: Style) -> list[Table]:
        refusals = many._refusal_notes(style)
        adjusted = many.pvalues_adj.tolist()
        return group_panels(many.results, style, adjusted, many._adjustment, refusals)

    def _row(self, style: Style) -> dict[Column, Cell]:
        moderators = listed(self._significant_terms(style), most=3)
        return {
            N_COLUMN: count(self.nobs),
            Column(self._wording.estimand): style.amount(self.ate, self.ate_se),
            Column("Varies with", numeric=False): moderators or "none",
            pvalue_column("Moderation test"): probability(self.pvalue, style.digits),
        }

    def _legend(self, style: Style) -> list[str]:
        terms = listed(style.name(term.name) for term in self._named_terms)
        return [
            f"The p-value tests a constant effect against its varying with any of {terms}. Terms "
            f"are named at the {percent_level(self.alpha)} level, adjusted for the row's terms but "
            f"not for the other rows. {MARGINAL}"
        ]

    def plot(self, ax: "Axes | None" = None, labels: Any = None, *, kind: None = None) -> "Axes":
        """Draw the groups' effects and intervals as a forest plot."""
        check_no_kind(ax, kind)
        name = namer(labels)
        return forest_plot(self, ax, name, self._title(name))

    def __repr__(self) -> str:
        return f"<Moderators {self.outcome}: {len(self._terms)} term(s), p={self.pvalue:.3g}>"
