"""Passes over the rows whose results merge by addition, in memory or across partitions.

An algorithm is a generator that yields a `Pass` and is sent its sums for the control and the
treated arm. It never holds rows, so the same code serves pandas and Dask.
"""

from collections.abc import Callable, Generator, Iterable
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar

import numpy as np

from pdhet.arrays import Floats, Ints
from pdhet.compute.groups import membership
from pdhet.compute.workers import Workers
from pdhet.data.sample import Rows

T = TypeVar("T")

BLOCK_ROWS = 1 << 14


@dataclass(frozen=True)
class Pass:
    """One reading of all the rows."""

    #: Sums over a block of one arm's rows, given the block and the arm.
    block: Callable[[Rows, int], Any]
    #: Shrinks one arm's sums before they leave a partition, and again whenever some are merged.
    finish: Callable[[Any], Any] | None = None

    def shrunk(self, arms: tuple[Any, ...]) -> tuple[Any, ...]:
        """Each arm's sums after `finish`. An arm without rows has None, and keeps it."""
        if self.finish is None:
            return tuple(arms)
        return tuple(None if sums is None else self.finish(sums) for sums in arms)


Algorithm: TypeAlias = Generator[Pass, tuple[Any, Any], T]


def row_blocks(n_rows: int) -> list[slice]:
    """Consecutive slices of the rows, short enough that temporary arrays stay in the cache."""
    return [slice(start, start + BLOCK_ROWS) for start in range(0, n_rows, BLOCK_ROWS)]


def distinct_keys(keys: Ints) -> tuple[Ints, Ints]:
    """The sorted, distinct keys, and each key's place among them."""
    if keys.dtype.kind == "i" and len(keys) and np.ptp(keys) < len(keys):
        # Whole numbers in a narrow range can be counted, which is faster than sorting them.
        lowest = keys.min()
        present = np.bincount(keys - lowest) > 0
        return np.flatnonzero(present) + lowest, (present.cumsum() - 1)[keys - lowest]
    return np.unique(keys, return_inverse=True)


@dataclass(frozen=True)
class Keyed:
    """Sums by group: `sums[i]` belongs to `keys[i]`, and the keys are sorted and distinct."""

    keys: Ints
    sums: Floats

    @classmethod
    def of(cls, keys: Ints, values: Floats) -> "Keyed":
        """Sum the rows of `values` that share a key."""
        distinct, place = distinct_keys(keys)
        return cls(distinct, membership(place, len(distinct)) @ values)

    def __add__(self, other: "Keyed") -> "Keyed":
        if np.array_equal(self.keys, other.keys):
            return Keyed(self.keys, self.sums + other.sums)
        keys, place = distinct_keys(np.concatenate([self.keys, other.keys]))
        sums = np.zeros((len(keys), *self.sums.shape[1:]))
        sums[place[: len(self.keys)]] = self.sums
        sums[place[len(self.keys) :]] += other.sums
        return Keyed(keys, sums)


def add(left: Any, right: Any) -> Any:
    """Merge two blocks' sums. Tuples add entry by entry, lists join, and None is skipped."""
    if left is None or right is None:
        return right if left is None else left
    if isinstance(left, tuple):
        entries = (add(a, b) for a, b in zip(left, right, strict=True))
        # A named tuple keeps its type.
        return getattr(left, "_make", tuple)(entries)
    return left + right


def total(parts: Iterable[Any]) -> Any:
    """Add in a balanced tree, which keeps both rounding and the cost of keyed merges low."""
    pending: list[Any] = []
    for count, part in enumerate(parts, 1):
        pending.append(part)
        # One merge for each trailing zero bit of the count, like the carries of a binary counter.
        for _ in range((count & -count).bit_length() - 1):
            pending[-2:] = [add(*pending[-2:])]
    while len(pending) > 1:
        pending[-2:] = [add(*pending[-2:])]
    return pending[0] if pending else None


def scan(step: Pass, rows: Rows, workers: Workers | None = None, progress_share: float = 0) -> Any:
    """One pass over rows in memory, which gives the controls' sums and the treated's.

    It advances the progress bar by `progress_share` tests.
    """

    def block_sums(span: slice) -> tuple[Any, ...]:
        treated = rows.treated[span]
        arms = (np.flatnonzero(~treated), np.flatnonzero(treated))
        return tuple(
            step.block(rows.take(span.start + members), arm) if len(members) else None
            for arm, members in enumerate(arms)
        )

    workers = workers or Workers()
    sums = total(workers.map(block_sums, row_blocks(len(rows.y)), progress_share))
    return step.shrunk((None, None) if sums is None else sums)


def run(
    algorithm: Algorithm[T], rows: Rows, workers: Workers | None = None, progress_share: float = 0
) -> T:
    """Drive an algorithm over rows in memory. Each pass advances the bar by `progress_share`."""
    try:
        step = next(algorithm)
        while True:
            step = algorithm.send(scan(step, rows, workers, progress_share))
    except StopIteration as finished:
        return finished.value


def through(change: Callable[[Rows], Rows], algorithm: Algorithm[T]) -> Algorithm[T]:
    """Run an algorithm with `change` applied to each block of rows. It may leave rows out."""

    def changed(step: Pass) -> Pass:
        def block(rows: Rows, arm: int) -> Any:
            changed_rows = change(rows)
            return step.block(changed_rows, arm) if len(changed_rows.y) else None

        return Pass(block, step.finish)

    try:
        step = next(algorithm)
        while True:
            step = algorithm.send((yield changed(step)))
    except StopIteration as finished:
        return finished.value


def together(*algorithms: Algorithm[Any]) -> Algorithm[list[Any]]:
    """Run algorithms side by side, so that they share their passes, and list their results."""
    results: list[Any] = [None] * len(algorithms)
    # What to send next to each algorithm that is still running. None starts a generator.
    inbox: dict[int, Any] = dict.fromkeys(range(len(algorithms)))
    while True:
        steps = {}
        for place, sums in inbox.items():
            try:
                steps[place] = algorithms[place].send(sums)
            except StopIteration as finished:
                results[place] = finished.value
        if not steps:
            return results
        control, treated = yield _joined(list(steps.values()))
        inbox = dict(zip(steps, zip(control, treated, strict=True), strict=True))


def _joined(steps: list[Pass]) -> Pass:
    """One pass that does the work of several. An arm's sums are a tuple, with an entry for each."""

    def block(rows: Rows, arm: int) -> tuple[Any, ...]:
        return tuple(step.block(rows, arm) for step in steps)

    def finish(entries: tuple[Any, ...]) -> tuple[Any, ...]:
        return tuple(step.shrunk((sums,))[0] for step, sums in zip(steps, entries, strict=True))

    return Pass(block, finish)
