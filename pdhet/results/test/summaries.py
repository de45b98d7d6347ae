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
from pdhet.results.test.terms import terms_table, where_arms_differ

if TYPE_CHECKING:
    from pdhet.results.result import HetResult

TITLE = "Test for treatment effect heterogeneity"
FAMILY_TITLE = "Tests for treatment effect heterogeneity"


def _ratio(result: HetResult) -> str:
    if np.isnan(result.ratio):
        return ""
    return f"{decimal(result.ratio, 3)} on positive outcomes (a geometric mean)"


def _facts(result: HetResult) -> dict[str, str]:
    """The lines above the test. Those that are empty are left out."""
    first_stage = f"{decimal(result.first_stage, 3)} on {result.takeup}" if result.takeup else ""
    bandwidths = np.atleast_1d(result.bandwidth or [])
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
        "First stage": first_stage,
        "Ratio": _ratio(result),
        "Method": f"{result.method}, {result.recipe} recipe, {result.inference} inference",
        "Bandwidth": ", ".join(str(amount(bandwidth)) for bandwidth in bandwidths),
    }
    if result._estimate is not None:
        facts["95% interval for L"] = "{:.4g} to {:.4g}".format(*result.conf_int())
    return facts


def _net_pvalues(result: HetResult) -> dict[str, float]:
    """Those of the safety net's tests that ran."""
    pvalues = {"ranks": result.rank_pvalue, "conditional": result.conditional_pvalue}
    return {name: pvalue for name, pvalue in pvalues.items() if not np.isnan(pvalue)}


def _test_table(result: HetResult) -> Table:
    """A row for the test, one for each of its components, and one for each test of its net."""
    test: dict[str, Cell] = {"Test": result.method, "Statistic": decimal(result.statistic, 4)}
    if not np.isnan(result.zvalue):
        test["z"] = decimal(result.zvalue, 3)
    test["p-value"] = probability(result.pvalue, 4)
    if result.pvalue_se > 0:
        test["MC error"] = decimal(result.pvalue_se, 4, significant=False)
    lines = [test]
    for name, statistic, pvalue, _ in result._components:
        lines.append(
            {
                "Test": f"  {name}",
                "Statistic": decimal(statistic, 4),
                "p-value": probability(pvalue, 4),
            }
        )
    for name, pvalue in _net_pvalues(result).items():
        lines.append({"Test": f"  net: {name}", "p-value": probability(pvalue, 4)})
    columns = [Column(header, numeric=header != "Test") for header in test]
    rows: list[list[Cell] | Panel] = [
        [line.get(header, BLANK) for header in test] for line in lines
    ]
    return Table(columns, rows, _notes(result))


def _differences(result: HetResult) -> list[str]:
    """Terms are named only after a rejection, which in a family must survive its adjustment."""
    return where_arms_differ(result) if result.pvalue_adj <= 0.05 else []


def _notes(result: HetResult) -> list[str]:
    (null, *design_and_procedure), _ = sentences.by_row([result])
    remarks = [f"Note: {note}" for note in result.notes]
    if np.isnan(result.pvalue):
        return [null, *design_and_procedure, *remarks]
    notes = [null, f"{findings.verdict(result)} {findings.compare_sds(result)}".strip()]
    if differences := _differences(result):
        notes.append(" ".join(differences))
    meanings = " ".join(findings.COMPONENTS.get(name, "") for name, *_ in result._components)
    if net_tests := list(_net_pvalues(result)):
        meanings += f" {findings.net(net_tests)}"
    if meanings:
        notes.append(meanings)
    return [*notes, *design_and_procedure, *remarks, findings.next_calls(result)]


def single_summary(result: HetResult) -> Summary:
    tables = [facts_table(TITLE, _facts(result)), _test_table(result)]
    is_about_terms = result.method == "conditional" and result._terms is not None
    if is_about_terms or _differences(result):
        tables.append(terms_table(result))
    return Summary(tables)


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
    n_tested = len(sentences.tested(results))
    n_rejected = sum(result.pvalue_adj <= 0.05 for result in results)
    notes = list(table.notes)
    if adjustment is not None and adjustment.n_tests > 1:
        # Methods side by side show no adjusted p-values, but the count below rests on them.
        notes += [note for note in adjustment.table_notes(n_tested) if note not in table.notes]
    rejections = f"{n_rejected} of {n_tested} nulls are rejected at the 5% level"
    if adjustment is not None:
        rejections += ", after adjustment"
    notes += [
        _dropped(results),
        f"{rejections}. {sentences.HOW_TO_READ}",
        "Next: one result's own summary() says more, df.het.effects says how much and for how "
        "many, and df.het.moderators for whom.",
    ]
    return Summary([replace(table, notes=notes, caption=FAMILY_TITLE)])
