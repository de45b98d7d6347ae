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

    def with_every_category(self, covariates: Floats) -> Floats:
        """Adds the reference levels' dummies, so that a penalty treats all categories alike."""
        dummies = [own == 1 for own in covariates.T if np.isin(own, (0, 1)).all()]
        known, added = {np.packbits(own ^ own[0]).tobytes() for own in dummies}, []
        for (_, category), own in zip(self.names, self.values.T == 1, strict=True):
            # A dummy and its complement are one column to a fit.
            differs = own ^ own[0]
            if (
                category is not None
                and differs.any()
                and np.packbits(differs).tobytes() not in known
            ):
                added.append(own)
        return np.column_stack([covariates, *added])


def read_characteristics(experiment: Experiment, rows: Bools) -> Characteristics:
    """Of each factor of the terms after `|`, and of its gaps, on some of the complete rows."""
    data = experiment.data
    columns, left_out = [], []
    names: list[tuple[str, str | None]] = []
    for code, factor in {f.code: f for term in experiment.model.covariates for f in term}.items():
        variable, gaps = Variable(factor, data.censuses[code], []), data.gaps.get(code)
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
