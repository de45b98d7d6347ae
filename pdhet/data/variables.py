"""A term's values, cleaned: first row by row, then by a census of all the complete rows."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pdhet.arrays import Bools, Floats
from pdhet.data import guesses
from pdhet.errors import HetError
from pdhet.formulas.binding import Bound
from pdhet.formulas.columns import (
    Labels,
    as_number,
    checked_numbers,
    is_plain_number,
    is_time,
    label_key,
    natural_order,
    numeric_levels,
    read_labels,
    read_numbers,
    time_error,
)
from pdhet.formulas.evaluation import Evaluated
from pdhet.formulas.orders import merged_order
from pdhet.formulas.syntax import blank_rows
from pdhet.formulas.transforms import MAX_COLUMNS
from pdhet.notes import Note, warning

#: Numbers, by rows or by rows and columns; or labels, which may yet prove to be numbers.
Values: TypeAlias = Floats | Labels

#: A column with more pairs of a value and an arm is no longer counted, which bounds a census.
_MAX_CODE_CELLS = 20_000


@dataclass
class Census:
    """What decides a term's coding. It adds up over partitions."""

    #: Rows by label; None for numbers. Of very many labels that are numbers, only some.
    counts: Counter[Any] | None = None
    #: Each distinct list of categories that a partition declares.
    orders: tuple[tuple[Any, ...], ...] = ()
    ordered: bool = False
    low: float = np.inf
    high: float = -np.inf
    whole_numbers: bool = True
    #: Rows by value and arm, of a column of numbers that may be the codes of blocks.
    codes: Counter[tuple[int, Any]] | None = None
    #: Rows that have a value, and rows that were kept without one.
    n_known: int = 0
    n_gaps: int = 0
    #: The sum of the values, if they are numbers.
    total: Any = 0.0
    #: The arguments of `C`; or a spline's column names, and what formulaic knows of them.
    coding: dict[str, Any] | None = None
    fields: list[Any] = field(default_factory=list)
    metadata: Any = None

    @property
    def categories(self) -> list[Any] | None:
        """The declared order of a categorical."""
        return merged_order(self.orders).categories if self.orders else None

    def update(self, other: "Census") -> None:
        if other.counts is not None:
            self.counts = _capped((self.counts or Counter()) + other.counts)
        self.orders = tuple(dict.fromkeys(self.orders + other.orders))
        self.low = min(self.low, other.low)
        self.high = max(self.high, other.high)
        self.whole_numbers &= other.whole_numbers
        self.codes = None if self.codes is None or other.codes is None else self.codes + other.codes
        if self.codes is not None and len(self.codes) > _MAX_CODE_CELLS:
            self.codes = None
        self.total = self.total + other.total
        self.n_known += other.n_known
        self.n_gaps += other.n_gaps


def _capped(counts: Counter[Any]) -> Counter[Any]:
    """At most a few times `MAX_COLUMNS` of the labels, with some of both words and numbers."""
    if len(counts) <= 4 * MAX_COLUMNS:
        return counts
    words_first = sorted(counts, key=lambda level: as_number(level) is not None)
    kept = dict.fromkeys(words_first[: 2 * MAX_COLUMNS] + words_first[-2 * MAX_COLUMNS :])
    return Counter({level: counts[level] for level in kept})


def read_values(factor: Bound, evaluated: Evaluated, notes: list[Note]) -> tuple[Values, Bools]:
    """The term's values, and which rows lack one. Those that are undefined are left as NaN."""
    values = evaluated.values
    name = factor.label
    if evaluated.undefined.any():
        values = values[~evaluated.undefined].reindex(values.index)
    if values.ndim == 2:
        cleaned: Values = checked_numbers(values.to_numpy(float, na_value=np.nan), name)
    elif evaluated.coding is None and is_time(values):
        raise time_error(name)
    elif evaluated.coding is None and is_plain_number(values):
        cleaned = read_numbers(values, name)
    else:
        cleaned = read_labels(values, name, notes)
    blank = cleaned.codes < 0 if isinstance(cleaned, Labels) else blank_rows(cleaned)
    return cleaned, evaluated.missing | (blank & ~evaluated.undefined)


def count_labels(labels: Labels, dtype: Any) -> Census:
    rows = np.bincount(labels.codes, minlength=len(labels.levels)).tolist()
    census = Census(_capped(Counter(dict(zip(labels.levels, rows, strict=True)))))
    if isinstance(dtype, pd.CategoricalDtype):
        census.orders = (tuple(dtype.categories.tolist()),)
        census.ordered = bool(dtype.ordered)
    return census


