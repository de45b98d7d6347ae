"""Plots of one test and of a family."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pdhet.errors import HetError
from pdhet.render.axes import BLUE, GREY, ORANGE, finish, label_rows, new_axes, panels
from pdhet.render.numbers import probability
from pdhet.render.words import Namer, namer
from pdhet.results import subgroups
from pdhet.results.reported_design import arms_compared
from pdhet.results.test import arm_plots
from pdhet.results.test.sentences import arm_name, row_name, tested
from pdhet.results.test.terms import plot_terms

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from pdhet.results.result import HetResult


def _null(result: HetResult, ax: Axes, name: Namer) -> tuple[str, str]:
    studentized = result.null_zvalues is not None
    draws = result.null_zvalues if studentized else result.null_distribution
    assert draws is not None
    ax.hist(draws, bins=40, color=BLUE, alpha=0.6, label=f"{len(draws):,} draws")
    ax.axvline(result.zvalue if studentized else result.statistic, color=ORANGE, label="Observed")
    xlabel = "Studentized L" if studentized else f"Statistic ({result.method})"
    if result._choice("safety_net") == "fired":
        xlabel += "\nThe p-value above is the safety net's, and not this statistic's"
    return xlabel, "Draws"


def _profile(result: HetResult, ax: Axes, name: Namer) -> tuple[str, str]:
    assert result._profile is not None
    effects, pvalues = result._profile.T
    marker = "o" if result.covariates else ".-"
    ax.plot(effects, pvalues, marker, color=BLUE, label="Candidate effect")
    ax.axhline(0.05, color=GREY, ls=":", label="5% level")
    ax.set_ylim(bottom=0)
    return "Average effect", "p-value"


class _Kind(NamedTuple):
    #: Draws on the axes, and returns the labels of x and y.
    draw: Callable[[HetResult, Axes, Namer], tuple[str, str]]
    #: The result must have one of these fields.
    fields: tuple[str, ...] = ("_sketches", "_quantiles")
    #: What the refusal asks for if it has none.
    needs: str = "a tested result for one outcome"


_KINDS = {
    "difference": _Kind(arm_plots.difference),
    "distributions": _Kind(arm_plots.distributions),
    "quantiles": _Kind(arm_plots.quantile_effects),
    "cf": _Kind(arm_plots.characteristic_functions),
    "null": _Kind(_null, ("null_distribution",), "draws, which asymptotic inference does not make"),
    "profile": _Kind(_profile, ("_profile",), "inference='ci'"),
    "terms": _Kind(plot_terms, ("_terms",), "a result on which the conditional test ran"),
}


def _checked_kind(result: HetResult, name: str | None) -> _Kind:
    """The kind of plot of that name, or the default, if the result can draw it."""
    if not name:
        name = "null" if result.joint else "difference"
    if name not in _KINDS:
        raise HetError(f"kind={name!r} is not known. Use one of {', '.join(map(repr, _KINDS))}.")
    kind = _KINDS[name]
    if all(getattr(result, field) is None for field in kind.fields):
        raise HetError(f"plot({name!r}) needs {kind.needs}.")
    return kind


def plot_result(result: HetResult, kind: str | None, ax: Axes | None, labels: Any) -> Axes:
    draw = _checked_kind(result, kind).draw
    name = namer(labels)
    ax = new_axes(ax)
    pvalue = probability(result.pvalue, 3).text
    relation = f"< {pvalue[1:]}" if pvalue.startswith("<") else f"= {pvalue}"
    arms = arms_compared(result.treatment_name, result.treatment, result.control, name)
    title = f"{row_name(result, name, with_columns=True)}: p {relation}\n{arms}"
    xlabel, ylabel = draw(result, ax, name)
    return finish(ax, title, xlabel, ylabel)


def plot_panels(results: Sequence[HetResult], kind: str, labels: Any) -> list[Axes]:
    """A panel for each result that was tested."""
    results = tested(results) or results
    for result in results:
        # Refuse before a figure is opened.
        _checked_kind(result, kind)
    grid = panels(len(results), 3.4)
    for place, (result, ax) in enumerate(zip(results, grid, strict=True)):
        legend = plot_result(result, kind, ax, labels).get_legend()
        # These kinds have the same legend in every panel.
        if place > 0 and legend and kind in ("difference", "quantiles"):
            legend.remove()
    return grid


def plot_family(
    results: Sequence[HetResult], adjust: str | None, ax: Axes | None, labels: Any
) -> Axes:
    """Each test's raw and adjusted p-values, in a row of its own."""
    name = namer(labels)
    # A logarithmic axis has no place for zero.
    raw, adjusted = np.maximum([[r.pvalue, r.pvalue_adj] for r in results], 1e-10).T
    ax = new_axes(ax, 2)
    rows = label_rows(ax, _row_labels(results, name))
    ax.plot(raw, rows, "o", color=BLUE, ms=5, label="Raw")
    if adjust is not None:
        ax.hlines(rows, raw, adjusted, color="#CCCCCC", zorder=0)
        ax.plot(adjusted, rows, "D", color=ORANGE, mfc="none", ms=5, label=f"Adjusted ({adjust})")
    ax.axvline(0.05, color=GREY, ls=":", label="5% level")
    heading = subgroups.heading("Outcome", results, name) if subgroups.grouping(results) else ""
    finish(ax, "", "p-value", heading).set_xscale("log")
    ax.xaxis.set_major_formatter(lambda p, _: f"{p:g}")
    ax.tick_params(axis="x", which="minor", labelbottom=False)
    ax.set_xlim(min(np.nanmin(np.r_[raw, 1]), 0.01) / 1.5, 1.3)
    ax.legend(frameon=False, ncols=3, loc="lower right", bbox_to_anchor=(1, 1), fontsize="small")
    return ax


def _row_labels(results: Sequence[HetResult], name: Namer) -> list[str]:
    """Each result's outcome and subgroup, and its arm, method and inference where those vary."""
    varying = [
        field
        for field in ("treatment", "method", "inference")
        if len({str(getattr(result, field)) for result in results}) > 1
    ]
    with_columns = not subgroups.grouped_alike(results)
    labels = []
    for result in results:
        details = [arm_name(result, getattr(result, field), name) for field in varying]
        labels.append(", ".join([row_name(result, name, with_columns), *details]))
    return labels
