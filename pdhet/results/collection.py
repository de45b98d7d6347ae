"""The results of one call for several outcomes or arms, in one table."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd

from pdhet.errors import HetError
from pdhet.inference.multiple import WESTFALL_YOUNG, adjust_pvalues, westfall_young
from pdhet.notes import Note, verbatim, warning
from pdhet.prose import listed
from pdhet.render.axes import panels
from pdhet.render.grid import Cell, Column, Panel
from pdhet.render.notes import Marked, keyed
from pdhet.render.numbers import BLANK, probability
from pdhet.render.style import Style
from pdhet.render.summary import Summary
from pdhet.render.table import Table
from pdhet.render.words import level_name
from pdhet.results.adjustment import Adjustment
from pdhet.results.comparison_notes import design_sentences
from pdhet.results.family import ResultFamily
from pdhet.results.lookup import matching
from pdhet.results.member import Member
from pdhet.results.quantile_table import QuantileTable, quantile_table
from pdhet.results.stacking import naming_fields, stacked
from pdhet.results.subgroups import grouped_alike, heading, subgroup_name
from pdhet.results.tabulated import Tabulated

if TYPE_CHECKING:
    from matplotlib.axes import Axes


R = TypeVar("R", bound=Member)


def _not_computed(reason: str) -> Note:
    return warning("not_computed", "Not computed: {reason}.", reason=reason)


class _Refused(NamedTuple):
    outcome: Any
    treatment: Any
    reason: str
    subgroup: Any


@dataclass(frozen=True, eq=False, repr=False)
class Collection(ResultFamily[R]):
    """Results for several outcomes, arms or subgroups.

    Iterate over it, or index it by outcome (`many["profit"]`), by outcome and arm or subgroup
    (`many["profit", "cash"]`) or by position. A slice, or a key that matches several results,
    gives a part of the collection, which keeps its adjusted p-values.

    Attributes
    ----------
    results : tuple
    refusals : tuple
        The outcome, arm and reason of each comparison that could not be made.
    adjust : str or None
        The adjustment behind `pvalues_adj`, for results that have p-values.
    """

    results: tuple[R, ...]
    refusals: tuple[tuple[Any, Any, str], ...] = ()
    #: The subgroup of each refusal.
    _refused_subgroups: tuple[Any, ...] = ()
    _family_size: int | None = None
    #: In a part, the p-values as the whole family adjusted them.
    _adjusted: tuple[float, ...] | None = None
    adjust: str | None = "holm"

    @property
    def _first(self) -> R:
        """The first result, which answers for all in what depends only on their class."""
        self._require_results()
        kinds = dict.fromkeys(type(result).__name__ for result in self)
        if len(kinds) > 1 or not isinstance(self.results[0], Member):
            raise HetError(
                "A Collection reports the results of one of effects, moderators, decompose and "
                f"sorted_groups, not {listed(kinds)}. For tests, use pdhet.combine."
            )
        return self.results[0]

    @property
    def _has_pvalues(self) -> bool:
        return any(hasattr(result, "pvalue") for result in self)

    @property
    def _refused(self) -> list[_Refused]:
        subgroups = self._refused_subgroups or [None] * len(self.refusals)
        pairs = zip(self.refusals, subgroups, strict=True)
        return [_Refused(*refusal, subgroup) for refusal, subgroup in pairs]

    @property
    def _keys(self) -> list[str]:
        return naming_fields(self.results)

    @property
    def _adjustment(self) -> Adjustment | None:
        if self.adjust is None or not self._has_pvalues:
            return None
        return Adjustment(self.adjust, self._n_adjusted)

    def _part(self, places: Sequence[int]) -> Self:
        part = type(self)(tuple(self.results[place] for place in places), adjust=self.adjust)
        if not self._has_pvalues:
            return part
        adjusted = tuple(self.pvalues_adj.iloc[list(places)].tolist())
        return replace(part, _family_size=self._n_adjusted, _adjusted=adjusted)

    def _why_missing(self, key: Any) -> str:
        if refused := matching(self._refused, key):
            return f"{key!r}: {refused[0].reason}"
        return super()._why_missing(key)

    @property
    def pvalues(self) -> pd.Series:
        """Each result's p-value, by outcome, arm and subgroup."""
        if not self._has_pvalues:
            raise AttributeError("These results have no p-values.")
        index = pd.MultiIndex.from_tuples(
            list(map(attrgetter(*self._keys), self)), names=self._keys
        )
        values = pd.Series([getattr(r, "pvalue", np.nan) for r in self], index, name="pvalue")
        return values if self._several_arms else values.droplevel("treatment")

    @property
    def pvalues_adj(self) -> pd.Series:
        """Adjusted by `adjust` for all the rows; in a part, for those of the whole."""
        adjusted = self.pvalues.rename("pvalue_adj")
        if self._adjusted is not None:
            return pd.Series(self._adjusted, adjusted.index, dtype=float, name=adjusted.name)
        tested = adjusted.notna()
        if self.adjust == WESTFALL_YOUNG:
            extremities = list(map(attrgetter("_extremity"), self))
            exhaustive = self._first._choice("draws") == "enumerated"
            adjusted[:] = westfall_young(adjusted.to_numpy(), extremities, exhaustive)
        elif self.adjust is not None and tested.any():
            adjusted[tested] = adjust_pvalues(adjusted[tested].to_numpy(), self.adjust)
        return adjusted

    @property
    def _several_arms(self) -> bool:
        arms = [result.treatment for result in self] + [each.treatment for each in self._refused]
        return len(set(map(str, arms))) > 1

    def tidy(self) -> pd.DataFrame:
        """Each result's own `tidy()`, under its outcome, arm and any subgroup."""
        self._require_results()
        return stacked(self.results, [result.tidy() for result in self])

    def _of_moderators(self, attribute: str) -> list[Any]:
        """The results, which must be of `moderators` for the collection to have `attribute`."""
        if not hasattr(self._first, "interaction_table"):
            raise AttributeError(f"Only a collection of results of moderators has {attribute}.")
        return list(self.results)

    @property
    def groups(self) -> pd.DataFrame:
        """For results of `moderators`: their `groups`, under each one's outcome and arm."""
        return stacked(self.results, [result.groups for result in self._of_moderators("groups")])

    @property
    def interactions(self) -> pd.DataFrame:
        """Their `interactions` likewise. Each `pvalue_adj` covers its own result's rows."""
        results = self._of_moderators("interactions")
        return stacked(results, [result.interactions for result in results])

    def interaction_table(self) -> Tabulated:
        """For results of `moderators`: their interactions in one table, with columns for each."""
        results = self._of_moderators("interaction_table")
        return results[0].interaction_table().of(results)

    @property
    def targeting(self) -> pd.DataFrame:
        """For results of `sorted_groups`: their `targeting`, under each one's outcome and arm."""
        if not hasattr(self._first, "targeting"):
            raise AttributeError("Only a collection of results of sorted_groups has targeting.")
        results: Sequence[Any] = self.results
        return stacked(results, [result.targeting.reset_index() for result in results])

    def quantile_table(self, quantiles: Sequence[float] | None = None) -> QuantileTable:
        """For results of `effects`: their quantile effects in one table. See `Effects`."""
        if not hasattr(self._first, "quantile_effects"):
            raise AttributeError("Only the results of effects have quantile effects.")
        return quantile_table(self.results, quantiles)

    def _tables(self, style: Style) -> list[Table]:
        if style.columns is not None or style.has_panels:
            return super()._tables(style)
        return self._side_by_side(style) or super()._tables(style)

    def _side_by_side(self, style: Style) -> list[Table]:
        """A column for each result. Those that differ in their terms or settings go apart."""
        first = self._first
        alike: dict[Hashable, list[int]] = {}
        for place, result in enumerate(self):
            alike.setdefault(result._shared_by_columns(style), []).append(place)
        parts = [self._part(places) for places in alike.values()]
        parts[-1] = replace(
            parts[-1], refusals=self.refusals, _refused_subgroups=self._refused_subgroups
        )
        return [table for part in parts for table in first._side_by_side(part, style)]

    def summary(self) -> Summary:
        """A row for each result, and for `moderators` their groups too."""
        style = Style(is_summary=True)
        details = self._side_by_side(style)
        (overview,) = self._layout(style)
        return Summary([replace(overview, notes=[]), *details] if details else [overview])

    def _layout(self, style: Style) -> list[Table]:
        """One table, with a row for each result and then an empty one for each refusal."""
        notes = self._common_legend(style)
        cells = [result._row(style) for result in self]
        columns = list(dict.fromkeys(column for row in cells for column in row))
        if adjustment := self._adjustment:
            # The last column of a row is its p-value.
            spanner = list(cells[0])[-1].spanner
            adjusted_column = Column("Adj. p", spanner=spanner, stands_alone=True)
            columns.append(adjusted_column)
            for row, adjusted in zip(cells, self.pvalues_adj, strict=True):
                row[adjusted_column] = probability(adjusted, style.digits, style.thresholds)
            notes += adjustment.table_notes(self._n_tested)
        if self._has_pvalues:
            notes += style.legend
        notes += self._common_design(style)
        cells += [{} for _ in self.refusals]

        outcomes, footnotes = self._marked_outcomes(style)
        naming: dict[str, Sequence[Cell]] = {"Outcome": outcomes, **self._subgroups_and_arms(style)}
        rows: list[list[Cell] | Panel] = [
            [*names, *(row.get(column, BLANK) for column in columns)]
            for *names, row in zip(*naming.values(), cells, strict=True)
        ]
        heads = [Column(header, numeric=False) for header in naming]
        # Each row is in its own outcome's units, so decimal points need not line up.
        heads += [column._replace(mixed_units=True) for column in columns]
        keys = [str(entry.outcome) for entry in self._entries]
        return [Table(heads, rows, notes + footnotes, keys=keys)]

    @property
    def _entries(self) -> list[Member | _Refused]:
        """What each row of that table is about."""
        return [*self.results, *self._refused]

    def _common_legend(self, style: Style) -> list[str]:
        """The sentences that hold for every row. A row's others become its footnotes."""
        of_first = self._first._legend(style)
        legends = [result._legend(style) for result in self]
        return [text for text in of_first if all(text in legend for legend in legends)]

    def _common_design(self, style: Style) -> list[str]:
        """The sentence on the design, if one holds for every row."""
        first, *others = design_sentences(self.results, style.name)
        return first if all(other == first for other in others) else []

    def _refusal_notes(self, style: Style) -> list[str]:
        """The refusals as notes, for a table that has no row for them."""
        notes = []
        first: Any = self.results[0]
        for outcome, arm, reason, subgroup in self._refused:
            # A stand-in, so that a refusal is named as a result would be.
            refused = replace(first, outcome=outcome, treatment=arm, subgroup=subgroup)
            name = refused._title(style.name) if self._several_arms else refused._name(style.name)
            (note,) = style.shown([_not_computed(reason)])
            notes.append(f"Not computed for {name}: {dict(note.values)['reason']}.")
        return notes

    def _marked_outcomes(self, style: Style) -> tuple[list[Marked], list[str]]:
        """Each row's outcome with the letters of its footnotes, and the notes in words."""
        common = self._common_legend(style) + self._common_design(style)
        notes = []
        for result, design in zip(self, design_sentences(self.results, style.name), strict=True):
            sentences = result._legend(style) + design
            particular = [verbatim(text) for text in sentences if text not in common]
            notes.append(particular + style.shown(result._typed_notes))
        notes += [style.shown([_not_computed(refused.reason)]) for refused in self._refused]
        return keyed([style.name(entry.outcome) for entry in self._entries], notes, style.name)

    def _subgroups_and_arms(self, style: Style) -> dict[str, list[str]]:
        """The other columns that name the rows, by their headers, as far as they are needed."""
        first = self._first
        columns = {}
        if "subgroup" in self._keys:
            stand_ins = [replace(first, subgroup=refused.subgroup) for refused in self._refused]
            grouped = [*self, *stand_ins]
            with_columns = not grouped_alike(grouped)
            names = [subgroup_name(result, style.name, with_columns) for result in grouped]
            columns[heading("Subgroup", grouped, style.name)] = names
        if self._several_arms:
            arms = [entry.treatment for entry in self._entries]
            columns["Arm"] = [level_name(first._treatment_name, arm, style.name) for arm in arms]
        return columns

    def plot(self, kind: str | None = None, **options: Any) -> list["Axes"]:
        """A panel for each result that has a plot. The options are those of its own `plot`."""
        if "ax" in options:
            raise HetError("Several results need several axes: plot each one with its own ax=.")
        if kind is not None:
            options["kind"] = kind
        drawn = [result for result in self if result._has_plot] or self.results
        grid = panels(len(drawn), self._first._height)
        return [result.plot(ax=ax, **options) for result, ax in zip(drawn, grid, strict=True)]

    def __repr__(self) -> str:
        kinds = listed(dict.fromkeys(type(result).__name__ for result in self)) or "results"
        if self._n_tested < self._n_adjusted:
            kinds += f" from a family of {self._n_adjusted}"
        return f"<Collection of {len(self)} {kinds}>"
