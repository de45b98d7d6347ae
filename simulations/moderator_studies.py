"""Size, false naming, coverage and power of `moderators`."""

import numpy as np
import pandas as pd
from battery import draw_design
from covariate_studies import DESIGNS, terms
from studies import readings

#: Untreated outcomes from the covariates' index, a normal error and a covariate.
OUTCOMES = {
    "normal": lambda index, u, x: index + u,
    "skewed": lambda index, u, x: index + np.exp(1.2 * u),
    "heteroskedastic": lambda index, u, x: index + np.exp(0.5 * x) * (np.exp(0.7 * u) - 1),
    "binary": lambda index, u, x: 1.0 * (0.5 * index + u > 0.5),
    "mostly zero": lambda index, u, x: np.exp(u) * (0.5 * index + u > 0.9),
    "hours": lambda index, u, x: np.round(40 + 4 * u + index) * (0.5 * index + u > -0.3),
}
EFFECTS = {
    "0": lambda x: 0 * x[:, 0],
    "0.5 max(x1, 0)": lambda x: 0.5 * np.maximum(x[:, 0], 0),
    "0.2 x1²": lambda x: 0.2 * x[:, 0] ** 2,
    "0.08 Σ x": lambda x: 0.08 * x.sum(axis=1),
    "x1": lambda x: x[:, 0],
    "2 [x1 > 0]": lambda x: 2.0 * (x[:, 0] > 0),
}


def experiment(rng, outcome, n, k, effect="0", design=None, share=0.5, extra=None):
    """With clusters, x1 and every other odd covariate are the cluster's own."""
    treated, columns = draw_design(rng, n, share, design)
    x, u = rng.normal(size=(n, max(k, 3))), rng.normal(size=n)
    if design == "clusters":
        x[:, ::2] = x[columns["c"], ::2]
        u = np.sqrt(0.3) * rng.normal(size=n)[columns["c"]] + np.sqrt(0.7) * u
    elif "s" in columns:
        u = np.sqrt(0.3) * rng.normal(size=n)[columns["s"]] + np.sqrt(0.7) * u
    untreated = OUTCOMES[outcome](x[:, 1] + np.minimum(x[:, 2], 0), u, x[:, 1])
    tau = EFFECTS[effect](x[:, :k]) + (outcome in ("normal", "skewed", "heteroskedastic"))
    frame = pd.DataFrame(x[:, :k], columns=terms(k).split(" + ")).assign(D=treated, **columns)
    if extra == "rare categories":
        codes = np.r_[np.repeat([0, 1, 2, 3], [2, 3, 6, 10]), 4 + np.arange(n - 21) % 2]
        frame[f"x{k}"] = pd.Categorical(rng.permutation(codes))
    elif extra == "missing values":
        frame["x2"] = frame.x2.mask(u > 0.5)
    noise = 2 * rng.normal(size=n) * (extra == "idiosyncratic effects")
    return frame.assign(y=untreated + treated * (tau + noise), tau=tau)


def _true_group_effects(frame, groups):
    """A numeric term's groups are runs of its sorted rows."""
    true, weights = [], frame.get("w", pd.Series(1.0, frame.index)).to_numpy()
    for term, own in groups.groupby("term", sort=False):
        values = frame[term].to_numpy(float)
        for rows in np.split(values.argsort(), own.nobs.cumsum())[:-1]:
            true.append(np.average(frame.tau.to_numpy()[rows], weights=weights[rows]))
    return np.array(true)


def _measures(k, design, names, draws=199):
    def measure(frame, seed):
        options = {"rng": seed, "progress": False, "n_resamples": draws, **DESIGNS[design]}
        found = frame.het.moderators(f"y ~ D | {terms(k)}", **options)
        adjusted, groups = found.tidy().pvalue_adj, found.groups
        true = _true_group_effects(frame, groups)
        missed = (groups.lower > true + 1e-9) | (groups.upper < true - 1e-9)
        return {
            "omnibus": found.pvalue,
            "a false term": adjusted[int(frame.tau.nunique() > 1) :].min(),
            "an interval misses": float(not missed.any()),
        }

    return readings(measure, names)


def _rates(run, setting, names):
    tests = _measures(setting["k"], setting.get("design"), names)
    rates = run(experiment, [setting], tests).set_index("test").rejection_rate
    return {name: f"{100 * rate:.1f}" for name, rate in rates.items()}


