"""The rank test's size on continuous, tied and rounded outcomes, and where it has power."""

import battery
import numpy as np
import pandas as pd
from covariate_studies import DESIGNS, terms
from processes import assign
from studies import SIZE, wide

RANKS = {"method": "ranks", **SIZE}


def _to_one_digit(values):
    unit = 10 ** np.floor(np.log10(values))
    return np.round(values / unit) * unit


def _mostly(rng, rounded, values):
    return np.where(rng.random(len(values)) < 0.7, rounded, np.round(values))


#: What is recorded of a latent outcome with a constant effect, from a normal z and the treatment.
RECORDED = {
    "whole scores": lambda rng, z, d: np.round(20 + 3 * z + 1.4 * d),
    "coarse scores": lambda rng, z, d: np.round(z + 0.4 * d),
    "skewed, whole": lambda rng, z, d: np.round(5 * np.exp(z) + 1.4 * d),
    "heaped at fives": lambda rng, z, d: _mostly(
        rng, 5 * np.round((y := 100 + 30 * z + 7 * d) / 5), y
    ),
    "heaped at one digit, in logs": lambda rng, z, d: np.log(
        _mostly(rng, _to_one_digit(y := np.exp(7 + z) * 1.3**d), y)
    ),
}


def recorded(rng, outcome, n):
    treated = assign(rng, n)
    return pd.DataFrame({"y": RECORDED[outcome](rng, rng.normal(size=n), treated), "D": treated})


def _true_null(run, column, outcome, effect="constant", test=None, **setting):
    options = RANKS | DESIGNS[setting.get("design")] | (test or {})
    grid = [setting | {"outcome": outcome, "effect": effect}]
    return run(battery.true_null, grid, {column: options})


def ranks_continuous(run):
    rows = [
        _true_null(run, f"n = {n:,}", outcome, n=n)
        for outcome in ("normal", "lognormal(2)", "shares", "two humps", "outliers")
        for n in (20, 60, 400)
    ]
    return wide(pd.concat(rows), "outcome", "test")


def ranks_designs(run):
    rows, with_terms = [], {"formula": f"y ~ D | {terms()}"}
    for outcome in ("hours", "two humps", "lognormal(2)", "counts"):
        rows += [_true_null(run, d or "plain", outcome, design=d, n=200) for d in DESIGNS]
        effect = "none" if outcome == "counts" else "linear"
        rows.append(_true_null(run, "covariates", outcome, effect, with_terms, n=200))
        rows.append(_true_null(run, "controls", outcome, test={"controls": terms()}, n=200))
    for outcome in ("shares", "skewed x times lognormal"):
        rows.append(_true_null(run, "covariates", outcome, "linear", with_terms, n=200))
    rows += [_true_null(run, "plain", outcome, n=200) for outcome in ("profit", "binary")]
    rows.append(_true_null(run, "proportional", "hours", "none", {"effect": "proportional"}, n=200))
    return wide(pd.concat(rows), "outcome", "test")


def ranks_rounded(run):
    rates = run(recorded, {"outcome": list(RECORDED), "n": [2000, 20_000]}, {"ranks": RANKS})
    return wide(rates.assign(n=rates.n.map("n = {:,}".format)), "outcome", "n")


def _raised(u, level, share):
    return u + share * np.maximum(level - u, 0)


def _some_gain(rng, u, low, high, share, gain):
    return u + gain * ((low < u) & (u < high) & (rng.random(len(u)) < share))


def _random_gain(rng, u):
    return u + rng.normal(1, 0.25, len(u))


#: The untreated outcome's log sd (None for a normal one), and what the treatment makes of it.
ALTERNATIVES = {
    "LN(1), half gain 0.8": (1, lambda rng, u: _some_gain(rng, u, 0, np.inf, 0.5, 0.8)),
    "LN(1), random effects": (1, _random_gain),
    "LN(1.6), random effects": (1.6, _random_gain),
    "LN(1), safety net": (1, lambda rng, u: _raised(u, 0.5, 0.6)),
    "normal, safety net": (None, lambda rng, u: _raised(u, -0.7, 0.4)),
    "normal, a band gains": (None, lambda rng, u: _some_gain(rng, u, -0.4, 0, 0.5, 0.4)),
    "normal, 15% wider": (None, lambda rng, u: 1.15 * u),
}


def varying(rng, change):
    (sigma, treat), treated = ALTERNATIVES[change], assign(rng, 1000)
    u = rng.normal(size=1000) if sigma is None else rng.lognormal(0, sigma, 1000)
    return pd.DataFrame({"y": np.where(treated, treat(rng, u), u), "D": treated})


def ranks_power(run):
    rates = run(varying, {"change": list(ALTERNATIVES)}, {"default": SIZE, "ranks": RANKS}, 300)
    return wide(rates, "change", "test")


STUDIES = {
    study.__name__: study for study in (ranks_continuous, ranks_designs, ranks_rounded, ranks_power)
}
