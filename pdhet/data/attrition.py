"""Rows lost to missing values, by arm: a loss that falls on one arm undoes the randomization."""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from pdhet.arrays import Bools, Floats, Ints
from pdhet.data.balance import StratumSums, gap_scores, gap_scores_in_draws
from pdhet.data.design import count_cells
from pdhet.data.reader import CompleteRows
from pdhet.data.treatment import Arms, is_among, named_control
from pdhet.data.variables import Variable
from pdhet.errors import HetError
from pdhet.notes import Note, caveat, info
from pdhet.thresholds import ATTRITION_LEVEL, MAX_ATTRITION_GAP


@dataclass
class Losses:
    """Dropped rows, which add up over partitions. Each key starts with the arm's level."""

    rows: Counter[tuple[Any]] = field(default_factory=Counter)
    #: By the column that they lack.
    by_column: Counter[tuple[Any, str]] = field(default_factory=Counter)
    #: Of those that lack only covariates or controls, by the place of an outcome that they have;
    #: under None, those that have every outcome.
    to_terms: Counter[tuple[Any, int | None]] = field(default_factory=Counter)

    def update(self, other: "Losses") -> None:
        for name, counts in vars(other).items():
            vars(self)[name].update(counts)

    def of_factor(self, place: int) -> "Losses":
        """The same losses, by the levels of one factor of a factorial treatment."""
        by_level = Losses()
        for name, counts in vars(self).items():
            for (cell, *rest), rows in counts.items():
                vars(by_level)[name][cell[place], *rest] += rows
        return by_level

    def cause(self, level: Any) -> str:
        """The column that most of an arm's dropped rows lack."""
        return next(column for (arm, column), _ in self.by_column.most_common() if arm == level)


def count_losses(data: CompleteRows, within: Bools | None = None) -> Losses:
    """Count the dropped rows by arm. `within` picks a subgroup among all the frame's rows."""
    losses = Losses()
    if not data.lacking:
        return losses
    codes = data.assigned.codes if within is None else np.where(within, data.assigned.codes, -1)

    def add(counts: Counter[Any], lost: Ints, *key: Any) -> None:
        rows = np.bincount(lost[lost >= 0])
        counts.update({(data.assigned.levels[k], *key): int(rows[k]) for k in rows.nonzero()[0]})

    add(losses.rows, codes[~data.kept])
    for column, lacking in data.lacking.items():
        add(losses.by_column, codes[lacking], column)
    lost = codes[data.lacking_terms]
    has_outcomes = [~lacking[data.lacking_terms] for lacking in data.lacking_outcomes]
    for place, has_outcome in [*enumerate(has_outcomes), (None, np.all(has_outcomes, axis=0))]:
        add(losses.to_terms, lost[has_outcome], place)
    return losses


def check_control_is_left(
    losses: Losses, complete: Iterable[Any], name: Hashable, control: Any
) -> None:
    """Refuse to let another arm stand in for one that missing values have emptied."""
    left = list(complete)
    lost = [level for (level,) in losses.rows if not is_among(level, left)]
    if not lost:
        return
    control_place = named_control([*left, *lost], control)
    if control_place is not None and control_place >= len(left):
        level = lost[control_place - len(left)]
    elif len(left) < 2:
        level = lost[0]
    else:
        return
    raise HetError(
        f"No row of the arm {level!r} of {name!r} is complete, as they lack "
        f"{losses.cause(level)}. Fill in what a blank means there, such as 0 for take-up "
        "that was not on offer, or leave the column out."
    )


def emptied_arm_notes(losses: Losses, arms: Arms) -> list[Note]:
    template = "The arm {level} is left out, as its {rows:,} row(s) lack {column:label}."
    return [
        caveat("emptied_arm", template, level=repr(level), rows=rows, column=losses.cause(level))
        for (level,), rows in losses.rows.items()
        if arms.code_of(level) is None
    ]


class Cells(NamedTuple):
    """A comparison's rows in groups: by cluster, or without clusters by stratum and arm."""

    treated: Bools
    stratum: Ints
    are_clusters: bool
    #: The user's own assignments, draws by cells. Each cell is then one unit.
    given: Bools | None = None


def cells_of_rows(
    treated: Bools, stratum: Ints | None, cluster: Ints | None, given: Bools | None = None
) -> tuple[Cells, Ints]:
    """The cells, some of which may be empty, and each row's cell. `given` is draws by rows."""
    if given is not None:
        unit = np.arange(len(treated)) if cluster is None else cluster
        _, first, cell = np.unique(unit, return_index=True, return_inverse=True)
        return Cells(treated[first], np.zeros(len(first), int), True, given[:, first]), cell
    group = stratum if cluster is None else cluster
    cell = treated.astype(int) if group is None else 2 * group + treated
    cell_stratum = np.zeros(cell.max() + 1, int)
    if stratum is not None:
        cell_stratum[cell] = stratum
    return Cells(np.arange(len(cell_stratum)) % 2 == 1, cell_stratum, cluster is not None), cell


