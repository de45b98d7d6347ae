"""Results laid out as a table: one row a test, or several methods side by side."""

import numbers
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pdhet.errors import HetError
from pdhet.results import prose
from pdhet.results.numbers import BLANK, Number, count, decimal, probability
from pdhet.results.result import HetResult
from pdhet.results.table import Cell, Column, Panel, Table

_COLUMNS = {
    "nobs": Column("N", latex="$N$"),
    "n_treated": Column("Treated"),
    "n_control": Column("Control"),
    "n_dropped": Column("Dropped"),
    "ate": Column("ATE"),
    "ate_se": Column("SE"),
    "bandwidth": Column("Bandwidth"),
    "statistic": Column("Statistic"),
    "zvalue": Column("z", latex="$z$"),
    "pvalue": Column("p-value", latex="$p$-value"),
    "pvalue_se": Column("MC error"),
    "pvalue_adj": Column("Adj. p", latex="Adj.\\ $p$"),
    "cumulative_probability": Column("Cum. prob. (%)"),
    "subgroup": Column("Subgroup", numeric=False),
    "treatment": Column("Arm", numeric=False),
    "control": Column("Control arm", numeric=False),
    "method": Column("Method", numeric=False),
    "inference": Column("Inference", numeric=False),
    "note": Column("Note", numeric=False),
}
#: What an outcome has one of, whatever the method.
_OF_THE_SAMPLE = (
    "nobs",
    "n_treated",
    "n_control",
    "n_dropped",
    "ate",
    "ate_se",
    "subgroup",
    "treatment",
    "control",
)
_SHORT = {
    "permutation": "Perm.",
    "bootstrap": "Boot.",
    "ci": "CI",
    "asymptotic": "Asym.",
    "subsampling": "Subs.",
}
_METHOD_NAMES = {"frt": "FRT", "variance_ratio": "Var. ratio"}
_VARIANT = (
    "method",
    "inference",
    "recipe",
    "theta",
    "learner",
    "covariates",
    "controls",
    "strata",
    "cluster",
    "weights",
)


def namer(labels: Any) -> prose.Namer:
    if labels is not None and not isinstance(labels, Mapping | pd.Series):
        raise HetError("labels= maps names to display names, as in {'profit': 'Profit (BAM)'}.")
    pairs = () if labels is None else labels.items()
    known = {str(key): str(text) for key, text in pairs if not pd.isna(text) and str(text).strip()}
    return lambda key: known.get(str(key), str(key))


@dataclass(frozen=True)
class _Style:
    name: prose.Namer
    digits: int
    thresholds: tuple[float, ...]

    def cell(self, result: HetResult, field: str) -> Cell:
        if field == "note":
            return " ".join(result.notes)
        value = getattr(result, field)
        if field == "subgroup":
            return prose.subgroup_name(value, self.name)
        if field in ("treatment", "control"):
            return self.name(value)
        if not _COLUMNS[field].numeric:
            return value
        if field in ("pvalue", "pvalue_adj"):
            return probability(value, self.digits, self.thresholds)
        if field == "cumulative_probability":
            stars = probability(result.pvalue, 3, self.thresholds).stars
            return Number(
                decimal(100 * value, max(self.digits - 2, 0), significant=False).text, stars
            )
        if field.startswith("n"):
            return count(value)
        if value is None or isinstance(value, tuple):
            return BLANK
        return decimal(
            value,
            self.digits,
            significant=not (field == "statistic" and result.method == "adaptive"),
        )


def _thresholds(stars: Any) -> tuple[float, ...]:
    if isinstance(stars, bool | np.bool_) or stars is None:
        return (0.1, 0.05, 0.01) if stars else ()
    if np.iterable(stars) and all(isinstance(s, float) and 0 < s < 1 for s in stars):
        return tuple(sorted(stars, reverse=True))
    raise HetError(f"stars= is True, False or levels such as (0.1, 0.05, 0.01), not {stars!r}.")


def _variant(result: HetResult) -> tuple[Any, ...]:
    return tuple(getattr(result, name) for name in _VARIANT)


