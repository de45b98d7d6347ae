"""How tables, summaries and plots name subgroups and the columns that define them."""

from collections.abc import Sequence
from typing import Any

from pdhet.render.levels import flat
from pdhet.render.words import Namer, level_name
from pdhet.results.record import Record
from pdhet.results.reported_design import arm_texts


def parts(result: Record) -> list[tuple[str, Any]]:
    """Each level of the subgroup, after its column; or after "" if that is not known."""
    levels = () if result.subgroup is None else flat(result.subgroup)
    columns = result._by if len(result._by) == len(levels) else [""] * len(levels)
    return list(zip(columns, levels, strict=True))


def subgroup_name(result: Record, name: Namer = str, with_columns: bool = False) -> str:
    arms = arm_texts(result.treatment, result.control, *result.arm_levels)
    return ", ".join(
        f"{name(column)} = " * bool(with_columns and column) + level_name(column, level, name, arms)
        for column, level in parts(result)
    )


def grouped_alike(results: Sequence[Record]) -> bool:
    """Whether one heading can name the columns. If not, each row names its own."""
    return len({result._by for result in results if result.subgroup is not None}) <= 1


def grouping(results: Sequence[Record], name: Namer = str) -> str:
    """The columns that all the subgroups share, in the order of their levels."""
    columns = next((result._by for result in results if result.subgroup is not None), ())
    return ", ".join(map(name, filter(None, columns))) if grouped_alike(results) else ""


def heading(title: str, results: Sequence[Record], name: Namer = str) -> str:
    columns = grouping(results, name)
    return f"{title} ({columns})" if columns else title
