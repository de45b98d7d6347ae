"""The results of one call for several outcomes or arms, in one table."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd

from pdhet.errors import HetError
from pdhet.inference.multiple import adjust_pvalues
from pdhet.notes import Note, verbatim, warning
from pdhet.prose import listed
from pdhet.render.axes import panels
from pdhet.render.grid import Cell, Column, Panel
from pdhet.render.notes import keyed
from pdhet.render.numbers import BLANK, probability
from pdhet.render.style import Style
from pdhet.render.summary import Summary
from pdhet.render.table import Table
from pdhet.render.words import Namer, level_name
from pdhet.results.adjustment import Adjustment
from pdhet.results.family import ResultFamily
from pdhet.results.lookup import matching
from pdhet.results.quantile_table import QuantileTable, quantile_table
from pdhet.results.reported_design import arms_compared, design_sentence
from pdhet.results.subgroups import InSubgroup, grouped_alike, heading, subgroup_name
from pdhet.results.tabulated import Tabulated

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Member(InSubgroup, Tabulated):
    """A result that can be one row of a `Collection`."""

    outcome: Any
    treatment: Any
    control: Any

    @property
    def _height(self) -> float:
        """Of its plot, in inches."""
        return 4.0

    @property
    def _has_plot(self) -> bool:
        return True

    def _arms(self, name: Namer) -> str:
        return arms_compared(self._treatment_name, self.treatment, self.control, name)

    def _name(self, name: Namer) -> str:
        subgroup = self._subgroup_phrase(name)
        return name(self.outcome) + f" ({subgroup})" * bool(subgroup)

    def _title(self, name: Namer) -> str:
        """Of its plot. A decomposition of the first release does not know its arms."""
        return self._name(name) + f": {self._arms(name)}" * (self.treatment is not None)

    def _row(self, style: Style) -> dict[Column, Cell]:
        raise NotImplementedError

    def _legend(self, style: Style) -> list[str]:
        """What the columns of `_row` mean."""
        raise NotImplementedError

    def _side_by_side(self, many: "Collection[Any]", style: Style) -> list[Table]:
        """Tables with a column for each result, if those suit this kind better than a row."""
        return []

    def _shared_by_columns(self, style: Style) -> Hashable:
        """What a table with a column for each result says once, for all of them."""
        options = self.fit_options
        settings = tuple(options.get(key) for key in ("covariates", "n_resamples"))
        arms = self._treatment_name, str(self.control)
        return settings, arms, tuple(self._row(style)), tuple(self._legend(style))

    def plot(self, *args: Any, **options: Any) -> "Axes":
        raise NotImplementedError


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
    """

    results: tuple[R, ...]
    refusals: tuple[tuple[Any, Any, str], ...] = ()
    #: The subgroup of each refusal.
    _refused_subgroups: tuple[Any, ...] = ()
    _family_size: int | None = None
    #: In a part, the p-values as the whole family adjusted them.
    _adjusted: tuple[float, ...] | None = None

    @property
    def _first(self) -> R:
        """It stands for all the results in what depends only on their kind."""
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
        return [_Refused(*own, group) for own, group in zip(self.refusals, subgroups, strict=True)]

    @property
    def _keys(self) -> list[str]:
        """What tells the results apart."""
        if any(result._by for result in self):
            return ["outcome", "treatment", "subgroup"]
        return ["outcome", "treatment"]

    @property
    def _adjustment(self) -> Adjustment | None:
        return Adjustment("holm", self._n_adjusted) if self._has_pvalues else None

    def _part(self, places: Sequence[int]) -> Self:
        part = type(self)(tuple(self.results[place] for place in places))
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
        """Adjusted by Holm's method for all the rows; in a part, for those of the whole."""
        adjusted = self.pvalues.rename("pvalue_adj")
        if self._adjusted is not None:
            return pd.Series(self._adjusted, adjusted.index, dtype=float, name=adjusted.name)
        if (tested := adjusted.notna()).any():
            adjusted[tested] = adjust_pvalues(adjusted[tested].to_numpy(), "holm")
        return adjusted

    @property
    def _several_arms(self) -> bool:
        return len({str(r.treatment) for r in self} | {str(arm) for _, arm, _ in self.refusals}) > 1

    def tidy(self) -> pd.DataFrame:
        """Each result's own `tidy()`, under its outcome, arm and any subgroup."""
        self._require_results()
        frames = []
        for result in self:
            own = result.tidy().drop(columns=self._keys, errors="ignore")
            keys = pd.DataFrame([attrgetter(*self._keys)(result)] * len(own), columns=self._keys)
            frames.append(pd.concat([keys, own], axis=1))
        return pd.concat(frames, ignore_index=True)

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
        notes = self._common_legend(style)
        cells = [result._row(style) for result in self]
        columns = list(dict.fromkeys(column for row in cells for column in row))
        if adjustment := self._adjustment:
            columns.append(Column("Adj. p", spanner=[*cells[0]][-1].spanner, stands_alone=True))
            for row, adjusted in zip(cells, self.pvalues_adj, strict=True):
                row[columns[-1]] = probability(adjusted, style.digits, style.thresholds)
            notes += [*adjustment.table_notes(self._n_tested), *style.legend]
        designs = [r._reported_design for r in self if r._reported_design]
        notes += [design_sentence(designs, style.name)] if designs else []
        heads, names, footnotes = self._names(style)
        cells += [{}] * len(self.refusals)
        rows: list[list[Cell] | Panel] = [
            [*name, *(row.get(column, BLANK) for column in columns)]
            for name, row in zip(names, cells, strict=True)
        ]
        # Each row is in its own outcome's units, so decimal points need not line up.
        heads += [column._replace(mixed_units=True) for column in columns]
        keys = [str(r.outcome) for r in self] + [str(r.outcome) for r in self._refused]
        return [Table(heads, rows, notes + footnotes, keys=keys)]

    def _common_legend(self, style: Style) -> list[str]:
        """The sentences that hold for every row. A row's others become its footnotes."""
        of_first = self._first._legend(style)
        legends = [result._legend(style) for result in self]
        return [text for text in of_first if all(text in legend for legend in legends)]

    def _refusal_notes(self, style: Style) -> list[str]:
        """For a table that has no row for them."""
        notes = []
        first: Any = self.results[0]
        for outcome, arm, reason, subgroup in self._refused:
            refused = replace(first, outcome=outcome, treatment=arm, subgroup=subgroup)
            name = (refused._title if self._several_arms else refused._name)(style.name)
            notes.append(f"{name}: {style.shown([_not_computed(reason)])[0]}")
        return notes

    def _names(self, style: Style) -> tuple[list[Column], list[list[Cell]], list[str]]:
        """The columns that name the results and then the refusals, their cells, and their notes."""
        first = self._first
        every: list[Any] = [*self.results, *self._refused]
        notes = [r._typed_notes for r in self] + [[_not_computed(r.reason)] for r in self._refused]
        remarks = list(map(style.shown, notes))
        common = self._common_legend(style)
        for place, result in enumerate(self):
            particular = [verbatim(text) for text in result._legend(style) if text not in common]
            remarks[place] = [*particular, *remarks[place]]
        marked, footnotes = keyed([style.name(r.outcome) for r in every], remarks, style.name)
        columns: dict[str, Sequence[Cell]] = {"Outcome": marked}
        if "subgroup" in self._keys:
            in_groups = [*self, *(replace(first, subgroup=r.subgroup) for r in self._refused)]
            with_columns = not grouped_alike(in_groups)
            names = [subgroup_name(r, style.name, with_columns) for r in in_groups]
            columns[heading("Subgroup", in_groups, style.name)] = names
        if self._several_arms:
            arms = (r.treatment for r in every)
            columns["Arm"] = [level_name(first._treatment_name, arm, style.name) for arm in arms]
        heads = [Column(header, numeric=False) for header in columns]
        return heads, list(map(list, zip(*columns.values(), strict=True))), footnotes

    def plot(self, kind: str | None = None, **options: Any) -> list["Axes"]:
        """A panel for each result that has a plot. The options are those of its own `plot`."""
        if "ax" in options:
            raise HetError("Several results need several axes: plot each one with its own ax=.")
        options |= {} if kind is None else {"kind": kind}
        drawn = [result for result in self if result._has_plot] or self.results
        grid = panels(len(drawn), self._first._height)
        return [result.plot(ax=ax, **options) for result, ax in zip(drawn, grid, strict=True)]

    def __repr__(self) -> str:
        kinds = listed(dict.fromkeys(type(result).__name__ for result in self)) or "results"
        if self._n_tested < self._n_adjusted:
            kinds += f" from a family of {self._n_adjusted}"
        return f"<Collection of {len(self)} {kinds}>"