def _table(run, cells, names):
    rows = []
    for outcome, n, k, changes in cells:
        setting = {"outcome": outcome, "n": n, "k": k, **changes}
        other = [f"{v:.0%} treated" if key == "share" else v for key, v in changes.items()]
        labels = {"outcome": outcome, "n": n, "terms": k, "setting": ", ".join(other)}
        rows.append(labels | _rates(run, setting, names))
    return pd.DataFrame(rows)


def moderators_size(run):
    cells = [
        ("normal", 100, 1, {}),
        ("skewed", 100, 50, {}),
        ("heteroskedastic", 200, 5, {"share": 0.25}),
        ("binary", 100, 10, {}),
        ("mostly zero", 200, 5, {"share": 0.25}),
        ("hours", 200, 3, {"extra": "missing values"}),
        ("skewed", 100, 3, {"extra": "rare categories"}),
        ("normal", 200, 5, {"extra": "idiosyncratic effects", "share": 0.25}),
        ("heteroskedastic", 150, 3, {"extra": "idiosyncratic effects"}),
        ("heteroskedastic", 1000, 3, {"extra": "idiosyncratic effects"}),
        ("skewed", 200, 5, {"design": "strata"}),
        ("normal", 100, 3, {"design": "pairs"}),
        ("skewed", 400, 5, {"design": "clusters"}),
        ("mostly zero", 200, 3, {"design": "weights"}),
    ]
    return _table(run, cells, ("omnibus", "a false term", "an interval misses"))


def moderators_naming(run):
    cells = [
        ("normal", 100, 5, {"effect": "x1"}),
        ("heteroskedastic", 400, 5, {"effect": "2 [x1 > 0]", "share": 0.25}),
        ("heteroskedastic", 2000, 3, {"effect": "2 [x1 > 0]", "share": 0.25}),
        ("mostly zero", 200, 5, {"effect": "2 [x1 > 0]"}),
        ("skewed", 200, 5, {"effect": "x1", "design": "strata"}),
        ("normal", 400, 5, {"effect": "x1", "design": "clusters"}),
    ]
    return _table(run, cells, ("omnibus", "a false term", "an interval misses"))


