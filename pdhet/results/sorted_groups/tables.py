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
from pdhet.render.words import level_name, percent_level
from pdhet.results.columns import N_COLUMN, interval_columns

if TYPE_CHECKING:
    from pdhet.results.sorted_groups import SortedGroups


def procedure(result: SortedGroups) -> str:
    learner = "ridge regression" if result.learner == "ridge" else result.learner
    return (
        f"Each effect is predicted by {learner} from the other four of five folds, and the sample "
        f"was split into folds {times(result.n_repeats)}. The p-value is from the one-sided test "
        "that the effect has no slope on those predictions."
    )


def shows_targeting(result: SortedGroups, style: Style) -> bool:
    """A paper's table has the gains only if a cost shows that they were asked for."""
    return style.is_summary or result.cost != 0


def targeting_note(result: SortedGroups) -> str:
    cost = f"a cost of {result.cost:,.12g} for each person treated" if result.cost else "no cost"
    return (
        "A gain is the rise in the mean outcome from treating only the top groups, over the better "
        f"of treating everybody and treating nobody, at {cost}. The gains' one-sided "
        f"{percent_level(1 - result.alpha)} lower limits hold for all the rules at once."
    )


def _gain_cells(result: SortedGroups, style: Style) -> list[list[Cell]]:
    """For each rule: the share that it treats, its gain and the gain's lower limit."""
    rules = result.targeting
    # The gains share the decimals that suit the error of one group's part in them.
    scale = float(np.nanmin(result.groups["se"])) / len(result.groups)
    return [
        [f"Top {100 * share:.3g}%", style.amount(gain, scale), style.amount(lower, scale)]
        for share, gain, lower in rules.to_numpy()
    ]


def best_rule_cells(result: SortedGroups, style: Style) -> dict[Column, Cell]:
    """The rule whose gain has the highest lower limit, for a row of a collection's table."""
    best = int(result.targeting["gain_lower"].fillna(-np.inf).argmax())
    columns = [
        Column("Treats", numeric=False, spanner="Best rule"),
        Column("Gain", spanner="Best rule"),
        Column("Limit", spanner="Best rule"),
    ]
    return dict(zip(columns, _gain_cells(result, style)[best], strict=True))


def group_names(n_groups: int) -> list[str]:
    return ["1 (lowest)", *map(str, range(2, n_groups)), f"{n_groups} (highest)"]


def _estimate(numbers: list[float], scale: float, style: Style) -> list[Cell]:
    """The cells of an estimate, its error and any limits, with the decimals that suit `scale`."""
    value, se, *limits = (style.amount(number, scale) for number in numbers)
    return [value, in_parentheses(se), *limits]


def _effects(result: SortedGroups, style: Style) -> list[list[Cell] | Panel]:
    """The panels of the best linear predictor and of the groups."""
    slope, *groups, gap = result._estimates.tolist()
    # The groups share the decimals of the most precise one.
    scale = float(np.nanmin(result.groups["se"]))
    average = _estimate([result.ate, result.ate_se], result.ate_se, style)
    pvalue = probability(result.pvalue, style.digits, style.thresholds)
    rows: list[list[Cell] | Panel] = [
        Panel("Best linear predictor"),
        ["Average effect", *average, *[BLANK] * 3, count(result.nobs)],
        ["Slope", *_estimate(slope, result.slope_se, style), BLANK, BLANK],
        ["p-value", pvalue, *[BLANK] * 5],
        Panel("Groups by predicted effect"),
    ]
    control_means = result._means[:, 0]
    for name, numbers, mean, size in zip(
        group_names(len(groups)), groups, control_means, result._rows, strict=True
    ):
        estimate = _estimate(numbers, scale, style)
        rows.append([name, *estimate, style.amount(mean, scale), count(int(size))])
    return [*rows, ["Highest less lowest", *_estimate(gap, scale, style), BLANK, BLANK]]


def _characteristics(result: SortedGroups, style: Style) -> list[list[Cell]]:
    """Each covariate's mean, or category's share: in the lowest group, the highest, and the gap."""
    rows: list[list[Cell]] = []
    for (term, level), means in zip(
        result._described, result.characteristics.to_numpy(), strict=True
    ):
        if level is None:
            scale = float(abs(means).max())
            rows.append([style.name(term), *(style.amount(mean, scale) for mean in means)])
        else:
            name = f"{style.name(term)}: {level_name(term, level, style.name, result._arm_texts)}"
            rows.append([name, *(style.rounded(share, 2) for share in means)])
    return rows


def sorted_groups_table(result: SortedGroups, style: Style, notes: list[str]) -> Table:
    columns = [
        wrapped(Column(result._name(style.name), numeric=False)),
        Column("Estimate"),
        Column("SE"),
        *interval_columns(f"{percent_level(1 - result.alpha)} interval"),
        wrapped(Column("Control mean"), 8),
        N_COLUMN,
    ]
    rows = _effects(result, style)
    if shows_targeting(result, style):
        rows.append(Panel("Gain from treating only the top groups"))
        gain_headings: list[Cell] = ["", "Gain", "Lower limit"]
        rows += ([*row, *[BLANK] * 4] for row in [gain_headings, *_gain_cells(result, style)])
    if described := _characteristics(result, style):
        headings: list[Cell] = ["", "Lowest", "Highest", "Difference"]
        rows.append(Panel("Who is in the groups"))
        rows += ([*row, *[BLANK] * 3] for row in [headings, *described])
    # The slope, the effects and the covariates each have their own units.
    columns = [column._replace(mixed_units=column.numeric) for column in columns]
    return Table(columns, rows, notes)
