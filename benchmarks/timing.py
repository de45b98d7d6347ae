"""How the benchmarks measure."""

import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path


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


def processor_seconds(heavy, yardstick, budget=2):
    """The processor time of one long call, and the yardstick's mean just before and after it.

    A long call averages over the machine's busy spells, so the yardstick's best time would not do.
    """

    def mean_time(work, budget):
        start = time.process_time()
        count = 0
        while count == 0 or time.process_time() - start < budget:
            work()
            count += 1
        return (time.process_time() - start) / count

    # The first call also pays for imports.
    yardstick()
    before = mean_time(yardstick, budget)
    took = mean_time(heavy, 0)
    return took, (before + mean_time(yardstick, budget)) / 2


def seconds_beside(commit, setup, work, turns=2):
    """The best time of `work` in this clone and in one of its commits, each in its own process."""
    root = Path(__file__).parents[1]
    code = (
        f"import time, pdhet; {setup}; start = time.perf_counter(); {work}; "
        "print(time.perf_counter() - start)"
    )
    with tempfile.TemporaryDirectory() as earlier:
        archive = subprocess.check_output(["git", "archive", commit, "pdhet"], cwd=root)
        subprocess.run(["tar", "-x"], input=archive, cwd=earlier, check=True)
        times = [
            float(subprocess.check_output([sys.executable, "-c", code], cwd=folder))
            for folder in (root, earlier) * turns
        ]
    return min(times[::2]), min(times[1::2])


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
