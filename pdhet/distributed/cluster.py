"""Map over a Dask frame's partitions and merge the results in a tree."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from pdhet.compute.workers import single_threaded_blas

_FAN_IN = 8


@contextmanager
def _reusable_memory() -> Iterator[None]:
    """Leave a gap in glibc's heap, under a block that is held meanwhile.

    Dask's workers hand freed memory straight back to the system, so that every temporary array
    would be faulted in afresh. They cannot hand back a gap.
    """
    # Each is small enough to come from the heap, and none is ever touched.
    blocks = [np.empty(100_000, np.uint8) for _ in range(400)]
    del blocks[:-1]
    yield


class _Opaque:
    """Hides a function and what it holds from Dask, which would search them for collections."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self.function = function

    def __call__(self, argument: Any) -> Any:
        with single_threaded_blas, _reusable_memory():
            return self.function(argument)


class Partitions:
    """A Dask frame's partitions.

    Nothing is kept on the workers between passes, so a lost one costs only recomputation.
    """

    def __init__(self, frame: Any, n_jobs: int | None = None) -> None:
        self._parts = frame.to_delayed()
        self._settings = {}
        if n_jobs is not None:
            from joblib import effective_n_jobs

            self._settings["num_workers"] = effective_n_jobs(n_jobs)

    def reduce(self, function: Callable[[Any], Any], merge: Callable[[list[Any]], Any]) -> Any:
        import dask

        apply = dask.delayed(_Opaque(function), pure=False)
        join = dask.delayed(_Opaque(merge), pure=False)
        level = [apply(part) for part in self._parts]
        while True:
            level = [join(level[a : a + _FAN_IN]) for a in range(0, len(level), _FAN_IN)]
            if len(level) == 1:
                return level[0].compute(**self._settings)
