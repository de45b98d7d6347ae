"""How tables, summaries and plots name subgroups and the columns that define them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from pdhet.render.levels import flat
from pdhet.render.words import Namer, level_name
from pdhet.results.other_tables import BesideOtherFits
from pdhet.results.reported import Reported
from pdhet.results.reported_design import arm_label, arm_texts


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class InSubgroup(BesideOtherFits):
    """A result of two arms, which may be of one subgroup."""

    subgroup: Any = None
    #: The column of each level in `subgroup`; "" for a key that came without one.
    _by: tuple[str, ...] = ()

    @property
    def _arm_texts(self) -> tuple[str, ...]:
        """The keys of `labels=` that name an arm."""
        others = self._reported_design.arm_levels if self._reported_design else ()
        return arm_texts(*(getattr(self, arm) for arm in ("treatment", "control")), *others)

    def _subgroup_phrase(self, name: Namer) -> str:
        return subgroup_name(self, name, with_columns=True)

    def _column_namers(self, name: Namer) -> dict[str, Callable[[Any], str]]:
        return {
            "treatment": lambda row: arm_label(self._treatment_name, row["treatment"], name),
            "subgroup": lambda row: subgroup_name(replace(self, subgroup=row["subgroup"]), name),
        }


def parts(result: InSubgroup) -> list[tuple[str, Any]]:
    """The subgroup as (column, level) pairs. A column that is not known is ""."""
    levels = () if result.subgroup is None else flat(result.subgroup)
    columns = result._by if len(result._by) == len(levels) else [""] * len(levels)
    return list(zip(columns, levels, strict=True))


def subgroup_name(result: InSubgroup, name: Namer = str, with_columns: bool = False) -> str:
    """The subgroup as "north, 1" or, `with_columns`, as "region = north, female = 1"."""
    arms = result._arm_texts
    texts = []
    for column, level in parts(result):
        text = level_name(column, level, name, taken=arms)
        texts.append(f"{name(column)} = {text}" if with_columns and column else text)
    return ", ".join(texts)


def grouped_alike(results: Sequence[InSubgroup]) -> bool:
    """Whether one heading can name the columns. If not, each row names its own."""
    return len({result._by for result in results if result.subgroup is not None}) <= 1


def are_nulls(results: Sequence[Reported]) -> bool:
    """Whether the keys that `combine` was given tell nulls apart, and not groups of rows.

    They do if no key is a level of a column, and keys and nulls match one to one.
    """
    if any(column for result in results for column in getattr(result, "_by", ())):
        return False
    keys = [str(getattr(result, "subgroup", None)) for result in results]
    nulls = [(result._null, result.fit_options.get("covariates")) for result in results]
    pairs = set(zip(keys, nulls, strict=True))
    return 1 < len(set(keys)) == len(set(nulls)) == len(pairs)


def grouping(results: Sequence[InSubgroup], name: Namer = str) -> str:
    """The columns that all the subgroups share, in the order of their levels."""
    columns = next((result._by for result in results if result.subgroup is not None), ())
    return ", ".join(map(name, filter(None, columns))) if grouped_alike(results) else ""


def heading(title: str, results: Sequence[InSubgroup], name: Namer = str) -> str:
    """The title, with the columns that define the subgroups in parentheses."""
    columns = grouping(results, name)
    return f"{title} ({columns})" if columns else title
