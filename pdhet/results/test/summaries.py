"""The summaries of one test and of a family."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from pdhet.render.grid import Cell, Column, Panel
from pdhet.render.numbers import BLANK, amount, decimal, probability
from pdhet.render.style import Style
from pdhet.render.summary import Summary
from pdhet.render.table import Table, facts_table
from pdhet.render.words import count_range
from pdhet.results import subgroups
from pdhet.results.adjustment import Adjustment
from pdhet.results.test import findings, sentences
from pdhet.results.test.table import results_table

if TYPE_CHECKING:
    from pdhet.results.result import HetResult

TITLE = "Test for treatment effect heterogeneity"
FAMILY_TITLE = "Tests for treatment effect heterogeneity"


def _ratio(result: HetResult) -> str:
    if np.isnan(result.ratio):
        return ""
    return f"{decimal(result.ratio, 3)} on positive outcomes (a geometric mean)"


def single_summary(result: HetResult) -> Summary:
    widths = np.atleast_1d(result.bandwidth or [])
    facts = {
        "Outcome": str(result.outcome),
        subgroups.heading("Subgroup", [result]): subgroups.subgroup_name(result),
        "Treatment": f"{result.treatment_name} = {result.treatment} (control: {result.control})",
        "Observations": (
            f"{result.nobs:,} ({result.n_treated:,} treated, {result.n_control:,} control); "
            f"{result.n_dropped:,} dropped"
        ),
        result._wording.estimand_title: findings.average_effect(result),
        "Control mean": str(amount(result.control_mean, result.ate_se)),
        "First stage": f"{decimal(result.first_stage, 3)} on {result.takeup}" * bool(result.takeup),
        "Ratio": _ratio(result),
        "Method": f"{result.method}, {result.recipe} recipe, {result.inference} inference",
        "Bandwidth": ", ".join(str(amount(width)) for width in widths),
    }
    if result._estimate is not None:
        facts["95% interval for L"] = "{:.4g} to {:.4g}".format(*result.conf_int())
    has_z, has_error = not np.isnan(result.zvalue), result.pvalue_se > 0
    columns = [Column("Test", numeric=False), Column("Statistic"), *[Column("z")] * has_z]
    columns += [Column("p-value"), *[Column("MC error")] * has_error]
    main: list[Cell] = [
        result.method,
        decimal(result.statistic, 4),
        *[decimal(result.zvalue, 3)] * has_z,
    ]
    main += [probability(result.pvalue, 4), *[decimal(result.pvalue_se, 4, False)] * has_error]
    rows: list[list[Cell] | Panel] = [main]
    for name, statistic, pvalue, _ in result._components:
        rows.append(
            [f"  {name}", decimal(statistic, 4), probability(pvalue, 4), *[BLANK] * has_error]
        )
    if has_net := not np.isnan(result.rank_pvalue):
        rows.append(["  net", BLANK, probability(result.rank_pvalue, 4), *[BLANK] * has_error])
    notes = sentences.by_row([result])[0]
    if not np.isnan(result.pvalue):
        meanings = " ".join(findings.COMPONENTS.get(name, "") for name, *_ in result._components)
        meanings += f" {findings.NET}" * has_net
        found = f"{findings.verdict(result)} {findings.spread(result)}".strip()
        notes = [notes[0], found, *filter(None, [meanings]), *notes[1:]]
    notes += [f"Note: {note}" for note in result.notes]
    notes += [findings.next_calls(result)] * bool(sentences.tested([result]))
    return Summary([facts_table(TITLE, facts), Table(columns, rows, notes)])


def _dropped(results: Sequence[HetResult]) -> str:
    span = count_range([result.n_dropped for result in sentences.tested(results)] or [0])
    ungrouped = [result._n_ungrouped for result in results if result._n_ungrouped]
    if not ungrouped:
        return f"Each outcome keeps its own complete rows: {span} dropped."
    return (
        f"Each outcome keeps its own complete rows: {count_range(ungrouped)} dropped for lack of "
        f"a subgroup, and {span} more within each subgroup."
    )


def family_summary(results: Sequence[HetResult], adjustment: Adjustment | None) -> Summary:
    table = results_table(results, adjustment, Style(is_summary=True))
    rejected = sum(result.pvalue_adj <= 0.05 for result in results)
    # Methods side by side show no adjusted p-values, but the count below rests on them.
    unsaid = []
    if adjustment is not None and adjustment.n_tests > 1:
        notes = adjustment.table_notes(len(sentences.tested(results)))
        unsaid = [note for note in notes if note not in table.notes]
    closing = [
        *unsaid,
        _dropped(results),
        f"{rejected} of {len(sentences.tested(results))} nulls are rejected at the 5% level"
        f"{', after adjustment' * bool(adjustment)}. {sentences.HOW_TO_READ}",
        "Next: one result's own summary() says more, df.het.effects says how much and for how "
        "many, and df.het.moderators for whom.",
    ]
    return Summary([replace(table, notes=table.notes + closing, caption=FAMILY_TITLE)])
