"""Time pdhet beside its peers, in one run, and print the ratios as a Markdown table.

    python benchmarks/run.py [--jobs 2] [--publish] [part ...]

Missed targets go to standard error. The parts on real experiments read the folder that PDHET_DATA
names, and are skipped without it. `speed_dask` writes 5 GB to a temporary folder.
"""

import argparse
import os
import platform
import runpy
import sys
import tempfile
import warnings
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
import peers
from timing import import_seconds, peak_bytes, processor_seconds, seconds, seconds_beside, shown

import pdhet

FIVE = [f"x{j}" for j in range(5)]
WITH_FIVE = f"y ~ D | {' + '.join(FIVE)}"
N_JOBS = 2
BEFORE_THE_NET = "4c0cb4b"
BEFORE_CONDITIONAL = "76bd848"


def data(n, seed=0):
    rng = np.random.default_rng(seed)
    df = pd.DataFrame(rng.normal(size=(6, n)).T, columns=["y", *FIVE], copy=False)
    df["D"] = rng.permutation(n) % 2
    df["y"] += df.D
    return df


def call(df, formula="y ~ D", **options):
    return lambda: df.het.test(formula, rng=1, n_jobs=N_JOBS, progress=False, **options)


@cache
def scipy_seconds():
    return seconds(lambda: peers.scipy_l(data(1000)), budget=4)[0]


def faster(work, ours, peer, theirs, target):
    ratio = theirs / ours
    return (
        work,
        shown(ours),
        f"{peer}: {shown(theirs)}",
        f"{ratio:,.{int(ratio < 10)}f}× faster",
        f"≥ {target}×",
        ratio >= target,
    )


def within(work, ours, peer, theirs, target, show=shown):
    ratio = ours / theirs
    return (
        work,
        show(ours),
        f"{peer}: {show(theirs)}",
        f"{ratio:.2f}×",
        target and f"≤ {target}×",
        ratio <= (target or np.inf),
    )


def capped(work, ours, limit, show=shown):
    return work, show(ours), "", "", f"≤ {show(limit)}", ours <= limit


def megabytes(value):
    return f"{value / 1e6:,.0f} MB"


def small():
    df = data(1000)
    peers.hyppo_mmd(df[:50], 2)
    ours, few, more = seconds(
        call(df), lambda: peers.hyppo_mmd(df, 10), lambda: peers.hyppo_mmd(df, 60)
    )
    hyppo = few + (more - few) / 50 * (peers.DRAWS - 10)
    work, took, beside, ratio, *target = faster(
        "`test`, n = 1,000", ours, "scipy", scipy_seconds(), 25
    )
    yield work, took, f"{beside}; hyppo: {shown(hyppo)}", f"{ratio}; {hyppo / ours:,.0f}×", *target
    (plain,) = seconds(call(df, method="L"))
    yield faster('`method="L"`, n = 1,000', plain, "scipy", scipy_seconds(), 50)


def floors():
    df = data(1000)
    plain, interval, floor = seconds(
        call(df, method="L"),
        call(df, method="L", inference="ci"),
        lambda: peers.draw_assignments(df),
    )
    yield within("L, n = 1,000", plain, "NumPy's shuffles alone", floor, 2)
    yield within("L with `ci`, 21 points", interval, "one permutation test", plain, 3)


def net():
    """What the safety net costs, beside the last release without it."""
    for n, target in ((1000, 1.25), (10_000_000, 1.5)):
        setup = f"df = pdhet.simulate.shift({n}, rng=0); df[:500].het.test('y ~ D')"
        repeats = 20 if n == 1000 else 2
        work = f"[df.het.test('y ~ D', rng=k, progress=False) for k in range({repeats})]"
        ours, theirs = (took / repeats for took in seconds_beside(BEFORE_THE_NET, setup, work))
        yield within(f"The default, n = {n:,}", ours, "version 0.2.0", theirs, target)


