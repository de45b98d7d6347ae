"""Means, scales and polynomials of whole columns, computed over all partitions and put in terms."""

import ast
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from formulaic import FactorValues

from pdhet.arrays import Floats
from pdhet.distributed.cluster import Partitions
from pdhet.distributed.probes import Probe, merge_probes, probe_partition
from pdhet.distributed.row_wise import check_known_row_wise, depends_on_other_rows
from pdhet.errors import HetError
from pdhet.formulas.binding import Bound
from pdhet.formulas.columns import is_time
from pdhet.formulas.evaluation import NoRows, Term
from pdhet.formulas.orders import stacked
from pdhet.formulas.syntax import called, is_column, uses_columns
from pdhet.formulas.transforms import BUILT_IN, MAX_COLUMNS

_METHODS = ("mean", "std", "var", "sum", "count", "min", "max")
#: For each of formulaic's scaling functions, the keyword that sets its divisor, if it has one.
_SCALE_KEYWORDS = {"center": None, "scale": "scale", "standardize": "rescale"}


@dataclass(frozen=True)
class _Moments:
    count: int = 0
    #: Exact for whole numbers, so that a value equal to the mean is not put on one side of it.
    total: float = 0.0
    squares: float = 0.0
    #: Each partition's smallest or largest value, in its own type, which knows how it is ordered.
    ends: tuple[pd.Series, ...] = ()
    #: The default of the values' own `std` and `var`: 1 in pandas and 0 in NumPy.
    ddof: int = 1

    @property
    def mean(self) -> float:
        return self.total / self.count if self.count else np.nan

    def __add__(self, other: "_Moments") -> "_Moments":
        if not (self.count and other.count):
            return self if self.count else other
        count = self.count + other.count
        gap = other.mean - self.mean
        squares = self.squares + other.squares + gap**2 * self.count * other.count / count
        return _Moments(count, self.total + other.total, squares, self.ends + other.ends, self.ddof)

    def _end(self, name: str) -> Any:
        try:
            return getattr(stacked(list(self.ends)), name)()
        except TypeError:
            raise HetError(
                f"{name}() compares values of different partitions that are in no known order. "
                "Give the column one type first, such as pd.CategoricalDtype([...], ordered=True)."
            ) from None

    def statistic(self, name: str, ddof: int | None = None) -> Any:
        if name in ("min", "max"):
            return self._end(name) if self.ends else np.nan
        ddof = self.ddof if ddof is None else ddof
        variance = self.squares / (self.count - ddof) if self.count > ddof else np.nan
        values = {"mean": self.mean, "sum": self.total, "count": self.count}
        return {**values, "var": variance, "std": math.sqrt(variance)}[name]


#: With the moments come probes of the terms that they were taken of.
_Summarized: TypeAlias = tuple[_Moments, list[Probe | None]]


def _computed(frame: pd.DataFrame, factor: Bound) -> Any:
    """The factor's values, which a mask may have made fewer than the rows."""
    try:
        values = Term(factor, frame, whole=False).best_trace()[0].result
    except NoRows:
        return pd.Series([], dtype=float)
    if np.ndim(values) != 1:
        raise depends_on_other_rows(factor)
    return values


def _present(frame: pd.DataFrame, factor: Bound) -> pd.Series:
    return pd.Series(_computed(frame, factor)).dropna()


def _moments(frame: pd.DataFrame, factor: Bound, name: str) -> _Moments:
    computed = _computed(frame, factor)
    values = pd.Series(computed).dropna()
    is_array = isinstance(computed, np.ndarray)
    if is_array and len(values) < len(computed):
        # An array's methods do not skip missing values, so pandas would drop those rows.
        raise depends_on_other_rows(factor)
    if values.empty or name == "count":
        return _Moments(len(values))
    if is_time(values) and name not in ("min", "max"):
        raise depends_on_other_rows(factor)
    try:
        if name in ("min", "max"):
            end = pd.Series([getattr(values, name)()], dtype=values.dtype)
            return _Moments(len(values), ends=(end,))
        x = values.to_numpy(float)
    except (TypeError, ValueError) as error:
        raise HetError(f"Cannot compute {factor.text}: {error}") from error
    return _Moments(len(x), x.sum(), x.var() * len(x), ddof=0 if is_array else 1)


def _summarize_partition(
    frame: pd.DataFrame, factor: Bound, parts: list[Bound], name: str
) -> _Summarized:
    probes = [probe_partition(part, frame) for part in parts]
    return _moments(frame, factor, name), probes


def _merge(summaries: list[_Summarized]) -> _Summarized:
    moments, probes = zip(*summaries, strict=True)
    return sum(moments, _Moments()), [
        merge_probes(of_term) for of_term in zip(*probes, strict=True)
    ]


def _affine(x: Any, centre: float, scale: float) -> Any:
    return (x - centre) / scale


def _powers(x: Any, centre: float, scale: float, degree: int) -> Floats:
    standardized = (pd.Series(x).astype(float).to_numpy() - centre) / scale
    return np.vander(standardized, degree + 1, increasing=True)


def _triangle(blocks: list[Floats]) -> Floats:
    return np.asarray(np.linalg.qr(np.vstack(blocks), mode="r"))


