"""A term evaluated on the user's own columns and index, before anything is cleaned or dropped."""

import ast
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from pdhet.arrays import Bools
from pdhet.errors import HetError
from pdhet.formulas.arrow import is_dictionary
from pdhet.formulas.binding import Bound, alias
from pdhet.formulas.columns import native, numeric_levels
from pdhet.formulas.handling import needs_nan
from pdhet.formulas.missing import unusable_rows
from pdhet.formulas.operands import as_given, as_mask, as_plain, role, text_as_numbers
from pdhet.formulas.overflow import as_floats, does_arithmetic, limited_results, overflowed, widened
from pdhet.formulas.parsing import decode
from pdhet.formulas.slips import Findings, check_rows, find_slips
from pdhet.formulas.syntax import Trace, blank_rows, called, is_column, operands, parsed
from pdhet.formulas.transforms import BUILT_IN, Declared


@dataclass(frozen=True)
class Evaluated:
    #: By position: a Series, or a frame for a term with several columns.
    values: Any
    #: Rows to drop, as a value that they need is missing.
    missing: Bools
    #: Rows that have all they need and still no finite value, and the likely reason.
    undefined: Bools
    cause: str = ""
    #: The arguments of `C`, if the term is declared categorical.
    coding: dict[str, Any] | None = None
    #: What formulaic knows of a spline's or a polynomial's columns.
    metadata: Any = None
    findings: Findings = field(default_factory=Findings)


class NoRows(Exception):
    """The term cannot be computed, and no row has all its columns."""


def evaluate(factor: Bound, frame: pd.DataFrame, whole: bool = True) -> Evaluated:
    """`whole` is False for a partition, whose index matches nothing outside it."""
    nothing = np.zeros(len(frame), bool)
    if factor.is_column:
        return Evaluated(native(frame[factor.label]), nothing, nothing)
    term = Term(factor, frame, whole)
    try:
        trace, rows = term.best_trace()
    except NoRows:
        return Evaluated(pd.Series(np.full(len(frame), np.nan)), ~nothing, nothing)
    found = term.read(trace)
    if rows is None:
        return found
    missing, undefined = ~rows, nothing.copy()
    missing[rows], undefined[rows] = found.missing, found.undefined
    values = found.values.set_axis(np.flatnonzero(rows)).reindex(range(len(frame)))
    return replace(found, values=values, missing=missing, undefined=undefined)


