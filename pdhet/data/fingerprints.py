"""Whether two results came from the same people, told without keeping any of their rows.

Equal treatment columns do not show it: subgroups of one size, each sorted by arm, have them too.
"""

import itertools
from collections.abc import Iterable
from typing import TypeAlias

import numpy as np
import pandas as pd

from pdhet.arrays import Bools, Ints
from pdhet.data.draws import digest
from pdhet.formulas.columns import native
from pdhet.formulas.model import Model

#: A column's name, a digest of some of its values, and whether those can tell people apart.
RowFingerprint: TypeAlias = tuple[tuple[str, str, bool], ...]

_ROWS, _COLUMNS = 24, 60
_INDEX = "(index)"


def _values_at(column: pd.Series, rows: Ints) -> list[object]:
    if isinstance(column.dtype, pd.ArrowDtype):
        # One at a time, which every Arrow type allows, and without converting an unused column.
        return [column.array[row] for row in rows.tolist()]
    return list(native(column).array[rows].tolist())


def row_fingerprint(frame: pd.DataFrame, model: Model, kept: Bools, arm: Ints) -> RowFingerprint:
    """Marks of the index and of the first columns, at some evenly spaced control rows."""
    controls = np.flatnonzero(kept)[arm == 0]
    rows = controls[np.linspace(0, len(controls) - 1, _ROWS).astype(int)]
    used = frame.columns.isin(model.columns)
    places: list[int] = np.flatnonzero(used | (np.arange(len(used)) < _COLUMNS)).tolist()
    design = set(map(str, model.design_columns))
    columns = {str(frame.columns[j]): _values_at(frame.iloc[:, j], rows) for j in places}
    columns[_INDEX] = frame.index[rows].tolist()
    if columns[_INDEX] == rows.tolist():
        design.add(_INDEX)

    def digested(name: str, values: list[object]) -> tuple[str, str, bool]:
        texts = ["nan" if value is pd.NA else str(value).removesuffix(".0") for value in values]
        telling = len(set(texts)) > 1 and name not in design
        return name, digest("|".join(texts).encode(errors="replace")), telling

    return tuple(itertools.starmap(digested, columns.items()))


def same_rows(frames: Iterable[RowFingerprint]) -> bool:
    """Whether, in every pair, telling columns that agree outnumber or match those that differ.

    A loop may overwrite a column between calls, so one that differs does not settle it.
    """
    for left, right in itertools.combinations(set(frames), 2):
        names = {name for name, _, _ in right}
        votes = (
            digested[2] if digested in right else -1 for digested in left if digested[0] in names
        )
        if sum(votes) < 0:
            return False
    return True
