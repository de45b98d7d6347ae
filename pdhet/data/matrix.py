"""Covariate terms as a matrix of numbers."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues, Formula, model_matrix
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS

from pdhet.arrays import Bools, Floats
from pdhet.data.variables import Values, Variable
from pdhet.errors import HetError
from pdhet.formulas.columns import checked_numbers
from pdhet.formulas.model import BoundTerm, bound_text
from pdhet.formulas.parsing import decode, encode
from pdhet.formulas.transforms import MAX_COLUMNS


@dataclass(frozen=True)
class Matrix:
    values: Floats
    names: list[str]
    #: Each term's columns.
    terms: dict[str, list[int]]
    #: For each category that is coded by dummies, the level that has none and then the columns'.
    levels: dict[str, tuple[str, ...]] = field(default_factory=dict)


def check_width(terms: list[BoundTerm], variables: Mapping[str, Variable], n_rows: int) -> None:
    width = 0
    for term in terms:
        in_term = [variables[factor.code] for factor in term]
        cells = math.prod(v.width for v in in_term if v.levels is not None)
        if cells > min(MAX_COLUMNS + 1, max(n_rows / 2, 10)):
            count = f"{cells:,}" if cells < 4 * MAX_COLUMNS else "thousands of"
            raise HetError(
                f"The term {bound_text(term)} has {count} categories in {n_rows:,} rows, which "
                f"passes the limit of {MAX_COLUMNS} columns in all or of one category for two "
                "rows. Leave out identifiers, and pass blocks of the design as strata=."
            )
        width += math.prod(max(v.width - (v.levels is not None), 1) for v in in_term)
    if width > MAX_COLUMNS:
        raise _too_wide(width)


def _too_wide(width: int) -> HetError:
    return HetError(f"The terms make {width:,} columns; the limit is {MAX_COLUMNS}.")


def _name(variable: Variable) -> str:
    factor = variable.factor
    is_text = variable.levels is not None and variable.census.coding is None
    return f"C({factor.name})" if is_text and not factor.is_column else factor.name


def _for_formulaic(variable: Variable, values: Any) -> Any:
    census = variable.census
    if variable.levels is not None:
        return TRANSFORMS["C"](pd.Series(values), **(census.coding or {}))
    if values.ndim == 1:
        return values
    spans = bool(census.metadata and census.metadata.spans_intercept)
    columns = dict(zip(census.fields, values.T, strict=True))
    return FactorValues(
        columns, kind="numerical", spans_intercept=spans, drop_field=census.fields[0]
    )


def build_matrix(
    terms: list[BoundTerm],
    variables: Mapping[str, Variable],
    values: Mapping[str, Values],
    gaps: Mapping[str, Bools],
    n_rows: int,
) -> Matrix:
    """The terms' columns, without the constant. The mappings go by factors' code.

    Each factor with gaps gets a dummy for them. A product is zero there, as the dummy could not
    absorb a filled value times another factor.
    """
    used = {factor.code: variables[factor.code] for term in terms for factor in term}
    coded = {code: v.filled(values[code], gaps.get(code)) for code, v in used.items()}
    matrix = _coded_terms(terms, used, coded, n_rows)
    gapped = [code for code, variable in used.items() if variable.census.n_gaps]
    if not gapped:
        return matrix
    table = np.column_stack([matrix.values, *(gaps.get(code, np.zeros(n_rows)) for code in gapped)])
    for term in terms:
        for factor in term:
            if factor.code in gaps and len(term) > 1:
                rows = np.flatnonzero(gaps[factor.code])
                table[rows[:, None], matrix.terms[bound_text(term)]] = 0
    names = [f"{used[code].factor.text} (missing)" for code in gapped]
    dummies = {name: [place] for place, name in enumerate(names, len(matrix.names))}
    return Matrix(table, matrix.names + names, matrix.terms | dummies, matrix.levels)


def _coded_terms(
    terms: list[BoundTerm], used: Mapping[str, Variable], coded: Mapping[str, Any], n_rows: int
) -> Matrix:
    """The terms' columns by formulaic, or directly where each term is one column of numbers."""
    if all(len(term) == 1 for term in terms) and all(
        isinstance(column, np.ndarray) and column.ndim == 1 for column in coded.values()
    ):
        table = np.empty((n_rows, len(terms)), order="F")
        for j, (factor,) in enumerate(terms):
            table[:, j] = coded[factor.code]
        return Matrix(
            table,
            [factor.name for (factor,) in terms],
            {factor.text: [j] for j, (factor,) in enumerate(terms)},
        )
    symbols = {code: encode(_name(variable)) for code, variable in used.items()}
    context = {symbols[code]: _for_formulaic(used[code], coded[code]) for code in used}
    products = {
        bound_text(term): Term([Factor(symbols[f.code], eval_method="python") for f in term])
        for term in terms
    }
    formula = Formula([Term([Factor("1", eval_method="literal")]), *products.values()])
    frame = pd.DataFrame(index=range(n_rows))
    try:
        with np.errstate(all="ignore"):
            matrix = model_matrix(
                formula, frame, context=context, na_action="ignore", output="numpy"
            )
    except Exception as error:
        written = " + ".join(map(bound_text, terms))
        raise HetError(f"Cannot code {written}: {decode(str(error.__cause__ or error))}") from error
    names = [decode(name) for name in matrix.model_spec.column_names[1:]]
    if len(names) > MAX_COLUMNS:
        raise _too_wide(len(names))
    table = np.asarray(matrix, dtype=float)[:, 1:]
    for name, column in zip(names, table.T, strict=True):
        checked_numbers(column, name)
    indices = matrix.model_spec.term_indices
    places = {text: [j - 1 for j in indices[term]] for text, term in products.items()}
    levels = {}
    for factor, *other_factors in terms:
        if not other_factors and used[factor.code].levels is not None:
            column_names = [names[place] for place in places[factor.text]]
            if in_order := _dummy_levels(used[factor.code], column_names):
                levels[factor.text] = in_order
    return Matrix(table, names, places, levels)


def _dummy_levels(category: Variable, column_names: list[str]) -> tuple[str, ...] | None:
    """The level without a dummy and then each column's, or None under any other coding."""
    assert category.levels is not None
    by_name = {f"{_name(category)}[T.{category.shown(level)}]": level for level in category.levels}
    references = [level for name, level in by_name.items() if name not in column_names]
    if len(references) != 1 or not by_name.keys() >= set(column_names):
        return None
    return tuple(map(str, [*references, *(by_name[name] for name in column_names)]))
