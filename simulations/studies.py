"""The size and power studies in the manual. Each returns its table, in percent."""

import numpy as np
import pandas as pd
import processes
from processes import BOSNIA_COVARIATES

from pdhet import combine, simulate

X = " | x1 + x2"
#: Size does not depend on the number of draws as long as 5% of one more is a whole number.
SIZE = {"n_resamples": 99}
BOTH = ["normal", "lognormal"]


def formula(covariates):
    return "y ~ D" + X * covariates


def readings(measure, names):
    """Tests that each read one entry of `measure(frame, seed)`, which runs once for a sample."""

    def reading(name):
        def value(frame, seed):
            if "found" not in frame.attrs:
                frame.attrs["found"] = measure(frame, seed)
            return float(frame.attrs["found"][name])

        return value

    return {str(name): reading(name) for name in names}


def wide(rates, rows, columns):
    """Percentages, with a dagger where most results came with a warning."""
    text = (100 * rates.rejection_rate).map("{:.1f}".format) + rates.warned.map(
        lambda w: "†" * (w > 0.5)
    )
    rates = rates.assign(text=text.mask(rates.n_simulations == 0, "refused"))
    table = rates.pivot_table("text", rows, columns, aggfunc="first", sort=False)
    return table.fillna("").reset_index().rename_axis(columns=None)


def default_size(run):
    grid = {"distribution": list(simulate.DISTRIBUTIONS), "n": [50, 200], "share": [0.5, 0.2]}
    rates = run(processes.plain, grid, {"default": {"n_resamples": 199}})
    grid |= {"n": [200], "covariates": [True]}
    rates = pd.concat([rates, run(processes.plain, grid, {"default": SIZE}, formula=formula(True))])
    rates["setting"] = [
        f"n = {n}, {share:.0%} treated" + ", covariates" * (covariates is True)
        for n, share, covariates in zip(rates.n, rates.share, rates.covariates, strict=True)
    ]
    return wide(rates, "setting", "distribution")


def binary_size(run):
    grid = {"n": [50, 200], "share": [0.5, 0.2], "mean": [0.05, 0.5]}
    rates = run(processes.binary, grid, {"default": {"n_resamples": 199}})
    return wide(rates.assign(mean=rates["mean"].map("mean {}".format)), ["n", "share"], "mean")


def bosnia_size(run):
    grid = {"outcome": ["biz_profit", "savings", "biz_own", "teen_hours_business"]}
    tests = {"default, 11 covariates": {"formula": f"y ~ D | {BOSNIA_COVARIATES}", **SIZE}}
    others = {
        "default": SIZE,
        "paper's L": {"recipe": "paper", "n_resamples": 199},
        "paper's HKZ": {"recipe": "paper", "method": "HKZ", **SIZE},
    }
    rates = [run(processes.bosnia, grid, tests), run(processes.bosnia, grid, others, 300)]
    return wide(pd.concat(rates), "outcome", "test")


def _by_design(run, name, process, design, setting, sigma, covariates, count=500):
    respected = {"formula": formula(False) + covariates, **SIZE}
    rates = [
        run(process, [setting], {"size": respected | design}),
        run(process, [setting], {"size ignoring the design": respected}, count),
        run(process, [setting | {"sigma": sigma}], {"power": respected | design}, count),
    ]
    return pd.concat(rates).assign(design=name, covariates="yes" if covariates else "no")


def designs(run):
    rows = [
        _by_design(run, name, process, design, {"covariates": covariates}, 0.3, X * covariates)
        for name, process, design in [
            ("six strata", processes.stratified, {"strata": "s"}),
            ("100 pairs", processes.paired, {"strata": "s"}),
            ("40 clusters", processes.clustered, {"cluster": "c"}),
        ]
        for covariates in (False, True)
    ]
    design, areas = {"cluster": "areaid", "weights": "w1"}, " | area_pop_base + area_literate_base"
    for label, outcome, covariates in [
        ("spending", "total_exp_mo_pc_1", ""),
        ("spending", "total_exp_mo_pc_1", areas),
        ("profit", "bizprofit_1", ""),
        ("profit", "bizprofit_1", areas),
    ]:
        setting = {"outcome": outcome}
        name = f"Hyderabad {label}"
        rows.append(
            _by_design(run, name, processes.hyderabad, design, setting, 0.3, covariates, 200)
        )
    return wide(pd.concat(rows), ["design", "covariates"], "test")


def _smallest_adjusted(outcomes, covariates, draws, adjust="auto"):
    def test(frame, seed):
        if "family" not in frame.attrs:
            names = [name for name in frame if name[1:].isdigit() and name[0] == "y"]
            call = "~ D" + X * covariates
            family = frame.het.test(
                call, outcomes=names, n_resamples=draws, rng=seed, progress=False
            )
            frame.attrs["family"] = family
        adjusted = combine(frame.attrs["family"], adjust)
        return min(result.pvalue_adj for result in adjusted if result.outcome in outcomes)

    return test


