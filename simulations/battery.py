"""Outcomes as users have them, each with covariates x1, x2, ... and a null that is true.

`noisy` adds a real change to some of them, to see what covariates of pure noise cost.
"""

from functools import cache

import numpy as np
import pandas as pd
from processes import BOSNIA_COVARIATES, assign, read_real


def _humps(rng, n, centres, shares=None):
    return rng.choice(centres, n, p=shares) + rng.normal(size=n)


def _earnings(rng, n, zeros=0.4):
    return rng.lognormal(9, 1, n) * (rng.random(n) >= zeros)


def _hours(rng, n, zeros=0.45):
    return rng.normal(40, 4, n) * (rng.random(n) >= zeros)


def _heaped(values, rng):
    """Rounded to 100, 500 or 1,000, as people report money."""
    unit = rng.choice([100, 500, 1000], len(values))
    return np.maximum(np.round(values / unit), 1) * unit


def _scale(latent):
    return 1.0 + np.digitize(latent, [-1.5, -0.6, 0.4, 1.3])


#: Untreated outcomes, from the generator and the covariates.
OUTCOMES = {
    "normal": lambda rng, x: x[0] + rng.normal(size=x.shape[1]),
    "hours": lambda rng, x: _hours(rng, x.shape[1]),
    "hours, some all work": lambda rng, x: _hours(rng, x.shape[1], 0.5 * (1 - x[-1])),
    "log1p of earnings": lambda rng, x: np.log1p(_earnings(rng, x.shape[1])),
    "log1p, 10% zeros": lambda rng, x: np.log1p(_earnings(rng, x.shape[1], 0.1)),
    "earnings": lambda rng, x: _earnings(rng, x.shape[1]) * np.exp(0.5 * x[0]),
    "profit": lambda rng, x: (
        np.round(rng.normal(5, 10, x.shape[1])) * (rng.random(x.shape[1]) < 0.6)
    ),
    "shares": lambda rng, x: rng.beta(0.1, 0.1, x.shape[1]),
    "two humps": lambda rng, x: _humps(rng, x.shape[1], [0, 20]),
    "two near humps": lambda rng, x: _humps(rng, x.shape[1], [0, 6]),
    "unequal humps": lambda rng, x: _humps(rng, x.shape[1], [0, 20], [0.7, 0.3]),
    "three humps": lambda rng, x: _humps(rng, x.shape[1], [0, 20, 40]),
    "heaped": lambda rng, x: _heaped(rng.lognormal(7.3 + 0.3 * x[0], 0.6), rng),
    "five-point scale": lambda rng, x: _scale(0.4 * x[0] + 0.9 * rng.normal(size=x.shape[1])),
    "counts": lambda rng, x: 1.0 * rng.poisson(np.exp(0.3 * x[0])),
    "binary": lambda rng, x: 1.0 * (x[0] + rng.normal(size=x.shape[1]) > 0.7),
    "lognormal": lambda rng, x: x[0] + rng.lognormal(size=x.shape[1]),
    "lognormal(2)": lambda rng, x: rng.lognormal(0, 2, x.shape[1]),
    "Pareto(1.1)": lambda rng, x: 1 + rng.pareto(1.1, x.shape[1]),
    "outliers": lambda rng, x: (
        rng.normal(size=x.shape[1]) * np.where(rng.random(x.shape[1]) < 0.02, 1000, 1)
    ),
    "wider in a subgroup": lambda rng, x: (1 + 3 * x[-1]) * rng.exponential(size=x.shape[1]),
    "skewed x times lognormal": lambda rng, x: x[0] * rng.lognormal(size=x.shape[1]),
    "skewed x times normal": lambda rng, x: x[0] * (1 + rng.normal(size=x.shape[1])),
}

#: Effects that the null allows. The last covariate is a dummy.
EFFECTS = {
    "none": lambda x: 0,
    "constant": lambda x: 1,
    "linear": lambda x: 1 + x[0] / 2,
    "subgroup": lambda x: 5 * x[-1],
    "subgroup, one step": lambda x: -x[-1],
}


def _frame(y, treated, x, **columns):
    return pd.DataFrame(
        {"y": y, "D": treated, **{f"x{j}": column for j, column in enumerate(x, 1)}, **columns}
    )


