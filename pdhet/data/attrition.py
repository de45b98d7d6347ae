"""Rows lost to missing values, by arm: a loss that falls on one arm undoes the randomization."""

from collections import Counter
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pdhet.arrays import Bools, Ints
from pdhet.data.reader import Complete
from pdhet.data.treatment import Arms, is_among, named_control
from pdhet.data.variables import Variable
from pdhet.errors import HetError
from pdhet.notes import Note, caveat, info
from pdhet.thresholds import MAX_ATTRITION_GAP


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
        """By the levels of one factor of a factorial treatment."""
        own = Losses()
        for name, counts in vars(self).items():
            for (cell, *rest), rows in counts.items():
                vars(own)[name][cell[place], *rest] += rows
        return own

    def cause(self, level: Any) -> str:
        """The column that most of an arm's dropped rows lack."""
        return next(column for (own, column), _ in self.by_column.most_common() if own == level)


def count_losses(data: Complete, within: Bools | None = None) -> Losses:
    """`within` picks a subgroup among all the frame's rows."""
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
    lost, has = codes[data.lacking_terms], data.lacking_terms_outcomes
    for place, has_outcome in [*enumerate(has), (None, np.all(has, axis=0))]:
        add(losses.to_terms, lost[has_outcome], place)
    return losses


def check_control_is_left(
    losses: Losses, complete: Iterable[Any], name: Hashable, control: Any
) -> None:
    """Refuse to let another arm stand in for one that missing values have emptied."""
    left = list(complete)
    lost = [level for (level,) in losses.rows if not is_among(level, left)]
    emptied = lost[:1] if len(left) < 2 else []
    place = named_control([*left, *lost], control) if lost else None
    if place is not None and place >= len(left):
        emptied = [lost[place - len(left)]]
    for level in emptied:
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


def attrition_notes(
    losses: Losses, arms: Arms, arm: int, complete: Ints, observed: Ints
) -> list[Note]:
    """On the outcome, and on each other column, if one arm lacks it more often than the other.

    `complete` counts the two arms' rows that were kept, and `observed` those with the outcome.
    """
    assigned = complete + _by_arm(losses.rows, arms, arm).get((), 0)
    shares = {"The outcome": 1 - observed / complete}
    shares |= {key[0]: n / assigned for key, n in _by_arm(losses.by_column, arms, arm).items()}
    return [
        caveat(
            # Merged into ranges, opposite losses would read as balanced.
            "treated_attrition" if treated > control else "control_attrition",
            "{column:label} is missing for {treated:.0%} of the treated and {control:.0%} of the "
            "controls; selective attrition can look like heterogeneity.",
            column=column,
            treated=treated,
            control=control,
        )
        for column, (control, treated) in shares.items()
        if abs(treated - control) > MAX_ATTRITION_GAP
    ]


def covariate_cost_note(
    losses: Losses, arms: Arms, arm: int, outcome: int | None, n_observed: int
) -> list[Note]:
    """A p-value that moves when covariates are added may do so only for the rows that they cost."""
    lost = np.sum(_by_arm(losses.to_terms, arms, arm).get((outcome,), 0))
    template = "Missing covariates or controls cost {lost:,} of the {rows:,} rows with the outcome."
    cost = caveat("rows_lost_to_terms", template, lost=lost, rows=lost + n_observed)
    return [cost, info("keep_rows", "missing='indicator' keeps those rows.")] * bool(lost)


def filled_notes(variables: Iterable[Variable]) -> list[Note]:
    terms = [variable.factor.text for variable in variables if variable.census.n_gaps]
    template = "Missing covariates are filled with a constant, and marked by a dummy¶: {terms}."
    return [caveat("filled_terms", template, terms=terms)] * bool(terms)


def _by_arm(counts: Counter[Any], arms: Arms, arm: int) -> dict[tuple[Any, ...], Ints]:
    """Under the rest of each key, the count among the controls and in the arm."""
    found: dict[tuple[Any, ...], Ints] = {}
    for (level, *rest), rows in counts.items():
        if (code := arms.code_of(level)) in (0, arm):
            found.setdefault(tuple(rest), np.zeros(2, int))[int(code == arm)] += rows
    return found