def families(run):
    names, rows = [f"y{j}" for j in range(20)], []
    for covariates in (False, True):
        setting, label = {"covariates": covariates}, "yes" if covariates else "no"
        error = {"family-wise error": _smallest_adjusted(names, covariates, 99)}
        power = {
            "power, Westfall-Young": _smallest_adjusted(["y0"], covariates, 799),
            "power, Holm": _smallest_adjusted(["y0"], covariates, 799, "holm"),
        }
        arms = {"family-wise error": _smallest_adjusted(names, covariates, 99)}
        rows += [
            run(processes.many, [setting], error).assign(family="20 outcomes", covariates=label),
            run(processes.many, [setting | {"false_nulls": 5}], power, 250).assign(
                family="20 outcomes", covariates=label
            ),
            run(processes.many, [setting | {"outcomes": 1, "arms": 3}], arms).assign(
                family="3 arms", covariates=label
            ),
        ]
    return wide(pd.concat(rows), ["family", "covariates"], "test")


def twenty_outcomes(rng, kind, correlation, n=200):
    """The treatment does nothing. Heaped outcomes are a third zeros, and else near four values."""
    treated = processes.assign(rng, n)
    common = np.sqrt(correlation) * rng.normal(size=(n, 1))
    outcomes = common + np.sqrt(1 - correlation) * rng.normal(size=(n, 20))
    if kind == "lognormal":
        outcomes = np.exp(outcomes)
    elif kind == "heaped":
        # The outcomes share their heaps, so spread and shape agree while their ranks do not.
        level = 10 * rng.integers(6, size=(n, 1))
        outcomes = (level > 10) * (level + 0.1 * outcomes)
    return pd.DataFrame(outcomes).add_prefix("y").assign(D=treated)


def _family_with_nets(frame, seed):
    # With 399 draws a net reaches 1 in 4,000, which is just enough to fire among twenty.
    names = list(frame.columns.drop("D"))
    family = frame.het.test("~ D", outcomes=names, n_resamples=399, rng=seed, progress=False)
    has_fired = any(result.fit_options["safety_net"] == "fired" for result in family)
    return {
        "family-wise error": family.pvalues_adj.min(),
        "some outcome's net fires": 0.0 if has_fired else 1.0,
    }


def family_nets(run):
    """The family-wise error with draws enough for the nets to change an adjusted p-value."""
    settings = {
        "heaped, on the same heaps": {"kind": "heaped", "correlation": 0.0},
        "lognormal, correlated": {"kind": "lognormal", "correlation": 0.8},
    }
    tests = readings(_family_with_nets, ["family-wise error", "some outcome's net fires"])
    rates = [
        run(twenty_outcomes, [setting], tests).assign(outcomes=name)
        for name, setting in settings.items()
    ]
    return wide(pd.concat(rates), "outcomes", "test")


def _joint(method, covariates):
    def test(frame, seed):
        call = "y0 + y1 + y2 ~ D" + X * covariates
        return frame.het.joint_test(call, method=method, n_resamples=39, rng=seed, progress=False)

    return test


def joint(run):
    rows = []
    for covariates in (False, True):
        tests = {method: _joint(method, covariates) for method in ("adaptive", "L", "D")}
        setting = {"n": 100, "outcomes": 3, "missing": 0.0, "covariates": covariates}
        rows += [
            run(processes.many, [setting], tests).assign(measure="size"),
            run(processes.many, [setting | {"false_nulls": 1}], tests, 300).assign(measure="power"),
        ]
    rates = pd.concat(rows)
    return wide(
        rates.assign(covariates=rates.covariates.map({False: "no", True: "yes"})),
        ["measure", "covariates"],
        "test",
    )


def _test(method, inference="auto", **options):
    return {"method": method, "inference": inference, **SIZE, **options}


def resampling(run):
    """Every method and resampling inference, but those in the comparison of methods."""
    shared = {f"{m}, bootstrap": _test(m, "bootstrap") for m in ("L", "D")}
    intervals = {f"{m}, ci": _test(m, "ci") for m in ("adaptive", "L", "D")}
    plug_in = {"frt, permutation": _test("frt", "permutation")}
    exponents = {
        f"adaptive, theta = {t}": _test("adaptive", theta=t, n_resamples=19) for t in (1, 0.5)
    }
    refitted = {f"{m}, permutation": _test(m) for m in ("L", "D", "modulus")}
    controls = {"adaptive, controls": _test("adaptive", formula="y ~ D", controls="x1 + x2")}
    slow = intervals | {"frt, ci": _test("frt", "ci", grid_size=21)}
    grid, with_x = {"distribution": BOTH}, {"distribution": BOTH, "covariates": [True]}
    without = [
        run(
            processes.plain,
            grid,
            shared | plug_in | exponents | {"adaptive, weights": _test("adaptive", weights="w")},
        ),
        run(processes.plain, grid, intervals, 1000),
    ]
    within = [
        run(processes.plain, with_x, shared | refitted | controls, formula=formula(True)),
        run(processes.plain, with_x, slow | plug_in, 500, formula=formula(True)),
    ]
    rates = pd.concat([*without, *within])
    rates["outcome"] = rates.distribution + rates.covariates.map(
        lambda c: ", covariates" * (c is True)
    )
    return wide(rates, "test", "outcome")


