"""The first pass over a Dask frame: its labels, its design, and how to code its terms."""

from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pdhet.arrays import Ints
from pdhet.data.columns import Labels, label_key
from pdhet.data.model import Model
from pdhet.data.reader import Complete, read_frame
from pdhet.data.terms import MAX_COLUMNS, category_values
from pdhet.data.treatment import MAX_ARMS, continuous_error
from pdhet.errors import HetError

#: Rows of each partition that serve to fit transforms and to check that they work row by row.
_WITNESSES = 12


@dataclass
class Survey:
    n_rows: int
    n_complete: int
    #: A few complete rows, among them one of every arm and of every category of every term.
    witnesses: list[pd.DataFrame]
    #: Complete rows for each outcome, then for any, by (arm, stratum, cluster).
    cells: dict[tuple[Any, Any, Any], Ints]
    spellings: list[str]


def design_key(level: Any) -> Hashable:
    return tuple(map(label_key, level)) if isinstance(level, tuple) else label_key(level)


def survey_partition(frame: pd.DataFrame, model: Model) -> Survey:
    data = read_frame(frame, model)
    if data.size == 0:
        return Survey(len(frame), 0, [], {}, [])
    if len(data.treatment.levels) > MAX_ARMS:
        raise continuous_error(data.treatment.levels, model.treatment.label)
    chosen = [np.linspace(0, data.size - 1, _WITNESSES).astype(int), _firsts(data.treatment.codes)]
    for factor in model.factors:
        categories = [category_values(factor, data.variables)]
        categories += [
            v for c in factor.columns if isinstance(v := data.variables[c], pd.Categorical)
        ]
        for values in categories:
            if values is not None:
                chosen.append(_firsts(pd.factorize(values)[0]))
                if len(chosen[-1]) > MAX_COLUMNS:
                    raise HetError(
                        f"{factor.text} has more categories than the limit of {MAX_COLUMNS}."
                    )
    rows = np.flatnonzero(data.kept)[np.unique(np.concatenate(chosen))]
    return Survey(len(frame), data.size, [frame.iloc[rows]], _cells(data), data.spellings)


def _firsts(codes: Ints) -> Ints:
    return np.flatnonzero(~pd.Series(codes).duplicated().to_numpy())


def _cells(data: Complete) -> dict[tuple[Any, Any, Any], Ints]:
    absent = Labels(np.zeros(data.size, int), [None])
    parts = [data.treatment, data.strata or absent, data.cluster or absent]
    shape = [len(part.levels) for part in parts]
    cell, distinct = pd.factorize(np.ravel_multi_index([part.codes for part in parts], shape))
    observed = [*(~np.isnan(y) for y in data.outcomes), np.ones(data.size, bool)]
    counts = np.column_stack([np.bincount(cell[has], minlength=len(distinct)) for has in observed])
    labels = (
        [design_key(part.levels[code]) for code in codes]
        for part, codes in zip(parts, np.unravel_index(distinct, shape), strict=True)
    )
    return dict(zip(zip(*labels, strict=True), counts, strict=True))


def merge_surveys(surveys: list[Survey]) -> Survey:
    cells: Any = Counter()
    for survey in surveys:
        for key, counts in survey.cells.items():
            cells[key] = cells[key] + counts
    return Survey(
        sum(survey.n_rows for survey in surveys),
        sum(survey.n_complete for survey in surveys),
        [frame for survey in surveys for frame in survey.witnesses],
        dict(cells),
        list(dict.fromkeys(note for survey in surveys for note in survey.spellings)),
    )
