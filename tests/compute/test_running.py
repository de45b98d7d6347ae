"""Progress, interruption, threads and start-up."""

import signal
import subprocess
import sys
import threading
from types import SimpleNamespace

import numpy as np
import pytest
from samples import experiment
from threadpoolctl import threadpool_info, threadpool_limits

from pdhet.compute.workers import workers
from pdhet.inference.safety_net import with_nets
from pdhet.options import Options


@pytest.mark.parametrize(("progress", "shown"), [(True, True), (False, False), (None, False)])
def test_the_progress_bar(capsys, progress, shown):
    experiment().het.test("y + y2 ~ D", progress=progress)
    assert ("100%" in capsys.readouterr().err) == shown


def test_long_work_on_a_terminal_gets_a_bar(capsys, monkeypatch):
    monkeypatch.setattr("pdhet.compute.workers._QUIET_SECONDS", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    experiment().het.test("y ~ D")
    assert "pdhet" in capsys.readouterr().err


def test_blas_has_one_thread_during_a_call_and_its_own_after():
    def blas_threads(_=None):
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    with threadpool_limits(2, "blas"):
        with workers(2, False, 1) as pool:
            assert list(pool.map(blas_threads, [0, 1])) == [{1}, {1}]
        assert blas_threads() == {2}


@pytest.fixture
def interruptible():
    """A shell starts a background job with SIGINT ignored, and Python then installs no handler."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


@pytest.mark.usefixtures("interruptible")
@pytest.mark.parametrize("n_jobs", [1, 2])
def test_ctrl_c_drops_the_queued_batches(n_jobs):
    started = []
    threads = threading.active_count()

    def batch(number):
        started.append(number)
        if number == 5:
            signal.raise_signal(signal.SIGINT)
        threading.Event().wait(0.02)

    with pytest.raises(KeyboardInterrupt), workers(n_jobs, False, 1) as pool:
        list(pool.map(batch, range(300)))
    assert len(started) < 150
    assert threading.active_count() <= threads


def test_importing_loads_nothing_heavy():
    heavy = [
        "statsmodels",
        "scipy.stats",
        "scipy.optimize",
        "matplotlib",
        "dask",
        "sklearn",
        "joblib",
        "tqdm",
    ]
    code = f"import pdhet, sys; print([name for name in {heavy} if name in sys.modules])"
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
        == "[]\n"
    )


@pytest.mark.parametrize(("progress", "times"), [(None, 1), (False, 0)])
def test_a_long_call_says_so_once_and_names_a_faster_way(progress, times, monkeypatch, capsys):
    clock = iter(range(0, 10**7, 100))
    monkeypatch.setattr(
        "pdhet.compute.workers.time", SimpleNamespace(monotonic=lambda: next(clock))
    )
    experiment(2000).het.test("y ~ D", progress=progress)
    assert capsys.readouterr().err.count("minutes at this pace. n_resamples=199") == times


def test_power_stops_early_only_where_that_costs_no_precision():
    options = {"sizes": [0, 0.3, 3, 4], "alternatives": "scale", "n_resamples": 19, "rng": 1}
    table = experiment(120).het.power("y ~ D", method="L", **options).tidy()
    assert table.n_simulations.tolist()[1:] == [200, 200, 20]
    assert table.mc_se.max() <= 0.07


@pytest.mark.parametrize("options", [{}, {"effect": "proportional"}, {"strata": "g"}])
def test_cells_that_share_their_draws_give_what_each_does_alone(monkeypatch, options):
    def pvalues():
        return (
            experiment(120, "zeros")
            .het.power("y ~ D", sizes=[0.2, 1], n_simulations=3, n_resamples=39, rng=1, **options)
            ._pvalues
        )

    shared = pvalues()
    monkeypatch.setattr("pdhet.analyses.diagnostics.resimulation._PAIRS_AT_ONCE", 1)
    assert len(set(shared.ravel())) > 5 and (shared == pvalues()).all()


def test_sparing_a_rejecting_test_its_nets_changes_no_rejection(monkeypatch):
    reached_the_nets = []

    def recording(inferred, *nets):
        reached_the_nets.append(inferred.pvalue)
        return with_nets(inferred, *nets)

    def pvalues():
        options = {"sizes": [0.1, 3], "alternatives": "scale", "n_simulations": 3, "rng": 1}
        return experiment(200).het.power("y ~ D", strata="g", **options)._pvalues

    monkeypatch.setattr("pdhet.inference.permutation.with_nets", recording)
    spared = pvalues()
    assert 0 < len(reached_the_nets) < spared.size and min(reached_the_nets) > 0.05
    monkeypatch.setattr(
        "pdhet.analyses.diagnostics.power.RejectionOnly", lambda alpha, **fields: Options(**fields)
    )
    in_full = pvalues()
    np.testing.assert_array_equal(np.maximum(spared, 0.05), np.maximum(in_full, 0.05))
