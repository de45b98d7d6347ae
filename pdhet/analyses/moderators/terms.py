"""Candidate moderators, each read alone so that its missing values cost the others nothing."""

import itertools
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pdhet.arrays import Bools, Floats, Ints
from pdhet.caller import guarding_warning_filters
from pdhet.data.matrix import check_width
from pdhet.data.reader import CompleteRows, read_frame
from pdhet.data.variables import Census, Variable
from pdhet.errors import HetError
from pdhet.formulas.baselines import term_key
from pdhet.formulas.columns import checked_numbers
from pdhet.formulas.model import BoundTerm, Model, bound_text
from pdhet.formulas.transforms import MAX_COLUMNS
from pdhet.notes import Note
from pdhet.pipeline.contrast import Contrast


@dataclass(frozen=True, eq=False)
class Moderator:
    """One term after `|`, with a value for each row."""

    name: str
    #: A number, or the place of the row's category among `levels`; NaN where missing.
    values: Floats
    #: The categories' labels; None for a number.
    levels: list[str] | None

    def on(self, rows: Bools) -> "Moderator":
        return replace(self, values=self.values[rows])

    @property
    def known(self) -> Bools:
        return ~np.isnan(self.values)

    @property
    def is_cut_into_ranges(self) -> bool:
        """Whether this is a number with too many values for each to be a group."""
        return self.levels is None and len(np.unique(self.values[self.known])) > 3

    def groups(self, weights: Floats | None = None) -> tuple[Ints, list[str]]:
        """The group of each row that has the term, and the groups' labels.

        A category's groups are its levels. A number's are its weighted thirds, with ties kept
        together.
        """
        distinct, codes = np.unique(self.values[self.known], return_inverse=True)
        if self.levels is not None:
            return codes, [self.levels[int(place)] for place in distinct]
        ends = ends_of_thirds(np.bincount(codes, None if weights is None else weights[self.known]))
        starts = np.r_[0, ends[:-1] + 1]
        return ends.searchsorted(codes), range_labels(distinct[starts], distinct[ends])


def ends_of_thirds(weights: Floats) -> Ints:
    """The place of the last value in each third, given the weights of the sorted, distinct values.

    The cuts are those nearest to 1/3 and 2/3 of the weight. Heavy ties can leave only two groups.
    """
    if len(weights) <= 3:
        return np.arange(len(weights))
    shares = np.cumsum(weights)[:-1] / np.cumsum(weights)[-1]

    def nearest(share: float) -> int:
        return int(np.abs(shares - share).argmin())

    first = nearest(1 / 3)
    # After a heap that fills more than a third, what is left is halved.
    second = nearest(max(2 / 3, (1 + shares[first]) / 2))
    if second == first and first > 0:
        # The heap is at the top, so what lies below it is halved.
        first = nearest(shares[second] / 2)
    return np.unique([first, second, len(weights) - 1])


def range_labels(lows: Floats, highs: Floats) -> list[str]:
    """Labels such as "1.5 to 20", with as few digits as tell all the ends apart."""
    # Adding zero turns -0.0 into 0.0.
    ends = np.unique(np.r_[lows, highs]) + 0.0
    for digits in range(3, 18):
        text = {end: _rounded(end, digits) for end in ends}
        if len(set(text.values())) == len(ends):
            break
    pairs = zip(lows, highs, strict=True)
    return [text[low] if low == high else f"{text[low]} to {text[high]}" for low, high in pairs]


def _rounded(value: float, digits: int) -> str:
    """With three digits, a large number is written whole, as 1234 reads better than 1.23e+03."""
    if digits == 3 and 99.5 <= abs(value) < 1e15:
        return f"{value:.0f}"
    return f"{value:.{digits}g}"


