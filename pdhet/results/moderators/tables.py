"""The table of one outcome's groups in a summary, and what every table of `moderators` says."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from pdhet.render.grid import Cell, Column, Panel
from pdhet.render.notes import Marked
from pdhet.render.numbers import BLANK, count, in_parentheses, probability
from pdhet.render.style import Style
from pdhet.render.table import Table
from pdhet.render.words import percent_level
from pdhet.results.columns import N_COLUMN, interval_columns, pvalue_column
from pdhet.results.moderators.group_names import group_names
from pdhet.results.moderators.methods import group_effect

if TYPE_CHECKING:
    from pdhet.results.moderators import Moderators

MARGINAL = (
    "No test holds fixed how the effect varies with the other terms, so a term that is correlated "
    "with a true moderator shows up too."
)


def meaning(results: Sequence[Moderators], style: Style) -> list[str]:
    """What the effects and p-values mean, for results that share their null and their terms."""
    tests = "A term's test is of any change along it, and not of one difference."
    clips = [result._choice("clipping") != "none" for result in results]
    if all(clips):
        tests += " The tests clip outlying outcomes."
    elif any(clips):
        tests += " Some columns' tests clip outlying outcomes."
    notes = [f"A group's estimate is the {group_effect(results[0].fit_options)}.", tests]
    if len(results[0]._terms) > 1 and style.is_summary:
        notes.append(MARGINAL)
    return notes


def group_labels(
    result: Moderators, term: str, style: Style, beside: Sequence[Moderators] = ()
) -> list[Marked]:
    """The `group_names`, each marked "w" if its first stage is weak."""
    pairs = zip(group_names(result, term, style.name, beside), result._groups_of(term), strict=True)
    return [Marked(name, "w" if getattr(group, "weak", False) else "") for name, group in pairs]


def estimate_columns(result: Moderators) -> list[Column]:
    """The columns of a group's effect, its error and its interval."""
    interval = interval_columns(f"Joint {percent_level(1 - result.alpha)}")
    return [Column(result._wording.group_heading), Column("SE"), *interval]


def groups_table(result: Moderators, style: Style, notes: list[str]) -> Table:
    """A row for each term with its tests, and under it one for each group with its effect."""
    rows: list[list[Cell] | Panel] = []
    keys: list[str] = []
    for term in result._named_terms:
        tests = [
            probability(term.pvalue, style.digits),
            probability(term.pvalue_adj, style.digits, style.thresholds),
        ]
        rows.append([style.name(term.name), "", count(term.nobs), *[BLANK] * 4, *tests])
        keys.append(term.name)
        labels = group_labels(result, term.name, style)
        for group, label in zip(result._groups_of(term.name), labels, strict=True):
            effect, se, lower, upper = (
                style.amount(number, result._scale_of_groups)
                for number in (group.effect, group.se, group.lower, group.upper)
            )
            cells = [count(group.nobs), effect, in_parentheses(se), lower, upper]
            rows.append(["", label, *cells, BLANK, BLANK])
            keys.append(term.name)
    columns = [
        Column("Term", numeric=False),
        Column("Group", numeric=False),
        N_COLUMN,
        *estimate_columns(result),
        pvalue_column("Moderation test"),
        Column("Adj. p", spanner="Moderation test", latex="Adj. $p$", stands_alone=True),
    ]
    return Table(columns, rows, notes, keys=keys)
