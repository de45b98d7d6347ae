"""The table of quantile effects, for one result of `effects` or several."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pdhet.arrays import Floats
from pdhet.errors import HetError
from pdhet.notes import verbatim
from pdhet.render.grid import Cell, Column, Panel
from pdhet.render.notes import keyed
from pdhet.render.numbers import BLANK, Number
from pdhet.render.style import Style
from pdhet.render.table import Table
from pdhet.render.words import percent_level
from pdhet.results.comparison_notes import arms_note, design_sentences, has_several_arms
from pdhet.results.stored import Stored
from pdhet.results.tabulated import Tabulated

if TYPE_CHECKING:
    from pdhet.results.effects import Effects

_USUAL_QUANTILES = (0.1, 0.25, 0.5, 0.75, 0.9)


@dataclass(frozen=True, eq=False, repr=False)
class QuantileTable(Stored, Tabulated):
    """Quantile effects at chosen quantiles, from `Effects.quantile_table`."""

    results: tuple[Effects, ...]
    #: For each result, the places of the chosen quantiles in its band.
    _places: tuple[tuple[int, ...], ...]

    def _bands(self) -> list[tuple[Effects, Floats]]:
        """Each result, with its chosen rows of quantile, effect, lower and upper."""
        pairs = zip(self.results, self._places, strict=True)
        return [(result, result._band[list(places)]) for result, places in pairs]

    def tidy(self) -> pd.DataFrame:
        """A row for each result and `quantile`, with `effect`, `lower` and `upper`."""
        keys = ["outcome", "treatment"]
        if any(result._by for result in self.results):
            keys.append("subgroup")
        rows = []
        for result, band in self._bands():
            names = [getattr(result, key) for key in keys]
            rows += [[*names, *values] for values in band]
        return pd.DataFrame(rows, columns=[*keys, "quantile", "effect", "lower", "upper"])

    @property
    def _several_arms(self) -> bool:
        return has_several_arms(self.results)

    def _layout(self, style: Style) -> list[Table]:
        names = [
            result._title(style.name) if self._several_arms else result._name(style.name)
            for result in self.results
        ]
        designs = design_sentences(self.results, style.name)
        shown = [
            [*map(verbatim, design), *style.shown(result._typed_notes)]
            for result, design in zip(self.results, designs, strict=True)
        ]
        marked, footnotes = keyed(names, shown, style.name)
        rows: list[list[Cell] | Panel] = []
        keys: list[str] = []
        for name, (result, band) in zip(marked, self._bands(), strict=True):
            # Only a result's first row has its name and its average effect.
            start: list[Cell] = [name, style.amount(result.ate, result.ate_se)]
            for level, *effects in band:
                cells = [style.amount(value, result.ate_se) for value in effects]
                rows.append([*start, Number(f"{level:.5g}"), *cells])
                keys.append(str(result.outcome))
                start = ["", BLANK]
        interval = f"Simultaneous {percent_level(1 - self.results[0].alpha)}"
        columns = [
            Column("Outcome", numeric=False),
            Column("ATE", mixed_units=True),
            Column("Quantile"),
            Column("Effect", mixed_units=True),
            Column("From", spanner=interval, mixed_units=True),
            Column("To", spanner=interval, mixed_units=True),
        ]
        return [Table(columns, rows, self._legend(style) + footnotes, keys=keys)]

    def _legend(self, style: Style) -> list[str]:
        notes = [str(arms_note(self.results[0], style.name, self._several_arms))]
        meaning = "A quantile effect is the difference between the arms' quantiles"
        if any(result.covariates and result._net_of_covariates for result in self.results):
            meaning += ", at the covariates' mean"
        notes.append(f"{meaning}. An outcome's limits hold at all of its quantiles at once.")
        return notes

    def __repr__(self) -> str:
        return str(self.summary())


def quantile_table(results: Sequence[Any], quantiles: Any) -> QuantileTable:
    """The table of results of `effects` at the user's `quantiles`.

    Outcomes with two values are left out: their quantile effects are all or nothing.
    """
    usable = tuple(r for r in results if len(r._band) and not r._two_valued)
    if not usable:
        raise HetError("Quantile effects need more than two values, and arms that can bound them.")
    if quantiles is not None:
        quantiles = list(quantiles) if np.iterable(quantiles) else [quantiles]
        if not quantiles or not all(isinstance(q, numbers.Real) for q in quantiles):
            raise HetError(f"quantiles are numbers such as (0.25, 0.5, 0.75), not {quantiles!r}.")
    return QuantileTable(usable, tuple(_places(result, quantiles) for result in usable))


def _places(result: Effects, quantiles: list[float] | None) -> tuple[int, ...]:
    """The rows of the result's band that hold these quantiles, or else the usual ones."""
    levels = result._band[:, 0]
    if quantiles is None and result._choice("lowest_quantile") is not None:
        # The band covers only the top of the distribution, so take evenly spaced rows of it.
        spaced = np.linspace(0, len(levels) - 1, len(_USUAL_QUANTILES)).round()
        return tuple(np.unique(spaced).astype(int).tolist())
    matches = np.abs(np.subtract.outer(quantiles or _USUAL_QUANTILES, levels)) < 1e-9
    is_in_band = matches.any(axis=1)
    if quantiles is not None and not is_in_band.all():
        lacking = quantiles[int(is_in_band.argmin())]
        raise HetError(
            f"{result.outcome!r} has no quantile effect at {lacking:g}. Choose from the index of "
            f"quantile_effects, which runs from {levels[0]:.5g} to {levels[-1]:.5g}."
        )
    _, places = matches.nonzero()
    return tuple(places.tolist())