def survey(run):
    """The other methods and inferences with strata, clusters and weights at once."""
    design = {"strata": "s", "cluster": "c", "weights": "w"}
    tests = {f"{m}, permutation": _test(m, **design) for m in ("adaptive", "L", "D", "modulus")}
    tests |= {f"{m}, bootstrap": _test(m, "bootstrap", **design) for m in ("L", "D")}
    slow = {
        "L, ci": _test("L", "ci", **design),
        "adaptive, kernel learner": _test(
            "adaptive", formula=formula(True), learner="kernel", **design
        ),
    }
    rates = pd.concat(
        [run(processes.surveyed, None, tests, 1000), run(processes.surveyed, None, slow, 500)]
    )
    return wide(rates.assign(measure="size"), "test", "measure")


def asymptotic(run):
    def tests(**options):
        return {
            m: {"method": m, "inference": "asymptotic", **options} for m in ("adaptive", "L", "D")
        }

    big, rows = {"n": 2000}, {}
    for name in BOTH:
        ratio = {"variance ratio": {"method": "variance_ratio"}}
        rows[name] = run(processes.plain, [big | {"distribution": name}], tests() | ratio)
        setting = big | {"distribution": name, "covariates": True}
        rows[f"{name}, covariates"] = run(processes.plain, [setting], tests(formula=formula(True)))
    setting = big | {"distribution": "zeros", "covariates": True}
    rows["zeros, covariates"] = run(processes.plain, [setting], tests(formula=formula(True)), 1000)
    for name in ("zeros", "poisson", "cauchy", "binary"):
        rows[name] = run(processes.plain, [big | {"distribution": name}], tests(), 1000)
    design = {"strata": "s", "cluster": "c", "weights": "w", "formula": formula(True)}
    setting = {"clusters": 400, "covariates": True}
    rows["400 clusters, strata, weights, covariates"] = run(
        processes.surveyed, [setting], tests(**design)
    )
    rows["1,000 pairs"] = run(processes.paired, [big], tests(strata="s"), 1000)
    rows["40 clusters"] = run(processes.clustered, None, tests(cluster="c"), 1000)
    return wide(
        pd.concat(rates.assign(outcome=name) for name, rates in rows.items()), "outcome", "test"
    )


def learners(run):
    from sklearn.ensemble import RandomForestRegressor
    from sklearn.neighbors import KNeighborsRegressor

    forest = RandomForestRegressor(20, min_samples_leaf=10)
    rows = []
    for name, learner, count in [
        ("ols", "ols", 500),
        ("kernel", "kernel", 2000),
        ("15 nearest neighbours", KNeighborsRegressor(15), 2000),
        ("random forest", forest, 300),
    ]:
        tests = {name: _test("adaptive", learner=learner, formula=formula(True))}
        rows += [
            run(processes.curved, None, tests, count).assign(measure="size"),
            run(processes.curved, [{"sigma": 0.15}], tests, count // 10).assign(measure="power"),
        ]
    return wide(pd.concat(rows).rename(columns={"test": "learner"}), "learner", "measure")


SCENARIOS = [
    *("normal", "t5", "exponential", "lognormal", "cauchy", "binary", "count", "mostly zero"),
    *("mirror image", "few responders", "heteroskedastic"),
]


def comparison_rates(run):
    """Every method with its default inference, on every kind of outcome."""
    kernels = {
        "adaptive": _test("adaptive"),
        "L": _test("L"),
        "D": _test("D"),
        "ranks": _test("ranks"),
        "modulus": _test("modulus"),
    }
    others = {
        "frt": _test("frt", grid_size=21),
        "martingale": _test("martingale"),
        "subsampling": _test("subsampling"),
        "variance ratio": {"method": "variance_ratio"},
    }
    rows = []
    for name in SCENARIOS:
        call = "y ~ D | x1" if name == "heteroskedastic" else "y ~ D"
        rivals = {"frt": others["frt"]} if name == "heteroskedastic" else others
        for null in (True, False):
            setting = [{"name": name, "null": null}]
            count = 2000 if null and name in BOTH else 400
            rows.append(run(processes.scenario, setting, kernels, formula=call))
            rows.append(run(processes.scenario, setting, rivals, count, formula=call))
    return pd.concat(rows).rename(columns={"name": "outcome"})


def comparison_size(run):
    return wide(comparison_rates(run).query("null"), "outcome", "test")


def comparison_power(run):
    return wide(comparison_rates(run).query("~null"), "outcome", "test")


STUDIES = {
    study.__name__: study
    for study in (
        *(default_size, binary_size, bosnia_size, designs, families, family_nets, joint),
        *(resampling, survey, asymptotic, learners, comparison_size, comparison_power),
    )
}
