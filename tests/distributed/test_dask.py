"""Dask frames on a real local cluster give what pandas gives."""

import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from samples import experiment

from pdhet import HetError

pytestmark = [
    pytest.mark.filterwarnings("ignore::pdhet.HetWarning"),
    pytest.mark.filterwarnings("ignore::ResourceWarning"),
]
# With no address, the scheduler still serves HTTP on 8787, which two test runs would both want.
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}


@pytest.fixture(scope="module")
def df():
    df = experiment(3000).sort_values("g", ignore_index=True)
    cluster = df.index // 7
    df = df.assign(c=[f"v{k}" for k in cluster], s=cluster % 3, k=df.index // 1100)
    df["D"] = np.where(
        np.random.default_rng(0).random(500)[cluster] < 0.3 + 0.2 * df.s, "cash", "control"
    )
    df.loc[::50, "y2"] = df.loc[::70, "x1"] = np.nan
    return df


def split(df, cuts=(0, 0, 10, 1003, 1003, 2500, 3000)):
    """Empty partitions, categories absent from some, and clusters that straddle two."""
    return dd.from_map(lambda a, b: df.iloc[a:b], cuts[:-1], cuts[1:], meta=df.iloc[:0])


@pytest.fixture(scope="module")
def client():
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **LOOPBACK) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def on_cluster(client):
    import dask

    with dask.config.set(scheduler=client.get):
        yield client


def agree(lazy, eager):
    for ours, theirs in zip(lazy.tidy().itertuples(), eager.tidy().itertuples(), strict=True):
        assert (ours.outcome, ours.nobs, ours.n_dropped) == (
            theirs.outcome,
            theirs.nobs,
            theirs.n_dropped,
        )
        for name in ("statistic", "pvalue", "pvalue_adj", "ate", "ate_se"):
            assert getattr(ours, name) == pytest.approx(
                getattr(theirs, name), abs=1e-8, nan_ok=True
            )


@pytest.mark.parametrize("method", ["adaptive", "L", "D"])
@pytest.mark.parametrize(
    ("formula", "design"),
    [
        ("y ~ D", {}),
        (
            "y + np.log(y2) ~ D | scale(x1) + g + C(k)",
            {"strata": "s", "cluster": "c", "weights": "w"},
        ),
    ],
)
@pytest.mark.slow
def test_partitions_do_not_matter(on_cluster, df, method, formula, design):
    options = {"method": method, "bandwidth": 1.0, "inference": "asymptotic", **design}
    agree(split(df).het.test(formula, **options), df.het.test(formula, **options))


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ g | x1", {"control": "west", "strata": ["s", "x2"]}),
        ("y ~ D | x1", {"controls": "poly(w, 2) + x2", "cluster": "c"}),
        ("y + flat + far ~ D", {}),
        ("I(y * (w > 1.5)) + I(y * (w > 1.5) + x2) ~ D | x1 + x2", {}),
        ("y ~ D | bs(w, knots=[1, 2], lower_bound=0, upper_bound=4)", {"strata": "c2"}),
    ],
)
def test_more_designs_on_the_threaded_scheduler(df, formula, options):
    df = df.assign(flat=1.0, far=df.y.mask(df.index == 5, 1e30), c2=df.index // 10)
    options = {"bandwidth": 1.0, "inference": "asymptotic", **options}
    agree(
        dd.from_pandas(df, npartitions=11).het.test(formula, **options),
        df.het.test(formula, **options),
    )


def test_the_default_is_asymptotic_with_a_bandwidth_from_the_data(df):
    result = split(df).het.test("y ~ D | x1")
    assert result.inference == "asymptotic"
    assert result.bandwidth == pytest.approx(
        df.het.test("y ~ D | x1", inference="asymptotic").bandwidth
    )


@pytest.mark.parametrize("n", [300, 50_000])
def test_setting_n_resamples_keeps_auto_to_permutation(n):
    lazy = dd.from_pandas(experiment(n, "tied"), npartitions=2)
    auto, asked = (
        lazy.het.test("y ~ D", n_resamples=99, rng=1, inference=inference)
        for inference in ("auto", "permutation")
    )
    assert (auto.inference, auto.n_resamples, auto.pvalue) == ("permutation", 99, asked.pvalue)


@pytest.mark.parametrize(("formula", "design"), [("y ~ D | x1", {}), ("y ~ D", {"weights": "w"})])
def test_n_resamples_is_noted_as_unused_where_draws_cannot_be_counted(df, formula, design):
    result = dd.from_pandas(df, npartitions=2).het.test(formula, n_resamples=99, **design)
    assert result.inference == "asymptotic"
    assert "n_resamples was not used: asymptotic inference makes no draws." in result.notes


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ D", {"inference": "permutation", "weights": "w"}, "without clusters or weights"),
        ("y ~ D", {"method": "frt"}, "Dask"),
        ("y ~ D | bs(x1, df=4)", {}, "knots"),
        ("y ~ D | I(x1 > x1.median())", {}, "other rows"),
        ("y.rank() ~ D", {}, "other rows"),
        ("y ~ w", {}, "continuous"),
        ("y ~ D", {"cluster": "g"}, "varies within cluster"),
        ("y ~ D | text", {}, "'n/a'"),
    ],
)
def test_refusals(df, formula, options, message):
    df = df.assign(text=np.where(df.index < 10, "n/a", df.index.astype(str)))
    with pytest.raises(HetError, match=message):
        split(df).het.test(formula, **options)


@pytest.mark.slow
def test_a_worker_stopped_mid_run(on_cluster, df):
    def slowly(part):
        time.sleep(0.02)
        return part

    lazy, stopped = dd.from_pandas(df, npartitions=6).map_partitions(slowly), []
    nanny = next(iter(on_cluster.cluster.workers.values()))

    def stop():
        while not any(on_cluster.processing().values()):
            time.sleep(0.01)
        time.sleep(0.3)
        stopped.append(time.monotonic())
        # Closing the nanny too: a cluster can hang at exit while a worker is being replaced.
        on_cluster.sync(nanny.close)

    options = {"inference": "asymptotic", "rng": 1}
    calls = [
        lambda d: d.het.test("y ~ D | x1", by="x2", bandwidth=1.0, **options),
        lambda d: d.het.test("y2 ~ D", effect="proportional", bandwidth=1.0, **options),
        lambda d: d.het.moderators("y ~ D | g + x2", **options),
    ]
    stopper = threading.Thread(target=stop, daemon=True)
    stopper.start()
    with ThreadPoolExecutor(len(calls)) as together:
        runs = list(together.map(lambda call: (call(lazy), time.monotonic()), calls))
    stopper.join()
    assert len(on_cluster.nthreads()) == 1
    for call, (result, finished) in zip(calls, runs, strict=True):
        assert stopped[0] < finished
        ours, theirs = (found.tidy().select_dtypes("number") for found in (result, call(df)))
        pd.testing.assert_frame_equal(ours, theirs, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    "imports",
    [
        "import pdhet, sys; assert 'dask' not in sys.modules; import dask.dataframe as dd",
        "import dask.dataframe as dd, pdhet",
    ],
)
def test_the_accessor_in_either_import_order(imports):
    check = f"{imports}; import pandas as pd; dd.from_pandas(pd.DataFrame({{'a': [1]}})).het.test"
    assert subprocess.run([sys.executable, "-c", check]).returncode == 0


def test_a_call_that_needs_rows_refuses_a_dask_frame(df):
    with pytest.raises(HetError, match="compute"):
        split(df).het.placebo("y ~ D")