def conditional_net():
    """What the conditional test costs, beside the last release without it."""
    for n, target in ((1000, 1.33), (1_000_000, 1.5)):
        setup = (
            f"import numpy, pandas; z = numpy.random.default_rng(0).normal(size=(12, {n})); "
            "df = pandas.DataFrame(z[2:].T).add_prefix('x').assign(y=z[0], D=z[1] > 0); "
            "df[:500].het.test('y ~ D | .')"
        )
        repeats = 10 if n == 1000 else 2
        work = f"[df.het.test('y ~ D | .', rng=k, progress=False) for k in range({repeats})]"
        ours, theirs = (took / repeats for took in seconds_beside(BEFORE_CONDITIONAL, setup, work))
        work = f"The default, n = {n:,}, 10 covariates"
        yield within(work, ours, "version 0.3.0", theirs, target)


def frt():
    df = data(1000)
    ours, ten = seconds(
        call(df, method="frt"), lambda: [peers.scipy_sks(df, t) for t in np.linspace(0.8, 1.2, 10)]
    )
    yield faster(
        "FRT `ci`, 151 points, n = 1,000", ours, "151 scipy calls, scaled from 10", 15.1 * ten, 20
    )


def bosnia():
    if "PDHET_DATA" not in os.environ:
        return
    df = pd.read_csv(Path(os.environ["PDHET_DATA"]) / "bosnia.csv")
    example = runpy.run_path(str(Path(__file__).parents[1] / "examples/replicate_bosnia.py"))
    outcomes = example["COLUMNS"].index
    formula = f"~ treatment | {example['COVARIATES']}"
    (ours,) = seconds(call(df, formula, outcomes=outcomes), budget=5)
    yield within("Bosnia, 40 outcomes, 11 covariates", ours, "one scipy L call", scipy_seconds(), 2)


def scaling():
    for name, formula in (("", "y ~ D"), (", 5 covariates", WITH_FIVE)):
        # Shared draws are of rows, which past 50,000 would otherwise be counted.
        tests = [call(data(n), formula, adjust="westfall-young") for n in (10_000, 100_000)]
        fewer, more = seconds(*tests, budget=3)
        yield within(f"Permutation, n = 100,000{name}", more, "n = 10,000", fewer, 13)
        yield capped("Its peak memory", peak_bytes(tests[1]), 1e9, megabytes)


def large():
    df = data(10_000_000)
    test = call(df, WITH_FIVE, inference="asymptotic")
    ours, theirs = seconds(test, lambda: peers.statsmodels_ols(df, FIVE))
    yield within("`test`, 10 million rows, 5 covariates", ours, "statsmodels OLS", theirs, 10)
    yield within(
        "Its extra memory", peak_bytes(test), "the columns", df.memory_usage().sum(), 3, megabytes
    )


def awkward():
    df, rng = data(1000), np.random.default_rng(1)
    frames = {
        "One outlier of 1e12": df.assign(y=df.y.mask(df.index == 0, 1e12)),
        "Cauchy": df.assign(y=rng.standard_cauchy(1000)),
        "99% zeros": df.assign(y=df.y * (df.index < 10)),
    }
    for name, formula in (("", "y ~ D"), (", 5 covariates", WITH_FIVE)):
        normal, *others = seconds(
            *(call(frame, formula) for frame in (df, *frames.values())), budget=0.7
        )
        for kind, took in zip(frames, others, strict=True):
            yield within(kind + name, took, "normal", normal, 3)


def sparse(n, nonzero=500, seed=0):
    rng = np.random.default_rng(seed)
    y = np.r_[rng.lognormal(size=nonzero), np.zeros(n - nonzero)]
    return pd.DataFrame({"y": y, "D": rng.permutation(n) % 2})


def counted():
    df = sparse(1_000_000)
    ours, theirs = seconds(call(df, inference="permutation"), call(df, inference="asymptotic"))
    yield within("Permutation, a million rows, 500 not zero", ours, "asymptotic", theirs, 3)


