"""Experiments beyond the paper's. Each has covariates x1 and x2, which `covariates` makes matter.

`sigma` is zero under the null; otherwise the effect grows by that multiple of a unit's own error.
"""

import os
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from pdhet.simulate import DISTRIBUTIONS

BOSNIA_COVARIATES = (
    "b_resp_age + b_resp_female + b_resp_ms2 + b_resp_ms4 + b_resp_ms5 + b_kids_610 + b_kids_1116"
    " + b_hhmem_female + b_hhmem_school + b_hhmem_retired + b_hhmem_employed"
)


def assign(rng, n, share=0.5):
    return (rng.permutation(n) < round(share * n)).astype(int)


def build(rng, treated, error, level=0.0, sigma=0.0, covariates=False, **columns):
    x1, x2 = rng.normal(size=len(error)), rng.integers(0, 2, len(error))
    y = level + error + covariates * (x1 - 0.5 * x2) + treated * (1 + sigma * error)
    return pd.DataFrame({"y": y, "D": treated, "x1": x1, "x2": x2, **columns})


def plain(rng, n=200, distribution="normal", covariates=False, share=0.5, sigma=0.0):
    error = DISTRIBUTIONS[distribution](rng, n)
    # Discrete and mostly-zero outcomes keep their values: their covariates are pure noise.
    matter = covariates and distribution not in ("poisson", "binary", "zeros")
    return build(rng, assign(rng, n, share), error, 0, sigma, matter, w=rng.lognormal(0, 0.5, n))


def binary(rng, n, mean, share):
    return pd.DataFrame({"y": rng.random(n) < mean, "D": assign(rng, n, share)})


def stratified(rng, n=240, covariates=False, sigma=0.0):
    """Six strata that differ in level, spread and treated share."""
    stratum = np.repeat(np.arange(6), n // 6)
    treated = np.concatenate([assign(rng, n // 6, s) for s in (0.2, 0.3, 0.5, 0.5, 0.7, 0.8)])
    error = rng.normal(size=n) * np.linspace(0.5, 3, 6)[stratum]
    return build(rng, treated, error, 1.0 * stratum, sigma, covariates, s=stratum)


def paired(rng, n=200, covariates=False, sigma=0.0):
    first = rng.integers(0, 2, n // 2)
    error = np.repeat(rng.lognormal(size=n // 2), 2) + 0.5 * rng.normal(size=n)
    treated = np.column_stack([first, 1 - first]).ravel()
    return build(rng, treated, error, 0, sigma, covariates, s=np.arange(n) // 2)


def clustered(rng, clusters=40, covariates=False, sigma=0.0, largest=30):
    """Clusters of unequal size with an intra-cluster correlation of 0.3."""
    cluster = np.repeat(np.arange(clusters), rng.integers(2, largest + 1, clusters))
    error = np.sqrt(0.3) * rng.normal(size=clusters)[cluster]
    error += np.sqrt(0.7) * rng.normal(size=len(cluster))
    return build(rng, assign(rng, clusters)[cluster], error, 0, sigma, covariates, c=cluster)


def surveyed(rng, clusters=60, covariates=False, sigma=0.0):
    """Weighted rows in clusters of 2 to 8, in two strata with 40% and 60% treated."""
    cluster = np.repeat(np.arange(clusters), rng.integers(2, 9, clusters))
    stratum = (cluster >= clusters // 2).astype(int)
    treated = np.concatenate([assign(rng, clusters // 2, s) for s in (0.4, 0.6)])[cluster]
    error = 0.55 * rng.normal(size=clusters)[cluster] + 0.84 * rng.normal(size=len(cluster))
    weights = rng.lognormal(0, 0.4, len(cluster))
    design = {"s": stratum, "c": cluster, "w": weights}
    return build(rng, treated, error * (1 + stratum), stratum, sigma, covariates, **design)


def many(rng, n=200, outcomes=20, covariates=False, false_nulls=0, missing=0.1, arms=2):
    """Outcomes correlated at 0.8, each with its own missing rows. The first ones are affected."""
    arm = rng.permutation(n) % arms
    frame = build(rng, arm, np.zeros(n), covariates=covariates)
    errors = np.sqrt(0.8) * rng.normal(size=(n, 1)) + np.sqrt(0.2) * rng.normal(size=(n, outcomes))
    errors[:, :false_nulls] *= 1 + 0.4 * (arm > 0)[:, None]
    errors[rng.random(errors.shape) < missing] = np.nan
    return frame.assign(**{f"y{j}": frame.y + errors[:, j] for j in range(outcomes)})


def curved(rng, n=1000, sigma=0.0):
    """A nonlinear mean and a nonlinear systematic effect, with 30% treated."""
    x1, x2, treated = rng.uniform(-2, 2, n), rng.integers(0, 2, n), assign(rng, n, 0.3)
    error = rng.normal(size=n)
    y = np.sin(2 * x1) + 0.5 * x2 + error + treated * (x1**2 + sigma * error)
    return pd.DataFrame({"y": y, "D": treated, "x1": x1, "x2": x2})


def scenario(rng, name, null, n=200):
    """The null and one alternative for each kind of outcome."""
    treated, on = assign(rng, n), float(not null)
    if name == "binary":
        y = 1.0 * (rng.random(n) < 0.2 + 0.15 * on * treated)
    elif name == "count":
        y = rng.poisson(3, n) + treated * (1 if null else rng.poisson(2, n))
    elif name == "mirror image":
        y = (rng.gamma(4, size=n) - 4) * (1 - 2 * on * treated) + treated
    elif name == "few responders":
        y = rng.normal(size=n) + treated * (0.4 if null else 4.0 * (rng.random(n) < 0.1))
    elif name == "heteroskedastic":
        x1 = rng.uniform(0, 2, n)
        error = (0.5 + x1) * (rng.exponential(size=n) - 1)
        y = x1 + error + treated * (1 + x1 + 0.4 * on * error)
        return pd.DataFrame({"y": y, "D": treated, "x1": x1})
    else:
        error = DISTRIBUTIONS[name.replace("mostly zero", "zeros")](rng, n)
        sigma = {"mostly zero": 1.5, "cauchy": 0.7}.get(name, 0.4)
        y = error + treated * ((name != "mostly zero") + sigma * on * error)
    return pd.DataFrame({"y": y, "D": treated})


@cache
def read_real(name):
    path = Path(os.environ["PDHET_DATA"]) / name
    return (
        pd.read_stata(path, convert_categoricals=False)
        if name.endswith("dta")
        else pd.read_csv(path)
    )


def bosnia(rng, outcome):
    frame = read_real("bosnia.csv")[
        [outcome, "treatment", *BOSNIA_COVARIATES.split(" + ")]
    ].dropna()
    return frame.assign(y=frame[outcome], D=rng.permutation(frame.treatment))


def hyderabad(rng, outcome, sigma=0.0):
    """The areas shuffled, and a constant effect of a tenth of an sd added."""
    frame = read_real("hyderabad.dta").dropna(subset=outcome)
    areas, area = np.unique(frame.areaid, return_inverse=True)
    treated, y = assign(rng, len(areas))[area], frame[outcome].astype(float)
    return frame.assign(y=y + treated * (0.1 * y.std() + sigma * y), D=treated)
