"""The columns on attrition, which any table shows if `columns=` asks for them."""

from collections.abc import Collection

from pdhet.render.grid import Cell, Column
from pdhet.render.numbers import probability
from pdhet.render.style import Style

_SPANNER = "Outcome missing"
#: By the field of a result that each shows.
ATTRITION_COLUMNS = {
    "missing_treated": Column("Treated (%)", spanner=_SPANNER),
    "missing_control": Column("Control (%)", spanner=_SPANNER),
    "attrition_pvalue": Column("p-value", spanner=_SPANNER, latex="$p$-value"),
}


def attrition_cell(field: str, value: float, style: Style) -> Cell:
    if field == "attrition_pvalue":
        return probability(value, style.digits)
    return style.rounded(100 * value, 1)


def attrition_legend(fields: Collection[str]) -> list[str]:
    if "attrition_pvalue" not in fields:
        return []
    return [
        "The p-value for missing outcomes is that of the gap between the arms, under the design."
    ]