def blocked(rng, size, shares, noise=3.0, outcome="normal", n=1000, cluster=1, weights=False):
    """Strata of `size` units with far-apart levels, whose treated are `noise` times as noisy.

    x1 is constant in each stratum, and x2 cuts across them.
    """
    stratum = np.arange(n // cluster) // size
    chances = np.resize(shares, stratum[-1] + 1)
    treated = np.concatenate([rng.permutation(size) < round(size * p) for p in chances])
    unit = np.arange(n) // cluster
    treated, stratum, u = treated[unit], stratum[unit], rng.normal(size=n)
    if cluster > 1:
        u = np.sqrt(0.3) * rng.normal(size=n)[unit] + np.sqrt(0.7) * u
    u = u if outcome == "normal" else np.exp(0.7 * u) - np.exp(0.245)
    y = 5 * rng.normal(size=n)[stratum] + u * np.where(treated, noise, 1) + treated
    columns = {"x1": stratum % 4 // 2, "x2": rng.normal(size=n), "s": stratum, "c": unit}
    w = rng.lognormal(0, 0.7 * weights, n)
    return pd.DataFrame({"y": y, "D": treated, "w": w, **columns})


BLOCKED = {
    "strata of 100, 20% treated": {"size": 100, "shares": [0.2]},
    "the same, 80% treated, controls noisier": {"size": 100, "shares": [0.8], "noise": 1 / 3},
    "the same, 20% treated, skewed": {"size": 100, "shares": [0.2], "outcome": "skewed"},
    "the same, 20% treated, weights": {"size": 100, "shares": [0.2], "weights": True},
    "strata of 50, 10% and 40% treated": {"size": 50, "shares": [0.1, 0.4]},
    "strata of 10, 2 treated": {"size": 10, "shares": [0.2]},
    "the same, n = 200": {"size": 10, "shares": [0.2], "n": 200},
    "strata of 5, 1 treated": {"size": 5, "shares": [0.2]},
    "strata of 20 clusters, 5 treated": {"size": 20, "shares": [0.25], "cluster": 5},
}


def group_coverage(run):
    def covers(terms, cluster):
        def value(frame, seed):
            design = {"strata": "s", "weights": "w", "cluster": cluster}
            options = {"rng": seed, "progress": False, "n_resamples": 99, **design}
            groups = frame.het.moderators(f"y ~ D | {terms}", **options).groups
            return float(not ((groups.lower > 1) | (groups.upper < 1)).any())

        return value

    rows = []
    for label, setting in BLOCKED.items():
        cluster = "c" if "cluster" in setting else None
        tests = {"of strata": covers("x1", cluster), "across strata": covers("x2", cluster)}
        rates = run(blocked, [setting], tests).set_index("test").rejection_rate
        rows.append({"design": label, **(100 * rates).map("{:.1f}".format)})
    return pd.DataFrame(rows)


#: An outcome from a normal score, a uniform and the arm; and its average effect.
SKEWED_ARMS = {
    "lognormal, doubled": (lambda u, v, d: np.exp(u) * 2.0**d, np.exp(0.5)),
    "lognormal(1.5), doubled": (lambda u, v, d: np.exp(1.5 * u) * 2.0**d, np.exp(1.125)),
    "lognormal if treated, else normal": (lambda u, v, d: np.where(d, np.exp(u), u), np.exp(0.5)),
    "70% zeros, doubled": (lambda u, v, d: (v < 0.3) * np.exp(u) * 2.0**d, 0.3 * np.exp(0.5)),
    "binary, 5% against 15%": (lambda u, v, d: 1.0 * (v < 0.05 + 0.1 * d), 0.1),
}


def skewed_arm(rng, outcome, n, design=None):
    """A tenth is treated, or 8 of 40 unequal clusters. The rarest category of x2 has 7% of rows."""
    unit = np.arange(n)
    stratum = unit // (n // 5) if design == "strata" else np.zeros(n, int)
    treated = np.concatenate([rng.permutation(m) < 0.1 * m for m in np.bincount(stratum)])
    u = rng.normal(size=n)
    if design == "clusters":
        unit = np.r_[np.arange(40), rng.choice(40, n - 40, p=rng.dirichlet(np.full(40, 2)))]
        treated = (rng.permutation(40) < 8)[unit]
        u = np.sqrt(0.2) * rng.normal(size=40)[unit] + np.sqrt(0.8) * u
    y = SKEWED_ARMS[outcome][0](u, rng.random(n), treated) + 5 * stratum % 15
    category = rng.choice(list("abcd"), n, p=[0.5, 0.3, 0.13, 0.07])
    weights = rng.lognormal(0, 0.7, n) if design == "weights" else 1.0
    columns = {"x1": rng.normal(size=n), "x2": category, "s": stratum, "c": unit, "w": weights}
    return pd.DataFrame({"y": y, "D": 1 * treated, **columns})


def skewed_group_coverage(run):
    def covers(outcome, design):
        def value(frame, seed):
            options = {"rng": seed, "progress": False, "n_resamples": 99, **DESIGNS[design]}
            groups = frame.het.moderators("y ~ D | x1 + x2", **options).groups
            true = SKEWED_ARMS[outcome][1]
            return float(not ((groups.lower > true) | (groups.upper < true)).any())

        return {"an interval misses": value}

    doubled = "lognormal, doubled"
    cells = [(outcome, 500, None) for outcome in SKEWED_ARMS]
    cells += [(doubled, 200, None), (doubled, 2000, None)]
    cells += [(doubled, 500, design) for design in ("clusters", "strata", "weights")]
    rows = []
    for outcome, n, design in cells:
        setting = {"outcome": outcome, "n": n, "design": design}
        rate = run(skewed_arm, [setting], covers(outcome, design)).rejection_rate.item()
        labels = setting | {"design": design or "complete"}
        rows.append(labels | {"an interval misses": f"{100 * rate:.1f}"})
    return pd.DataFrame(rows)


def _wald(frame, seed):
    return frame.het.decompose(f"y ~ D | {terms(10)}").wald_pvalue


def moderators_power(run):
    rows = []
    for outcome, effect in [
        ("normal", "0"),
        ("normal", "0.5 max(x1, 0)"),
        ("skewed", "0.5 max(x1, 0)"),
        ("normal", "0.2 x1²"),
        ("normal", "0.08 Σ x"),
    ]:
        setting = {"outcome": outcome, "n": 1000, "k": 10, "effect": effect}
        tests = {"`moderators`": _measures(10, None, ["omnibus"], 399)["omnibus"], "Wald": _wald}
        rates = run(experiment, [setting], tests).set_index("test").rejection_rate
        rows.append({"effect - 1": effect, "errors": outcome, **(100 * rates).map("{:.1f}".format)})
    return pd.DataFrame(rows)


STUDIES = {
    s.__name__: s
    for s in (
        moderators_size,
        moderators_naming,
        group_coverage,
        skewed_group_coverage,
        moderators_power,
    )
}
