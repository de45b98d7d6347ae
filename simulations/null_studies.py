"""Size and power under the other nulls: take-up, proportional effects and subgroups."""

import numpy as np
import pandas as pd
from battery import draw_design
from covariate_studies import DESIGNS
from studies import SIZE, wide

X = " | x1 + x2"
UNTREATED = {
    "normal": lambda rng, u: 10 + u,
    "skewed": lambda rng, u: np.exp(u),
    "mostly zero": lambda rng, u: np.exp(u) * (u + rng.normal(size=len(u)) > 0.36),
    "heaped": lambda rng, u: np.round(4 * np.exp(0.7 * u)) * (rng.random(len(u)) > 0.3),
}


def _people(rng, n, outcome, design):
    """The offer, the design's columns and covariates, a normal score and the outcome it sets."""
    offered, columns = draw_design(rng, n, 0.5, design)
    x1, x2 = rng.normal(size=n), rng.integers(0, 2, n)
    group = columns.get("c", columns.get("s", np.arange(n)))
    score = 0.4 * x1 + 0.45 * rng.normal(size=n)[group] + 0.8 * rng.normal(size=n)
    frame = pd.DataFrame({"D": offered, "x1": x1, "x2": x2, **columns})
    return frame, score, UNTREATED[outcome](rng, score)


def partial_takeup(rng, outcome, n=400, compliers=0.4, always=0.0, design=None, slope=0, sigma=0.0):
    """People with high outcomes are the likelier to take up. `sigma` makes takers' effects vary."""
    frame, score, untreated = _people(rng, n, outcome, design)
    eagerness = np.argsort(np.argsort(-0.5 * score - 0.87 * rng.normal(size=n))) / n
    takeup = eagerness < always + compliers * frame.D
    effect = 1 + slope * frame.x1 + sigma * (untreated - np.median(untreated))
    return frame.assign(T=takeup, y=untreated + takeup * effect)


def proportional(rng, outcome, n=400, design=None, slope=0, takeup=False, change=None):
    """Everyone gains 30%, unless `change` names another change."""
    frame, _, y = _people(rng, n, outcome, design)
    frame["T"] = frame.D * (rng.random(n) < 0.6 if takeup else 1)
    treated = y * 1.3 * np.exp(slope * frame.x1)
    if change == "entry":
        treated = np.where((y == 0) & (rng.random(n) < 0.25), rng.choice(y[y > 0], n), treated)
    elif change == "power":
        treated = treated**1.3
    return frame.assign(y=np.where(frame["T"], treated, y))


def subgroups(rng, outcome, n=480, design=None, sigma=0.0):
    """Four subgroups with effects of their own. `sigma` makes effects vary within the first."""
    frame, _, y = _people(rng, n, outcome, design)
    frame["g"] = group = rng.integers(0, 4, n)
    effect = group + sigma * (group == 0) * y
    frame = frame.assign(y=y + frame.D * effect)
    # Sorted, subgroups' draws from one seed would move alike.
    return frame.sort_values(["g", "D", "y"])


def _cell(run, process, label, setting, test, alternative):
    test = {"formula": "y ~ D" + X * bool(setting.get("slope")), **SIZE, **test}
    test |= DESIGNS[setting.get("design")]
    rates = [
        run(process, [setting], {"size": test}),
        run(process, [setting | alternative], {"power": test}, 200),
    ]
    return pd.concat(rates).assign(setting=label, outcome=setting["outcome"])


def takeup(run):
    settings = {
        "n = 100, 15% compliers": {"n": 100, "compliers": 0.15},
        "n = 100, 60% compliers": {"n": 100, "compliers": 0.6},
        "n = 1,000, 15% compliers, 20% always-takers": {
            "n": 1000,
            "compliers": 0.15,
            "always": 0.2,
        },
        "40% compliers, 20% always-takers": {"always": 0.2},
        "40% compliers, covariates": {"slope": 0.5},
    }
    cells = [(label, s | {"outcome": y}) for label, s in settings.items() for y in [*UNTREATED][:3]]
    for design, outcome in (
        ("strata", "normal"),
        ("clusters", "skewed"),
        ("weights", "mostly zero"),
    ):
        cells.append((f"40% compliers, {design}", {"outcome": outcome, "design": design}))
    rows = [_cell(run, partial_takeup, *cell, {"takeup": "T"}, {"sigma": 1.0}) for cell in cells]
    setting, test = {"outcome": "skewed", "n": 100}, {"takeup": "T", "inference": "ci"}
    rows.append(
        _cell(run, partial_takeup, "n = 100, 40% compliers, `ci`", setting, test, {"sigma": 1.0})
    )
    return wide(pd.concat(rows), ["setting", "outcome"], "test")


def proportional_null(run):
    cells = [
        (label, {"outcome": outcome} | setting)
        for label, setting in (("plain", {}), ("covariates", {"slope": 0.2}))
        for outcome in UNTREATED
    ]
    cells += [
        (d, {"outcome": "mostly zero", "design": d}) for d in ("strata", "clusters", "weights")
    ]
    cells += [("n = 60", {"outcome": "mostly zero", "n": 60})]
    cells += [("60% take-up", {"outcome": "mostly zero", "takeup": True})]
    rows = []
    for label, setting in cells:
        test = {"effect": "proportional"} | ({"takeup": "T"} if "takeup" in setting else {})
        change = "entry" if setting["outcome"] == "mostly zero" else "power"
        rows.append(_cell(run, proportional, label, setting, test, {"change": change}))
    return wide(pd.concat(rows), ["setting", "outcome"], "test")


def subgroup_families(run):
    rows = []
    for outcome, design in (("normal", None), ("mostly zero", "strata"), ("skewed", "clusters")):

        def smallest(frame, seed, design=design):
            options = {"by": "g", "rng": seed, "progress": False, **SIZE, **DESIGNS[design]}
            return frame.het.test("y ~ D", **options).pvalues_adj.min()

        setting = {"outcome": outcome, "design": design}
        rates = [
            run(subgroups, [setting], {"family-wise error": smallest}),
            run(subgroups, [setting | {"sigma": 0.6}], {"power": smallest}, 200),
        ]
        rows.append(pd.concat(rates).assign(design=design or "plain"))
    return wide(pd.concat(rows), ["outcome", "design"], "test")


STUDIES = {study.__name__: study for study in (takeup, proportional_null, subgroup_families)}
