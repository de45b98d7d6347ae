"""Along which terms the conditional test found the arms to differ: a frame, words and a plot."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from pdhet.render.axes import BLUE, GREY, ORANGE, label_rows, literal
from pdhet.render.grid import Cell, Column, Panel
from pdhet.render.numbers import amount, probability
from pdhet.render.table import Table
from pdhet.render.words import UNLABELLED, Namer, level_name
from pdhet.statistics.base import TermDifference

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from pdhet.results.result import HetResult

#: A summary words this many terms at most, and its table and the plot show this many.
_MOST_WORDED = 3
_MOST_SHOWN = 12


class TestedTerm(NamedTuple):
    pvalue: float
    pvalue_adj: float
    difference: TermDifference


def tested_terms(result: HetResult) -> list[TestedTerm]:
    return [
        TestedTerm(pvalue, adjusted, TermDifference(*fields))
        for pvalue, adjusted, *fields in result._terms or ()
    ]


def _most_significant(result: HetResult) -> list[TestedTerm]:
    return sorted(tested_terms(result), key=lambda term: (term.pvalue_adj, term.pvalue))


def _group(difference: TermDifference, side: int, name: Namer) -> str:
    """Such as "age is above 30" or "region is not north"."""
    relation, value = difference.sides[side]
    if relation in ("is", "is not"):
        value = level_name(difference.subject, value, name, taken=[value])
    return f"{name(difference.subject)} {relation} {value}"


def terms_frame(result: HetResult) -> pd.DataFrame | None:
    if not result._terms:
        return None
    rows = [
        {
            "term": difference.term,
            "pvalue": pvalue,
            "pvalue_adj": adjusted,
            "differs": difference.kind,
            "group": _group(difference, 1, UNLABELLED),
            "gap": difference.figures[1],
            "other_group": _group(difference, 0, UNLABELLED),
            "other_gap": difference.figures[0],
        }
        for pvalue, adjusted, difference in tested_terms(result)
    ]
    return pd.DataFrame(rows)


def _gap(difference: TermDifference, side: int) -> str:
    """One side's figure with its sign and its unit."""
    figure = difference.figures[side]
    if math.isnan(figure):
        return "unknown"
    return ("-" if figure < 0 else "+") + _size(difference, side)


def _size(difference: TermDifference, side: int) -> str:
    size = abs(difference.figures[side])
    if difference.kind == "level":
        return str(amount(size, float(np.nanmax(np.abs(difference.figures)))))
    percentage = f"{100 * size:,.0f}" if size >= 0.095 else f"{100 * size:.2g}"
    return percentage + ("%" if difference.kind == "spread" else " points")


def _in_words(result: HetResult, difference: TermDifference, name: Namer) -> str:
    """How the treated differ from the controls on each side of one term."""
    if np.isnan(difference.figures).any():
        return f"The arms differ where {_group(difference, 1, name)}."
    more, less = ("higher", "lower") if difference.kind == "level" else ("more", "less")
    larger_first = sorted((0, 1), key=lambda side: -difference.figures[side])
    first, second = (
        f"{_size(difference, side)} {less if difference.figures[side] < 0 else more}"
        for side in larger_first
    )
    first_group, second_group = (_group(difference, side, name) for side in larger_first)
    is_in_logs = result.effect == "proportional"
    if difference.kind == "spread":
        lead = f"The treated are {first} spread out than the controls"
    elif difference.kind == "atom":
        assert difference.atom is not None
        value = math.exp(difference.atom) if is_in_logs else difference.atom
        lead = f"The treated are {first} likely than the controls to be at {value + 0.0:,.10g}"
    else:
        outcomes = "log outcomes" if is_in_logs else "outcomes"
        lead = f"The treated's {outcomes} are {first} than the null predicts"
    return f"{lead} where {first_group}, and {second} where {second_group}."


