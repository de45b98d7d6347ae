"""The table of `sorted_groups`: the best linear predictor, the groups, and who is in them."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pdhet.prose import times
from pdhet.render.grid import Cell, Column, Panel
from pdhet.render.latex import wrapped
from pdhet.render.numbers import BLANK, count, in_parentheses, probability
from pdhet.render.style import Style
from pdhet.render.table import Table
from pdhet.render.words import level_name

if TYPE_CHECKING:
    from pdhet.results.sorted_groups import SortedGroups


def learner_phrase(learner: str) -> str:
    return "ridge regression" if learner == "ridge" else learner


def procedure(result: SortedGroups) -> str:
    return (
        f"Effects are predicted out of fold by {learner_phrase(result.learner)}, with "
        f"five folds drawn {times(result.n_repeats)}. The p-value is the one-sided test of the "
        "effect's slope on those predictions."
    )


def group_names(n_groups: int) -> list[str]:
    return ["1 (lowest)", *map(str, range(2, n_groups)), f"{n_groups} (highest)"]


def _estimate(numbers: list[float], scale: float, style: Style) -> list[Cell]:
    value, se, *limits = (style.amount(number, scale) for number in numbers)
    return [value, in_parentheses(se), *limits]


def _effects(result: SortedGroups, style: Style) -> list[list[Cell] | Panel]:
    slope, *groups, gap = result._estimates.tolist()
    scale = float(np.nanmin(result._estimates[1:-1, 1]))
    average = _estimate([result.ate, result.ate_se], result.ate_se, style)
    pvalue = probability(result.pvalue, style.digits, style.thresholds)
    rows: list[list[Cell] | Panel] = [
        Panel("Best linear predictor"),
        ["Average effect", *average, *[BLANK] * 3, count(result.nobs)],
        ["Slope", *_estimate(slope, slope[1], style), BLANK, BLANK],
        ["p-value", pvalue, *[BLANK] * 5],
        Panel("Groups by predicted effect"),
    ]
    for name, numbers, mean, size in zip(
        group_names(len(groups)), groups, result._means[:, 0], result._rows, strict=True
    ):
        mean = style.amount(mean, scale)
        rows.append([name, *_estimate(numbers, scale, style), mean, count(int(size))])
    return [*rows, ["Highest less lowest", *_estimate(gap, scale, style), BLANK, BLANK]]


def _characteristics(result: SortedGroups, style: Style) -> list[list[Cell]]:
    rows: list[list[Cell]] = []
    for (term, level), means in zip(
        result._described, result.characteristics.to_numpy(), strict=True
    ):
        name, size = style.name(term), float(abs(means).max())
        if level is not None:
            name += ": " + level_name(term, level, style.name, result._arm_texts)
        is_share = level is not None
        rows.append(
            [name, *(style.rounded(m, 2) if is_share else style.amount(m, size) for m in means)]
        )
    return rows


def sorted_groups_table(result: SortedGroups, style: Style, notes: list[str]) -> Table:
    interval = f"{100 * (1 - result.alpha):g}% interval"
    columns = [
        wrapped(Column(result._name(style.name), numeric=False)),
        *map(Column, ("Estimate", "SE")),
        *(Column(end, spanner=interval) for end in ("From", "To")),
        wrapped(Column("Control mean"), 8),
        Column("N", latex="$N$"),
    ]
    rows = _effects(result, style)
    if described := _characteristics(result, style):
        headings: list[Cell] = ["", "Lowest", "Highest", "Difference"]
        rows.append(Panel("Who is in the groups"))
        rows += ([*row, *[BLANK] * 3] for row in [headings, *described])
    # The slope, the effects and the covariates each have their own units.
    return Table([own._replace(mixed_units=own.numeric) for own in columns], rows, notes)