def _polynomials(x: Any, powers: Callable[[Any], Floats], triangle: Floats) -> Any:
    columns = np.linalg.solve(triangle.T, powers(x).T).T * np.sign(np.diag(triangle))
    return FactorValues(columns[:, 1:], column_names=tuple(map(str, range(1, len(triangle)))))


class _Substitution(ast.NodeTransformer):
    """Replaces each summary in a term by its value: innermost first, as one may hold another."""

    def __init__(self, factor: Bound, partitions: Partitions, known: dict[str, Any]) -> None:
        self.factor = factor
        self.partitions = partitions
        self.known = known
        self.names = dict(factor.names)

    def _part(self, code: str) -> Bound:
        return replace(self.factor, code=code, names=dict(self.names))

    def _summarize(self, node: ast.expr, name: str = "std") -> _Moments:
        pieces = [node]
        if isinstance(node, ast.Subscript) and uses_columns(node.slice):
            # In x[mask], both x and the mask must work row by row.
            pieces = [node.value, node.slice]
        parts = [self._part(ast.unparse(piece)) for piece in pieces if not is_column(piece)]
        for part in parts:
            check_known_row_wise(part)
        task = partial(_summarize_partition, factor=self._values(node), parts=parts, name=name)
        moments: _Moments = self.partitions.reduce(task, _merge)[0]
        return moments

    def _values(self, node: ast.expr) -> Bound:
        # A method's owner is read as the summary would read it: text as numbers.
        return self._part(f"({ast.unparse(node)}).copy()")

    def _options(self, node: ast.Call, names: tuple[str, ...], skip: int) -> dict[str, Any] | None:
        """The arguments past the first `skip`; None unless they are constants among `names`."""
        given = dict(zip(names, node.args[skip:], strict=False))
        given |= {str(keyword.arg): keyword.value for keyword in node.keywords}
        if len(node.args) - skip > len(names) or any(map(uses_columns, given.values())):
            return None
        scope = {**self.names, **BUILT_IN}
        options = {name: eval(ast.unparse(value), scope) for name, value in given.items()}
        return options if options.keys() <= set(names) else None

    def _value(self, node: ast.Call) -> Any:
        """The summary's value, or a row-wise function to call in place of the node's; or None."""
        name = called(node)
        if isinstance(node.func, ast.Attribute):
            options = self._options(node, ("ddof",), 0) if name in _METHODS else None
            if options is None or node.args or not uses_columns(node.func.value):
                return None
            return self._summarize(node.func.value, name).statistic(name, **options)
        if not node.args or not uses_columns(node.args[0]):
            return None
        return self._polynomials(node) if name == "poly" else self._scaling(node)

    def _scaling(self, node: ast.Call) -> Any:
        """A row-wise function for `center`, `scale` or `standardize`; None for any other call."""
        name = called(node)
        if name not in _SCALE_KEYWORDS:
            return None
        keyword = _SCALE_KEYWORDS[name]
        options = self._options(node, ("center", str(keyword), "ddof"), 1)
        if options is None:
            return None
        moments = self._summarize(node.args[0])
        centre = options.get("center", True)
        scale: Any = None if keyword is None else options.get(keyword, True)
        centre = moments.mean if centre is True else centre or 0.0
        if scale is True:
            squares = moments.squares + moments.count * (moments.mean - centre) ** 2
            ddof = options.get("ddof", 1 if name == "scale" else 0)
            scale = math.sqrt(squares / max(moments.count - ddof, 1))
        return partial(_affine, centre=centre, scale=1.0 if scale in (None, False) else scale)

    def _polynomials(self, node: ast.Call) -> Any:
        """A row-wise `poly`, orthonormal over the whole column by its powers' QR factor."""
        options = self._options(node, ("degree", "raw"), 1)
        if options is None or options.get("raw") or options.get("degree", 1) > MAX_COLUMNS:
            return None
        moments = self._summarize(node.args[0])
        values = self._values(node.args[0])
        scale = moments.statistic("std") or 1.0
        degree = options.get("degree", 1)
        powers = partial(_powers, centre=moments.mean, scale=scale, degree=degree)
        triangle = self.partitions.reduce(
            lambda frame: _triangle([powers(_present(frame, values))]), _triangle
        )
        return partial(_polynomials, powers=powers, triangle=triangle)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        key = ast.unparse(node)
        if key not in self.known:
            self.known[key] = self._value(node)
        value = self.known[key]
        if value is None:
            return node
        name = ast.Name(f"_summary_{list(self.known).index(key)}", ast.Load())
        self.names[name.id] = value
        return ast.Call(name, node.args[:1], []) if callable(value) else name


def with_summaries(factor: Bound, partitions: Partitions, known: dict[str, Any]) -> Bound:
    """The factor as one that works row by row, or a refusal. `known` spares repeated passes."""
    if factor.is_column:
        return factor
    substitution = _Substitution(factor, partitions, known)
    code = ast.unparse(substitution.visit(ast.parse(factor.code, mode="eval")))
    factor = replace(factor, code=code, names=substitution.names)
    check_known_row_wise(factor)
    return factor
