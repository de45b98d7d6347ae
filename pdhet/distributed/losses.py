"""The survey's rows that lack an outcome or another column, tested under the design."""

from typing import Any

import numpy as np

from pdhet.arrays import Ints
from pdhet.data.attrition import Attrition, cells_of_rows, measure_attrition
from pdhet.data.treatment import Arms
from pdhet.distributed.survey import Survey
from pdhet.formulas.columns import label_key


def measure_losses(
    survey: Survey, arms: Arms, subgroups: dict[Any, int], clustered: bool
) -> dict[tuple[int, int], dict[int | str, Attrition]]:
    """By subgroup and treated arm, the attrition of each outcome or column that some row lacks.

    An outcome goes by its place, and a column by its name. `subgroups` has their places by key.
    """
    if not survey.lacking:
        return {}
    keys = dict.fromkeys([*survey.cells, *(key for key, _ in survey.lacking)])
    places = {key: place for place, key in enumerate(keys)}
    lacking = {column: np.zeros(len(keys), int) for _, column in survey.lacking}
    for (key, column), count in survey.lacking.items():
        lacking[column][places[key]] = count
    rows = lacking.pop(None, np.zeros(len(keys), int))
    rows[: len(survey.cells)] += [counts[-1] for counts in survey.cells.values()]

    levels, strata, clusters, groups = zip(*keys, strict=True)
    codes = {level: arms.code_of(level) for level in set(levels)}
    arm_of = np.array([codes[level] for level in levels], float)
    subgroup_of = np.array([subgroups[label_key(group)] for group in groups])
    stratum_of = _numbered(strata)
    cluster_of = _numbered(clusters)
    measured: dict[tuple[int, int], dict[int | str, Attrition]] = {}
    for subgroup in subgroups.values():
        for arm in range(1, len(arms.levels)):
            compared = np.isin(arm_of, (0, arm)) & (subgroup_of == subgroup)
            if len(np.unique(arm_of[compared])) < 2:
                continue
            cluster = cluster_of[compared] if clustered else None
            cells, cell = cells_of_rows(arm_of[compared] > 0, stratum_of[compared], cluster)
            assigned = np.bincount(cell, rows[compared])
            measured[subgroup, arm] = {
                column: measure_attrition(cells, assigned, np.bincount(cell, lost[compared]))
                for column, lost in lacking.items()
                if column is not None
            }
    return measured


def _numbered(labels: tuple[Any, ...]) -> Ints:
    numbers: dict[Any, int] = {}
    return np.array([numbers.setdefault(label, len(numbers)) for label in labels])