def _lines(results: Sequence[HetResult]) -> list[dict[Any, HetResult]]:
    """Results by line and variant. A repeat, such as another subgroup, starts its own line."""
    lines: dict[Any, dict[Any, HetResult]] = {}
    seen: Counter[Any] = Counter()
    for result in results:
        key = (
            str(result.outcome),
            result.treatment_name,
            str(result.treatment),
            str(result.subgroup),
        )
        lines.setdefault((key, seen[key, _variant(result)]), {})[_variant(result)] = result
        seen[key, _variant(result)] += 1
    return list(lines.values())


def _variant_names(variants: list[tuple[Any, ...]]) -> list[tuple[str, str]]:
    """Each variant's method, and what tells it from that method's other variants."""
    several = len({variant[1] for variant in variants}) > 1
    names = []
    for variant in variants:
        siblings = [other for other in variants if other[0] == variant[0]]
        parts = [_SHORT[variant[1]]] if several else []
        for j, (field, value) in enumerate(zip(_VARIANT, variant, strict=True)):
            if j > 1 and len({other[j] for other in siblings}) > 1:
                text = " + ".join(value) if isinstance(value, tuple) else str(value or "")
                if j > 4 and len({other[j] for other in siblings if other[j]}) == 1:
                    text = text and field
                parts.append(f"theta {value:g}" if field == "theta" else text or f"no {field}")
        method = _METHOD_NAMES.get(variant[0], variant[0][0].upper() + variant[0][1:])
        names.append((method, ", ".join(parts)))
    return names


def _side_by_side(
    lines: list[dict[Any, HetResult]], fields: list[str], style: _Style
) -> tuple[list[Column], list[list[Cell]]]:
    variants = list(dict.fromkeys(variant for line in lines for variant in line))
    methods = [variant[0] for variant in variants]
    variants.sort(key=lambda variant: methods.index(variant[0]))

    def agreed(field: str) -> bool:
        return all(len({str(style.cell(r, field)) for r in line.values()}) == 1 for line in lines)

    common = [field for field in fields if field in _OF_THE_SAMPLE and agreed(field)]
    own = [field for field in fields if field not in common]
    columns, names = [_COLUMNS[field] for field in common], _variant_names(variants)
    for method, detail in names:
        for field in own:
            if len(own) > 1:
                columns.append(
                    _COLUMNS[field]._replace(spanner=", ".join(filter(None, (method, detail))))
                )
            elif any(detail for _, detail in names):
                columns.append(Column(detail, _COLUMNS[field].numeric, method))
            else:
                columns.append(Column(method, _COLUMNS[field].numeric))
    rows = [
        [style.cell(next(iter(line.values())), field) for field in common]
        + [style.cell(line[v], field) if v in line else BLANK for v in variants for field in own]
        for line in lines
    ]
    return columns, rows


def _fields(
    results: Sequence[HetResult], adjusted: bool, wide: bool, columns: Any, cumulative: bool
) -> list[str]:
    shown = "cumulative_probability" if cumulative else "pvalue"
    if columns is not None:
        chosen = [c for c in ([columns] if isinstance(columns, str) else columns) if c != "outcome"]
        unknown = [column for column in chosen if column not in _COLUMNS]
        if unknown or not chosen:
            raise HetError(f"columns= cannot show {unknown}. Choose from {', '.join(_COLUMNS)}.")
        fields = [shown if field == "pvalue" else field for field in chosen]
    elif wide:
        fields = [shown]
    else:
        varying = [f for f in ("method", "inference") if len({getattr(r, f) for r in results}) > 1]
        effect = [] if all(result.joint for result in results) else ["ate", "ate_se"]
        fields = [*varying, "nobs", *effect, "statistic", shown]
        fields += ["pvalue_adj"] if adjusted and not cumulative else []
    several_arms = len({str(result.treatment) for result in results}) > 1
    grouped = any(result.subgroup is not None for result in results)
    return list(dict.fromkeys(["subgroup"] * grouped + ["treatment"] * several_arms + fields))


