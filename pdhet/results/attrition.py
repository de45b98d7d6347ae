"""The columns on attrition, which any table shows if `columns=` asks for them."""

from collections.abc import Collection, Sequence
from typing import Any

import pandas as pd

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


def with_attrition(frame: pd.DataFrame, results: Sequence[Any]) -> pd.DataFrame:
    """The frame with the attrition of the result that each of its rows is about."""
    keys = [key for key in ("outcome", "treatment", "subgroup") if key in frame]
    if len(results) == 1:
        of_rows = [results[0]] * len(frame)
    else:
        by_key = {tuple(getattr(result, key) for key in keys): result for result in results}
        of_rows = [by_key[row] for row in frame[keys].itertuples(index=False, name=None)]
    columns = {name: [getattr(result, name) for result in of_rows] for name in ATTRITION_COLUMNS}
    return frame.assign(**columns)


def attrition_legend(fields: Collection[str]) -> list[str]:
    if "attrition_pvalue" not in fields:
        return []
    return [
        "The p-value for missing outcomes is that of the gap between the arms, under the design."
    ]
