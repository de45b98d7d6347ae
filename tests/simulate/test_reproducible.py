"""The same seed gives the same numbers anywhere, and a checkpoint only those of this process."""

import linecache
import shutil
import subprocess
import sys
import types
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from samples import experiment
from sklearn.linear_model import PoissonRegressor
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.tree import DecisionTreeRegressor

from pdhet import HetError, HetWarning, simulate

pytestmark = pytest.mark.slow

FAST = {"rng": 1, "n_resamples": 99}
TESTS = {"L": {"method": "L", "n_resamples": 39}}
SCRIPT = """
import pandas as pd
from scipy import stats
from pdhet import simulate
def process(rng, law, keep):
    return pd.DataFrame({"y": law.rvs(9, random_state=rng)})
grid = {"law": [stats.t(5)], "keep": [lambda word: word in {"a", "b", "c", "d"}]}
tests = {"mean": lambda frame, seed: frame.y.mean()}
print(simulate.replications(process, grid, tests, n_simulations=2, rng=1).pvalue.tolist())
"""


def test_two_python_processes_agree():
    first, second = (subprocess.check_output([sys.executable, "-c", SCRIPT]) for _ in range(2))
    assert first == second and first.startswith(b"[")


def test_workers_that_cannot_see_a_notebooks_source_agree():
    source, cell = "def law(rng, n):\n    return rng.lognormal(size=n)\n", {}
    linecache.cache["<cell>"] = (len(source), None, source.splitlines(True), "<cell>")
    exec(compile(source, "<cell>", "exec"), cell)
    one, two = (
        simulate.replications(
            lambda rng, law, shift: pd.DataFrame({"y": law(rng, 20) + shift[0]}),
            # joblib memory-maps an array this large.
            {"law": [cell["law"]], "shift": [np.ones(200_000)]},
            {"mean": lambda frame, seed: frame.y.mean()},
            n_simulations=2,
            rng=1,
            n_jobs=n_jobs,
        ).pvalue
        for n_jobs in (1, 2)
    )
    assert one.equals(two)


def test_threads_keep_their_own_warnings():
    tests = {"warns": {"n_resamples": 9}, "quiet": {"n_resamples": 19}}
    with joblib.parallel_config(backend="threading"):
        rates = simulate.rejection_rates(
            simulate.shift, {"n": [60, 62]}, tests, n_simulations=30, rng=1, n_jobs=2
        )
    assert rates.warned.tolist() == [1, 0, 1, 0]


def test_calls_from_threads_leave_the_warning_filters_alone():
    df, formula = experiment(200), "y ~ D | C(x1 > 0) + poly(w, 2)"
    df.het.test(formula, n_resamples=19)
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda seed: df.het.test(formula, rng=seed, n_resamples=19), range(60)))
    assert warnings.filters == before


def test_lists_can_be_settings():
    rates = simulate.rejection_rates(
        lambda rng, slopes: simulate.shift(40, rng=rng),
        {"slopes": [[1, 2], [3, 4]]},
        TESTS,
        n_simulations=2,
        rng=1,
    )
    assert rates.slopes.tolist() == [[1, 2], [3, 4]]


def test_a_process_that_ignores_its_generator_warns():
    with pytest.warns(HetWarning, match="global generator"):
        simulate.replications(
            lambda rng: simulate.shift(40, rng=np.random.randint(9)),  # noqa: NPY002
            tests=TESTS,
            n_simulations=2,
        )


def notebook(sigma="SIGMA"):
    names = {"simulate": simulate, "SIGMA": 0.0, "config": types.SimpleNamespace(sigma=0.0)}
    exec("def helper(): return SIGMA", names)
    exec(f"def process(rng): return simulate.scale(100, sigma={sigma}, rng=rng)", names)
    return names


@pytest.mark.parametrize("sigma", ["SIGMA", "helper()", "config.sigma"])
def test_a_checkpoint_sees_what_the_process_reaches(tmp_path, sigma):
    names, options = notebook(sigma), {"tests": TESTS, "n_simulations": 10, "rng": 1}
    before = simulate.replications(names["process"], checkpoint=tmp_path / "c", **options)
    names["SIGMA"] = names["config"].sigma = 3.0
    after = simulate.replications(names["process"], checkpoint=tmp_path / "c", **options)
    assert after.equals(simulate.replications(names["process"], **options))
    assert not after.equals(before)


SIGMA, CALLS = 0.0, []


def stored_process(rng):
    CALLS.append(1)
    return simulate.scale(60, sigma=SIGMA, rng=rng)


@pytest.mark.parametrize(("sigma", "reruns"), [(0.0, 5), (3.0, 125)])
def test_a_released_checkpoint_is_used_if_it_still_holds(tmp_path, monkeypatch, sigma, reruns):
    """format1.jsonl is this call's checkpoint as the first release wrote it."""
    path = shutil.copy(Path(__file__).with_name("format1.jsonl"), tmp_path)
    monkeypatch.setitem(globals(), "SIGMA", sigma)
    options = {"tests": TESTS, "n_simulations": 120, "rng": 1}
    CALLS.clear()
    resumed = simulate.replications(stored_process, checkpoint=path, **options)
    assert len(CALLS) == reruns
    pd.testing.assert_frame_equal(resumed, simulate.replications(stored_process, **options))


def test_a_shuffling_splitter_inside_a_learner_is_seeded():
    learner = GridSearchCV(
        DecisionTreeRegressor(), {"max_depth": [1, 3]}, cv=KFold(2, shuffle=True)
    )
    df = experiment(120)
    first, second = (df.het.test("y ~ D | x1", learner=learner, **FAST) for _ in range(2))
    assert first.statistic == second.statistic and learner.cv.random_state is None


def test_a_learner_sees_the_outcome_as_it_is():
    df = experiment(200).assign(y=lambda d: (4 * d.y2).round())
    assert 0.05 < df.het.test("y ~ D | x1", learner=PoissonRegressor(), **FAST).pvalue <= 1


def test_placebo_past_the_row_limit_is_refused_before_any_simulation(monkeypatch):
    monkeypatch.setattr("pdhet.inference.route.MAX_RESAMPLED_ROWS", 50)
    monkeypatch.delattr("pdhet.analyses.diagnostics.resimulation.infer_together")
    with pytest.raises(HetError, match="limited to 50 rows"):
        experiment().het.placebo("y ~ D", inference="permutation")
