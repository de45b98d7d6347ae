"""Candidate moderators, each read alone so that its missing values cost the others nothing."""

import itertools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pdhet.arrays import Bools, Floats, Ints
from pdhet.caller import guarding_warning_filters
from pdhet.data.matrix import check_width
from pdhet.data.reader import read_frame
from pdhet.data.variables import Variable
from pdhet.errors import HetError
from pdhet.formulas.columns import checked_numbers
from pdhet.formulas.model import BoundTerm, Model, bound_text
from pdhet.formulas.transforms import MAX_COLUMNS
from pdhet.notes import Note


@dataclass(frozen=True, eq=False)
class Moderator:
    name: str
    #: A number, or the place of the row's category among `levels`; NaN where missing.
    values: Floats
    levels: list[str] | None

    def on(self, rows: Bools) -> "Moderator":
        return replace(self, values=self.values[rows])

    @property
    def known(self) -> Bools:
        return ~np.isnan(self.values)

    @property
    def is_cut_into_ranges(self) -> bool:
        return self.levels is None and len(np.unique(self.values[self.known])) > 3

    def groups(self, weights: Floats | None = None) -> tuple[Ints, list[str]]:
        """Each known row's category or third, and the groups' labels. Ties stay together."""
        distinct, codes = np.unique(self.values[self.known], return_inverse=True)
        if self.levels is not None:
            return codes, [self.levels[int(place)] for place in distinct]
        if len(distinct) <= 3:
            return codes, _ranges(distinct, distinct)
        totals = np.cumsum(np.bincount(codes, None if weights is None else weights[self.known]))
        shares = totals[:-1] / totals[-1]
        first = int(np.abs(shares - 1 / 3).argmin())
        # After a heap that fills more than a third, what is left is halved.
        second = int(np.abs(shares - max(2 / 3, (1 + shares[first]) / 2)).argmin())
        if second == first and first > 0:
            first = int(np.abs(shares - shares[second] / 2).argmin())
        ends = np.unique([first, second, len(distinct) - 1])
        return ends.searchsorted(codes), _ranges(distinct[np.r_[0, ends[:-1] + 1]], distinct[ends])


def _ranges(lows: Floats, highs: Floats) -> list[str]:
    """With as few digits as tell all the ends apart."""
    ends = np.unique(np.r_[lows, highs]) + 0.0
    for digits in range(3, 18):
        text = {
            end: f"{end:.0f}" if 99.5 <= abs(end) < 1e15 and digits == 3 else f"{end:.{digits}g}"
            for end in ends
        }
        if len(set(text.values())) == len(ends):
            break
    pairs = zip(lows, highs, strict=True)
    return [text[low] if low == high else f"{text[low]} to {text[high]}" for low, high in pairs]


def read_moderators(frame: pd.DataFrame, model: Model, notes: list[Note]) -> list[Moderator]:
    """The terms after `|`, on all the frame's rows."""
    if not model.covariates:
        raise HetError("moderators needs covariates after '|', as in 'y ~ D | age + sex'.")
    with guarding_warning_filters:
        found = [_read(frame, model, term, notes) for term in model.covariates]
    if (width := sum(len(m.levels or "x") for m in found)) > MAX_COLUMNS:
        raise HetError(f"The terms make {width:,} columns; the limit is {MAX_COLUMNS}.")
    return found


def _read(frame: pd.DataFrame, model: Model, term: BoundTerm, notes: list[Note]) -> Moderator:
    name = bound_text(term)
    data = read_frame(
        frame, replace(model, covariates=[term], controls=[], outcomes=[], fills_missing=False)
    )
    values = np.full(len(frame), np.nan)
    if data.size == 0:
        return Moderator(name, values, None)
    notes += data.spellings + data.findings.notes
    variables = {f.code: Variable(f, data.censuses[f.code], notes) for f in term}
    check_width([term], variables, data.size)
    columns: list[Any] = [v.coded(data.values[code]) for code, v in variables.items()]
    if all(variable.levels is not None for variable in variables.values()):
        shape = [len(column.categories) for column in columns]
        values[data.kept] = np.ravel_multi_index([column.codes for column in columns], shape)
        cells = itertools.product(*(v.levels or () for v in variables.values()))
        return Moderator(name, values, [", ".join(map(str, cell)) for cell in cells])
    if any(not isinstance(column, np.ndarray) or column.ndim > 1 for column in columns):
        raise HetError(
            f"{name} is not one number or one category a row. moderators fits curves itself, so "
            "list plain covariates, products of numbers or crossings of categories."
        )
    with np.errstate(over="ignore"):
        values[data.kept] = checked_numbers(np.prod(columns, axis=0), name)
    return Moderator(name, values, None)