class Attrition(NamedTuple):
    """The share of each arm's rows that lack a column, and the test of their difference."""

    missing_control: float = np.nan
    missing_treated: float = np.nan
    pvalue: float = np.nan


NO_ATTRITION = Attrition(0.0, 0.0, 1.0)


def measure_attrition(cells: Cells, rows: Ints, missing: Ints) -> Attrition:
    """Test the arms' gap without draws, from each cell's rows and those that lack the column.

    The null is that the same rows would be missing under any assignment. A unit's value is its
    missing rows less those that the overall rate would give it, and the p-value is the two-sided
    normal tail of the arms' gap in that value.
    """
    from scipy.special import ndtr

    if not missing.any():
        return NO_ATTRITION
    arm_rows = np.bincount(cells.treated, rows, 2)
    if not arm_rows.all():
        return Attrition()
    control, treated = np.bincount(cells.treated, missing, 2) / arm_rows
    excess = missing - rows * (missing.sum() / rows.sum())
    if cells.given is not None:
        scores = gap_scores_in_draws(excess[:, None], cells.treated, cells.given)
    else:
        scores = gap_scores(_missing_sums(cells, rows, missing, excess))
    return Attrition(float(control), float(treated), float(2 * ndtr(-abs(scores[0]))))


def _missing_sums(cells: Cells, rows: Ints, missing: Ints, excess: Floats) -> StratumSums:
    n_strata = int(cells.stratum.max()) + 1

    def summed(values: Floats) -> Floats:
        totals = np.bincount(2 * cells.stratum + cells.treated, values, 2 * n_strata)
        return totals.reshape(n_strata, 2, 1)

    if cells.are_clusters:
        counts = count_cells(cells.treated[rows > 0], cells.stratum[rows > 0], n_strata)
        return StratumSums(counts, summed(excess), summed(excess**2))
    # A row's value is one or zero, and so is its own square.
    return StratumSums(summed(rows)[:, :, 0].astype(int), summed(missing), summed(missing))


def attrition_notes(outcome: Attrition) -> list[Note]:
    """A caveat if one arm lacks the outcome more often than the other."""
    return _gap_notes("The outcome", outcome, ATTRITION_LEVEL)


def loss_notes(
    losses: Losses,
    arms: Arms,
    arm: int,
    complete: Ints,
    pvalues: Mapping[str, float],
) -> list[Note]:
    """Caveats on each other column that one arm lacks more often than the other.

    `complete` counts the two arms' rows that were kept, and `pvalues` are the columns'.
    """
    assigned = complete + _by_arm(losses.rows, arms, arm).get((), 0)
    notes = []
    lacking = _by_arm(losses.by_column, arms, arm)
    for (column,), rows in lacking.items():
        control, treated = rows / assigned
        attrition = Attrition(control, treated, pvalues.get(column, np.nan))
        notes += _gap_notes(column, attrition, ATTRITION_LEVEL / len(lacking))
    return notes


def _gap_notes(column: str, attrition: Attrition, level: float) -> list[Note]:
    control, treated, pvalue = attrition
    if abs(treated - control) > MAX_ATTRITION_GAP:
        template = (
            "{column:label} is missing for {treated:.0%} of the treated and {control:.0%} of the "
            "controls; selective attrition can look like heterogeneity."
        )
    elif pvalue <= level:
        template = (
            "{column:label} is missing for {treated:.1%} of the treated and {control:.1%} of the "
            "controls, and under the design the arms differ in that by more than chance; "
            "selective attrition can look like heterogeneity."
        )
    else:
        return []
    # Merged into ranges, opposite losses would read as balanced.
    kind = "treated_attrition" if treated > control else "control_attrition"
    return [caveat(kind, template, column=column, treated=treated, control=control)]


def covariate_cost_note(
    losses: Losses, arms: Arms, arm: int, outcome: int | None, n_observed: int
) -> list[Note]:
    """A p-value that moves when covariates are added may do so only for the rows that they cost."""
    lost = np.sum(_by_arm(losses.to_terms, arms, arm).get((outcome,), 0))
    if not lost:
        return []
    template = (
        "Of the {rows:,} observations with the outcome, {lost:,} lack a covariate or a control and "
        "are left out."
    )
    cost = caveat("rows_lost_to_terms", template, lost=lost, rows=lost + n_observed)
    return [cost, info("keep_rows", "missing='indicator' keeps those rows.")]


def filled_notes(variables: Iterable[Variable]) -> list[Note]:
    terms = [variable.factor.text for variable in variables if variable.census.n_gaps]
    if not terms:
        return []
    template = "Missing covariates are filled with a constant, and marked by a dummy¶: {terms}."
    return [caveat("filled_terms", template, terms=terms)]


def _by_arm(counts: Counter[Any], arms: Arms, arm: int) -> dict[tuple[Any, ...], Ints]:
    """Under the rest of each key, the count among the controls and in the arm."""
    by_key: dict[tuple[Any, ...], Ints] = {}
    for (level, *rest), rows in counts.items():
        code = arms.code_of(level)
        if code in (0, arm):
            by_key.setdefault(tuple(rest), np.zeros(2, int))[int(code == arm)] += rows
    return by_key
