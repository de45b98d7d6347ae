"""The columns whose means describe a group: each numeric covariate, and each category's dummy."""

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

    def with_every_category(self, covariates: Floats) -> Floats:
        """Add the reference levels' dummies, so that a penalty treats all categories alike.

        `covariates` is (rows, columns), as the regression codes them.
        """
        coded = {_partition(column == 1) for column in covariates.T if _is_dummy(column)}
        added = []
        for (_, category), members in zip(self.names, self.values.T == 1, strict=True):
            is_constant = members.all() or not members.any()
            if category is not None and not is_constant and _partition(members) not in coded:
                added.append(members)
        return np.column_stack([covariates, *added])


def _is_dummy(column: Floats) -> bool:
    return bool(np.isin(column, (0, 1)).all())


def _partition(members: Bools) -> bytes:
    """A key that a dummy shares with its complement, since the two are one column to a fit."""
    return np.packbits(members ^ members[0]).tobytes()


def read_characteristics(experiment: Experiment, rows: Bools) -> Characteristics:
    """A column for each factor of the terms after `|`, or one for each of its categories.

    A factor with missing values also gets their dummy. `rows` picks among the complete rows.
    """
    data = experiment.data
    factors = {factor.code: factor for term in experiment.model.covariates for factor in term}
    names: list[tuple[str, str | None]] = []
    columns = []
    left_out = []
    for code, factor in factors.items():
        variable = Variable(factor, data.censuses[code], [])
        gaps = data.gaps.get(code)
        coded = variable.filled(data.values[code], gaps)
        is_missing = np.zeros(rows.sum(), bool) if gaps is None else gaps[rows]
        if variable.levels is not None:
            names += [(factor.text, str(level)) for level in variable.levels]
            dummies = coded.codes[rows] == np.arange(len(variable.levels))[:, None]
            columns.append(np.where(is_missing, np.nan, dummies))
        elif coded.ndim == 1:
            names.append((factor.text, None))
            columns.append(np.where(is_missing, np.nan, coded[rows]))
        else:
            left_out.append(factor.text)
        if is_missing.any():
            # The learner sees the gaps' dummy, so it may be what sets the groups apart.
            names.append((f"{factor.text} (missing)", None))
            columns.append(is_missing.astype(float))
    return Characteristics(names, np.vstack([np.empty((0, rows.sum())), *columns]).T, left_out)