def take_census(
    factor: Bound, evaluated: Evaluated, values: Values, gaps: Bools | None, arms: Labels | None
) -> Census:
    """The census of one factor, whose `values` are those of the kept rows but for the `gaps`.

    `arms` has each kept row's arm, if the column could hold blocks that the call does not declare.
    """
    if isinstance(values, Labels):
        census = count_labels(values, evaluated.values.dtype)
    elif len(values) and (not factor.is_column or guesses.is_named_like_an_id(factor.label)):
        whole = bool((values == np.round(values)).all())
        census = Census(low=values.min(), high=values.max(), whole_numbers=whole)
    else:
        census = Census()
    if arms is not None and factor.is_column and not isinstance(values, Labels):
        known = arms if gaps is None else Labels(arms.codes[~gaps], arms.levels)
        census.codes = guesses.count_codes(values, known)
    census.n_known = len(values.codes if isinstance(values, Labels) else values)
    census.total = 0.0 if isinstance(values, Labels) else values.sum(axis=0)
    census.n_gaps = 0 if gaps is None else int(gaps.sum())
    census.coding = evaluated.coding
    census.metadata = evaluated.metadata
    census.fields = list(getattr(evaluated.values, "columns", ()))
    return census


def merged_labels(census: Census, name: Any, notes: list[Note]) -> dict[Any, int]:
    """Rows by level, in the levels' natural order, with spellings merged across partitions."""
    counts = census.counts or Counter()
    distinct = pd.Series(list(counts), dtype=object)
    rows = np.array(list(counts.values()))
    labels = read_labels(distinct, name, notes, counts=rows)
    totals = dict(
        zip(labels.levels, np.bincount(labels.codes, rows).astype(int).tolist(), strict=True)
    )
    return {level: totals[level] for level in natural_order(labels.levels, census.categories)}


class Variable:
    """How one factor of the covariates or controls is coded, in every partition alike."""

    def __init__(self, factor: Bound, census: Census, notes: list[Note]) -> None:
        self.factor = factor
        self.census = census
        #: None for numbers.
        self.levels: list[Any] | None = None
        name = factor.label
        if census.n_gaps and not census.n_known:
            raise HetError(f"{factor.text} is missing in every row. Leave it out.")
        if census.counts is not None:
            counts = merged_labels(census, name, notes)
            if self._is_categorical(counts):
                self.levels = list(counts)
                notes += guesses.misspellings(name, counts)
                if not census.coding:
                    notes += guesses.partly_labelled(name, self.levels)
            constant = len(counts) == 1
        else:
            constant = census.low == census.high
            # Of plain columns, only those named like an id have their range taken.
            is_id = factor.is_column and census.whole_numbers and census.high - census.low > 1
            if is_id or guesses.look_like_blocks(census.codes or {}):
                notes.append(guesses.id_note(name))
        if constant and not factor.is_column:
            notes.append(
                warning(
                    "constant_term",
                    "The term {term} has the same value in every row, so it does nothing.¶ "
                    "Check its constants and its spelling.",
                    term=factor.text,
                )
            )

    def _is_categorical(self, counts: dict[Any, int]) -> bool:
        name = self.factor.label
        coding = self.census.coding
        if coding is not None:
            nominated = coding.get("levels")
            outside = [level for level in counts if nominated and level not in nominated]
            if outside:
                raise HetError(f"{name} has values outside of the nominated levels: {outside[:5]}.")
            return True
        if self.census.orders:
            return True
        if any(hasattr(level, "year") or hasattr(level, "total_seconds") for level in counts):
            raise time_error(name)
        return numeric_levels(counts, name, f", or write C({name}) if it holds categories") is None

    @property
    def width(self) -> int:
        """Columns, before any is dropped for the constant."""
        nominated = (self.census.coding or {}).get("levels")
        return len(nominated or self.levels or self.census.fields) or 1

    def example(self) -> Values:
        if self.levels is not None:
            return Labels(np.zeros(1, int), self.levels[:1])
        return np.zeros((1, len(self.census.fields)) if self.census.fields else 1)

    def coded(self, values: Values) -> Any:
        """Numbers, or a Categorical with every partition's levels."""
        if not isinstance(values, Labels):
            return values
        if self.levels is None:
            numbers = np.array([as_number(level) for level in values.levels], float)
            return checked_numbers(numbers, self.factor.label)[values.codes]
        place = {label_key(level): code for code, level in enumerate(self.levels)}
        codes = np.array([place[label_key(level)] for level in values.levels], int)[values.codes]
        shown = pd.Index([self.shown(level) for level in self.levels], dtype=object)
        return pd.Categorical.from_codes(codes, shown, ordered=self.census.ordered)

    def filled(self, values: Values, gaps: Bools | None) -> Any:
        """`coded`, with the mean or the first level in the gaps."""
        if gaps is None:
            return self.coded(values)
        blank = self.coded(self.example())
        if self.levels is None:
            blank = blank + self.census.total / self.census.n_known
        if gaps.all():
            return blank[np.zeros(len(gaps), int)]
        column = self.coded(values)[np.maximum(np.cumsum(~gaps) - 1, 0)]
        column[gaps] = blank[0]
        return column

    def shown(self, level: Any) -> Any:
        """A level as coefficients' names have it: C(k)[T.2.0] for a column of whole numbers."""
        if type(level) is int and not self.census.orders and abs(level) < 2**53:
            return float(level)
        return str(level) if isinstance(level, tuple) else level
