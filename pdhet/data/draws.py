"""Re-randomizations and resamples, in batches that can be made in any order."""

import hashlib
import itertools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from pdhet.arrays import Bools, Floats, Ints
from pdhet.data.design import Design

T = TypeVar("T")

#: From this many units a stratum, selecting in each one beats sorting them all.
_LARGE_STRATUM = 100


@dataclass(eq=False)
class Batch:
    """Draws by units: each unit's arm and, in a resample, how many copies of it were drawn."""

    treated: Bools
    copies: Floats | None = None
    _shared: dict[Any, Any] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.treated)

    def shared(self, key: Any, compute: Callable[[], T]) -> T:
        """Compute once what several statistics on this batch need."""
        if key not in self._shared:
            self._shared[key] = compute()
        return self._shared[key]

    def members(self, arm: int) -> Floats:
        """How many times each unit is in the arm."""

        def compute() -> Floats:
            inside = (self.treated if arm else ~self.treated).astype(float)
            return inside if self.copies is None else inside * self.copies

        return self.shared(("members", arm), compute)

    def reordered(self, order: Ints) -> "Batch":
        copies = None if self.copies is None else self.copies.take(order, axis=1)
        return Batch(self.treated.take(order, axis=1), copies)

    def followed_by(self, other: "Batch") -> "Batch":
        treated = np.concatenate([self.treated, other.treated])
        if other.copies is None:
            return Batch(treated)
        copies = np.ones(self.treated.shape) if self.copies is None else self.copies
        return Batch(treated, np.concatenate([copies, other.copies]))

    def part(self, draws: slice) -> "Batch":
        return Batch(self.treated[draws], None if self.copies is None else self.copies[draws])


@dataclass(frozen=True)
class Draws:
    """`size` draws, of which `batch(start, stop)` makes a range."""

    size: int
    observed: Batch
    batch: Callable[[int, int], Batch]
    #: Whether these are all the assignments that the design allows, the observed one included.
    exhaustive: bool = False
    #: Equal for two tests exactly when their draws move the same units together.
    source: str | None = None


def without_rows(size: int, source: str) -> Draws:
    """Stands for draws that came from a law, and have no assignments to replay."""
    nothing = Batch(np.empty((1, 0), bool))
    return Draws(size, nothing, lambda *_: nothing, source=source)


def reassignments(design: Design, n_resamples: int, seed: int) -> Draws:
    """Assignments drawn as the experiment drew its own."""
    observed = Batch(design.treated[None])
    if design.given is not None:
        given = design.given
        return Draws(len(given), observed, lambda a, b: Batch(given[a:b]), source="given")
    if design.n_assignments <= n_resamples:
        kept = b"" if design.key is None else design.key.tobytes()
        source = "every " + digest(design.stratum_codes.tobytes(), design.counts.tobytes(), kept)
        return Draws(int(design.n_assignments), observed, _enumerator(design), True, source)
    return Draws(
        n_resamples,
        observed,
        lambda a, b: Batch(assign(design, seed, a, b)),
        source=f"keys {seed} {n_resamples}",
    )


def digest(*parts: bytes) -> str:
    return hashlib.blake2b(b"|".join(parts), digest_size=12).hexdigest()


def assign(design: Design, seed: int, start: int, stop: int) -> Bools:
    """Draws `start` to `stop`, as (draws, units).

    Each unit gets a random key, and in each stratum those with the smallest keys are treated.
    """
    n_keys = design.n_keys or design.size
    keys = _random_words([seed, design.stream], n_keys, start, stop)
    if design.key is not None:
        keys = keys.take(design.key, axis=1)
    n_treated = design.counts[:, 1]
    sizes = design.counts.sum(axis=1)
    # With units sorted by stratum and then by key, the place of each stratum's cut-off.
    last_treated = np.cumsum(sizes) - sizes + n_treated - 1
    if design.stratum is None:
        treated = keys <= np.partition(keys, last_treated[0], axis=1)[:, last_treated]
    elif design.size >= _LARGE_STRATUM * len(sizes):
        strata = np.split(keys.take(design.by_stratum, axis=1), np.cumsum(sizes)[:-1], axis=1)
        cuts = [
            np.partition(in_stratum, k, axis=1)[:, k]
            for in_stratum, k in zip(strata, n_treated - 1, strict=True)
        ]
        treated = keys <= np.column_stack(cuts).take(design.stratum, axis=1)
    else:
        ranked = keys + (design.stratum.astype(np.int64) << 32)
        treated = ranked <= np.sort(ranked, axis=1)[:, last_treated].take(design.stratum, axis=1)
    if np.count_nonzero(treated) != n_treated.sum() * len(treated):
        # Two keys tied at a cut-off: the earlier unit wins.
        pattern = np.arange(design.size) <= np.repeat(last_treated, sizes)
        for draw in np.flatnonzero(treated.sum(axis=1) != n_treated.sum()):
            treated[draw, np.lexsort((keys[draw], design.stratum_codes))] = pattern
    return treated


def _random_words(entropy: list[int], width: int, start: int, stop: int) -> Ints:
    """32-bit words that depend on the draw's number alone, not on how draws are batched."""
    per_draw = (width + 1) // 2
    generator = np.random.PCG64(entropy)
    generator.advance(int(start) * int(per_draw))
    raw = np.asarray(generator.random_raw((stop - start, per_draw)), dtype="<u8")
    return raw.view("<u4")[:, :width]


def _enumerator(design: Design) -> Callable[[int, int], Batch]:
    """Every assignment in lexicographic order. Only each stratum's smaller arm is listed."""
    mostly_treated = design.counts[:, 1] > design.counts[:, 0]
    tables = []
    for code, size in enumerate(design.counts.min(axis=1)):
        units = np.flatnonzero(design.stratum_codes == code).tolist()
        flat = itertools.chain.from_iterable(itertools.combinations(units, size))
        table = np.fromiter(flat, np.int32).reshape(-1, size)
        tables.append(table[::-1] if mostly_treated[code] else table)

    def batch(start: int, stop: int) -> Batch:
        places = np.unravel_index(np.arange(start, stop), [len(table) for table in tables])
        listed = np.zeros((stop - start, design.size), bool)
        for table, place in zip(tables, places, strict=True):
            np.put_along_axis(listed, table[place], True, axis=1)
        return Batch(listed ^ mostly_treated[design.stratum_codes])

    return batch


def resample(group: Ints, picks: Ints, seed: int, start: int, stop: int) -> Floats:
    """(draws, units): the copies when `picks[g]` units are drawn with replacement from group g."""
    sizes = np.bincount(group)
    pick_group = np.repeat(np.arange(len(sizes)), picks)
    words = _random_words([seed, 2**31], len(pick_group), start, stop)
    # This maps a 32-bit word to one of the group's units.
    within = (words * sizes[pick_group].astype(np.int64)) >> 32
    units = np.argsort(group, kind="stable")[within + (np.cumsum(sizes) - sizes)[pick_group]]
    units += len(group) * np.arange(stop - start)[:, None]
    copies = np.bincount(units.ravel(), minlength=len(group) * (stop - start))
    return copies.reshape(stop - start, -1).astype(float)
