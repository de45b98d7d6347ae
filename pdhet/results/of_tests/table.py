"""Results laid out as a table: one row a test, or several methods side by side."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pdhet.errors import HetError
from pdhet.render.grid import Cell, Column
from pdhet.render.notes import keyed
from pdhet.render.numbers import (
    BLANK,
    Number,
    count,
    decimal,
    in_parentheses,
    probability,
    probability_digits,
)
from pdhet.render.style import Style
from pdhet.render.table import Table
from pdhet.render.words import listed
from pdhet.results.of_tests import sentences
from pdhet.results.of_tests.findings import COMPONENTS
from pdhet.results.record import Record

_TIDY = [
    "outcome", "treatment", "control", "method", "inference", "statistic", "zvalue", "pvalue",
    "pvalue_se", "pvalue_adj", "cumulative_probability", "ate", "ate_se", "nobs", "n_treated",
    "n_control", "n_dropped", "bandwidth",
]  # fmt: skip
_COLUMNS = {
    "nobs": Column("N", latex="$N$"),
    "n_treated": Column("Treated"),
    "n_control": Column("Control"),
    "n_dropped": Column("Dropped"),
    "control_mean": Column("Control mean", latex=r"\shortstack[r]{Control\\mean}"),
    "control_sd": Column("Control sd"),
    "treated_sd": Column("Treated sd"),
    "ate": Column("ATE"),
    "ate_se": Column("SE"),
    "first_stage": Column("First stage", latex=r"\shortstack[r]{First\\stage}"),
    "ratio": Column("Ratio"),
    "bandwidth": Column("Bandwidth"),
    "statistic": Column("Statistic"),
    "zvalue": Column("z", latex="$z$"),
    "pvalue": Column("p-value", latex="$p$-value"),
    "pvalue_se": Column("MC error"),
    "pvalue_adj": Column("Adj. p", latex="Adj.\\ $p$"),
    "pvalue_spread": Column("Spread p", latex="Spread $p$"),
    "pvalue_shape": Column("Shape p", latex="Shape $p$"),
    "pvalue_zeros": Column("Zeros p", latex="Zeros $p$"),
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
    "control_mean",
    "control_sd",
    "treated_sd",
    "ate",
    "ate_se",
    "subgroup",
    "treatment",
    "control",
)
_IN_OUTCOME_UNITS = ("control_mean", "control_sd", "treated_sd", "ate", "ate_se")
_OF_THE_EFFECT = ("ate", "ate_se", "first_stage", "ratio")
_OF_THE_TEST = ("statistic", "zvalue", "bandwidth", "cumulative_probability")
_SHORT = {
    "permutation": "Perm.",
    "bootstrap": "Boot.",
    "ci": "CI",
    "asymptotic": "Asym.",
    "subsampling": "Subs.",
}
_MEANINGS = {
    "first_stage": "The first stage is the offer's effect on take-up.",
    "ratio": "Ratio is the factor on positive outcomes (a geometric mean).",
} | {f"pvalue_{name}": text for name, text in COMPONENTS.items()}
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
    "takeup",
    "effect",
)


def _optional(results: Sequence[Record]) -> list[str]:
    """The fields that only some calls fill."""
    wanted = {
        "subgroup": any(result.subgroup is not None for result in results),
        "first_stage": any(result.takeup for result in results),
        "ratio": any(result.effect == "proportional" for result in results),
    }
    return [name for name, present in wanted.items() if present]


def tidy_frame(results: Sequence[Record]) -> pd.DataFrame:
    return pd.DataFrame(
        {name: [getattr(result, name) for result in results] for name in _TIDY}
        | {"note": [" ".join(result.notes) for result in results]}
        | {name: [getattr(result, name) for result in results] for name in _optional(results)}
    )


def _column(field: str) -> Column:
    """Under a heading that keeps the test's p-value from passing for the average effect's."""
    of_the_test = field in _OF_THE_TEST or field.startswith("pvalue")
    spanner = "Average effect" * (field in _OF_THE_EFFECT) or "Heterogeneity test" * of_the_test
    return _COLUMNS[field]._replace(
        spanner=spanner, stands_alone=True, mixed_units=field in _IN_OUTCOME_UNITS
    )


def _cell(result: Record, field: str, style: Style) -> Cell:
    if field == "note":
        return " ".join(result.notes)
    if (component := field.removeprefix("pvalue_")) in COMPONENTS:
        found = {name: pvalue for name, _, pvalue, _ in result._components}
        return probability(found.get(component, np.nan), style.digits)
    value = getattr(result, field)
    if field in _IN_OUTCOME_UNITS:
        number = style.amount(value, result.ate_se)
        return in_parentheses(number) if field == "ate_se" else number
    if field == "subgroup":
        return sentences.subgroup_name(value, style.name)
    if field in ("treatment", "control"):
        return sentences.arm_name(result, value, style.name)
    if not _COLUMNS[field].numeric:
        return value
    if field in ("pvalue", "pvalue_adj"):
        return probability(value, style.digits, style.thresholds)
    if field == "cumulative_probability":
        stars = probability(result.pvalue, 3, style.thresholds).stars
        return Number(
            decimal(100 * value, probability_digits(style.digits) - 2, significant=False).text,
            stars,
        )
    if field.startswith("n"):
        return count(value)
    if value is None or isinstance(value, tuple):
        return BLANK
    return decimal(
        value,
        style.digits,
        significant=not (field == "statistic" and result.method == "adaptive"),
    )


def _variant(result: Record) -> tuple[Any, ...]:
    return tuple(getattr(result, name) for name in _VARIANT)


def _lines(results: Sequence[Record]) -> list[dict[Any, Record]]:
    """Results by line and variant. A repeat, such as another subgroup, starts its own line."""
    lines: dict[Any, dict[Any, Record]] = {}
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
                if (
                    4 < j < len(_VARIANT) - 1
                    and len({other[j] for other in siblings if other[j]}) == 1
                ):
                    text = text and field
                parts.append(f"theta {value:g}" if field == "theta" else text or f"no {field}")
        method = _METHOD_NAMES.get(variant[0], variant[0][0].upper() + variant[0][1:])
        names.append((method, ", ".join(parts)))
    return names


def _side_by_side(
    lines: list[dict[Any, Record]], fields: list[str], style: Style
) -> tuple[list[Column], list[list[Cell]], list[str]]:
    """The columns, the rows, and the nulls and designs with the columns that have each."""
    variants = list(dict.fromkeys(variant for line in lines for variant in line))
    methods = [variant[0] for variant in variants]
    variants.sort(key=lambda variant: methods.index(variant[0]))

    def agreed(field: str) -> bool:
        return all(len({str(_cell(r, field, style)) for r in line.values()}) == 1 for line in lines)

    common = [field for field in fields if field in _OF_THE_SAMPLE and agreed(field)]
    own = [field for field in fields if field not in common]
    columns, names = [_column(field) for field in common], _variant_names(variants)
    for method, detail in names:
        for field in own:
            if len(own) > 1:
                columns.append(
                    _COLUMNS[field]._replace(spanner=", ".join(filter(None, (method, detail))))
                )
            elif any(detail for _, detail in names):
                columns.append(Column(detail, _COLUMNS[field].numeric, method))
            else:
                columns.append(_column(field)._replace(header=method, latex=None))
    rows = [
        [_cell(next(iter(line.values())), field, style) for field in common]
        + [_cell(line[v], field, style) if v in line else BLANK for v in variants for field in own]
        for line in lines
    ]
    titles = [
        " ".join(filter(None, (method, detail and f"({detail})"))) for method, detail in names
    ]
    groups = [[line[v] for line in lines if v in line] for v in variants]
    return columns, rows, sentences.by_column(dict(zip(titles, groups, strict=True)), style.name)


def _fields(
    results: Sequence[Record], adjusted: bool, wide: bool, columns: Any, cumulative: bool
) -> list[str]:
    shown = "cumulative_probability" if cumulative else "pvalue"
    if columns is not None:
        chosen = [column for column in columns if column != "outcome"]
        unknown = [column for column in chosen if column not in _COLUMNS]
        if unknown or not chosen:
            raise HetError(f"columns= cannot show {unknown}. Choose from {', '.join(_COLUMNS)}.")
        fields = [shown if field == "pvalue" else field for field in chosen]
    elif wide:
        fields = [shown]
    else:
        varying = [f for f in ("method", "inference") if len({getattr(r, f) for r in results}) > 1]
        effect = (
            [] if all(result.joint for result in results) else ["control_mean", "ate", "ate_se"]
        )
        effect += [field for field in _optional(results) if field != "subgroup"]
        # The adaptive statistic is the log of a tail probability, which tells a reader nothing.
        statistic = ["statistic"] * all(result.method != "adaptive" for result in results)
        fields = [*varying, "nobs", *effect, *statistic, shown]
        fields += ["pvalue_adj"] if adjusted and not cumulative else []
    several_arms = len({str(result.treatment) for result in results}) > 1
    grouped = any(result.subgroup is not None for result in results)
    return list(dict.fromkeys(["subgroup"] * grouped + ["treatment"] * several_arms + fields))


def _notes(
    results: Sequence[Record], adjust: str | None, fields: list[str], wide: bool, style: Style
) -> list[str]:
    notes = []
    if "treatment" in fields:
        controls = dict.fromkeys(
            sentences.arm_name(result, result.control, style.name) for result in results
        )
        notes.append(f"Each arm is compared with {listed(controls)}.")
    if "ate" in fields:
        notes += dict.fromkeys(sentences.standard_errors(result) for result in results)
    notes += [text for field, text in _MEANINGS.items() if field in fields]
    if "cumulative_probability" in fields:
        notes.append(
            "Cumulative probabilities are the percentage of the null distribution below the "
            "statistic: L rejects at either end, the other tests near 100."
        )
    elif wide and "pvalue" in fields and "pvalue_adj" not in fields:
        notes.append(
            "Entries are p-values of heterogeneity tests, not adjusted for multiple testing."
        )
    if "pvalue_adj" in fields and adjust is not None:
        notes.append(sentences.adjustment(adjust, len(sentences.tested(results))))
    return notes + style.legend


def results_table(
    results: Sequence[Record], adjust: str | None, style: Style, every_remark: bool = False
) -> Table:
    lines = _lines(results)
    wide = any(len(line) > 1 for line in lines)
    adjusted = adjust is not None and len(results) > 1
    fields = _fields(results, adjusted, wide, style.columns, style.cumulative)
    remarks = [
        [
            note
            for r in line.values()
            for note in (r.notes if every_remark else r.warnings + r.caveats)
        ]
        for line in lines
    ]
    if wide:
        heads, rows, described = _side_by_side(lines, fields, style)
    else:
        heads = [_column(field) for field in fields]
        rows = [[_cell(result, field, style) for field in fields] for result in results]
        described, particular = sentences.by_row(results, style.name)
        remarks = [own + notes for own, notes in zip(particular, remarks, strict=True)]
    if all(result.takeup for result in results):
        heads = [head._replace(header="LATE") if head.header == "ATE" else head for head in heads]
    outcomes = [next(iter(line.values())).outcome for line in lines]
    names, footnotes = keyed(list(map(style.name, outcomes)), remarks)
    return Table(
        [Column("Outcome", numeric=False), *heads],
        [[name, *row] for name, row in zip(names, rows, strict=True)],
        described + _notes(results, adjust, fields, wide, style) + footnotes,
        keys=list(map(str, outcomes)),
    )