def draw_design(rng, n, share, design):
    """The assignment and the design's columns."""
    if design == "pairs":
        first = rng.integers(0, 2, n // 2)
        return np.column_stack([first, 1 - first]).ravel(), {"s": np.arange(n) // 2}
    if design == "strata":
        treated = np.concatenate([assign(rng, n // 4, s) for s in (0.25, 0.4, 0.5, 0.7)])
        return treated, {"s": np.arange(n) // (n // 4)}
    if design == "clusters":
        cluster = np.sort(np.r_[np.arange(40), rng.integers(0, 40, n - 40)])
        return assign(rng, 40, share)[cluster], {"c": cluster}
    weights = {"w": rng.lognormal(0, 1.3, n)} if design == "weights" else {}
    return assign(rng, n, share), weights


def true_null(rng, outcome, effect="none", n=400, share=0.5, k=3, design=None):
    """`k` covariates: normal but for the last, a dummy that is one for 30% of rows."""
    x = rng.normal(size=(k, n))
    x[-1] = rng.random(n) < 0.3
    if outcome.startswith("skewed x"):
        x[0] = np.exp(x[0])
    treated, columns = draw_design(rng, n, share, design)
    y = OUTCOMES[outcome](rng, x)
    if design in ("pairs", "strata", "clusters"):
        # Neighbours get similar outcomes, which leaves the outcome's own law as it is.
        order = np.argsort(np.argsort(np.argsort(y)) + rng.normal(0, n / 2, n))
        y, x = y[order], x[:, order]
    return _frame(y + treated * EFFECTS[effect](x), treated, x, **columns)


def skewed_baseline(
    rng, sigma=1.3, noise=0.5, n=600, share=0.5, design=None, takeup=False, scale=1
):
    """The outcome is its own lognormal baseline x1 times lognormal noise. `scale` widens that."""
    x = rng.normal(size=(3, n))
    x[0] = np.exp(sigma * x[0])
    treated, columns = draw_design(rng, n, share, design)
    taken = treated * (rng.random(n) < 0.6 if takeup else 1)
    y = x[0] * rng.lognormal(0, noise * np.where(taken, scale, 1)) + taken
    return _frame(y, treated, x, T=taken, **columns)


#: An untreated outcome, the factor that treatment multiplies it by, and the number of rows.
CHANGES = {
    "lognormal, times 1.35": (lambda rng, n: rng.lognormal(size=n), 1.35),
    "lognormal(2), times 2": (lambda rng, n: rng.lognormal(0, 2, n), 2),
    "Pareto(1.1), times 1.7": (lambda rng, n: 1 + rng.pareto(1.1, n), 1.7),
    "30% zeros, times 2": (lambda rng, n: rng.lognormal(0, 1.5, n) * (rng.random(n) >= 0.3), 2),
    "two humps, times 1.03": (lambda rng, n: _humps(rng, n, [0, 20]), 1.03),
    "normal, times 1.2": (lambda rng, n: rng.normal(size=n), 1.2),
}
BUYERS = ["buyers 4% to 7%", "their spending"]


def noisy(rng, change):
    """Effects that vary, and three normal covariates that are unrelated to anything."""
    n = 2000 if change in BUYERS else 400
    treated = assign(rng, n)
    if change in BUYERS:
        y = 1.0 * (rng.random(n) < 0.04 + 0.03 * treated)
        y *= 1 if change == BUYERS[0] else rng.lognormal(4, 1, n)
    else:
        draw, factor = CHANGES[change]
        y = draw(rng, n) * np.where(treated, factor, 1)
    return _frame(y, treated, rng.normal(size=(3, n)))


#: Each real experiment's file, treatment, covariates and outcomes.
REAL = {
    "NSW": (None, "treat", "age + educ + black + marr + re75", ["re78"]),
    "Bosnia": ("bosnia.csv", "treatment", BOSNIA_COVARIATES, ["biz_profit", "consumption_pc"]),
    "Oregon": (
        "oregon.csv.gz",
        "treatment",
        "birthyear_list + female_list + english_list",
        ["cost_tot_oop_12m"],
    ),
    "Hillstrom": ("hillstrom.csv.gz", "treatment", "recency + history + newbie", ["spend"]),
}
SCALES = {"levels": lambda y: y, "log1p": lambda y: np.log1p(y.clip(0)), "arcsinh": np.arcsinh}


@cache
def _experiment(name, outcome):
    file, treatment, covariates, _ = REAL[name]
    if file is None:
        from causaldata import nsw_mixtape

        frame = nsw_mixtape.load_pandas().data
    else:
        frame = read_real(file)
    if name == "Hillstrom":
        frame = frame[frame.treatment != "Womens E-Mail"]
        frame = frame.assign(treatment=frame.treatment == "Mens E-Mail")
    frame = frame[[outcome, treatment, *covariates.split(" + ")]].dropna().astype(float)
    return frame.rename(columns={outcome: "y", treatment: "D"})


def shuffled(rng, name, outcome, scale):
    """A real outcome and covariates under an assignment that changed nothing."""
    frame = _experiment(name, outcome)
    return frame.assign(y=SCALES[scale](frame.y), D=rng.permutation(frame.D.to_numpy()))


def categories(rng, sizes, outcome="normal", n=600, share=0.5, design=None):
    """A categorical `g` with three common levels, and rare ones of these `sizes` in each arm."""
    treated, columns = draw_design(rng, n, share, design)
    group = rng.integers(0, 3, n)
    for arm in (0, 1):
        rows = rng.choice(np.flatnonzero(treated == arm), sum(sizes), replace=False)
        group[rows] = 3 + np.repeat(np.arange(len(sizes)), sizes)
    y = OUTCOMES[outcome](rng, np.zeros((1, n))) * (1 + treated) + group
    return pd.DataFrame({"y": y, "D": treated, "g": group, **columns})
