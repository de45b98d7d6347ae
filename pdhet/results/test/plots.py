"""Plots of one test and of a family."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pdhet.errors import HetError
from pdhet.render.axes import BLUE, GREY, ORANGE, finish, label_rows, new_axes, panels
from pdhet.render.numbers import probability
from pdhet.render.words import Namer, namer
from pdhet.results import subgroups
from pdhet.results.reported_design import arms_compared
from pdhet.results.test import arm_plots
from pdhet.results.test.sentences import arm_name, row_name, tested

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
    ax.plot(
        *result._profile.T, "o" if result.covariates else ".-", color=BLUE, label="Candidate effect"
    )
    ax.axhline(0.05, color=GREY, ls=":", label="5% level")
    ax.set_ylim(bottom=0)
    return "Average effect", "p-value"


_ONE_OUTCOME = "a tested result for one outcome"
#: Each kind's drawing, the fields of which it needs one, and which results have it.
_OF_ARMS = ("_sketches", "_quantiles"), _ONE_OUTCOME
_KINDS = {
    "difference": (arm_plots.difference, *_OF_ARMS),
    "distributions": (arm_plots.distributions, *_OF_ARMS),
    "quantiles": (arm_plots.draw_quantile_effects, *_OF_ARMS),
    "cf": (arm_plots.characteristic_functions, *_OF_ARMS),
    "null": (_null, ("null_distribution",), "draws, which asymptotic inference does not make"),
    "profile": (_profile, ("_profile",), "inference='ci'"),
}


def _drawing(
    result: HetResult, kind: str | None
) -> Callable[[HetResult, Axes, Namer], tuple[str, str]]:
    kind = kind or ("null" if result.joint else "difference")
    if kind not in _KINDS:
        raise HetError(f"kind={kind!r} is not known. Use one of {', '.join(map(repr, _KINDS))}.")
    draw, fields, needs = _KINDS[kind]
    if all(getattr(result, field) is None for field in fields):
        raise HetError(f"plot({kind!r}) needs {needs}.")
    return draw


def plot_result(result: HetResult, kind: str | None, ax: Axes | None, labels: Any) -> Axes:
    draw, name = _drawing(result, kind), namer(labels)
    ax, pvalue = new_axes(ax), probability(result.pvalue, 3).text
    arms = arms_compared(result.treatment_name, result.treatment, result.control, name)
    verdict = "< " + pvalue[1:] if pvalue[:1] == "<" else "= " + pvalue
    title = f"{row_name(result, name, with_columns=True)}: p {verdict}\n{arms}"
    return finish(ax, title, *draw(result, ax, name))


def plot_panels(results: Sequence[HetResult], kind: str, labels: Any) -> list[Axes]:
    """A panel for each result that was tested."""
    results = tested(results) or results
    for result in results:
        _drawing(result, kind)
    grid = panels(len(results), 3.4)
    for place, (result, ax) in enumerate(zip(results, grid, strict=True)):
        legend = plot_result(result, kind, ax, labels).get_legend()
        if place and legend and kind in ("difference", "quantiles"):
            legend.remove()
    return grid


def plot_family(
    results: Sequence[HetResult], adjust: str | None, ax: Axes | None, labels: Any
) -> Axes:
    name = namer(labels)
    varying = [
        f
        for f in ("treatment", "method", "inference")
        if len({str(getattr(r, f)) for r in results}) > 1
    ]
    with_columns = not subgroups.grouped_alike(results)
    ticks = (
        ", ".join(
            [
                row_name(r, name, with_columns),
                *(arm_name(r, getattr(r, field), name) for field in varying),
            ]
        )
        for r in results
    )
    raw, adjusted = np.maximum([[r.pvalue, r.pvalue_adj] for r in results], 1e-10).T
    ax = new_axes(ax, 2)
    rows = label_rows(ax, ticks)
    ax.plot(raw, rows, "o", color=BLUE, ms=5, label="Raw")
    if adjust is not None:
        ax.hlines(rows, raw, adjusted, color="#CCCCCC", zorder=0)
        ax.plot(adjusted, rows, "D", color=ORANGE, mfc="none", ms=5, label=f"Adjusted ({adjust})")
    ax.axvline(0.05, color=GREY, ls=":", label="5% level")
    heading = subgroups.heading("Outcome", results, name) * bool(subgroups.grouping(results))
    finish(ax, "", "p-value", heading).set_xscale("log")
    ax.xaxis.set_major_formatter(lambda p, _: f"{p:g}")
    ax.tick_params(axis="x", which="minor", labelbottom=False)
    ax.set_xlim(min(np.nanmin(np.r_[raw, 1]), 0.01) / 1.5, 1.3)
    ax.legend(frameon=False, ncols=3, loc="lower right", bbox_to_anchor=(1, 1), fontsize="small")
    return ax