def designs():
    if "PDHET_DATA" not in os.environ:
        return
    emails, oregon = (
        pd.read_csv(Path(os.environ["PDHET_DATA"]) / f"{name}.csv.gz")
        for name in ("hillstrom", "oregon")
    )
    ours, plain = seconds(
        call(emails, "visit + conversion + spend ~ treatment"), call(data(10_000))
    )
    yield within("Hillstrom, three outcomes and arms", ours, "10,000 plain rows", plain, 2)
    design = {"strata": ["numhh_list", "wave_survey12m"], "cluster": "household_id"}
    test = call(oregon, "cost_tot_oop_12m ~ treatment", weights="weight_12m", **design)
    ours, plain = seconds(test, call(data(oregon.cost_tot_oop_12m.count())))
    yield within("Oregon, with strata, clusters and weights", ours, "as many plain rows", plain, 2)


def joint():
    def three(n, covariates=""):
        df, formula = data(n), "y + x0 + x1 ~ D" + covariates
        return lambda: df.het.joint_test(formula, rng=1, n_jobs=N_JOBS, progress=False)

    ours, one, more, refitted = seconds(
        three(3000), call(data(3000)), three(15_000), three(3000, " | x2 + x3")
    )
    yield within("`joint_test`, three outcomes, n = 3,000", ours, "one outcome", one, 10)
    yield within("`joint_test`, n = 15,000", more, "n = 3,000", ours, 6.5)
    yield within("`joint_test`, n = 3,000, 2 covariates", refitted, "none", ours, "")


def power():
    from causaldata import nsw_mixtape

    df = nsw_mixtape.load_pandas().data
    work = partial(df.het.power, "re78 ~ treat", rng=1, n_jobs=N_JOBS, progress=False)
    ours, test = seconds(work, call(df, "re78 ~ treat"), most=1)
    yield within("`power` on NSW", ours, "one test", test, "")


def moderators():
    def search(n, k):
        names = [f"z{j}" for j in range(k)]
        df = data(n).assign(
            **dict(zip(names, np.random.default_rng(0).normal(size=(k, n)), strict=True))
        )
        formula = f"y ~ D | {' + '.join(names)}"
        return lambda: df.het.moderators(formula, rng=1, n_jobs=N_JOBS, progress=False)

    ours, test, longer, wider = seconds(
        search(1000, 10), call(data(1000)), search(10_000, 10), search(1000, 50)
    )
    yield within("`moderators`, n = 1,000, 10 terms", ours, "the default test", test, 3)
    yield within("`moderators`, n = 10,000", longer, "n = 1,000", ours, 10)
    yield within("`moderators`, 50 terms", wider, "10 terms", ours, 5)


def effects():
    def bounds(df):
        return lambda: df.het.effects("y ~ D", rng=1, n_jobs=N_JOBS, progress=False)

    small, large = data(1000), data(10_000)
    ours, test, more = seconds(bounds(small), call(small), bounds(large))
    yield within("`effects`, n = 1,000", ours, "the default test", test, 5)
    yield within("`effects`, n = 10,000", more, "n = 1,000", ours, 13)


def ab_test(n):
    """Ten covariates, and an outcome for each null."""
    rng = np.random.default_rng(0)
    df = pd.DataFrame(rng.normal(size=(10, n)).T, copy=False).add_prefix("x")
    treated, untreated = rng.permutation(n) % 2, df.x0 + rng.normal(size=n)
    taken = treated * (rng.random(n) < 0.6)
    spend = np.exp(untreated / 2) * (rng.random(n) < 0.1) * 1.2**treated
    y = untreated + treated
    return df.assign(
        D=treated, T=taken, y=y, taken=untreated + taken, spend=spend, cut=y.clip(-1, 2.5)
    )


def _questions(df):
    """Each call on one thread, with its target in default tests."""
    terms, quiet = " ~ D | " + " + ".join(f"x{j}" for j in range(10)), {"progress": False}
    return {
        "`test`": (lambda: df.het.test("y" + terms, **quiet), 1),
        "`moderators`": (lambda: df.het.moderators("y" + terms, **quiet), 10),
        "`effects`": (lambda: df.het.effects("y" + terms, **quiet), 5),
        "`takeup=`": (lambda: df.het.test("taken" + terms, takeup="T", **quiet), 5),
        '`effect="proportional"`, 90% zeros': (
            lambda: df.het.test("spend" + terms, effect="proportional", **quiet),
            2,
        ),
        "`bounds=`": (lambda: df.het.test("cut" + terms, bounds="observed", **quiet), 5),
        "`decompose`": (lambda: df.het.decompose("y" + terms), 4),
    }


