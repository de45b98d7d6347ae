"""The table of quantile effects, for one result of `effects` or several."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pdhet.arrays import Floats
from pdhet.errors import HetError
from pdhet.render.grid import Cell, Column, Panel
from pdhet.render.notes import keyed
from pdhet.render.numbers import BLANK, Number
from pdhet.render.style import Style
from pdhet.render.table import Table
from pdhet.results.reported_design import design_sentence
from pdhet.results.stored import Stored
from pdhet.results.tabulated import Tabulated

_USUAL = (0.1, 0.25, 0.5, 0.75, 0.9)


@dataclass(frozen=True, eq=False, repr=False)
class QuantileTable(Stored, Tabulated):
    """Quantile effects at chosen quantiles, from `Effects.quantile_table`."""

    results: tuple[Any, ...]
    #: For each result, the places of the chosen quantiles in its band.
    _places: tuple[tuple[int, ...], ...]

    def _bands(self) -> list[tuple[Any, Floats]]:
        return [(r, r._band[list(own)]) for r, own in zip(self.results, self._places, strict=True)]

    def tidy(self) -> pd.DataFrame:
        """A row for each result and `quantile`, with `effect`, `lower` and `upper`."""
        keys = ["outcome", "treatment", *["subgroup"] * bool(self.results[0]._by)]
        rows = [[*(getattr(r, k) for k in keys), *own] for r, band in self._bands() for own in band]
        return pd.DataFrame(rows, columns=[*keys, "quantile", "effect", "lower", "upper"])

    def _layout(self, style: Style) -> list[Table]:
        first, several_arms = self.results[0], len({str(r.treatment) for r in self.results}) > 1
        names = [(r._title if several_arms else r._name)(style.name) for r in self.results]
        marked, remarks = keyed(
            names, [style.shown(r._typed_notes) for r in self.results], style.name
        )
        rows: list[list[Cell] | Panel] = []
        keys: list[str] = []
        for name, (result, band) in zip(marked, self._bands(), strict=True):
            for place, (level, *effects) in enumerate(band):
                cells = (style.amount(value, result.ate_se) for value in effects)
                average = BLANK if place else style.amount(result.ate, result.ate_se)
                rows.append(["" if place else name, average, Number(f"{level:.5g}"), *cells])
            keys += [str(result.outcome)] * len(band)
        interval = f"Simultaneous {100 * (1 - first.alpha):g}%"
        columns = [
            Column("Outcome", numeric=False),
            Column("ATE", mixed_units=True),
            Column("Quantile"),
            Column("Effect", mixed_units=True),
            *(Column(end, spanner=interval, mixed_units=True) for end in ("From", "To")),
        ]
        is_net = any(r.covariates and r._net_of_covariates for r in self.results)
        designs = [r._reported_design for r in self.results if r._reported_design]
        notes = [
            *[f"Arms: {first._arms(style.name)}."] * (not several_arms),
            "A quantile effect is the difference between the arms' quantiles"
            + ", at the covariates' mean" * is_net
            + ". An outcome's limits hold at all of its quantiles at once.",
            *(design_sentence(designs, style.name) for _ in designs[:1]),
            *remarks,
        ]
        return [Table(columns, rows, notes, keys=keys)]

    def __repr__(self) -> str:
        return str(self.summary())


def quantile_table(results: Sequence[Any], quantiles: Any) -> QuantileTable:
    """Outcomes with two values are left out: their quantile effects are all or nothing."""
    usable = tuple(r for r in results if len(r._band) and not r._two_valued)
    if not usable:
        raise HetError("Quantile effects need more than two values, and arms that can bound them.")
    if quantiles is not None:
        quantiles = list(quantiles) if np.iterable(quantiles) else [quantiles]
        if not quantiles or not all(isinstance(q, numbers.Real) for q in quantiles):
            raise HetError(f"quantiles are numbers such as (0.25, 0.5, 0.75), not {quantiles!r}.")
    return QuantileTable(usable, tuple(_places(result, quantiles) for result in usable))


def _places(result: Any, quantiles: list[float] | None) -> tuple[int, ...]:
    levels = result._band[:, 0]
    matches = np.abs(np.subtract.outer(quantiles or _USUAL, levels)) < 1e-9
    if quantiles is None and result._choice("lowest_quantile") is not None:
        return tuple(
            np.unique(np.linspace(0, len(levels) - 1, len(_USUAL)).round()).astype(int).tolist()
        )
    if quantiles is not None and not matches.any(axis=1).all():
        lacking = quantiles[int(matches.any(axis=1).argmin())]
        raise HetError(
            f"{result.outcome!r} has no quantile effect at {lacking:g}. Choose from the index of "
            f"quantile_effects, which runs from {levels[0]:.5g} to {levels[-1]:.5g}."
        )
    return tuple(matches.nonzero()[1].tolist())