def _panels(groups: Any, outcomes: list[str], rows: list[list[Cell]]) -> list[list[Cell] | Panel]:
    if groups is None:
        return list(rows)
    if not isinstance(groups, Mapping | pd.Series):
        raise HetError("groups= is {title: [outcomes]} or {outcome: title}.")
    members: dict[str, list[str]] = {}
    for key, value in groups.items():
        if isinstance(value, str) and (str(key) in outcomes or value not in outcomes):
            members.setdefault(value, []).append(str(key))
        elif np.iterable(value):
            names = [value] if isinstance(value, str) else [str(entry) for entry in value]
            unknown = [name for name in names if name not in outcomes]
            if unknown:
                raise HetError(f"groups= lists {unknown[0]!r}, which is not among the outcomes.")
            members.setdefault(str(key), []).extend(names)
    grouped = {name for names in members.values() for name in names}
    if grouped.isdisjoint(outcomes):
        raise HetError(f"groups= names none of the outcomes, which are {', '.join(outcomes)}.")
    members.setdefault("", []).extend(name for name in outcomes if name not in grouped)
    table: list[list[Cell] | Panel] = []
    for title, names in members.items():
        inside = [rows[i] for n in dict.fromkeys(names) for i, o in enumerate(outcomes) if o == n]
        table += [Panel(title or "Other outcomes"), *inside] if inside else []
    return table


def _notes(
    results: Sequence[HetResult], adjust: str | None, fields: list[str], wide: bool, style: _Style
) -> list[str]:
    notes = prose.description(results, style.name)
    if "treatment" in fields:
        controls = dict.fromkeys(style.name(result.control) for result in results)
        notes.append(f"Each arm is compared with {prose.listed(controls)}.")
    if "ate" in fields:
        notes += dict.fromkeys(prose.standard_errors(result) for result in results)
    if "cumulative_probability" in fields:
        notes.append(
            "Cumulative probabilities are the percentage of the null distribution below the "
            "statistic: L rejects at either end, the other tests near 100."
        )
    elif wide and "pvalue" in fields and "pvalue_adj" not in fields:
        notes.append("Entries are p-values, not adjusted for multiple testing.")
    if "pvalue_adj" in fields and adjust is not None:
        notes.append(prose.adjustment(adjust, len(prose.tested(results))))
    if style.thresholds:
        levels = (f"{'*' * k} p ≤ {level:g}" for k, level in enumerate(style.thresholds, 1))
        notes.append(", ".join(levels) + ".")
    return notes


def results_table(
    results: Sequence[HetResult],
    adjust: str | None,
    *,
    labels: Any = None,
    groups: Any = None,
    caption: str | None = None,
    label: str | None = None,
    digits: int = 3,
    stars: Any = False,
    columns: Sequence[str] | None = None,
    probability: str = "pvalue",
    notes: bool | str = True,
    every_remark: bool = False,
) -> Table:
    if (
        isinstance(digits, bool)
        or not isinstance(digits, numbers.Integral)
        or not 0 <= digits <= 12
    ):
        raise HetError(f"digits must be a whole number from 0 to 12, not {digits!r}.")
    if probability not in ("pvalue", "cumulative"):
        raise HetError(f"probability= is 'pvalue' or 'cumulative', not {probability!r}.")
    style, lines = _Style(namer(labels), int(digits), _thresholds(stars)), _lines(results)
    wide = any(len(line) > 1 for line in lines)
    adjusted = adjust is not None and len(results) > 1
    fields = _fields(results, adjusted, wide, columns, probability == "cumulative")
    if wide:
        heads, rows = _side_by_side(lines, fields, style)
    else:
        heads = [_COLUMNS[field] for field in fields]
        rows = [[style.cell(r, field) for field in fields] for line in lines for r in line.values()]
    outcomes = [str(next(iter(line.values())).outcome) for line in lines]
    rows = [[style.name(outcome), *row] for outcome, row in zip(outcomes, rows, strict=True)]
    texts = []
    if notes is not False and notes is not None:
        texts = _notes(results, adjust, fields, wide, style)
        texts += prose.remarks(results, style.name, every_remark)
        texts += [notes] if isinstance(notes, str) else [] if notes is True else list(notes)
    return Table(
        [Column("Outcome", numeric=False), *heads],
        _panels(groups, outcomes, rows),
        texts,
        None if caption is None else str(caption),
        None if label is None else str(label),
    )