def questions():
    calls = _questions(ab_test(1_000_000))
    yardstick, *others = seconds(*(work for work, _ in calls.values()), budget=4)
    for (name, (_, target)), took in zip([*calls.items()][1:], others, strict=True):
        yield within(f"{name}, a million rows, 10 terms", took, "`test`", yardstick, target)


def linear():
    fewer, more = (_questions(ab_test(n)) for n in (1_000_000, 10_000_000))
    for name in fewer:
        works = fewer[name][0], more[name][0]
        small, large = seconds(*works, most=1)
        yield within(f"{name}, 10 million rows", large, "a million", small, 13)
        small, large = map(peak_bytes, works)
        yield within("Its peak memory", large, "a million", small, 13, megabytes)


def wide():
    df = data(50_000).assign(g=lambda d: "g" + (d.index % 400).astype(str))
    for inference in ("permutation", "asymptotic"):
        search = partial(df.het.moderators, "y ~ D | g", inference=inference, n_resamples=99)
        work = f"Memory of `moderators`, 400 categories, {inference}"
        yield within(work, peak_bytes(search), "rows × columns", 8 * 400 * len(df), 2, megabytes)


def pairs():
    plain, rng = data(20_000), np.random.default_rng(1)
    cluster = plain.index.to_numpy() // 2
    df = plain.assign(c=cluster, s=cluster % 8, w=rng.uniform(0.5, 3, 20_000))
    df["D"] = rng.integers(0, 2, 10_000)[cluster]
    ours, theirs = seconds(call(df, cluster="c", strata="s", weights="w"), call(plain), budget=3)
    yield within("10,000 clusters of two, strata and weights", ours, "as many rows", theirs, 2)


def sorted_groups():
    def frame(n):
        x = pd.DataFrame(np.random.default_rng(0).normal(size=(n, 20))).add_prefix("z")
        return data(n, 1).join(x)

    formula, (df, larger) = (
        "y ~ D | " + " + ".join(f"z{j}" for j in range(20)),
        map(frame, (10_000, 100_000)),
    )
    ours, test, more = seconds(
        partial(df.het.sorted_groups, formula, n_jobs=N_JOBS, progress=False),
        call(df, formula),
        partial(larger.het.sorted_groups, formula, n_jobs=N_JOBS, progress=False),
    )
    yield within("`sorted_groups`, n = 10,000, 20 terms", ours, "the default test", test, 3)
    yield within("`sorted_groups`, n = 100,000", more, "n = 10,000", ours, 13)


def stratified_power():
    if "PDHET_DATA" not in os.environ:
        return
    df = pd.read_csv(Path(os.environ["PDHET_DATA"]) / "mindspark.csv")
    options = {"strata": "strata", "controls": "m_theta_mle1", "rng": 1, "progress": False}
    ours, test = processor_seconds(
        *(partial(work, "m_theta_mle2 ~ treat", **options) for work in (df.het.power, df.het.test))
    )
    yield within("`power`, Mindspark, with strata and a control", ours, "`test`", test, 200)


def clustered_decompose():
    rng = np.random.default_rng(0)
    df = pd.DataFrame(rng.normal(size=(10_000, 100))).add_prefix("x")
    formula = f"y ~ D | {' + '.join(df)}"
    cluster = np.arange(len(df)) // 5
    df = df.assign(c=cluster, D=rng.permutation(2000)[cluster] % 2, y=rng.normal(size=len(df)))
    plain = partial(df.het.decompose, formula, progress=False)
    ours, theirs = processor_seconds(partial(plain, cluster="c"), plain)
    work = "`decompose`, 10,000 rows, 100 covariates, 2,000 clusters"
    yield within(work, ours, "no clusters", theirs, 8)


