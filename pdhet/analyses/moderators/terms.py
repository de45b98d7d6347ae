"""Candidate moderators, each read alone so that its missing values cost the others nothing."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pdhet.arrays import Bools, Floats, Ints
from pdhet.caller import guarding_warning_filters
from pdhet.data.matrix import check_width
from pdhet.data.reader import Complete, read_frame
from pdhet.data.variables import Census, Variable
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
        ends = thirds(np.bincount(codes, None if weights is None else weights[self.known]))
        return ends.searchsorted(codes), ranges(distinct[np.r_[0, ends[:-1] + 1]], distinct[ends])


def thirds(weights: Floats) -> Ints:
    """The last of the sorted values in each third, from their weights."""
    if len(weights) <= 3:
        return np.arange(len(weights))
    shares = np.cumsum(weights)[:-1] / np.cumsum(weights)[-1]
    first = int(np.abs(shares - 1 / 3).argmin())
    # After a heap that fills more than a third, what is left is halved.
    second = int(np.abs(shares - max(2 / 3, (1 + shares[first]) / 2)).argmin())
    if second == first and first > 0:
        first = int(np.abs(shares - shares[second] / 2).argmin())
    return np.unique([first, second, len(weights) - 1])


def ranges(lows: Floats, highs: Floats) -> list[str]:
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


class TermReader:
    """One term after `|`, coded alike in every part of a frame."""

    def __init__(
        self, term: BoundTerm, censuses: Mapping[str, Census], n_rows: int, notes: list[Note]
    ) -> None:
        self.name, self.variables = bound_text(term), {}
        self.levels: list[str] | None = None
        if not n_rows or not all(censuses[factor.code].n_known for factor in term):
            return
        self.variables = {f.code: Variable(f, censuses[f.code], notes) for f in term}
        check_width([term], self.variables, n_rows)
        kinds = self.variables.values()
        if all(variable.levels is not None for variable in kinds):
            cells = itertools.product(*(variable.levels or () for variable in kinds))
            self.levels = [", ".join(map(str, cell)) for cell in cells]
        elif any(variable.levels is not None or variable.census.fields for variable in kinds):
            raise HetError(
                f"{self.name} is not one number or one category a row. moderators fits curves "
                "itself, so list plain covariates, products of numbers or crossings of categories. "
                "If a number is a code for categories, write it inside C()."
            )

    def values(self, data: Complete) -> Floats:
        """On all the rows of the frame that `data` is of."""
        values = np.full(len(data.kept), np.nan)
        if not (self.variables and data.size):
            return values
        columns = [v.filled(data.values[k], data.gaps.get(k)) for k, v in self.variables.items()]
        if self.levels is not None:
            shape = [len(column.categories) for column in columns]
            own = 1.0 * np.ravel_multi_index([column.codes for column in columns], shape)
        else:
            with np.errstate(over="ignore"):
                own = checked_numbers(np.prod(columns, axis=0), self.name)
        for code in self.variables.keys() & data.gaps.keys():
            own = np.where(data.gaps[code], np.nan, own)
        values[data.kept] = own
        return values


def check_total_width(terms: Sequence[Moderator | TermReader]) -> None:
    if (width := sum(len(term.levels or "x") for term in terms)) > MAX_COLUMNS:
        raise HetError(f"The terms make {width:,} columns; the limit is {MAX_COLUMNS}.")


def read_moderators(frame: pd.DataFrame, model: Model, notes: list[Note]) -> list[Moderator]:
    """The terms after `|`, on all the frame's rows."""
    with guarding_warning_filters:
        found = [_read(frame, model, term, notes) for term in model.covariates]
    check_total_width(found)
    return found


def _read(frame: pd.DataFrame, model: Model, term: BoundTerm, notes: list[Note]) -> Moderator:
    data = read_frame(
        frame, replace(model, covariates=[term], controls=[], outcomes=[], fills_missing=False)
    )
    notes += (data.spellings + data.findings.notes) * bool(data.size)
    reader = TermReader(term, data.censuses, data.size, notes)
    return Moderator(reader.name, reader.values(data), reader.levels)
