"""Several tests of one outcome, laid out on one line."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

from pdhet.render.grid import Cell, Column
from pdhet.render.numbers import BLANK
from pdhet.render.style import Style
from pdhet.results.test import sentences
from pdhet.results.test.columns import COLUMNS, cell, column

if TYPE_CHECKING:
    from pdhet.results.result import HetResult

#: The fields that describe the sample, and so are usually the same under every method.
_OF_THE_SAMPLE = (
    "nobs", "n_treated", "n_control", "n_dropped", "control_mean", "control_sd", "treated_sd",
    "ate", "ate_se", "treatment", "control", "missing_treated", "missing_control",
    "attrition_pvalue",
)  # fmt: skip
_SHORT_INFERENCES = {
    "permutation": "Perm.",
    "bootstrap": "Boot.",
    "ci": "CI",
    "asymptotic": "Asym.",
    "subsampling": "Subs.",
}
_METHOD_NAMES = {"frt": "FRT", "variance_ratio": "Var. ratio"}


class Variant(NamedTuple):
    """The settings that give a test its own column."""

    method: str
    inference: str
    recipe: str
    theta: float
    learner: str
    covariates: tuple[str, ...]
    controls: tuple[str, ...]
    strata: tuple[str, ...]
    cluster: str | None
    weights: str | None
    takeup: str | None
    bounds: str | None
    effect: str


#: The settings that a test may go without.
_OPTIONAL = ("covariates", "controls", "strata", "cluster", "weights", "takeup", "bounds")
#: The tests on one line of the table.
Line: TypeAlias = "dict[Variant, HetResult]"


def _variant(result: HetResult) -> Variant:
    settings = {name: getattr(result, name) for name in Variant._fields if name != "bounds"}
    # Outcomes that differ only in their own baselines belong in one column.
    settings["controls"] = result._reported_design.shared_controls
    if result.baseline:
        settings["controls"] += ("baseline",)
    bounds = dict(result._null).get("bounds")
    return Variant(**settings, bounds=str(bounds) if bounds else None)


def into_lines(results: Sequence[HetResult]) -> list[Line]:
    """A line for each outcome, arm and subgroup. A variant that repeats starts another."""
    lines: dict[Hashable, Line] = {}
    repeats: Counter[Hashable] = Counter()
    for result in results:
        contrast = (
            str(result.outcome),
            result.treatment_name,
            str(result.treatment),
            str(result.subgroup),
            tuple(filter(None, result._by)),
        )
        variant = _variant(result)
        line = lines.setdefault((contrast, repeats[contrast, variant]), {})
        line[variant] = result
        repeats[contrast, variant] += 1
    return list(lines.values())


def first_of(line: Line) -> HetResult:
    return next(iter(line.values()))


class _Heading(NamedTuple):
    method: str
    #: What tells a variant from its method's other variants. It may be empty.
    detail: str

    @property
    def spanner(self) -> str:
        return f"{self.method}, {self.detail}" if self.detail else self.method

    @property
    def in_notes(self) -> str:
        return f"{self.method} ({self.detail})" if self.detail else self.method


def _setting_text(variant: Variant, setting: str, siblings: Sequence[Variant]) -> str:
    value = getattr(variant, setting)
    if setting == "theta":
        return f"theta {value:g}"
    if not value:
        return f"no {setting}"
    given = {getattr(other, setting) for other in siblings if getattr(other, setting)}
    if setting in _OPTIONAL and len(given) == 1:
        # The variants differ only in whether they have it, so its name is enough.
        return setting
    return " + ".join(value) if isinstance(value, tuple) else str(value)


def _heading(variant: Variant, variants: Sequence[Variant]) -> _Heading:
    details = []
    if len({other.inference for other in variants}) > 1:
        details.append(_SHORT_INFERENCES[variant.inference])
    siblings = [other for other in variants if other.method == variant.method]
    for setting in Variant._fields:
        differs = len({getattr(other, setting) for other in siblings}) > 1
        if differs and setting not in ("method", "inference"):
            details.append(_setting_text(variant, setting, siblings))
    capitalized = variant.method[0].upper() + variant.method[1:]
    return _Heading(_METHOD_NAMES.get(variant.method, capitalized), ", ".join(details))


def _variant_columns(headings: Sequence[_Heading], fields: Sequence[str]) -> list[Column]:
    """Each variant's columns. If it has only one, the variant takes the field's place as header."""
    if len(fields) != 1:
        return [
            COLUMNS[field]._replace(spanner=heading.spanner)
            for heading in headings
            for field in fields
        ]
    (field,) = fields
    if any(heading.detail for heading in headings):
        return [Column(detail, COLUMNS[field].numeric, method) for method, detail in headings]
    return [column(field)._replace(header=heading.method, latex=None) for heading in headings]


def side_by_side(
    lines: list[Line], fields: list[str], style: Style
) -> tuple[list[Column], list[list[Cell]], list[str]]:
    """The columns, the rows, and the nulls and designs with the columns that have each.

    A field of the sample on which every line's tests agree is shown once. The others are shown for
    each variant, with the variants of a method together.
    """
    variants = list(dict.fromkeys(variant for line in lines for variant in line))
    methods = [variant.method for variant in variants]
    variants.sort(key=lambda variant: methods.index(variant.method))
    headings = [_heading(variant, variants) for variant in variants]

    def is_agreed(field: str) -> bool:
        texts = ({str(cell(result, field, style)) for result in line.values()} for line in lines)
        return all(len(distinct) == 1 for distinct in texts)

    common = [field for field in fields if field in _OF_THE_SAMPLE and is_agreed(field)]
    repeated = [field for field in fields if field not in common]
    columns = [column(field) for field in common] + _variant_columns(headings, repeated)
    rows = []
    for line in lines:
        row = [cell(first_of(line), field, style) for field in common]
        for variant in variants:
            row += [
                cell(line[variant], field, style) if variant in line else BLANK
                for field in repeated
            ]
        rows.append(row)
    by_title = {
        heading.in_notes: [line[variant] for line in lines if variant in line]
        for heading, variant in zip(headings, variants, strict=True)
    }
    return columns, rows, sentences.by_column(by_title, style.name)
