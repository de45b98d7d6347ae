"""Size with take-up as users record it: doses, other codings, and values that many share."""

import numpy as np
import pandas as pd
from battery import draw_design
from covariate_studies import DESIGNS
from studies import SIZE, wide

#: Untreated outcomes from a normal score.
OUTCOMES = {
    "rating": lambda rng, u: 1.0 + np.digitize(u, [-0.85, -0.25, 0.25, 0.85]),
    "counts": lambda rng, u: 1.0 * rng.poisson(np.exp(0.5 + 0.4 * u)),
    "tenths": lambda rng, u: np.round(0.2 * u, 1),
    "dollars": lambda rng, u: np.round(10 + 2 * u),
    "40% zeros": lambda rng, u: np.exp(u) * (u + rng.normal(size=len(u)) > -0.36),
    "two humps": lambda rng, u: u + 10 * (rng.random(len(u)) < 0.5),
    "normal": lambda rng, u: 10 + 2 * u,
}
#: What a taker takes.
DOSES = {
    "0/1": lambda rng, n: np.ones(n),
    "1 to 3": lambda rng, n: rng.integers(1, 4, n),
    "1 to 20": lambda rng, n: rng.integers(1, 21, n),
    "continuous": lambda rng, n: rng.gamma(2, 1, n),
}


def _people(rng, n, design, always, compliers):
    """The frame, a normal score, and each row's kind: 0 never, 1 if offered, 2 always takes."""
    offered, columns = draw_design(rng, n, 0.5, design)
    x = rng.normal(size=n)
    group = columns.get("c", columns.get("s", np.arange(n)))
    score = 0.4 * x + 0.3 * rng.normal(size=n)[group] + 0.87 * rng.normal(size=n)
    eagerness = np.argsort(np.argsort(-0.3 * score - rng.normal(size=n))) / n
    kind = 2 - np.digitize(eagerness, [always, always + compliers])
    return pd.DataFrame({"D": offered, "x": x, **columns}), score, kind


def doses(rng, outcome, dose, effect=1.0, always=0.0, n=400, design=None, recorded="exactly"):
    frame, score, kind = _people(rng, n, design, always, 0.6)
    taken = DOSES[dose](rng, n) * (kind + frame.D > 1)
    y = OUTCOMES[outcome](rng, score) + effect * taken
    return frame.assign(T=taken, y=y.astype("float32") if recorded == "as float32" else y)


def shared_value(rng, where, effect=3.0, always=0.3, n=1000, design=None, dose="0/1"):
    """Compliers all gain `effect`. Half of the others are at a value that it does not move."""
    frame, score, kind = _people(rng, n, design, always, 0.4)
    taken = DOSES[dose](rng, n) * (kind + frame.D > 1)
    y, heaped = 10 + 2 * score, rng.random(n) < 0.5
    if where == "floor, and compliers' own":
        y = np.where(rng.random(n) < 0.4, 0, y)
    value = {"ceiling": 30.0, "two floors": 2.0 * (kind == 2)}.get(where, 0.0)
    return frame.assign(T=taken, y=np.where((kind != 1) & heaped, value, y + effect * taken))


DOSE_CELLS = [
    {"outcome": "rating", "dose": "0/1"},
    {"outcome": "rating", "dose": "1 to 3"},
    {"outcome": "rating", "dose": "1 to 3", "effect": 0.0},
    {"outcome": "rating", "dose": "1 to 3", "effect": 0.37},
    {"outcome": "rating", "dose": "1 to 3", "always": 0.2},
    {"outcome": "rating", "dose": "1 to 3", "n": 100},
    {"outcome": "rating", "dose": "1 to 3", "covariates": True},
    {"outcome": "rating", "dose": "1 to 3", "design": "strata"},
    {"outcome": "rating", "dose": "1 to 20"},
    {"outcome": "rating", "dose": "continuous"},
    {"outcome": "rating", "dose": "continuous", "effect": 0.0},
    {"outcome": "counts", "dose": "1 to 3", "design": "clusters"},
    {"outcome": "counts", "dose": "1 to 3", "design": "weights"},
    {"outcome": "tenths", "dose": "0/1", "effect": 0.3, "recorded": "as float32"},
    {"outcome": "dollars", "dose": "1 to 20", "effect": 0.3},
    {"outcome": "40% zeros", "dose": "1 to 3"},
    {"outcome": "40% zeros", "dose": "continuous"},
    {"outcome": "40% zeros", "dose": "continuous", "effect": 0.0},
    {"outcome": "two humps", "dose": "0/1"},
    {"outcome": "two humps", "dose": "0/1", "always": 0.2, "covariates": True},
    {"outcome": "normal", "dose": "continuous", "covariates": True},
]
SHARED_CELLS = [
    {"where": "floor"},
    {"where": "floor", "effect": 1.0},
    {"where": "floor", "effect": 0.3},
    {"where": "floor", "n": 200},
    {"where": "floor", "covariates": True},
    {"where": "floor", "dose": "1 to 3", "effect": 1.0},
    {"where": "floor", "design": "strata", "n": 400},
    {"where": "floor", "design": "clusters", "n": 400},
    {"where": "floor", "design": "weights", "n": 400},
    {"where": "ceiling"},
    {"where": "two floors"},
    {"where": "floor, and compliers' own"},
    {"where": "floor, and compliers' own", "always": 0.0},
]


def _sizes(run, process, cells, first):
    rows = []
    for cell in cells:
        setting = {key: value for key, value in cell.items() if key != "covariates"}
        test = {"formula": "y ~ D" + " | x" * ("covariates" in cell), "takeup": "T", **SIZE}
        other = [
            key if value is True else value if isinstance(value, str) else f"{key} = {value:g}"
            for key, value in cell.items()
            if key not in first
        ]
        rates = run(process, [setting], {"size": test | DESIGNS[cell.get("design")]})
        rows.append(rates.assign(setting=", ".join(other)))
    return wide(pd.concat(rows), [*first, "setting"], "test")


def takeup_doses(run):
    return _sizes(run, doses, DOSE_CELLS, ["outcome", "dose"])


def takeup_shared_value(run):
    return _sizes(run, shared_value, SHARED_CELLS, ["where"])


STUDIES = {study.__name__: study for study in (takeup_doses, takeup_shared_value)}
