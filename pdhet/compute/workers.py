"""Threads, BLAS limits and the progress bar of one call."""

import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, partial
from typing import Any, TypeVar

T = TypeVar("T")
R = TypeVar("R")

#: By default, no bar appears until a call has run for this long.
_QUIET_SECONDS = 2.0
#: A call prints a notice if its pace predicts at least this much time to go.
_LONG_SECONDS = 120.0
#: The pace must have been measured for at least this long.
_PACE_SECONDS = 3.0


#: Within `part_of`, what is told how far the part has come, from zero to one.
_enclosing: ContextVar[Callable[[float], None] | None] = ContextVar("enclosing", default=None)


class Progress:
    """A bar over `total` tests that appears, by default, only once the work proves long."""

    def __init__(self, total: float, show: bool | None, remedy: str = "") -> None:
        """With `show=None` the bar needs a terminal or a notebook. `remedy` advises a slow call."""
        self._total = total
        self._done = 0.0
        self._remedy = remedy
        self._may_notify = show is not False
        #: The time of the first step, and the work that was done by then.
        self._first_step: tuple[float, float] | None = None
        self._bar: Any = None
        is_interactive = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
        self._wants_bar = is_interactive if show is None else show
        self._appears_at = time.monotonic() + (_QUIET_SECONDS if show is None else 0)
        self._whole = _enclosing.get()

    def advance(self, amount: float) -> None:
        self._done = min(self._done + amount, self._total)
        if self._whole is not None and self._total > 0:
            self._whole(self._done / self._total)
        if self._may_notify and amount:
            self._say_if_long()
        if self._bar is None and self._wants_bar and time.monotonic() >= self._appears_at:
            self._bar = self._open()
        if self._bar is not None:
            self._bar.update(self._done - self._bar.n)

    def _say_if_long(self) -> None:
        # The pace is measured from the first step, which leaves out the time spent setting up.
        if self._first_step is None:
            self._first_step = (time.monotonic(), self._done)
        started, done_at_start = self._first_step
        elapsed = time.monotonic() - started
        if elapsed < _PACE_SECONDS or self._done <= done_at_start:
            return
        seconds_left = elapsed * (self._total - self._done) / (self._done - done_at_start)
        if seconds_left >= _LONG_SECONDS:
            self._may_notify = False
            minutes = seconds_left / 60
            notice = f"pdhet: about {minutes:.0f} more minutes at this pace. {self._remedy}"
            print(notice.rstrip(), file=sys.stderr)

    def _open(self) -> Any:
        # The text bar also works in notebooks, where tqdm's widget needs ipywidgets.
        from tqdm import tqdm

        layout = "{l_bar}{bar}| {elapsed}<{remaining}"
        return tqdm(total=self._total, initial=self._done, desc="pdhet", bar_format=layout)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


@contextmanager
def part_of(whole: Progress, share: float) -> Iterator[None]:
    """The progress of any call inside also moves the bar of the `whole`, by `share` in all."""
    furthest = 0.0

    def reach(fraction: float) -> None:
        nonlocal furthest
        if fraction > furthest:
            whole.advance(share * (fraction - furthest))
            furthest = fraction

    token = _enclosing.set(reach)
    try:
        yield
    finally:
        _enclosing.reset(token)
    reach(1)


class Workers:
    """Runs tasks on a pool of threads, or in the caller's, and reports their progress."""

    def __init__(
        self, pool: ThreadPoolExecutor | None = None, progress: Progress | None = None
    ) -> None:
        self._pool = pool
        # With no work to count, this stand-in moves no enclosing bar.
        self.progress = progress or Progress(0, False)

    def map(
        self, task: Callable[[T], R], items: Sequence[T], progress_share: float = 0
    ) -> Iterator[R]:
        """The task's result for each item, in order. The bar advances by `progress_share`."""
        mapper = map if self._pool is None or len(items) < 2 else self._pool.map
        for result in mapper(task, items):
            self.progress.advance(progress_share / len(items))
            yield result


_this_thread = threading.local()


def current_workers() -> Workers:
    """The workers of the call under way. A task already on one of their threads works alone."""
    return getattr(_this_thread, "workers", None) or Workers()


def _thread_pool(n_threads: int) -> ThreadPoolExecutor:
    """A pool whose threads copy the caller's scikit-learn configuration, which is per thread."""
    sklearn = sys.modules.get("sklearn")
    if sklearn is None:
        return ThreadPoolExecutor(n_threads)
    configure = partial(sklearn.set_config, **sklearn.get_config())
    return ThreadPoolExecutor(n_threads, initializer=configure)


@contextmanager
def workers(
    n_jobs: int | None, progress: bool | None, total: float, remedy: str = ""
) -> Iterator[Workers]:
    """The workers for a call of `total` tests. `remedy` is the advice to print if it is slow."""
    n_threads = 1
    # Only once joblib is imported can its configuration give `n_jobs=None` another meaning.
    if n_jobs is not None or "joblib" in sys.modules:
        from joblib import effective_n_jobs

        n_threads = effective_n_jobs(n_jobs)
    pool = _thread_pool(n_threads) if n_threads > 1 else None
    if pool is None:
        remedy += " n_jobs=-1 uses every core."
    bar = Progress(total, progress, remedy)
    with single_threaded_blas:
        outer_workers = current_workers()
        _this_thread.workers = Workers(pool, bar)
        try:
            yield _this_thread.workers
            bar.advance(total)
        finally:
            _this_thread.workers = outer_workers
            # Dropping the queued batches is what makes Ctrl-C prompt.
            if pool is not None:
                pool.shutdown(cancel_futures=True)
            bar.close()


@cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


class _SingleThreadedBlas:
    """Limits BLAS to one thread. On small products more only compete, and make rounding vary.

    The limit is process-wide: the last call to leave restores it.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limit: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                self._limit = _blas().limit(limits=1)
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._limit.restore_original_limits()


single_threaded_blas = _SingleThreadedBlas()
