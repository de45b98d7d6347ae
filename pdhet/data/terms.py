"""Covariate terms as a matrix of numbers."""

import math
import warnings
from collections.abc import Hashable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, model_matrix
from formulaic.errors import DataMismatchWarning
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS

from pdhet.arrays import Floats
from pdhet.data.columns import is_time, time_error
from pdhet.data.expressions import Bound, alias, evaluate, failure
from pdhet.data.formula import decode
from pdhet.data.model import BoundTerm, bound_text
from pdhet.errors import HetError

MAX_COLUMNS = 500


@dataclass(frozen=True)
class Matrix:
    values: Floats
    names: list[str]
    #: formulaic's fitted recipe, for coding other rows the same way; None for plain numbers.
    spec: Any = None


def category_values(factor: Bound, variables: Mapping[Hashable, Any]) -> Any:
    """The factor's values if it is coded as dummies, else None."""
    if factor.is_column:
        values = variables[factor.columns[0]]
        if is_time(values):
            raise time_error(factor.label)
        return values if isinstance(values, pd.Categorical) else None
    if factor.code.partition("(")[0] in TRANSFORMS and not factor.code.startswith(("C(", "I(")):
        return None
    try:
        values = evaluate(factor, variables)
    except HetError:
        # Several columns, or an error that formulaic is about to report.
        return None
    return values if factor.code.startswith("C(") or values.dtype.kind not in "biuf" else None


def _check_width(terms: list[BoundTerm], variables: Mapping[Hashable, Any], n_rows: int) -> None:
    width = 0
    for term in terms:
        values = [category_values(factor, variables) for factor in term]
        levels = math.prod(pd.Series(v).nunique() for v in values if v is not None)
        width += max(levels - 1, 1)
        if width > MAX_COLUMNS or levels > max(n_rows / 2, 10):
            raise HetError(
                f"The term {bound_text(term)} has {levels:,} categories in {n_rows:,} rows, which "
                f"passes the limit of {MAX_COLUMNS} columns in all or of one category for two "
                "rows. Leave out identifiers, and pass blocks of the design as strata=."
            )


def _formula(terms: list[BoundTerm], variables: Mapping[Hashable, Any]) -> Any:
    def coded(factor: Bound) -> Factor:
        if factor.is_column:
            return Factor(factor.code, eval_method="lookup")
        text = not factor.code.startswith("C(") and category_values(factor, variables) is not None
        return Factor(f"C({factor.code})" if text else factor.code, eval_method="python")

    constant = Term([Factor("1", eval_method="literal")])
    return Formula([constant, *(Term([coded(factor) for factor in term]) for term in terms)])


def _categorical(values: Any, *args: Any, **options: Any) -> Any:
    """formulaic's C, which fails on a NumPy array of text."""
    return TRANSFORMS["C"](
        pd.Series(values) if isinstance(values, np.ndarray) else values, *args, **options
    )


def _strict() -> Any:
    return warnings.catch_warnings(action="error", category=DataMismatchWarning)


def build_matrix(
    terms: list[BoundTerm],
    variables: Mapping[Hashable, Any],
    n_rows: int,
    like: Matrix | None = None,
    of_rows: int = 0,
) -> Matrix:
    """The terms' columns, without the constant. `like` fixes categories and transforms.

    `of_rows` is the size of the whole data, if these rows only stand for it.
    """
    if like is None:
        _check_width(terms, variables, of_rows or n_rows)
    if all(len(t) == 1 and t[0].is_column and variables[t[0].label].dtype == float for t in terms):
        values = np.empty((n_rows, len(terms)))
        for j, term in enumerate(terms):
            values[:, j] = variables[term[0].label]
        return Matrix(values, [term[0].text for term in terms])
    factors = [factor for term in terms for factor in term]
    frame = pd.DataFrame({alias(c): variables[c] for factor in factors for c in factor.columns})
    context = {k: v for factor in factors for k, v in factor.names.items()} | {"C": _categorical}
    recipe = _formula(terms, variables) if like is None else like.spec
    try:
        # formulaic only warns when C(x, levels=...) leaves a level out, and codes it as another.
        with np.errstate(all="ignore"), _strict() if like is None else nullcontext():
            matrix = model_matrix(recipe, frame, context=context, na_action="raise", output="numpy")
        values = np.asarray(matrix, dtype=float)[:, 1:]
    except Exception as error:
        for factor in factors:
            _check_factor(factor, variables)
        raise failure(" + ".join(map(bound_text, terms)), error) from error
    names = [decode(name) for name in matrix.model_spec.column_names[1:]]
    if len(names) > MAX_COLUMNS:
        raise HetError(f"The terms make {len(names):,} columns; the limit is {MAX_COLUMNS}.")
    for name, count in zip(names, (~np.isfinite(values)).sum(axis=0), strict=True):
        if count:
            for factor in factors:
                _check_factor(factor, variables)
            raise undefined(name, count)
    return Matrix(values, names, matrix.model_spec)


def _check_factor(factor: Bound, variables: Mapping[Hashable, Any]) -> None:
    try:
        values = evaluate(factor, variables)
    except HetError:
        return
    check_defined(values, factor.text)


def check_defined(values: pd.Series, text: str) -> None:
    count = int((values.isna() | values.isin([np.inf, -np.inf])).sum())
    if count:
        raise undefined(text, count)


def undefined(text: str, count: int) -> HetError:
    return HetError(
        f"{text} is infinite or undefined in {count} row{'s' * (int(count) > 1)} with complete "
        "data, as a log is at zero or below. Dropping them would select on their values: use a "
        "transform that is defined everywhere, such as np.log1p or np.arcsinh."
    )
