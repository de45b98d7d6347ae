"""The covariates as people are described by them: each number, and each category's share."""

from typing import NamedTuple

import numpy as np

from pdhet.arrays import Bools, Floats
from pdhet.data.experiment import Experiment
from pdhet.data.variables import Variable


class Characteristics(NamedTuple):
    #: Each column's covariate, and its category or None.
    names: list[tuple[str, str | None]]
    #: Rows by columns, with NaN where a covariate is missing.
    values: Floats
    #: The terms, such as splines, that are neither one number nor one category.
    left_out: list[str]


def read_characteristics(experiment: Experiment, rows: Bools) -> Characteristics:
    """Of each factor of the terms after `|`, on some of the complete rows."""
    data, columns, left_out = experiment.data, [], []
    names: list[tuple[str, str | None]] = []
    for code, factor in {f.code: f for term in experiment.model.covariates for f in term}.items():
        variable, gaps = Variable(factor, data.censuses[code], []), data.gaps.get(code)
        coded = variable.filled(data.values[code], gaps)
        if variable.levels is not None:
            names += [(factor.text, str(level)) for level in variable.levels]
            own = coded.codes[rows] == np.arange(len(variable.levels))[:, None]
        elif coded.ndim == 1:
            names.append((factor.text, None))
            own = coded[None, rows]
        else:
            left_out.append(factor.text)
            continue
        columns.append(1.0 * own if gaps is None else np.where(gaps[rows], np.nan, own))
    return Characteristics(names, np.vstack([np.empty((0, rows.sum())), *columns]).T, left_out)
