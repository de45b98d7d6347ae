"""Several tests of one outcome, laid out on one line."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from pdhet.render.grid import Cell, Column
from pdhet.render.numbers import (
    BLANK,
)
from pdhet.render.style import Style
from pdhet.results.test import sentences
from pdhet.results.test.columns import COLUMNS, cell, column

if TYPE_CHECKING:
    from pdhet.results.result import HetResult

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
    "takeup",
    "bounds",
    "effect",
)


def _variant(result: HetResult) -> tuple[Any, ...]:
    bounds = dict(result._null).get("bounds")
    return tuple(getattr(result, name, bounds and str(bounds)) for name in _VARIANT)


def into_lines(results: Sequence[HetResult]) -> list[dict[Any, HetResult]]:
    """Results by line and variant. A repeat, such as another subgroup, starts its own line."""
    lines: dict[Any, dict[Any, HetResult]] = {}
    seen: Counter[Any] = Counter()
    for result in results:
        key = (
            str(result.outcome),
            result.treatment_name,
            str(result.treatment),
            str(result.subgroup),
            tuple(filter(None, result._by)),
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


def side_by_side(
    lines: list[dict[Any, HetResult]], fields: list[str], style: Style
) -> tuple[list[Column], list[list[Cell]], list[str]]:
    """The columns, the rows, and the nulls and designs with the columns that have each."""
    variants = list(dict.fromkeys(variant for line in lines for variant in line))
    methods = [variant[0] for variant in variants]
    variants.sort(key=lambda variant: methods.index(variant[0]))

    def agreed(field: str) -> bool:
        return all(len({str(cell(r, field, style)) for r in line.values()}) == 1 for line in lines)

    common = [field for field in fields if field in _OF_THE_SAMPLE and agreed(field)]
    own = [field for field in fields if field not in common]
    columns, names = [column(field) for field in common], _variant_names(variants)
    for method, detail in names:
        for field in own:
            if len(own) > 1:
                columns.append(
                    COLUMNS[field]._replace(spanner=", ".join(filter(None, (method, detail))))
                )
            elif any(detail for _, detail in names):
                columns.append(Column(detail, COLUMNS[field].numeric, method))
            else:
                columns.append(column(field)._replace(header=method, latex=None))
    rows = [
        [cell(next(iter(line.values())), field, style) for field in common]
        + [cell(line[v], field, style) if v in line else BLANK for v in variants for field in own]
        for line in lines
    ]
    titles = [
        " ".join(filter(None, (method, detail and f"({detail})"))) for method, detail in names
    ]
    groups = [[line[v] for line in lines if v in line] for v in variants]
    return columns, rows, sentences.by_column(dict(zip(titles, groups, strict=True)), style.name)
