"""The results of one call for several outcomes or arms, in one table."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd

from pdhet.errors import HetError
from pdhet.inference.multiple import adjust_pvalues
from pdhet.notes import verbatim
from pdhet.render.axes import panels
from pdhet.render.grid import Cell, Column, Panel
from pdhet.render.notes import keyed
from pdhet.render.numbers import BLANK, probability
from pdhet.render.style import Style
from pdhet.render.table import Table
from pdhet.render.words import Namer, level_name
from pdhet.results.lookup import plain_key
from pdhet.results.reported import Reported
from pdhet.results.reported_design import arms_compared, design_sentence
from pdhet.results.several import Several
from pdhet.results.tabulated import Tabulated

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Member(Reported, Tabulated):
    """A result that can be one row of a `Collection`."""

    outcome: Any
    treatment: Any
    control: Any

    @property
    def _height(self) -> float:
        """Of its plot, in inches."""
        return 4.0

    def _arms(self, name: Namer) -> str:
        return arms_compared(self._treatment_name, self.treatment, self.control, name)

    def _title(self, name: Namer) -> str:
        """Of its plot. A decomposition of the first release does not know its arms."""
        return name(self.outcome) + f": {self._arms(name)}" * (self.treatment is not None)

    def _row(self, style: Style) -> dict[Column, Cell]:
        raise NotImplementedError

    def _legend(self, style: Style) -> list[str]:
        """What the columns of `_row` mean."""
        raise NotImplementedError

    def plot(self, *args: Any, **options: Any) -> "Axes":
        raise NotImplementedError


R = TypeVar("R", bound=Member)


@dataclass(frozen=True, eq=False, repr=False)
class Collection(Several[R]):
    """Results for several outcomes or arms.

    Iterate over it, or index it by outcome (`many["profit"]`), by outcome and arm
    (`many["profit", "cash"]`) or by position.

    Attributes
    ----------
    results : tuple
    refusals : tuple
        The outcome, arm and reason of each comparison that could not be made.
    """

    results: tuple[R, ...]
    refusals: tuple[tuple[Any, Any, str], ...] = ()

    @property
    def _adjustment(self) -> str | None:
        return "holm" if hasattr(self.results[0], "pvalue") else None

    def __getitem__(self, key: Any) -> Any:
        """One result, or a `Collection` of an outcome's arms."""
        key = plain_key(key)
        found = tuple(r for r in self if key in (r.outcome, (r.outcome, r.treatment)))
        if found:
            return found[0] if len(found) == 1 else Collection(found)
        if isinstance(key, int):
            return self.results[key]
        reasons = [why for y, arm, why in self.refusals if key in (y, (y, arm))]
        outcomes = ", ".join(dict.fromkeys(repr(r.outcome) for r in self))
        raise KeyError(f"{key!r}: {reasons[0] if reasons else f'the outcomes are {outcomes}'}")

    @property
    def pvalues(self) -> pd.Series:
        """Each result's p-value, by outcome and arm."""
        if not hasattr(self.results[0], "pvalue"):
            raise AttributeError("These results have no p-values.")
        index = pd.MultiIndex.from_tuples([(r.outcome, r.treatment) for r in self], names=_KEYS)
        values = pd.Series([getattr(r, "pvalue", np.nan) for r in self], index, name="pvalue")
        return values if self._several_arms else values.droplevel("treatment")

    @property
    def pvalues_adj(self) -> pd.Series:
        """Adjusted for all the rows by Holm's method."""
        adjusted = self.pvalues.rename("pvalue_adj")
        if (tested := adjusted.notna()).any():
            adjusted[tested] = adjust_pvalues(adjusted[tested].to_numpy(), "holm")
        return adjusted

    @property
    def _several_arms(self) -> bool:
        return len({str(r.treatment) for r in self} | {str(arm) for _, arm, _ in self.refusals}) > 1

    def tidy(self) -> pd.DataFrame:
        """Each result's own `tidy()`, under its outcome and arm."""
        frames = []
        for result in self:
            own = result.tidy().drop(columns=_KEYS, errors="ignore")
            keys = pd.DataFrame([(result.outcome, result.treatment)] * len(own), columns=_KEYS)
            frames.append(pd.concat([keys, own], axis=1))
        return pd.concat(frames, ignore_index=True)

    def _layout(self, style: Style) -> list[Table]:
        cells, notes = [result._row(style) for result in self], self.results[0]._legend(style)
        if hasattr(self.results[0], "pvalue"):
            for row, adjusted in zip(cells, self.pvalues_adj, strict=True):
                row[Column("Adj. p", spanner=[*cells[0]][-1].spanner, stands_alone=True)] = (
                    probability(adjusted, style.digits, style.thresholds)
                )
            notes += ["Adjusted p-values cover the rows by Holm's method.", *style.legend]
        keys = [(r.outcome, r.treatment) for r in self] + [(y, arm) for y, arm, _ in self.refusals]
        cells += [{}] * len(self.refusals)
        named = 1 + self._several_arms
        designs = [r._reported_design for r in self if r._reported_design]
        notes += [design_sentence(designs, style.name)] if designs else []
        remarks = [r._typed_notes for r in self]
        remarks += [[verbatim(f"Not computed: {why}.")] for *_, why in self.refusals]
        names, footnotes = keyed([style.name(y) for y, _ in keys], remarks, style.name)
        arm = partial(level_name, self.results[0]._treatment_name, name=style.name)
        rows: list[list[Cell] | Panel] = [
            [name, *map(arm, key[1:named]), *(row.get(column, BLANK) for column in cells[0])]
            for name, key, row in zip(names, keys, cells, strict=True)
        ]
        heads = [Column(header, numeric=False) for header in ("Outcome", "Arm")[:named]]
        notes += footnotes
        # Each row is in its own outcome's units, so decimal points need not line up.
        heads += [column._replace(mixed_units=True) for column in cells[0]]
        return [Table(heads, rows, notes, keys=[str(y) for y, _ in keys])]

    def plot(self, kind: str | None = None, **options: Any) -> list["Axes"]:
        """A panel for each result. The options are those of its own `plot`."""
        if "ax" in options:
            raise HetError("Several results need several axes: plot each one with its own ax=.")
        options |= {} if kind is None else {"kind": kind}
        grid = panels(len(self), self.results[0]._height)
        return [result.plot(ax=ax, **options) for result, ax in zip(self, grid, strict=True)]

    def __repr__(self) -> str:
        return f"<Collection of {len(self)} {type(self.results[0]).__name__}>"


_KEYS = ["outcome", "treatment"]