def large_joint():
    df = data(20_000)
    ours, test = processor_seconds(
        partial(df.het.joint_test, "y + x0 ~ D", rng=1, progress=False),
        partial(df.het.test, "y ~ D", rng=1, progress=False),
    )
    yield within("`joint_test`, two outcomes, 20,000 rows", ours, "`test`", test, 8)


def startup():
    yield capped("`import pdhet` after pandas and formulaic", import_seconds(), 0.3)


def dask():
    import dask.dataframe as dd
    from distributed import Client

    cluster = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "2GB", "host": "127.0.0.1"}
    # The first turn also starts the workers' imports, while the files are still being flushed.
    thrice = {"budget": np.inf, "most": 3}
    with (
        tempfile.TemporaryDirectory() as folder,
        Client(**cluster, dashboard_address="127.0.0.1:0") as client,
    ):
        for part in range(100):
            data(1_000_000, part).to_parquet(
                f"{folder}/{part}.parquet", compression=None, use_dictionary=False
            )
        frame = dd.read_parquet(folder)
        ours, reading = seconds(
            lambda: frame.het.test(WITH_FIVE, progress=False),
            lambda: frame.sum().compute(),
            **thrice,
        )
        searching, relative = seconds(
            lambda: frame.het.moderators(WITH_FIVE, progress=False),
            lambda: frame.het.test("I(y.clip(1) - 1) ~ D", effect="proportional", progress=False),
            most=1,
        )
        for part in range(100):
            sparse(1_000_000, 5, part).to_parquet(f"{folder}/{part}.parquet")
        frame = dd.read_parquet(folder)
        permuting, summing = seconds(
            lambda: frame.het.test("y ~ D", inference="permutation", progress=False),
            lambda: frame.sum().compute(),
            **thrice,
        )
        peak = max(client.run(_resident_peak).values())
    yield within("`test`, 5 covariates", ours, "summing the columns", reading, 10)
    yield within(
        "Permutation, 500 rows not zero",
        permuting,
        "summing the columns",
        summing,
        "",
    )
    yield within("`moderators`, 5 terms", searching, "`test`", ours, "")
    yield within('`effect="proportional"`', relative, "`test`", ours, "")
    yield capped("A worker's peak resident memory", peak, 1e9, megabytes)


def _resident_peak():
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if platform.system() == "Darwin" else 1024
    )


#: The manual's tables, by their parts. The others are checks on how time and memory grow.
TABLES = {
    "speed": (small, frt, bosnia, large, questions),
    "speed_dask": (dask,),
    "speed_heavy": (stratified_power, clustered_decompose, large_joint),
}
_CHECKS = (
    *(floors, net, scaling, awkward, counted, designs, pairs, joint, power, effects, moderators),
    *(conditional_net, sorted_groups, wide, linear, startup),
)
PARTS = {part.__name__: (part,) for part in _CHECKS} | TABLES


def main():
    global N_JOBS
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"any of: {', '.join(PARTS)}")
    parser.add_argument("--jobs", type=int, default=N_JOBS)
    parser.add_argument("--publish", action="store_true", help="write the tables into the manual")
    arguments = parser.parse_args()
    N_JOBS = arguments.jobs
    warnings.simplefilter("ignore", pdhet.HetWarning)
    for name in arguments.parts or ["speed"]:
        lines = ["| Work | pdhet | Beside | Ratio |\n|---|--:|---|--:|"]
        for work, *cells, target, met in (row for part in PARTS[name] for row in part()):
            lines.append("| " + " | ".join([work, *cells]) + " |")
            if not met:
                print(
                    f"{work}: {cells[-1] or cells[0]} misses the target of {target}",
                    file=sys.stderr,
                )
        print(*lines, "", sep="\n", flush=True)
        if arguments.publish and name in TABLES:
            manual = runpy.run_path(str(Path(__file__).parents[1] / "simulations/manual.py"))
            manual["publish"](name, "\n".join(lines))


if __name__ == "__main__":
    main()
