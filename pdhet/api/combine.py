"""`combine`."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from operator import attrgetter
from typing import Any, TypeAlias, TypeVar, overload

import pandas as pd

from pdhet.analyses.moderators.family import adjusted_collection
from pdhet.analyses.test.family import adjusted_family
from pdhet.data.subgroups import plain_name
from pdhet.errors import HetError
from pdhet.inference.multiple import check_adjustment
from pdhet.prose import listed
from pdhet.render.levels import flat
from pdhet.results.collection import Collection
from pdhet.results.member import Member
from pdhet.results.result import HetResult
from pdhet.results.results import HetResults
from pdhet.results.subgroups import parts

M = TypeVar("M", bound=Member)
_Tests: TypeAlias = HetResult | HetResults
_Result: TypeAlias = HetResult | Member


@overload
def combine(
    results: Mapping[Any, _Tests] | Iterable[_Tests], adjust: str | None = "auto"
) -> HetResults: ...
@overload
def combine(
    results: Mapping[Any, M | Collection[M]] | Iterable[M | Collection[M]],
    adjust: str | None = "auto",
) -> Collection[M]: ...
def combine(results: Any, adjust: str | None = "auto") -> HetResults | Collection[Any]:
    """Gather results of one kind from a loop into one family.

    Parameters
    ----------
    results : iterable, mapping or Series
        Results of the tests, or else of one of `moderators`, `effects`, `decompose` and
        `sorted_groups`, singly or in collections.
        A mapping's keys name the rows, as does the index of what `groupby.apply` returns.
        Several methods for one outcome go side by side in tables.
    adjust : str or None
        "westfall-young", a method of statsmodels' `multipletests`, or None. "auto" is
        Westfall-Young when the tests share their draws (one frame, design and integer `rng`),
        and Holm otherwise. Every test given belongs to the family.

    Returns
    -------
    HetResults or Collection
        `HetResults` for tests.

    References
    ----------
    Westfall, P. H. and Young, S. S. (1993). Resampling-Based Multiple Testing. Wiley.

    Examples
    --------
    >>> import pdhet
    >>> from causaldata import nsw_mixtape
    >>> df = nsw_mixtape.load_pandas().data
    >>> pdhet.combine([df.het.test(f"{y} ~ treat", rng=1) for y in ("re75", "re78")]).adjust
    'westfall-young'
    """
    members: list[Any] = _flatten(results)
    adjust = check_adjustment(adjust)
    kinds = dict.fromkeys(type(member).__name__ for member in members)
    if len(kinds) > 1:
        raise HetError(f"combine() takes results of one kind, not {listed(kinds)}.")
    if isinstance(members[0], HetResult):
        return adjusted_family(members, adjust)
    return adjusted_collection(Collection(tuple(members)), adjust)


_Entries: TypeAlias = list[list[_Result]]
#: What a table says of a test anyway, so that a key which repeats it names no subgroup.
_SHOWN = (("outcome",), ("method",), ("outcome", "method"))


def _repeats(keys: list[Any], entries: _Entries) -> list[bool]:
    """Which keys only repeat their tests' outcome or method.

    Among groups "D" and "R" that all ran method "D", the first does so by chance, and is a name.
    """
    repeats = [False] * len(keys)
    for fields in _SHOWN:
        if not all(hasattr(test, fields[-1]) for tests in entries for test in tests):
            continue
        shown = attrgetter(*fields)
        values = [{plain_name(shown(test)) for test in tests} for tests in entries]
        same = [shown_values == {key} for key, shown_values in zip(keys, values, strict=True)]
        if all(same) or any(shown_values != values[0] for shown_values in values):
            repeats = [a or b for a, b in zip(repeats, same, strict=True)]
    return repeats


def _within(test: _Result, key: Any, columns: Sequence[str]) -> _Result:
    """The test as one of the group `key`, around any subgroup that it has already."""
    key = key[0] if isinstance(key, tuple) and len(key) == 1 else key
    known = columns if len(columns) == len(flat(key)) else [""] * len(flat(key))
    return replace(
        test,
        subgroup=key if test.subgroup is None else (key, test.subgroup),
        _by=(*known, *(column for column, _ in parts(test))),
    )


def _named(keys: Iterable[Any], entries: _Entries, columns: Sequence[str] = ()) -> list[_Result]:
    names = list(map(plain_name, keys))
    return [
        test if repeats else _within(test, key, columns)
        for key, tests, repeats in zip(names, entries, _repeats(names, entries), strict=True)
        for test in tests
    ]


def _from_series(results: pd.Series) -> list[_Result]:
    """Each level of the index names groups, unless it only counts the rows or repeats the tests."""
    entries = list(map(_flatten, results))
    index = results.index
    levels = []
    columns = []
    for place, name in enumerate(index.names):
        keys = list(map(plain_name, index.get_level_values(place)))
        counts = name is None and all(type(key) is int and 0 <= key < len(keys) for key in keys)
        if not counts and not all(_repeats(keys, entries)):
            levels.append(keys)
            columns.append("" if name is None else str(name))
    if not levels:
        return [test for tests in entries for test in tests]
    return _named(zip(*levels, strict=True), entries, columns)


def _flatten(results: Any) -> list[_Result]:
    if isinstance(results, HetResult | Member):
        return [results]
    if isinstance(results, Mapping) and results:
        return _named(results, list(map(_flatten, results.values())))
    if isinstance(results, pd.Series) and len(results):
        return _from_series(results)
    if isinstance(results, str | pd.DataFrame) or not isinstance(results, Iterable):
        raise HetError(
            "combine() takes results of df.het.test, joint_test, moderators, effects, decompose or "
            f"sorted_groups, not a {type(results).__name__}."
        )
    tests = [test for entry in results for test in _flatten(entry)]
    if not tests:
        raise HetError("combine() needs at least one result.")
    return tests
