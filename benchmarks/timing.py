"""How the benchmarks measure."""

import os
import subprocess
import sys
import tempfile
import time
import tracemalloc


def seconds(*works, budget=1.5, most=25):
    """Each work's best time. They take turns, so that a busy spell slows them all alike."""
    best, spent = [float("inf")] * len(works), 0.0
    for _ in range(most):
        for place, work in enumerate(works):
            start = time.perf_counter()
            work()
            took = time.perf_counter() - start
            best[place], spent = min(best[place], took), spent + took
        if spent > budget * len(works):
            break
    return best


def peak_bytes(work):
    """The most memory that the work itself had allocated at once, NumPy's included."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def import_seconds():
    code = (
        "import time, pandas, formulaic; start = time.perf_counter(); import pdhet; "
        "print(time.perf_counter() - start)"
    )
    # An installed package has its bytecode, so the first run writes it.
    with tempfile.TemporaryDirectory() as cache:
        env = os.environ | {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": cache}
        runs = (subprocess.check_output([sys.executable, "-c", code], env=env) for _ in range(6))
        return min(map(float, runs))


def shown(value):
    return f"{1000 * value:.0f} ms" if value < 1 else f"{value:.1f} s"
