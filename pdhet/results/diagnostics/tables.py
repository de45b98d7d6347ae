"""The tables of `placebo` and `power`: a summary's facts, and a paper's table with its notes."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pdhet.prose import listed
from pdhet.render.grid import Cell, Column, Panel
from pdhet.render.numbers import count
from pdhet.render.style import Style
from pdhet.render.table import Table, facts_table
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


def _test_phrase(result: PlaceboResult | PowerResult) -> str:
    """The simulated test, for a sentence in a paper."""
    phrase = f"the {result.method.replace('_', ' ')} test of a constant effect"
    if result.null:
        phrase += f" ({result.null})"
    if result.fit_options.get("recipe") == "paper":
        phrase += ", as published,"
    return f"{phrase} at the {percent_level(result.alpha)} level"


def _placebo_notes(result: PlaceboResult, style: Style) -> list[str]:
    if result.over_rejects:
        verdict = "This test rejects too often on these data when the null is true"
        verdict += ": do not trust it here." if style.is_summary else "."
    else:
        verdict = "There is no sign that this test rejects too often on these data."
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
    data = "the whole sample, with the estimated effect removed"
    if result.source == "control":
        data = "the control arm"
    setting = (
        f"Treatment was assigned again under the design to {data}. The rate is the share of those "
        f"fake assignments rejected by {_test_phrase(result)}, with its 95% Clopper-Pearson "
        "interval."
    )
    notes = [setting, *_placebo_notes(result, style)]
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


def power_setting(result: PowerResult, style: Style) -> str:
    """The same facts in sentences, for a paper."""
    samples = count_range(result.tidy().n_simulations.tolist())
    scale = f"the {result._wording.scale} of " if result._wording.scale else ""
    outcome = scale + style.name(result.outcome)
    is_adjusted = result.fit_options.get("covariates") or result.fit_options.get("controls")
    net = ", net of the covariates and controls" if is_adjusted else ""
    return (
        f"Power is the share of simulated samples ({samples} for each entry) rejected by "
        f"{_test_phrase(result)}. Each has {result.nobs:,} observations. The effects are in units "
        f"of {outcome}, whose standard deviation is {style.amount(result.outcome_sd)}{net}."
    )


def _power_notes(result: PowerResult, style: Style) -> list[str]:
    meanings = (
        f"{alternative} ({MEANINGS[alternative].format(share=result.responder_share)})"
        for alternative in result.alternatives
    )
    kind = "alternatives are" if len(result.alternatives) > 1 else "alternative is"
    notes = [f"The {kind} {listed(meanings)}."]
    if (result.minimum_detectable < result.sizes[0]).any():
        caution = "A detectable effect below the smallest one simulated is interpolated from zero."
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