class TermReader:
    """Codes one term after `|` alike in every part of a frame.

    The term is a product of numbers or a crossing of categories. `censuses` describe its factors
    over the whole frame. If no row has some factor, the term is missing everywhere.
    """

    def __init__(
        self, term: BoundTerm, censuses: Mapping[str, Census], n_rows: int, notes: list[Note]
    ) -> None:
        self.name = bound_text(term)
        self.variables: dict[str, Variable] = {}
        self.levels: list[str] | None = None
        if not n_rows or not all(censuses[factor.code].n_known for factor in term):
            return
        self.variables = {
            factor.code: Variable(factor, censuses[factor.code], notes) for factor in term
        }
        check_width([term], self.variables, n_rows)
        variables = self.variables.values()
        if all(variable.levels is not None for variable in variables):
            cells = itertools.product(*(variable.levels or () for variable in variables))
            self.levels = [", ".join(map(str, cell)) for cell in cells]
        elif any(variable.levels is not None or variable.census.fields for variable in variables):
            raise HetError(
                f"{self.name} is not one number or one category a row. moderators fits curves "
                "itself, so list plain covariates, products of numbers or crossings of categories. "
                "If a number is a code for categories, write it inside C()."
            )

    def values(self, data: CompleteRows) -> Floats:
        """The term in every row of the frame that `data` was read from; NaN where it is missing."""
        in_all_rows = np.full(len(data.kept), np.nan)
        if not (self.variables and data.size):
            return in_all_rows
        columns = [
            variable.filled(data.values[code], data.gaps.get(code))
            for code, variable in self.variables.items()
        ]
        if self.levels is not None:
            shape = [len(column.categories) for column in columns]
            in_kept_rows = 1.0 * np.ravel_multi_index([column.codes for column in columns], shape)
        else:
            with np.errstate(over="ignore"):
                in_kept_rows = checked_numbers(np.prod(columns, axis=0), self.name)
        for code in self.variables.keys() & data.gaps.keys():
            in_kept_rows = np.where(data.gaps[code], np.nan, in_kept_rows)
        in_all_rows[data.kept] = in_kept_rows
        return in_all_rows


def check_total_width(terms: Sequence[Moderator | TermReader]) -> None:
    """Refuse too many columns, counting one for a number and one for each level of a category."""
    width = sum(len(term.levels) if term.levels else 1 for term in terms)
    if width > MAX_COLUMNS:
        raise HetError(f"The terms make {width:,} columns; the limit is {MAX_COLUMNS}.")


class OutcomesTerms(NamedTuple):
    """The terms after `|` for all the outcomes, which differ where `baseline` is among them."""

    #: The model with each of those terms once.
    model: Model
    #: By each outcome's code, the places of its own among them.
    places: dict[str, list[int]]

    @classmethod
    def of(cls, model: Model) -> "OutcomesTerms":
        terms: list[BoundTerm] = []
        known: dict[Hashable, int] = {}
        places: dict[str, list[int]] = {}
        for outcome in model.outcomes:
            places[outcome.code] = []
            for term in model.of_outcomes([outcome]).covariates:
                key = bound_text(term), term_key(term)
                if key not in known:
                    known[key] = len(terms)
                    terms.append(term)
                places[outcome.code].append(known[key])
        return cls(replace(model, covariates=terms, controls=[], baselines={}), places)

    def places_for(self, contrast: Contrast) -> list[int]:
        assert contrast.place is not None
        return self.places[contrast.model.outcomes[contrast.place].code]


def read_moderators(frame: pd.DataFrame, model: Model, notes: list[Note]) -> list[Moderator]:
    """The terms after `|`, on all the frame's rows. Notes from reading them join `notes`."""
    with guarding_warning_filters:
        terms = [_read_alone(frame, model, term, notes) for term in model.covariates]
    check_total_width(terms)
    return terms


def _read_alone(frame: pd.DataFrame, model: Model, term: BoundTerm, notes: list[Note]) -> Moderator:
    alone = replace(model, covariates=[term], controls=[], outcomes=[], fills_missing=False)
    data = read_frame(frame, alone)
    if data.size:
        notes += data.spellings + data.findings.notes
    reader = TermReader(term, data.censuses, data.size, notes)
    return Moderator(reader.name, reader.values(data), reader.levels)
