"""Row fingerprints, which show whether two results came from the same people but keep no rows.

Equal treatment columns do not show it: subgroups of one size, each sorted by arm, have them too.
"""

import itertools
from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pdhet.arrays import Bools, Ints
from pdhet.data.draws import digest
from pdhet.data.other_frames import column_labels, in_pandas
from pdhet.formulas.columns import native
from pdhet.formulas.model import Model

#: For each column: its name, a digest of some of its values, and whether those identify people.
RowFingerprint: TypeAlias = tuple[tuple[str, str, bool], ...]

#: The rows that are digested, and the leading columns that are digested beside the model's.
_ROWS = 24
_COLUMNS = 60
_INDEX = "(index)"


def _values_at(column: pd.Series, rows: Ints) -> list[object]:
    if isinstance(column.dtype, pd.ArrowDtype):
        # One at a time, which every Arrow type allows, and without converting an unused column.
        return [column.array[row] for row in rows.tolist()]
    return list(native(column).array[rows].tolist())


def row_fingerprint(frame: Any, model: Model, kept: Bools, arm: Ints) -> RowFingerprint:
    """Digests of the index, the model's columns and the first columns, at a few control rows."""
    controls = np.flatnonzero(kept)[arm == 0]
    rows = controls[np.linspace(0, len(controls) - 1, _ROWS).astype(int)]
    labels = column_labels(frame)
    used = labels.isin(model.columns)
    places: list[int] = np.flatnonzero(used | (np.arange(len(used)) < _COLUMNS)).tolist()
    design = set(map(str, model.design_columns))
    if isinstance(frame, pd.DataFrame):
        columns = {str(labels[j]): _values_at(frame.iloc[:, j], rows) for j in places}
        columns[_INDEX] = frame.index[rows].tolist()
    else:
        picked = in_pandas(frame, labels[places], rows.tolist())
        columns = {str(name): picked[name].tolist() for name in picked}
        columns[_INDEX] = rows.tolist()
    # A default index, like a column of the design, can be the same for different people.
    if columns[_INDEX] == rows.tolist():
        design.add(_INDEX)

    def digested(name: str, values: list[object]) -> tuple[str, str, bool]:
        texts = ["nan" if value is pd.NA else str(value).removesuffix(".0") for value in values]
        identifying = len(set(texts)) > 1 and name not in design
        return name, digest("|".join(texts).encode(errors="replace")), identifying

    return tuple(itertools.starmap(digested, columns.items()))


def same_rows(frames: Iterable[RowFingerprint]) -> bool:
    """Whether each pair has at least as many matching identifying columns as differing columns.

    A loop may overwrite a column between calls, so one that differs does not settle it.
    """
    for left, right in itertools.combinations(set(frames), 2):
        right_digests = {name: (values, identifying) for name, values, identifying in right}
        votes = 0
        for name, values, identifying in left:
            if name not in right_digests:
                continue
            if right_digests[name] != (values, identifying):
                votes -= 1
            elif identifying:
                votes += 1
        if votes < 0:
            return False
    return True
