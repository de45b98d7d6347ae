"""Rejection rates by simulation: parallel, seeded and resumable."""

import itertools
import os
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pdhet.api.heterogeneity_test import heterogeneity_test
from pdhet.caller import collecting_warnings, warn
from pdhet.compute.seeding import global_state
from pdhet.compute.workers import Progress
from pdhet.errors import HetError, UntestableError
from pdhet.pipeline.checks import check_workers, positive_number, seed_from, whole_number
from pdhet.results.result import HetResult
from pdhet.simulate.checkpoint import Checkpoint, Rows
from pdhet.simulate.identity import dependencies, describe, fingerprint
from pdhet.version import VERSION

_CHUNK = 100
_RECHECKED = 5
_MEASURES = ["replication", "pvalue", "statistic", "warned"]


def replications(
    process: Callable[..., pd.DataFrame],
    grid: Mapping[str, Any] | Iterable[Mapping[str, Any]] | None = None,
    tests: Mapping[str, Any] | None = None,
    *,
    formula: str = "y ~ D",
    n_simulations: int = 2000,
    rng: int | np.random.Generator | None = None,
    n_jobs: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Every simulated test: one row a setting, test and replication.

    Parameters
    ----------
    process : callable
        Called as `process(rng=generator, **setting)`; returns a DataFrame.
    grid : mapping or list of mappings, optional
        The settings: lists of values by argument, all combined, or the settings one by one.
    tests : mapping, optional
        By name, the keywords of `heterogeneity_test` (`formula` among them, if it differs), or a
        function of the frame and a seed that returns a p-value. All see the same data. By
        default, the default test.
    formula : str
    n_simulations : int
    rng : int or numpy.random.Generator, optional
        A setting's data depend on this and on the setting alone, not on the rest of the grid.
    n_jobs : int, optional
        Processes, as in joblib. Results do not depend on it.
    checkpoint : path, optional
        A file of finished work: a rerun does only what it lacks. Entries are matched on the
        seed, setting, test, pdhet's version, and the process's code with the globals and the
        functions of yours that it uses. Delete the file after changing a file that it reads.
    progress : bool, optional

    Returns
    -------
    pandas.DataFrame
        The setting, `test`, `replication`, `pvalue` (NaN if refused), `statistic` and `warned`.
    """
    from joblib import Parallel, delayed

    check_workers(n_jobs, progress)
    n_simulations = whole_number(n_simulations, "n_simulations", 1, 10**7)
    if checkpoint is not None and rng is None:
        raise HetError("checkpoint= needs a seed in rng=, or a rerun could not resume.")
    seed = seed_from(rng)
    store = Checkpoint(checkpoint)
    settings = _settings(grid)
    named = {
        name: _spelled_out(test, formula) for name, test in (tests or {"adaptive": {}}).items()
    }
    cells = [_Cell(process, setting, named, seed, checkpoint is not None) for setting in settings]
    chunks = [(a, min(_CHUNK, n_simulations - a)) for a in range(0, n_simulations, _CHUNK)]
    jobs = []
    for cell in cells:
        cell.adopt_unmarked(store)
        for start, size in chunks:
            left = [n for n in named if len(store.done.get((*cell.keys[n], start), ())) < size]
            if left:
                jobs.append(delayed(cell.simulate)(left, start, size))
    bar = Progress(len(jobs), progress)
    unseeded = False
    try:
        for start, finished, drew_globally in Parallel(n_jobs, return_as="generator")(jobs):
            for (own, reaches), rows in finished.items():
                store.add(own, reaches, start, rows)
            unseeded |= drew_globally
            bar.advance(1)
    finally:
        bar.close()
    if unseeded:
        warn(
            "The process or a test drew from NumPy's global generator, so rng= cannot reproduce "
            "these results. Draw from the rng that it is given."
        )
    frames = []
    for cell in cells:
        for name, key in cell.keys.items():
            rows = [row for start, size in chunks for row in store.done[*key, start][:size]]
            labels = {k: [v] * n_simulations for k, v in {**cell.setting, "test": name}.items()}
            measures = [np.arange(n_simulations), *np.array(rows).T]
            frames.append(pd.DataFrame(labels | dict(zip(_MEASURES, measures, strict=True))))
    return pd.concat(frames, ignore_index=True).astype({"warned": bool})


def summarize(simulated: pd.DataFrame, alpha: float = 0.05) -> pd.DataFrame:
    """Rejection rates from the output of `replications`."""
    alpha = positive_number(alpha, "alpha", 1)
    cells = [column for column in simulated if column not in _MEASURES]
    tested = simulated["pvalue"].notna()
    marked = simulated.assign(
        _rejected=(simulated["pvalue"] <= alpha + 1e-12).astype(float).where(tested),
        _refused=~tested,
    )
    # Settings may be lists or arrays, which cannot be grouped by.
    keys = [
        simulated[column].map(_hashable) if simulated[column].dtype == object else simulated[column]
        for column in cells
    ]
    cell = marked.groupby(keys, sort=False, dropna=False, observed=True).ngroup()
    rates = marked.groupby(cell.to_numpy(), sort=False).agg(
        rejection_rate=("_rejected", "mean"),
        n_simulations=("pvalue", "count"),
        n_refused=("_refused", "sum"),
        warned=("warned", "mean"),
    )
    rate = rates["rejection_rate"]
    rates.insert(1, "mc_se", np.sqrt(rate * (1 - rate) / rates["n_simulations"]))
    labels = simulated.loc[~cell.duplicated().to_numpy(), cells].reset_index(drop=True)
    return pd.concat([labels, rates.reset_index(drop=True)], axis=1)


def _hashable(value: Any) -> Any:
    try:
        hash(value)
    except TypeError:
        return fingerprint(describe(value))
    return value


def rejection_rates(
    process: Callable[..., pd.DataFrame],
    grid: Mapping[str, Any] | Iterable[Mapping[str, Any]] | None = None,
    tests: Mapping[str, Any] | None = None,
    *,
    alpha: float = 0.05,
    **options: Any,
) -> pd.DataFrame:
    """How often each test rejects at level `alpha` in each setting.

    The other arguments are those of `replications`.

    Returns
    -------
    pandas.DataFrame
        The setting, `test`, `rejection_rate`, its Monte Carlo error `mc_se`, `n_simulations`,
        `n_refused` (samples that could not be tested) and the share that `warned`.

    Examples
    --------
    >>> from pdhet import simulate
    >>> rates = simulate.rejection_rates(
    ...     simulate.scale,
    ...     {"n": 400, "sigma": [0, 1]},
    ...     {"L": {"method": "L", "n_resamples": 99}},
    ...     n_simulations=20,
    ...     rng=1,
    ... )
    >>> rates["rejection_rate"].gt(0.5).tolist()
    [False, True]
    """
    alpha = positive_number(alpha, "alpha", 1)
    return summarize(replications(process, grid, tests, **options), alpha)


def _settings(grid: Any) -> list[dict[str, Any]]:
    if grid is None:
        return [{}]
    if isinstance(grid, Mapping):
        lists = [v if np.iterable(v) and not isinstance(v, str) else [v] for v in grid.values()]
        grid = [dict(zip(grid, values, strict=True)) for values in itertools.product(*lists)]
    settings = [dict(setting) for setting in grid]
    taken = {name for setting in settings for name in setting} & {"rng", "test", *_MEASURES}
    if taken or not settings:
        raise HetError(f"grid cannot set {taken.pop()!r}." if taken else "grid has no settings.")
    return settings


def _spelled_out(test: Any, formula: str) -> Any:
    if callable(test):
        return test
    if not isinstance(test, Mapping) or "rng" in test:
        raise HetError(
            "Each of tests= is a function or keywords such as {'method': 'L'}, without rng."
        )
    return {"formula": formula, **test}


class _Cell:
    """One setting. Its seed is settled here, since a worker may see other source code."""

    def __init__(
        self, process: Any, setting: dict[str, Any], tests: dict[str, Any], seed: int, stored: bool
    ) -> None:
        self.process = process
        self.setting = setting
        self.tests = tests
        self.entropy = [seed, int(fingerprint(described := describe(setting)), 16)]

        def key(name: str) -> tuple[str, str]:
            if not stored:
                return fingerprint([described, name]), ""
            own = [seed, describe(process), described, describe(tests[name])]
            return fingerprint(own), fingerprint(
                dependencies([VERSION, process, setting, tests[name]])
            )

        self.keys = {name: key(name) for name in tests}

    def simulate(
        self, names: list[str], start: int, size: int
    ) -> tuple[int, dict[tuple[str, str], Rows], bool]:
        """The start, each test's rows, and whether NumPy's global generator was drawn from."""
        tests = {self.keys[name]: self.tests[name] for name in names}
        before = global_state()
        rows: dict[tuple[str, str], Rows] = {key: [] for key in tests}
        for replication in range(start, start + size):
            rng = np.random.default_rng([*self.entropy, replication])
            test_seed = int(rng.integers(2**63))
            frame = self.process(rng=rng, **self.setting)
            for key, test in tests.items():
                rows[key].append(_apply(test, frame, test_seed))
        return start, rows, global_state() != before

    def adopt_unmarked(self, store: Checkpoint) -> None:
        """Use entries that do not say what they reached, if their first rows come out again."""
        for name, key in self.keys.items():
            stored = {k[2]: rows for k, rows in store.done.items() if k[:2] == (key[0], None)}
            if first := stored.get(0, [])[:_RECHECKED]:
                again = self.simulate([name], 0, len(first))[1][key]
                if np.allclose(np.array(again)[:, :2], np.array(first)[:, :2], 1e-6, 1e-12, True):
                    for start, rows in stored.items():
                        store.done.setdefault((*key, start), rows)


def _apply(test: Any, frame: pd.DataFrame, seed: int) -> list[float]:
    with collecting_warnings() as caught:
        try:
            if callable(test):
                result = test(frame, seed)
            else:
                result = heterogeneity_test(
                    data=frame, **{"context": {}, **test}, rng=seed, progress=False
                )
        except UntestableError:
            result = np.nan
    warned = float(bool(caught))
    if isinstance(result, HetResult):
        return [result.pvalue, result.statistic, warned]
    if not np.isscalar(result):
        raise HetError("Each simulated test must give one p-value: one outcome and two arms.")
    return [float(result), np.nan, warned]  # type: ignore[arg-type]
