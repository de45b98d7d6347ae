"""The tables of `placebo` and `power`. A paper has the summary's facts as a note."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pdhet.render.grid import Cell, Column, Panel
from pdhet.render.numbers import count
from pdhet.render.style import Style
from pdhet.render.table import Table, facts_as_note, facts_table
from pdhet.render.words import count_range, percent_level
from pdhet.results.columns import N_COLUMN
from pdhet.results.diagnostics.methods import MEANINGS

if TYPE_CHECKING:
    from pdhet.results.diagnostics import PlaceboResult, PowerResult


def _placebo_setting(result: PlaceboResult) -> dict[str, str]:
    data = "the control arm" if result.source == "control" else "all rows, the effect removed"
    level = percent_level(result.alpha)
    return {
        "Test": f"{result.method}, {result.recipe} recipe, at the {level} level",
        "Data": f"{data} ({result.nobs:,} rows)",
        "Null": result.null,
    }


def _placebo_notes(result: PlaceboResult, style: Style) -> list[str]:
    if result.over_rejects:
        verdict = "This test rejects too often on this data when nothing happened"
        verdict += ": do not trust it here." if style.is_summary else "."
    else:
        verdict = "There is no sign that this test rejects too often on this data."
    return [verdict, *result._design(style.name), *result._remarks(style)]


def placebo_facts(result: PlaceboResult, style: Style) -> Table:
    """The rate, its interval and what it means."""
    low, high = result.conf_int()
    facts = {
        "Outcome": style.name(result.outcome),
        **_placebo_setting(result),
        "Fake assignments": f"{result.n_simulations:,}",
        "Rejection rate": f"{result.rejection_rate:.1%} (95% interval {low:.1%} to {high:.1%})",
    }
    return facts_table("Placebo check", facts, _placebo_notes(result, style))


def placebo_table(result: PlaceboResult, style: Style) -> Table:
    """The same as one row, for a paper."""
    columns = [
        Column("Outcome", numeric=False),
        N_COLUMN,
        Column("Fake assignments"),
        *(Column(header, spanner="Rejected (%)") for header in ("Rate", "From", "To")),
    ]
    row: list[Cell] = [style.name(result.outcome), count(result.nobs), count(result.n_simulations)]
    row += [style.rounded(100 * rate, 1) for rate in (result.rejection_rate, *result.conf_int())]
    setting = facts_as_note(facts_table("", _placebo_setting(result)))
    notes = [f"{setting} The interval is at 95%.", *_placebo_notes(result, style)]
    return Table(columns, [row], notes, keys=[str(result.outcome)])


def power_facts(result: PowerResult, style: Style) -> Table:
    sd = style.amount(result.outcome_sd)
    null = result.null
    if result._wording.scale:
        null += f" (sds are of the {result._wording.scale})"
    facts = {
        "Outcome": f"{style.name(result.outcome)} (sd {sd}, {result.nobs:,} rows)",
        "Test": f"{result.method}, at the {percent_level(result.alpha)} level",
        "Null": null,
        "Simulations": f"{count_range(result.tidy().n_simulations.tolist())} a cell",
    }
    return facts_table("Power against heterogeneity", facts)


def _power_notes(result: PowerResult, style: Style) -> list[str]:
    meanings = (
        f"{alternative}: {MEANINGS[alternative].format(share=result.responder_share)}"
        for alternative in result.alternatives
    )
    notes = ["; ".join(meanings) + "."]
    if (result.minimum_detectable < result.sizes[0]).any():
        caution = "A size below the smallest one tried is only a guess."
        if style.is_summary:
            caution += " Try smaller sizes=."
        notes.append(caution)
    return [*notes, *result._design(style.name), *result._remarks(style)]


def power_table(result: PowerResult, style: Style) -> Table:
    """Power by size and alternative, and the smallest size detected 80% of the time."""
    columns = [Column("Sd of the effect", numeric=False)]
    for alternative in result.alternatives:
        columns.append(Column(alternative, spanner="Power against", stands_alone=True))
    rows: list[list[Cell] | Panel] = [
        [str(style.amount(size)), *(style.rounded(rate, 2) for rate in rates)]
        for size, *rates in result.power.itertuples()
    ]
    smallest: list[Cell] = [
        "not reached" if np.isnan(size) else style.amount(size)
        for size in result.minimum_detectable
    ]
    rows.append(["Smallest with 80% power", *smallest])
    return Table(columns, rows, _power_notes(result, style))
