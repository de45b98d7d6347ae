"""Size and power with `bounds=`: floors, ceilings, winsorizing and a short score."""

import numpy as np
import pandas as pd
from battery import draw_design
from covariate_studies import DESIGNS
from scipy.special import gammaincinv, ndtr
from studies import SIZE, wide


def _gamma(z):
    return 10 * gammaincinv(2, ndtr(z))


#: The outcome before it is cut, from a normal score; its mean; the bounds; and the effect.
SETTINGS = {
    "N(75, 18²), ceiling 100": (lambda z: 75 + 18 * z, 75, (None, 100), 7),
    "N(10, 18²), floor 0": (lambda z: 10 + 18 * z, 10, (0, None), 7),
    "N(55, 35²), 0 to 100": (lambda z: 55 + 35 * z, 55, (0, 100), 12),
    "N(−5, 18²), floor 0": (lambda z: 18 * z - 5, -5, (0, None), 9),
    "Gamma(2, 10), ceiling 45": (_gamma, 20, (None, 45), 8),
    "Gamma(2, 10) − 12, floor 0": (lambda z: _gamma(z) - 12, 8, (0, None), 6),
    "normal, winsorized at 5%": (lambda z: z, 0, "observed", 0.4),
    "whole score, 0 to 20": (lambda z: 14 + 5 * z, 14, (0, 20), 2.4),
}
BOUNDED_DESIGNS = {"complete": None, "clusters": "clusters", "strata": "strata"}


def bounded(rng, outcome, design=None, covariates=False, widening=1.0, n=400):
    """With covariates, x1 predicts the outcome and the effect is linear in it."""
    latent, mean, bounds, effect = SETTINGS[outcome]
    treated, columns = draw_design(rng, n, 0.5, design)
    group = columns.get("c", columns.get("s", np.arange(n)))
    x1, x2 = rng.normal(size=n), rng.integers(0, 2, n)
    y = latent(0.4 * rng.normal(size=n)[group] + 0.84**0.5 * rng.normal(size=n))
    y = np.where(treated, mean + widening * (y - mean) + effect, y)
    y += covariates * effect * x1 * (1 + treated / 3)
    y = np.round(y) if outcome.startswith("whole") else y
    lower, upper = np.quantile(y, [0.05, 0.95]) if bounds == "observed" else bounds
    return pd.DataFrame(
        {"y": np.clip(y, lower, upper), "D": treated, "x1": x1, "x2": x2, **columns}
    )


def bounds_size(run):
    rows = []
    for outcome, (*_, bounds, _) in SETTINGS.items():
        for covariates in (False, True):
            for name, design in BOUNDED_DESIGNS.items():
                test = {"formula": "y ~ D" + " | x1 + x2" * covariates, "bounds": bounds, **SIZE}
                setting = {"outcome": outcome, "design": design, "covariates": covariates}
                column = name + ", covariates" * covariates
                rows.append(run(bounded, [setting], {column: test | DESIGNS[design]}))
    return wide(pd.concat(rows), "outcome", "test")


def bounds_power(run):
    rows = []
    for outcome, (*_, bounds, _) in SETTINGS.items():
        ignoring = {"size without `bounds=`": SIZE}
        rows.append(run(bounded, [{"outcome": outcome}], ignoring, 200))
        test = {"power": {"bounds": bounds, "n_resamples": 199}}
        rows.append(run(bounded, [{"outcome": outcome, "widening": 1.35}], test, 500))
    return wide(pd.concat(rows), "outcome", "test")


def capped(rng, clusters=12, size=25, sigma=1.2, unequal=False, slope=0.0, share=0.5, widening=1.0):
    """A lognormal outcome with a fifth of its log's variance by cluster, plus 0.7, capped at 3."""
    sizes = np.full(clusters, size)
    if unequal:
        sizes = 1 + rng.poisson((size - 1) * rng.gamma(2, 0.5, clusters))
    cluster = np.repeat(np.arange(clusters), sizes)
    treated = (rng.permutation(clusters) < share * clusters)[cluster]
    x, u = rng.normal(size=(2, len(cluster)))
    u = np.sqrt(0.2) * rng.normal(size=clusters)[cluster] + np.sqrt(0.8) * u
    y = np.exp(sigma * u) if sigma else 1.5 + u
    y = y * np.where(treated, widening, 1) + slope * x + 0.7 * treated
    return pd.DataFrame({"y": np.minimum(y, 3), "D": 1 * treated, "x": x, "c": cluster})


#: The settings of `capped`, and the test's options.
FEW_UNITS = {
    "12 clusters of 25": ({}, {}),
    "30 clusters of 10": ({"clusters": 30, "size": 10}, {}),
    "30 unequal clusters, with a control": (
        {"clusters": 30, "size": 10, "unequal": True, "slope": 0.1},
        {"controls": "x"},
    ),
    "12 clusters, with a covariate": ({"slope": 0.1}, {"formula": "y ~ D | x"}),
    "12 clusters, half the skew": ({"sigma": 0.6}, {}),
    "12 clusters, normal": ({"sigma": 0}, {}),
    "40 clusters of 10, 8 treated": ({"clusters": 40, "size": 10, "share": 0.2}, {}),
    "50 rows": ({"clusters": 50, "size": 1}, {}),
}


def bounds_few_units(run):
    rows = []
    for label, (setting, options) in FEW_UNITS.items():
        test = {"cluster": "c", "bounds": (None, 3), "n_resamples": 99, **options}
        size = run(capped, [setting], {"size": test}).rejection_rate.item()
        rows.append({"design": label, "size": f"{100 * size:.1f}"})
    return pd.DataFrame(rows)


STUDIES = {study.__name__: study for study in (bounds_size, bounds_power, bounds_few_units)}