def where_arms_differ(
    result: HetResult, name: Namer = UNLABELLED, level: float = 0.05
) -> list[str]:
    """A sentence for each term that stands out at this level. It is for use after a rejection."""
    standing_out = [term for term in _most_significant(result) if term.pvalue_adj <= level]
    sentences = [_in_words(result, term.difference, name) for term in standing_out[:_MOST_WORDED]]
    if others := standing_out[_MOST_WORDED:]:
        sentences.append(f"The arms also differ along {len(others)} more of the terms.")
    return sentences


def terms_table(result: HetResult) -> Table:
    """The most significant terms, for a summary."""
    terms = _most_significant(result)
    headers = ["Term", "p-value", "Adjusted", "Differs in", "Where", "Gap", "Elsewhere"]
    columns = [Column(header, header in ("p-value", "Adjusted")) for header in headers]
    rows: list[list[Cell] | Panel] = [
        [
            difference.term,
            probability(pvalue, 4),
            probability(adjusted, 4),
            difference.kind,
            _group(difference, 1, UNLABELLED),
            _gap(difference, 1),
            _gap(difference, 0),
        ]
        for pvalue, adjusted, difference in terms[:_MOST_SHOWN]
    ]
    kinds = dict.fromkeys(term.difference.kind for term in terms[:_MOST_SHOWN])
    note = " ".join([_TABLE_NOTE, *(_KINDS[kind] for kind in kinds)])
    if len(terms) > _MOST_SHOWN:
        note += f" The result's terms has all {len(terms)}."
    return Table(columns, rows, [note], "Where the arms differ, net of the effect under the null")


_TABLE_NOTE = (
    "Adjusted p-values allow for all the terms. Each row shows its term's strongest contrast, "
    "whose gap is overstated by having been picked. A gap is the treated less the controls."
)
_KINDS = {
    "spread": "Spread is the residuals' mean size.",
    "level": "Level is their mean.",
    "atom": "Atom is the share of rows at the commonest value, or at the larger of only two.",
}


def plot_terms(result: HetResult, ax: Axes, name: Namer) -> tuple[str, str]:
    """Each term's gaps on both of its sides. Those of a term that stands out are filled."""
    terms = _most_significant(result)[:_MOST_SHOWN]
    labels = []
    for term in terms:
        difference = term.difference
        labels.append(f"{name(difference.term)}: {difference.kind}")
        labels += [_group(difference, side, name) for side in (0, 1)]
    places = label_rows(ax, labels, headroom=1).reshape(-1, 3)
    for heading in ax.get_yticklabels()[::3]:
        heading.set_fontweight("bold")
    ax.tick_params(axis="y", length=0)

    has_legend = set()
    for term, (heading_place, *side_places) in zip(terms, places, strict=True):
        stands_out = term.pvalue_adj <= 0.05 and result.pvalue_adj <= 0.05
        label = "Stands out at the 5% level" if stands_out else "May be chance"
        bars = ax.barh(
            side_places,
            100 * np.nan_to_num(term.difference.relative_figures),
            height=0.7,
            color=ORANGE if stands_out else BLUE,
            alpha=1 if stands_out else 0.35,
            label=None if label in has_legend else label,
        )
        has_legend.add(label)
        gaps = [literal(_gap(term.difference, side)) for side in (0, 1)]
        ax.bar_label(bars, gaps, padding=3, fontsize="small")
        adjusted = f"adjusted p {probability(term.pvalue_adj, 3)}"
        ax.text(0.01, heading_place, adjusted, transform=ax.get_yaxis_transform(), **_SMALL_PRINT)
    ax.axvline(0, color=GREY, lw=0.8)
    ax.use_sticky_edges = False
    ax.margins(x=0.25)
    units = [_AXIS_UNITS[kind] for kind in dict.fromkeys(term.difference.kind for term in terms)]
    return f"Treated less controls, in percent ({'; '.join(units)})", ""


_SMALL_PRINT: dict[str, Any] = {"va": "center", "color": GREY, "fontsize": "small"}
_AXIS_UNITS = {
    "spread": "spread: of the controls'",
    "level": "level: of the sd",
    "atom": "atom: of the rows",
}
