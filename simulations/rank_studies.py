"""The rank test and the safety net: their size, on rounded outcomes too, and their power."""

import battery
import numpy as np
import pandas as pd
from covariate_studies import DESIGNS, terms
from null_studies import X, partial_takeup
from processes import assign
from studies import SIZE, readings, wide
from takeup_studies import doses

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
    for outcome in ("shares", "skewed x times lognormal", "wider in a subgroup"):
        rows.append(_true_null(run, "covariates", outcome, "linear", with_terms, n=200))
    small = {"n": 100, "share": 0.25}
    rows.append(_true_null(run, "25 against 75", "lognormal(2)", "linear", with_terms, **small))
    rows += [_true_null(run, "plain", outcome, n=200) for outcome in ("profit", "binary")]
    rows.append(_true_null(run, "proportional", "hours", "none", {"effect": "proportional"}, n=200))
    return wide(pd.concat(rows), "outcome", "test")


def ranks_takeup(run):
    rows = []
    for outcome in ("skewed", "mostly zero"):
        for column, setting in {
            "15% comply": {"compliers": 0.15},
            "always-takers": {"always": 0.2},
            "covariates": {"slope": 0.5},
        }.items():
            test = RANKS | {"takeup": "T", "formula": "y ~ D" + X * ("slope" in setting)}
            rows.append(run(partial_takeup, [setting | {"outcome": outcome}], {column: test}))
    grid = {"outcome": ["rating", "normal"], "dose": "1 to 3", "effect": 0.37, "n": 200}
    rows.append(run(doses, grid, {"doses of 1 to 3": RANKS | {"takeup": "T"}}))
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
    "LN(1.6), a band gains, n = 4,000": (1.6, lambda rng, u: _some_gain(rng, u, 2, 3, 0.3, 1.2)),
    "normal, 15% wider": (None, lambda rng, u: 1.15 * u),
}


def varying(rng, change):
    sigma, treat = ALTERNATIVES[change]
    n = 4000 if "4,000" in change else 1000
    treated = assign(rng, n)
    u = rng.normal(size=n) if sigma is None else rng.lognormal(0, sigma, n)
    noise = {f"x{j}": rng.normal(size=n) for j in (1, 2, 3)}
    return pd.DataFrame({"y": np.where(treated, treat(rng, u), u), "D": treated, **noise})


def _readings(formula, n_resamples, **readers):
    """Tests that each read a p-value off one result of the default."""

    def measure(frame, seed):
        result = frame.het.test(formula, rng=seed, n_resamples=n_resamples, progress=False)
        return {name.replace("_", " "): read(result) for name, read in readers.items()}

    return readings(measure, [name.replace("_", " ") for name in readers])


def _without_net(result):
    return (1 + (result.null_distribution >= result.statistic).sum()) / (result.n_resamples + 1)


def ranks_power(run):
    readers = {
        "without_the_net": _without_net,
        "ranks": lambda result: result.rank_pvalue,
        "default": lambda result: result.pvalue,
    }
    names = list(ALTERNATIVES)
    plain = run(varying, {"change": names}, _readings("y ~ D", 399, **readers), 1000)
    tests = _readings(f"y ~ D | {terms()}", 399, **readers)
    fitted = run(varying, {"change": [names[0], names[1], names[3]]}, tests, 500)
    fitted["change"] += ", covariates"
    return wide(pd.concat([plain, fitted]), "change", "test")


def _unless_explained(result):
    is_explained = any("alone can cause" in text for text in result.caveats)
    return 1.0 if is_explained else result.pvalue


def default_rounded(run):
    tests = _readings("y ~ D", 99, all=lambda r: r.pvalue, with_no_caveat=_unless_explained)
    rates = run(recorded, {"outcome": list(RECORDED), "n": [2000, 20_000]}, tests)
    rates["test"] = rates.n.map("n = {:,}: ".format) + rates.test
    return wide(rates, "outcome", "test")


def _joint_net(formula, **options):
    def test(frame, seed):
        other = np.random.default_rng(seed).normal(size=(2, len(frame)))
        frame = frame.assign(normal=frame.x1 + other[0], binary=other[1] > 0)
        options.update(rng=seed, n_resamples=199, progress=False)
        return frame.het.joint_test("y + normal + binary " + formula, **options)

    return test


def joint_net(run):
    rows = []
    for outcome in ("hours", "lognormal(2)"):
        for column, formula, design in [
            ("plain", "~ D", None),
            ("covariates", "~ D | x1", None),
            ("clusters", "~ D", "clusters"),
        ]:
            setting = {"outcome": outcome, "effect": "constant", "n": 120, "design": design}
            test = _joint_net(formula, **DESIGNS[design])
            rows.append(run(battery.true_null, [setting], {column: test}))
    return wide(pd.concat(rows), "outcome", "test")


STUDIES = {
    study.__name__: study
    for study in (
        *(ranks_continuous, ranks_designs, ranks_takeup, ranks_rounded),
        *(ranks_power, default_rounded, joint_net),
    )
}