class Term:
    def __init__(self, factor: Bound, frame: pd.DataFrame, whole: bool = True) -> None:
        self.factor, self.index, self.whole = factor, frame.index, whole
        self.syntax, self.names = parsed(factor.code), {**factor.names, **BUILT_IN}
        self.labels: dict[str, Hashable] = {alias(label): label for label in factor.columns}
        self.columns = {name: as_given(frame[label]) for name, label in self.labels.items()}
        self.findings = Findings()
        uses_codes = any(getattr(node, "attr", "") == "cat" for node in self.syntax.nodes)
        if uses_codes and not whole and any(is_dictionary(frame[c].dtype) for c in factor.columns):
            raise HetError(
                f"{factor.text} uses the categories of an Arrow dictionary, which may differ "
                "between partitions. Convert the column to a pd.CategoricalDtype first."
            )

    def _trace(self, plain: bool, rows: Bools | None, all_floats: bool = False) -> Trace:
        """`plain` reads numeric columns as floats; `all_floats` does so with every integer."""

        def read(node: ast.Name) -> pd.Series:
            column, use = self.columns[node.id], role(node, self.syntax, self.factor.names)
            if use != "text" or plain:
                column = self._numbers(node.id)
            if use == "logic":
                column = as_mask(column)
            elif plain and not (column.dtype == bool and use == "other"):
                column = as_plain(column, round_long=all_floats)
            elif use == "arithmetic" and column.dtype.kind == "b":
                column = column.astype(float)
            # The term may write to its argument.
            return column.copy() if rows is None else column[rows]

        def mend(node: ast.AST, value: Any) -> Any:
            value = widened(value)
            return as_floats(value) if all_floats and does_arithmetic(node, self.syntax) else value

        index = self.index if rows is None else self.index[rows]
        return Trace(self.syntax, self.names, read, mend, index)

    def _numbers(self, name: str) -> pd.Series:
        column, label = self.columns[name], self.labels[name]
        numbers = None if label in self.factor.words else text_as_numbers(column)
        if numbers is not None and column.notna().any():
            self.findings.read_as_numbers.add(label)
        elif numbers is None and pd.api.types.is_string_dtype(column.dropna()):
            self.findings.words.add(label)
        return column if numbers is None else numbers

    def _complete(self) -> Bools:
        return np.logical_and.reduce([c.notna().to_numpy() for c in self.columns.values()])

    def _attempts(self) -> Iterator[tuple[bool, Bools | None]]:
        has_na = any(_holds_na(column) for column in self.columns.values())
        plain_first = has_na and needs_nan(self.syntax, self.names)
        yield from ((plain_first, None), (not plain_first, None))
        complete = self._complete()
        if complete.any() and not complete.all():
            yield from ((False, complete), (True, complete))

    def best_trace(self) -> tuple[Trace, Bools | None]:
        """As pandas has it; failing that on plain floats, and then on the complete rows alone."""
        if len(self.index) == 0:
            raise NoRows
        spoilt, errors = [], []
        for plain, rows in self._attempts():
            try:
                trace = self._trace(plain, rows)
            except HetError:
                raise
            except Exception as error:
                errors.append(error)
                continue
            if not _is_spoilt(trace):
                return self._without_overflow(trace, rows), rows
            spoilt.append((trace, rows))
        if spoilt:
            return spoilt[0]
        if not self._complete().any():
            raise NoRows
        for name, column in self.columns.items():
            if self.labels[name] in self.findings.words:
                # Raises if a stray value is what keeps a column of numbers from being one.
                numeric_levels(column.value_counts(sort=False).to_dict(), self.labels[name])
        reason = decode(str(errors[0].__cause__ or errors[0]))
        raise HetError(f"Cannot compute {self.factor.text}: {reason}") from errors[0]

    def _without_overflow(self, trace: Trace, rows: Bools | None) -> Trace:
        """Integers wrap round silently, so the term is tried on floats too."""
        if not (results := limited_results(trace)):
            return trace
        try:
            floats = self._trace(True, rows, all_floats=True)
        except Exception:
            return trace
        return floats if any(overflowed(trace, floats, node) for node in results) else trace

    def read(self, trace: Trace) -> Evaluated:
        check_rows(trace, self.factor.text, self.whole)
        find_slips(trace, self.factor.text, self.findings)
        root: ast.AST = self.syntax.root
        result, coding = trace.result, None
        if isinstance(result, Declared):
            result, coding = result.values, result.coding
            root = operands(root)[0] if called(root) == "C" else root
        values = self._by_row(result, trace.index)
        if coding is not None and is_column(root) and values.dtype.kind == "b":
            values = values.astype(float)
        infinite = _infinite(values)
        missing, undefined, cause = unusable_rows(trace, root, blank_rows(values), infinite)
        for name, column in self.columns.items():
            if undefined.any() and (count := _infinite(column).sum()):
                cause = f"{self.labels[name]!r} has {count} infinite value(s)"
        metadata = getattr(result, "__formulaic_metadata__", None)
        return Evaluated(values, missing, undefined, cause, coding, metadata, self.findings)

    def _by_row(self, result: Any, index: pd.Index) -> Any:
        text, names = self.factor.text, None
        if hasattr(result, "__formulaic_metadata__"):
            result, names = result.__wrapped__, result.__formulaic_metadata__.column_names
        if isinstance(result, dict):
            result = pd.DataFrame({key: np.asarray(v) for key, v in result.items()}, index)
        if isinstance(result, pd.Series | pd.DataFrame):
            if not result.index.equals(index):
                if not (self.whole and result.index.is_unique and index.is_unique):
                    raise HetError(
                        f"The rows of {text} cannot be matched to the frame's by their index. "
                        "Add it to the frame as a column."
                    )
                result = result.reindex(index)
            result = result.reset_index(drop=True)
            return native(result) if isinstance(result, pd.Series) else result
        if isinstance(result, list):
            result = pd.Series(result).array
        if np.shape(result)[:1] != (len(index),) or np.ndim(result) > 2:
            raise HetError(f"{text} must give one value for each row.")
        return pd.Series(result) if np.ndim(result) == 1 else pd.DataFrame(result, columns=names)


def _infinite(values: Any) -> Bools:
    columns = [values] if values.ndim == 1 else [column for _, column in values.items()]
    infinite = np.zeros(len(values), bool)
    for column in columns:
        if column.dtype.kind == "f":
            infinite |= np.isinf(column.to_numpy(float, na_value=np.nan))
    return infinite


def _holds_na(column: pd.Series) -> bool:
    """Whether it holds numbers whose gaps are pandas' NA rather than NaN."""
    return not isinstance(column.dtype, np.dtype) and column.dtype.kind in "iuf"


def _is_spoilt(trace: Trace) -> bool:
    """Whether a missing value got into a summary of the column, as it does in `np.median`."""
    for node, value in trace.values.items():
        if isinstance(node, ast.Call) and any(trace.missing(part).any() for part in operands(node)):
            summary = isinstance(value, float | np.floating) and np.isnan(value)
            if summary or trace.missing(node).all():
                return True
    return False
